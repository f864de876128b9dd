"""From the moments of the replicates to an error bar."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxis.estimation.budget import Budget
from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp
from jaxis.sampling.integrand import Facts
from jaxis.sampling.moments import Moments, rms
from jaxis.sampling.span import N_REPLICATES

_UNSEEN_PATHS = 3.0  # the rule of three: what happens on none of n paths may yet happen on three in n
_FLAT = 0.4  # a payoff's typical size over its largest: 1 for an indicator, and at most about 0.3 for a call


class Summary(NamedTuple):
    total: Moments
    replicates: Moments
    n_paths: jax.Array
    scatter: jax.Array  # the standard error of each mean, from the replicates
    sampling_error: jax.Array  # of the value
    rounding_error: jax.Array
    unseen_error: jax.Array  # allows for an exception to a payoff that every path paid alike
    effective_size: jax.Array

    @classmethod
    def of(cls, replicates: Moments, n_paths: jax.Array, budget: Budget, facts: Facts) -> Self:
        total, epsilon = replicates.pooled(), float(jnp.finfo(jnp.result_type(float)).eps)
        scatter = rms((replicates.means - total.means) + (replicates.residue - total.residue)) / math.sqrt(
            N_REPLICATES - 1
        )
        rounding_error, size = epsilon * total.magnitude, xp.abs(total.means[..., 0])
        if math.isinf(budget.degrees_of_freedom):
            sampling_error = total.deviation / xp.sqrt(n_paths - 1)
        else:  # replicates of a step function may all agree, and yet all be a path short
            sampling_error = xp.where(scatter[..., 0] < rounding_error, _UNSEEN_PATHS * total.deviation / n_paths, 0.0)
            sampling_error = xp.maximum(sampling_error, scatter[..., 0])
            # The weights may scatter a little even so. Then it takes a payoff that is flat beyond its step to tell.
            flatness = ratio(total.crude_rms, total.payoff_range[..., 0]) * ratio(total.crude_rms, total.mean_size)
            has_step = facts.may_step & (total.paying_share < 1) & (flatness > _FLAT)
            one_path = xp.where(has_step, total.peaks.max(axis=-1) / n_paths, 0.0)
            sampling_error = xp.maximum(sampling_error, _UNSEEN_PATHS / 2 * one_path)
        is_alike = (total.payoff_range[..., 0] <= 4 * epsilon * size) & ~xp.asarray(
            facts.is_certain | facts.has_no_exceptions
        )
        unseen_error = xp.where(is_alike, _UNSEEN_PATHS * size / n_paths, 0.0)
        effective_size = n_paths * ratio(total.mean_size, total.rms_size) ** 2
        return cls(
            total,
            replicates,
            n_paths,
            scatter,
            xp.hypot(sampling_error, unseen_error),
            rounding_error,
            unseen_error,
            effective_size,
        )

    @property
    def value(self) -> jax.Array:
        return self.total.means[..., 0]

    @property
    def deviations(self) -> jax.Array:
        """Of each replicate's means from those of all."""
        return (self.replicates.means - self.total.means) + (self.replicates.residue - self.total.residue)

    @property
    def stderr(self) -> jax.Array:
        return xp.hypot(self.sampling_error, self.rounding_error)
