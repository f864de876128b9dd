"""What the engine does for an expectation that is one of many: compile it ahead, and report its replicates."""

import threading
from typing import Any, TypeVar

import jax

from jaxis.core.tree import is_traced
from jaxis.engine.gradient import Sensitivities, WithSensitivities
from jaxis.engine.job import Job
from jaxis.estimation.estimate import Measurement
from jaxis.runtime import host
from jaxis.runtime.programs import FOR_NO_PATHS, collector_paused, program
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.integrand import Integrand, MovingLeaves
from jaxis.sampling.simulator import Simulator
from jaxis.tuning.clusters import Clusters, find_clusters
from jaxis.tuning.parameters import ParameterSpace
from jaxis.tuning.pilot import Sample

_Report = TypeVar("_Report")
# Unlike trades may lower to one program here, and JAX's cache on disk warns if two threads write it at once.
_one_report_at_a_time = threading.Lock()


@standard_promotion()
def compile_ahead(integrand: Integrand, job: Job) -> Simulator | None:
    """Trace the programs that a run from the host would need, and leave them compiling on other threads.

    It gives the simulator of the pilot, if the host will draw one.
    """
    if is_traced((integrand, job)) or job.machine.is_in_explicit_mesh:
        return None
    with host.on_host(), collector_paused():
        job = host.fetch(job)
        if isinstance(integrand, WithSensitivities):
            moving = integrand.moving_leaves()
            rewritten = integrand.for_derivatives(moving)
            job.gradient_simulator(rewritten, MovingLeaves.of(moving))
            return job.simulator(rewritten.for_tuning()) if job.pilot else None
        simulator = job.simulator(integrand)
        return simulator if job.pilot else None


@standard_promotion()
def compile_search(simulator: Simulator, job: Job) -> None:
    """A lone run compiles the search for regions once its pilot needs it. A book's programs must not rest on luck."""
    if job.pilot is None or job.method.components == 1 or not simulator.family.size:
        return
    with host.on_host():
        space = ParameterSpace.of(simulator.family, simulator.geometry, host.fetch(job.method))
        size = job.pilot.size(simulator.family.size, simulator.shape)
        sample = Sample.of(simulator.blank_paths(size), space, size.n_paths)
        find_clusters(sample, Clusters.none(sample, 1), space.bounds(1.0))


def report_with_deviations(integrand: WithSensitivities[_Report], result: Sensitivities) -> _Report:
    """The integrand's report, in which each measurement also holds its replicates' deviations."""
    result = result._replace(estimate=result.estimate._replace(proposal=None))

    def joined(own: Any, deviations: Any) -> Any:
        return own._replace(_deviations=deviations.value) if is_measurement(own) else own

    with _one_report_at_a_time:
        of_replicates = _report_each(integrand, result)
    return jax.tree.map(joined, integrand.report(result), of_replicates, is_leaf=is_measurement)


@program(FOR_NO_PATHS)
def _report_each(integrand: WithSensitivities[_Report], result: Sensitivities) -> _Report:
    """A report's values are linear in the means, so that of a replicate's deviations gives theirs."""
    moving, n_extras = MovingLeaves.of(integrand.moving_leaves()), len(result.extras)

    def report(means: jax.Array) -> _Report:
        return integrand.report(
            result._replace(
                estimate=result.estimate._replace(value=means[0]),
                extras=means[1 : 1 + n_extras],
                gradient=moving.split(integrand, means[1 + n_extras :]),
            )
        )

    return jax.vmap(report)(result.deviations)


def is_measurement(node: object) -> bool:
    return isinstance(node, Measurement)
