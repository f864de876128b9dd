"""Running many valuations under one job, so that each distinct program is compiled once."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from jaxis.core.checks import Number
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine.job import Job
from jaxis.engine.parts import compile_ahead, compile_search, is_measurement
from jaxis.estimation.estimate import Estimate
from jaxis.estimation.progress import TradeBar
from jaxis.models.model import Model
from jaxis.options.option import Option, arrays_for
from jaxis.pricing.tables import Table
from jaxis.pricing.valuation import Valuation
from jaxis.runtime import host
from jaxis.runtime.threads import side_by_side


class Task(NamedTuple):
    """What is wanted of each trade: its price, or its Greeks."""

    valuation: Callable[[Model, Option], Valuation]
    run: Callable[[Any, Job], Any]
    price: Callable[[Any], Estimate]  # within a result
    table: type[Table]  # the class of a book's result


class Batch(Tree):
    """Valuations in the shapes that they are compiled for."""

    valuations: Sequence[Valuation]
    task: Task = static()

    def run(self, job: Job, bar: TradeBar) -> Any:
        """The results, along a leading axis. They hold no proposals, whose shapes differ."""
        groups = self._groups()
        if host.is_inside_jit():
            return gathered([(group, self._run_in_a_loop(group, job, bar)) for group in groups])
        bar.open()
        # A transformation belongs to one thread. The hosts of a mesh must run their programs in one order.
        # One trade already fills an accelerator.
        is_transformed = is_traced((self, job))
        is_serial = is_transformed or job.machine.mesh is not None or not job.machine.on_cpu
        run = functools.partial(self._run_one, job=job._replace(stays_on_host=not is_transformed))
        results = []
        with contextlib.closing(side_by_side(run, self._compiling(groups, job), is_serial)) as runs:
            for result in runs:
                results.append(result)
                bar.tick()
        return gathered([([index for group in groups for index in group], stacked(results))])

    def _compiling(self, groups: Sequence[Sequence[int]], job: Job) -> Iterator[Valuation]:
        """The valuations, group by group, once their programs have been traced and are compiling side by side.

        The first goes ahead, so that what all share, such as Newton's method, is compiled meanwhile too.
        """
        first, *others = (self.valuations[index] for group in groups for index in group)
        pilots = [compile_ahead(first, job)]
        yield first
        pilots += [compile_ahead(self.valuations[group[0]], job) for group in groups[1:]]
        yield from others
        for simulator in filter(None, pilots):
            compile_search(simulator, job)

    def _groups(self) -> list[list[int]]:
        """Of the valuations that share a program. The longest paths come first, so that no core waits at the end."""
        groups = collections.defaultdict(list)
        for index, valuation in enumerate(self.valuations):
            leaves, structure = jax.tree.flatten(valuation)
            groups[structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)].append(index)
        return sorted(groups.values(), key=lambda group: -self.valuations[group[0]].option.n_dates)

    def _run_one(self, valuation: Valuation, job: Job) -> Any:
        return changed(self.task.run(valuation, job), proposal=None)

    def _run_in_a_loop(self, group: Sequence[int], job: Job, bar: TradeBar) -> Any:
        """XLA would compile each call anew. What the trades have in common stays out of the loop."""
        structure = jax.tree.structure(self.valuations[group[0]])
        columns = list(zip(*(jax.tree.leaves(self.valuations[index]) for index in group), strict=True))
        own = {at: _stack(*column) for at, column in enumerate(columns) if any(x is not column[0] for x in column)}

        def step(_: None, row: dict[int, jax.Array]) -> tuple[None, Any]:
            leaves = [row.get(at, column[0]) for at, column in enumerate(columns)]
            bar.tick()
            return None, self._run_one(jax.tree.unflatten(structure, leaves), job)

        return lax.scan(step, None, own, length=len(group))[1]


def changed(result: Any, **changes: Any) -> Any:
    """With these changes to each `Estimate` in it."""
    return jax.tree.map(
        lambda x: x._replace(**changes) if isinstance(x, Estimate) else x, result, is_leaf=is_measurement
    )


def _stack(*leaves: Number) -> Number:
    return jax.numpy.stack(leaves) if is_traced(leaves) or _holds_keys(leaves[0]) else np.stack(leaves)


def _holds_keys(leaf: jax.Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def stacked(results: Sequence[Any]) -> Any:
    return jax.tree.map(_stack, *results)


def gathered(parts: Sequence[tuple[Sequence[int], Any]]) -> Any:
    """From stacks of results, each with the numbers of its rows, one stack in order."""
    order = np.argsort(np.concatenate([rows for rows, _ in parts]))
    measurements = [x for _, stack in parts for x in jax.tree.leaves(stack, is_measurement) if isinstance(x, Estimate)]
    fewest = min(estimate._degrees_of_freedom for estimate in measurements)
    stacks = [changed(stack, _degrees_of_freedom=fewest) for _, stack in parts]
    return jax.tree.map(lambda *leaves: arrays_for(leaves).concatenate(leaves)[order], *stacks)


def on_devices(result: Any, job: Job) -> Any:
    """As JAX's arrays, like a lone trade's result."""
    if not is_traced(result):
        return job.machine.put(result)
    return jax.tree.map(jax.numpy.asarray, result)
