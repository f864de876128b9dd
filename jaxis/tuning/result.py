"""What the first stage hands on: a proposal, and a report on how it was found."""

from typing import NamedTuple, Self

import jax
import numpy as np

from jaxis.noise.joint import Resolution
from jaxis.runtime.host import xp
from jaxis.sampling.proposal import Proposal, ProposalTilts, as_proposal
from jaxis.sampling.simulator import Simulator
from jaxis.tuning.controls import fit_controls
from jaxis.tuning.fit import as_mixture
from jaxis.tuning.objective import Pilot, sandwich
from jaxis.tuning.rounds import Rounds


class PilotReport(NamedTuple):
    """What the second stage's status and diagnostics need to know of the first."""

    iterations: jax.Array
    converged: jax.Array
    rounds: jax.Array
    effective_size: jax.Array  # of the terms of u_n; 0 if nothing paid
    outlier_payoffs: jax.Array  # along a last axis, what each round's outlier would count for if the proposal drew it
    outlier_shares: jax.Array  # and what it adds to the pilot's estimate of the value
    lacks_components: jax.Array  # a rare event may have more regions than the mixture has tilts

    @classmethod
    def without_pilot(cls) -> Self:
        none = xp.zeros((), np.int32)
        return cls(none, xp.asarray(True), none, xp.zeros(()), xp.zeros(1), xp.zeros(1), xp.asarray(False))

    @classmethod
    def of(cls, rounds: Rounds, simulator: Simulator) -> Self:
        last, outliers, space = rounds.fit, rounds.outliers, rounds.sample.pilot.space
        if not space.size:
            return cls.without_pilot()
        log_values, log_shares = (xp.moveaxis(x, 0, -1) for x in (outliers.log_values, outliers.log_shares))
        payoffs = xp.exp(log_values)
        if len(outliers.statistics) > 1:
            mixture = as_mixture(space, *last.best[:2], simulator.settings.mixture_size)
            payoffs = xp.exp(log_values + mixture.log_weights(outliers.statistics.T))
        shares = xp.exp(log_shares) / xp.maximum(rounds.n_rounds, 1)
        optimum, lacks_components = last.optimum, last.is_rare & last.is_full & ~last.best.is_scaled(space)
        return cls(
            optimum.iterations, optimum.converged, rounds.n_rounds, last.best.size, payoffs, shares, lacks_components
        )


def proposal_from(rounds: Rounds | None, simulator: Simulator, n_idle_rows: int) -> Proposal:
    """With no rounds, the model's own law."""
    tuned = ProposalTilts(
        tilts={},
        slots=xp.ones(1, np.int32),
        tuned_at={},
        coefficients=None,
        resolution=Resolution(),
        is_conditioned=simulator.is_conditioned,
        signature=simulator.cells.signature(n_idle_rows),
    )
    if rounds is not None and simulator.settings.uses_controls:
        tuned = tuned._replace(coefficients=fit_controls(rounds.sample, rounds.fit.best.log_weights))
    if rounds is not None and (space := rounds.sample.pilot.space).size:
        family, best = simulator.family, rounds.fit.best
        tuned = tuned._replace(
            tilts={source: family.tilt_of(source, space.tilts(best.parameters).T) for source in family.families},
            slots=best.slots,
            focus=rounds.focus or None,
            tuned_at={source: family.tilt_of(source, space.untilted) for source in family.families},
            resolution=simulator.settings.resolution,
        )
    return as_proposal(tuned, simulator.cells)


class Tuning(NamedTuple):
    """What `tune` and `tune_expectation` return: the tuned tilt, and how well it is known.

    Attributes:
        proposal: the tuned law, to pass as `proposal=`.
        parameters: the minimiser of `u_n`, as a flat vector: the drifts, then the intensities, the tilts of jump sizes,
            the shifts of uniforms and the scales. In the reduced basis a drift is per root year, and an intensity per
            year. Under a scale `ζ` a normal's variance is `1 / (1 - 2ζ)`, and its mean is its drift times that.
        gamma: the paper's Γ, the limiting covariance matrix of `sqrt(n) * parameters` for a pilot of `n` paths.
        covariance: that of `parameters`, which is `gamma / pilot.n_paths`. It assumes independent paths, so it is
            too large for a pilot on Sobol points.
        iterations: the steps of Newton's method, in the last round.
        converged: whether Newton's method converged. It has not if no path paid.
        pilot: the `Pilot` of the last round, for `u_n`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxis
        >>> tuning = jaxis.tune_expectation(jax.random.key(0), jnp.exp, jaxis.Normal(), method=jaxis.Method())
        >>> print(tuning.parameters.shape, tuning.covariance.shape, tuning.converged)
        (1,) (1, 1) True
    """

    proposal: Proposal
    parameters: jax.Array
    gamma: jax.Array
    iterations: jax.Array
    converged: jax.Array
    pilot: Pilot

    @property
    def covariance(self) -> jax.Array:
        return self.gamma / self.pilot.n_paths


def tuning_from(rounds: Rounds, proposal: Proposal, is_valid: jax.Array) -> Tuning:
    pilot, last = rounds.sample.pilot, rounds.fit
    gamma = xp.where(last.best.size > 0, sandwich(last.optimum.parameters, pilot, last.is_free), np.inf)
    parameters, gamma = (xp.where(is_valid, x, np.nan) for x in (last.optimum.parameters, gamma))
    return Tuning(proposal, parameters, gamma, last.optimum.iterations, last.optimum.converged & is_valid, pilot)
