"""The second stage again, with each block differentiated: the gradient of an expectation, and its error."""

import abc
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxis.engine.job import Job, stage_seeds
from jaxis.engine.stages import first_stage
from jaxis.estimation.estimate import Estimate
from jaxis.estimation.run import average_paths
from jaxis.estimation.status import conclude, status_with_slopes
from jaxis.runtime.host import xp
from jaxis.sampling.integrand import Integrand, MovingLeaves
from jaxis.sampling.proposal import tilts_of

_Report = TypeVar("_Report")


class Sensitivities(NamedTuple):
    """An estimate with its derivatives, an array for each moving leaf, and the means of the integrand's extras."""

    estimate: Estimate
    gradient: list[jax.Array]
    gradient_errors: list[jax.Array]
    extras: jax.Array
    extra_errors: jax.Array
    least_error: jax.Array  # of the value, however many paths agree
    status: jax.Array  # of the value and the derivatives together
    deviations: jax.Array  # a row a replicate: of the value, the extras and the flat gradient


class WithSensitivities(Integrand, Generic[_Report]):
    """An integrand that wants its derivatives with their standard errors, from one set of paths."""

    @abc.abstractmethod
    def moving_leaves(self) -> Self:
        """True at each leaf whose derivative is wanted."""

    @abc.abstractmethod
    def report(self, result: Sensitivities) -> _Report:
        """What the caller gets: a pytree with a `status`."""


def sensitivities(integrand: Integrand, job: Job, moving: MovingLeaves) -> Sensitivities:
    """`integrand` comes from `for_derivatives`."""
    simulator = job.gradient_simulator(integrand, moving)
    pilot_seeds, estimate_seeds = stage_seeds(job.key)
    proposal, report = first_stage(job.simulator(integrand.for_tuning()) if job.pilot else simulator, pilot_seeds, job)

    tolerance, stop = job.stopping()
    summary = average_paths(simulator, tilts_of(proposal), estimate_seeds, job.budget, tolerance, job.progress, stop)

    n_extras = simulator.n_means - 1 - moving.size(integrand)
    assert simulator.undefined is not None
    is_undefined = simulator.undefined | ~xp.asarray(simulator.facts.is_valid)
    gradient, errors = (
        xp.where(is_undefined, np.nan, x[..., 1 + n_extras :]) for x in (summary.total.means, summary.scatter)
    )
    estimate = conclude(summary, simulator.facts, proposal, report, job.budget, tolerance)
    return Sensitivities(
        estimate=estimate,
        gradient=moving.split(integrand, gradient),
        gradient_errors=moving.split(integrand, errors),
        extras=summary.total.means[..., 1 : 1 + n_extras],
        extra_errors=summary.scatter[..., 1 : 1 + n_extras],
        least_error=xp.hypot(summary.rounding_error, summary.unseen_error),
        status=status_with_slopes(estimate.status, summary, simulator.facts),
        deviations=summary.deviations,
    )
