"""Drawing the estimate's paths, a batch at a time, until there are enough."""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from jaxis.estimation.budget import Budget, Tolerance
from jaxis.estimation.progress import Bar
from jaxis.estimation.status import may_stop
from jaxis.estimation.summary import Summary
from jaxis.runtime import host
from jaxis.runtime.host import xp
from jaxis.sampling.block import BlockInputs
from jaxis.sampling.integrand import N_CONTROLS
from jaxis.sampling.moments import Moments
from jaxis.sampling.proposal import ProposalTilts
from jaxis.sampling.simulator import Simulator
from jaxis.sampling.span import N_REPLICATES, Span


class _Run(NamedTuple):
    replicates: Moments
    start: jax.Array  # of the present span
    stop: jax.Array
    blocks_done: jax.Array  # within it
    is_finished: jax.Array


def average_paths(
    simulator: Simulator,
    proposal: ProposalTilts,
    seeds: jax.Array,
    budget: Budget,
    tolerance: Tolerance | None,
    shows_progress: bool,
    first_stop: jax.Array | None = None,
) -> Summary:
    """Under a tolerance, each further span doubles the paths. Without one there is one span, up to `first_stop`."""
    tilts = proposal.tilts_for(simulator.family, simulator.geometry, simulator.settings.moving is not None)
    mixture, facts, bar = simulator.mixture(tilts, proposal.slots), simulator.facts, Bar()
    coefficients = xp.zeros(1 + N_CONTROLS) if proposal.coefficients is None else proposal.coefficients

    def summarise(run: _Run) -> Summary:
        return Summary.of(run.replicates, run.stop.astype(float) * budget.width, budget, facts)

    def add_batch(run: _Run) -> _Run:
        inputs = BlockInputs(
            mixture, Span.of(run.start, run.stop, budget.n_slots, budget.width), coefficients, xp.asarray(False)
        )
        new, blocks_done = simulator.moments(inputs, seeds, run.blocks_done)
        run = run._replace(replicates=new.merged(run.replicates), blocks_done=blocks_done, is_finished=blocks_done == 0)
        ends_span = run.is_finished
        if tolerance is not None:
            is_enough = (run.stop == np.uint32(budget.cap)) | may_stop(summarise(run), facts, budget, tolerance)
            run = run._replace(is_finished=ends_span & is_enough)
        if shows_progress:
            drawn = run.replicates.count.sum()
            so_far = Summary.of(run.replicates, drawn, budget, facts)
            host.call_back(bar.update, drawn, summarise(run).n_paths, so_far.value, so_far.stderr, run.is_finished)
        doubled = run._replace(start=run.stop, stop=run.stop + xp.minimum(run.stop, np.uint32(budget.cap) - run.stop))
        return run if tolerance is None else host.choose(ends_span & ~run.is_finished, doubled, run)

    zero, stop = (
        xp.zeros((), np.uint32),
        xp.asarray(np.uint32(budget.first) if first_stop is None else first_stop, np.uint32),
    )
    start = _Run(Moments.empty(N_REPLICATES, simulator.n_means), zero, stop, zero, xp.asarray(False))
    try:
        if tolerance is None and first_stop is None and not host.is_on_host():  # a known count waits for no host
            return summarise(lax.fori_loop(0, simulator.n_batches(budget.first), lambda _, run: add_batch(run), start))
        return summarise(host.while_loop(lambda run: ~run.is_finished, add_batch, start))
    finally:
        bar.close()
