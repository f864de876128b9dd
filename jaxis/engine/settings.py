"""The keyword settings of `price`, `expectation` and `greeks`, checked and turned into a job."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxis.core.checks import POSITIVE, Number, as_count, as_flag, as_leaves, as_scalar, check_type, show
from jaxis.core.limits import MAX_PATHS
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine import schedule as scheduling
from jaxis.engine.basis import parameter_counts, parts_of
from jaxis.engine.chunk import footprint
from jaxis.engine.machine import Machine
from jaxis.engine.method import Method
from jaxis.engine.pilot import pilot_paths
from jaxis.engine.problem import Problem
from jaxis.engine.proposal import Proposal, check_fit
from jaxis.engine.schedule import Goal, Schedule

_P = TypeVar("_P", bound=Problem)

_DEFAULT_PATHS = 2**17
_DEFAULT_CAP = 2**30


class Settings(TypedDict, total=False):
    n_paths: float | None
    method: str | Method
    proposal: Proposal | None
    abs_tol: Number
    rel_tol: Number
    mesh: Mesh | None
    block_size: int | None
    progress: bool


class Setup(Tree):
    """What the first stage needs."""

    key: jax.Array
    method: Method
    proposal: Proposal | None
    pilot_paths: int = static()
    machine: Machine = static()


class Job(Tree):
    """What the second stage needs. It knows nothing of the method, so methods share its programs."""

    goal: Goal
    schedule: Schedule = static()
    progress: bool = static()

    def fixed_at(self, sweeps: jax.Array) -> "Job":
        """The same job, for exactly this many sweeps."""
        schedule = dataclasses.replace(self.schedule, has_tolerance=False)
        return self._replace(goal=self.goal._replace(first_leg=sweeps, cap=sweeps), schedule=schedule)


def as_key(key: Any) -> Any:
    """The words of one key, of any generator."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not is_array or key.dtype != np.uint32 or key.ndim == 0 or key.shape[-1] not in (1, 2, 4):
        raise TypeError(f"`key` must be a JAX random key, such as `jax.random.key(0)`, got {show(key)}.")
    if key.ndim > 1:
        raise ValueError(f"`key` must be one key, got {key.shape[:-1]} of them. Use `jax.vmap` over keys.")
    return key


def threefry_key(words: jax.Array) -> jax.Array:
    """One generator for all, since others give different draws under `vmap`, or fail on a mesh."""
    key = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl="threefry2x32")
    for word in words[2:]:
        key = jax.random.fold_in(key, word)
    return key


def _check_names(settings: Mapping[str, Any]) -> None:
    known = list(Settings.__annotations__)
    for name in settings.keys() - known:
        if name in Method.__dataclass_fields__:
            raise TypeError(f"`{name}` is a field of `Method`. Pass `method=jaxis.Method({name}=...)`.")
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The settings are {', '.join(known)}."
        raise TypeError(f"There is no setting `{name}`. {hint}")


def _as_method(method: Any) -> Method:
    if isinstance(method, str) and method == "auto":
        return Method.auto()
    if not isinstance(method, Method):
        error = ValueError if isinstance(method, str) else TypeError
        raise error(
            f'`method` must be "auto" or a `Method`, got {show(method)}. '
            "`Method()` is the paper's, and `Method(tilt=())` is crude."
        )
    return method


def _tolerance(name: str, value: Number) -> Number:
    if value is None:
        return np.zeros(())
    tolerance = as_scalar(name, value, POSITIVE)
    return jnp.where(tolerance > 0, tolerance, jnp.nan) if is_traced(tolerance) else tolerance


_footprints: dict[Any, int] = {}


def _checked_footprint(problem: Problem, method: Method, proposal: Proposal | None) -> int:
    """Refuse what does not fit before anything is compiled. Tracing is slow, so each shape is done once."""
    leaves, structure = jax.tree.flatten((problem, method, proposal))
    signature = (structure, *map(np.shape, leaves))
    if signature not in _footprints:
        sizes = []

        def inspect(problem: Problem, method: Method, proposal: Proposal | None) -> None:
            noise = problem.noise()
            if proposal is None:
                parameter_counts(parts_of(noise, method), method)
            else:
                check_fit(proposal, noise)
            sizes.append(footprint(noise))

        jax.eval_shape(inspect, problem, method, proposal)
        if len(_footprints) > 256:
            _footprints.clear()
        _footprints[signature] = sizes[0]
    return _footprints[signature]


def prepare(key: Any, problem: _P, settings: Mapping[str, Any]) -> tuple[_P, Setup, Job]:
    _check_names(settings)
    key, method = as_key(key), as_leaves(_as_method(settings.get("method", "auto")))
    proposal, mesh, block_size = (settings.get(name) for name in ("proposal", "mesh", "block_size"))
    check_type("proposal", proposal, Proposal | None, "the `.proposal` of an estimate or of `tune`")
    check_type("mesh", mesh, Mesh | None, 'a `jax.sharding.Mesh`, such as `Mesh(jax.devices(), "paths")`')
    machine = Machine.of(mesh, None if block_size is None else as_count("block_size", block_size, 2, 2**24))
    has_tolerance = any(settings.get(name) is not None for name in ("abs_tol", "rel_tol"))
    n_paths = settings.get("n_paths")
    if n_paths is None:
        n_paths = _DEFAULT_CAP if has_tolerance else _DEFAULT_PATHS
    n_paths = as_count("n_paths", n_paths, 2, MAX_PATHS)

    # A tilt suits the integrand that it was tuned on: conditioning takes one drift's job away.
    problem = as_leaves(problem.conditioned(method.conditioning if proposal is None else proposal._conditioned))
    size = _checked_footprint(problem, method, proposal)
    n_slots = method._n_slots if proposal is None else len(proposal._slots)
    schedule, first, cap = scheduling.plan(n_paths, n_slots, size, method.sampler == "sobol", has_tolerance, machine)
    tolerances = (_tolerance(name, settings.get(name)) for name in ("abs_tol", "rel_tol"))
    goal = Goal(np.int32(first), np.int32(cap), *tolerances)  # type: ignore[arg-type]
    setup = Setup(
        key=key,
        method=method,
        proposal=as_leaves(proposal if is_traced(proposal) else jax.device_get(proposal)),  # off its own mesh
        pilot_paths=pilot_paths(method, min(n_paths, _DEFAULT_PATHS) if has_tolerance else n_paths),
        machine=machine,
    )
    progress = as_flag("progress", settings.get("progress", False))
    return problem, setup, Job(goal=as_leaves(goal), schedule=schedule, progress=progress)
