"""Drawing the estimate's paths, a batch at a time, until there are enough."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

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
from jaxis.sampling.mixture import Mixture
from jaxis.sampling.moments import Moments
from jaxis.sampling.proposal import ProposalTilts
from jaxis.sampling.simulator import Simulator
from jaxis.sampling.span import N_REPLICATES, Span

_Tally = TypeVar("_Tally")


class _Run(NamedTuple):
    tally: Any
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
    def add(replicates: Moments, inputs: BlockInputs, done: jax.Array) -> tuple[Moments, jax.Array]:
        new, done = simulator.moments(inputs, seeds, done)
        return new.merged(replicates), done

    def summarise(replicates: Moments, n_paths: jax.Array) -> Summary:
        return Summary.of(replicates, n_paths, budget, simulator.facts)

    def is_enough(replicates: Moments, n_paths: jax.Array) -> jax.Array:
        assert tolerance is not None
        return may_stop(summarise(replicates, n_paths), simulator.facts, budget, tolerance)

    def so_far(replicates: Moments) -> tuple[jax.Array, jax.Array, jax.Array]:
        summary = summarise(replicates, replicates.count.sum(axis=0).max())
        return summary.n_paths, summary.value, summary.stderr

    empty = Moments.empty(N_REPLICATES, simulator.n_means, simulator.shape)
    watchers = None if tolerance is None else is_enough, so_far if shows_progress else None
    return summarise(*tally_paths(simulator, proposal, budget, empty, add, *watchers, first_stop))


def mixture_of(simulator: Simulator, proposal: ProposalTilts) -> Mixture:
    tilts = proposal.tilts_for(simulator.family, simulator.geometry, simulator.settings.moving is not None)
    return simulator.mixture(tilts, proposal.slots)._replace(focus=proposal.focus_for(simulator.family))


def tally_paths(
    simulator: Simulator,
    proposal: ProposalTilts,
    budget: Budget,
    empty: _Tally,
    add: Callable[[_Tally, BlockInputs, jax.Array], tuple[_Tally, jax.Array]],
    is_enough: Callable[[_Tally, jax.Array], jax.Array] | None,
    so_far: Callable[[_Tally], tuple[jax.Array, jax.Array, jax.Array]] | None,
    first_stop: jax.Array | None = None,
) -> tuple[_Tally, jax.Array]:
    """The tally of all the batches, and the count of their paths.

    `add` draws one batch, as `Simulator.moments` does. Each further span doubles the paths until `is_enough`.
    Without that there is one span, up to `first_stop`. `so_far` gives a progress bar its paths, value and error.
    """
    mixture, bar = mixture_of(simulator, proposal), Bar()
    coefficients = xp.zeros((1 + N_CONTROLS, *simulator.shape))
    if proposal.coefficients is not None and proposal.coefficients.shape == coefficients.shape:
        coefficients = proposal.coefficients

    def n_paths(run: _Run) -> jax.Array:
        return run.stop.astype(float) * budget.width

    def add_batch(run: _Run) -> _Run:
        inputs = BlockInputs(
            mixture, Span.of(run.start, run.stop, budget.n_slots, budget.width), coefficients, xp.asarray(False)
        )
        tally, blocks_done = add(run.tally, inputs, run.blocks_done)
        run = run._replace(tally=tally, blocks_done=blocks_done, is_finished=blocks_done == 0)
        ends_span = run.is_finished
        if is_enough is not None:
            is_last = (run.stop == np.uint32(budget.cap)) | is_enough(tally, n_paths(run))
            run = run._replace(is_finished=ends_span & is_last)
        if so_far is not None:
            drawn, value, stderr = so_far(tally)
            host.call_back(bar.update, drawn, n_paths(run), value, stderr, run.is_finished)
        doubled = run._replace(start=run.stop, stop=run.stop + xp.minimum(run.stop, np.uint32(budget.cap) - run.stop))
        return run if is_enough is None else host.choose(ends_span & ~run.is_finished, doubled, run)

    zero, stop = (
        xp.zeros((), np.uint32),
        xp.asarray(np.uint32(budget.first) if first_stop is None else first_stop, np.uint32),
    )
    run = _Run(empty, zero, stop, zero, xp.asarray(False))
    try:
        if is_enough is None and first_stop is None and not host.is_on_host():  # a known count waits for no host
            run = lax.fori_loop(0, simulator.n_batches(budget.first), lambda _, run: add_batch(run), run)
        else:
            run = host.while_loop(lambda run: ~run.is_finished, add_batch, run)
    finally:
        bar.close()
    return run.tally, n_paths(run)
