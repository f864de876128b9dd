"""The keyword settings of `price`, `expectation` and `greeks`, checked and turned into a job."""

import difflib
from collections.abc import Mapping
from typing import Any, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxis.core.checks import POSITIVE, Number, as_count, as_flag, as_leaves, as_scalar, check_type, show
from jaxis.core.limits import MAX_PATHS
from jaxis.core.tree import is_traced
from jaxis.engine.job import Job
from jaxis.estimation.budget import Budget, Tolerance
from jaxis.runtime.machine import Machine
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.integrand import Integrand
from jaxis.sampling.method import Method, n_slots, resolution_of
from jaxis.sampling.proposal import Proposal, check_proposal, tilts_of

_I = TypeVar("_I", bound=Integrand)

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


def as_key(key: jax.Array) -> jax.Array:
    """The words of one key, of any generator."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not is_array or key.dtype != np.uint32 or key.ndim == 0 or key.shape[-1] not in (1, 2, 4):
        raise TypeError(f"`key` must be a JAX random key, such as `jax.random.key(0)`, got {show(key)}.")
    if key.ndim > 1:
        raise ValueError(f"`key` must be one key, got {key.shape[:-1]} of them. Use `jax.vmap` over keys.")
    return key


def _check_names(settings: Mapping[str, object]) -> None:
    known = list(Settings.__annotations__)
    for name in settings.keys() - known:
        if name in Method.__dataclass_fields__:
            raise TypeError(f"`{name}` is a field of `Method`. Pass `method=jaxis.Method({name}=...)`.")
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The settings are {', '.join(known)}."
        raise TypeError(f"There is no setting `{name}`. {hint}")


def _as_method(method: object) -> Method:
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


@standard_promotion()
def prepare(key: jax.Array, integrand: _I, settings: Mapping[str, Any]) -> tuple[_I, Job]:
    """Check the settings, and put the integrand in the form that they ask for."""
    _check_names(settings)
    words, method = as_key(key), as_leaves(_as_method(settings.get("method", "auto")))
    proposal, mesh, block_size = (settings.get(name) for name in ("proposal", "mesh", "block_size"))
    check_proposal(proposal)
    check_type("mesh", mesh, Mesh | None, 'a `jax.sharding.Mesh`, such as `Mesh(jax.devices(), "paths")`')
    machine = Machine.of(mesh, None if block_size is None else as_count("block_size", block_size, 2, 2**24))
    tolerance = None
    if any(settings.get(name) is not None for name in ("abs_tol", "rel_tol")):
        tolerance = as_leaves(Tolerance(*(_tolerance(name, settings.get(name)) for name in ("abs_tol", "rel_tol"))))
    n_paths = settings.get("n_paths")
    n_paths = as_count(
        "n_paths", (_DEFAULT_CAP if tolerance else _DEFAULT_PATHS) if n_paths is None else n_paths, 2, MAX_PATHS
    )

    resolution, conditions, slots = resolution_of(method), method.conditioning, n_slots(method)
    if proposal is not None:
        tuned = tilts_of(proposal)
        # A tilt suits the integrand that it was tuned on: conditioning takes one drift's job away.
        resolution, conditions, slots = tuned.resolution, tuned.is_conditioned, len(tuned.slots)
        proposal = as_leaves(proposal if is_traced(proposal) else jax.device_get(proposal))  # off its own mesh
    integrand = integrand.conditioned(conditions, is_final=proposal is not None)
    integrand, n_idle_rows = (integrand, 0) if resolution.by_date else integrand.padded()
    return integrand, Job(
        key=words,
        method=method,
        proposal=proposal,
        tolerance=tolerance,
        budget=Budget.of(n_paths, slots, method.sampler == "sobol", tolerance is not None),
        n_paths=min(n_paths, _DEFAULT_PATHS) if tolerance else n_paths,
        n_idle_rows=n_idle_rows,
        machine=machine,
        progress=as_flag("progress", settings.get("progress", False)),
    )
