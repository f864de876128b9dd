"""Models of one asset that take steps between an option's dates."""

import abc
import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import Number, as_count, show
from jaxis.core.limits import MAX_DATES, MAX_NUMBERS_A_PATH
from jaxis.core.tree import static
from jaxis.models.model import Model
from jaxis.noise.source import step_lengths
from jaxis.numerics.grid import Grid, subdivide
from jaxis.numerics.special import ratio
from jaxis.runtime.host import xp


class SteppedModel(Model):
    """Each date gets one step, and the gaps share the rest by their lengths."""

    n_substeps: int | None = static(None)
    _n_spare: int | None = static(None, init=False, repr=False)  # steps of a path, beyond one for each date

    @abc.abstractmethod
    def default_steps(self, maturity: float) -> int:
        """Up to this maturity. A power of two, so that nearby maturities and parameters share a program."""

    def _check_structure(self) -> None:
        if self.n_assets > 1:
            raise ValueError(
                f"`spot` must be one number, as this model has one asset; got {show(self.spot)}. "
                "Use `jax.vmap` to price many at once."
            )
        super()._check_structure()
        if self.n_substeps is not None:
            self._set("n_substeps", as_count("n_substeps", self.n_substeps, 1, MAX_DATES))

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        if self.n_substeps is not None:
            n_spare = n_dates * (self.n_substeps - 1)
        elif math.isnan(years := known(maturity, math.nan)):
            raise ValueError(
                f"`{type(self).__name__}` picks its time step from `maturity`, which is traced here. "
                "Pass `n_substeps`, such as 64 over the number of dates, or close over the option."
            )
        else:
            n_spare = self.default_steps(years) - 1
        model = self._replace(_n_spare=n_spare)
        if (size := model.numbers_per_path(n_dates)) > MAX_NUMBERS_A_PATH:
            raise ValueError(
                f"`n_substeps` and the option's dates make {size:,} numbers a path, "
                f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
            )
        return model

    def numbers_per_path(self, n_dates: int) -> int:
        return 2 * (n_dates + (self._n_spare or 0))

    def _spare_steps(self, times: jax.Array) -> int:
        return self.for_option(times[-1], len(times))._spare_steps(times) if self._n_spare is None else self._n_spare

    def grid(self, times: jax.Array) -> Grid:
        return subdivide(jnp.asarray(times, float), self._spare_steps(times))

    def even_steps(self, times: jax.Array) -> jax.Array:
        """How many steps of one length would leave about the same bias."""
        gaps = ratio(step_lengths(times), times[-1])
        return lax.rsqrt(jnp.sum(gaps * (gaps / (1 + self._spare_steps(times) * gaps)) ** 2))


def known(value: Number, otherwise: Number) -> Number:
    """Under `jit` or `vmap` a value is unknown, but under `jax.grad` alone it is not."""
    concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return otherwise if concrete is None else jax.device_get(concrete)


def depth_and_stake(size: Number, rms: Number) -> tuple[Number, Number]:
    """From a payoff's mean size and root mean square: how far in the tail it lies, and how much of it is in doubt.

    A digital's depth is minus the log of its probability.
    """
    depth = 2 * xp.log(xp.maximum(ratio(rms, size), 1.0))
    return depth, size * xp.minimum(2 * xp.sqrt(depth), 1.0)
