"""How to reduce variance: one field for each technique."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxis.core.checks import (
    FINITE,
    NON_NEGATIVE,
    PROBABILITY,
    Number,
    as_count,
    as_flag,
    as_scalar,
    check_choice,
    check_type,
    show,
)
from jaxis.core.limits import MAX_PILOT_NUMBERS
from jaxis.core.record import Condition, Record, number
from jaxis.core.tree import is_traced
from jaxis.noise.joint import Resolution
from jaxis.noise.source import TILT_KINDS
from jaxis.noise.stream import SAMPLERS

MAX_ROUNDS = 32  # each has a seed of its own
N_SLOTS = 16


class Basis(Record):
    """The paper's matrices: the drift is `A @ x` and the intensities are `B @ y`.

    Rows run over dates and, within a date, over assets or jump sources, the systemic one last.
    With several sources of one kind, their rows follow one another.

    Args:
        drift: `A`, with a row for each normal. None keeps the reduced basis for the drift.
        intensity: `B`, non-negative, with a row for each count. None keeps the reduced basis.
    """

    drift: Number = number(FINITE, None, ndim=2)
    intensity: Number = number(NON_NEGATIVE, None, ndim=2)

    def _check_structure(self) -> None:
        for field in self.number_fields():
            if len(shape := getattr(self, field.name).shape) != 2:
                raise ValueError(f"`{field.name}` must be a matrix, a column a parameter; got shape {shape}.")

    def _conditions(self) -> Iterator[Condition]:
        if self.intensity is not None:
            yield Condition(
                self.intensity.sum(axis=1) > 0,
                lambda: "Every row of `intensity` needs a positive entry, or its jumps would never be drawn.",
            )
        for matrix in (self.drift, self.intensity):
            if matrix is not None and not is_traced(matrix):
                yield Condition(
                    np.linalg.matrix_rank(matrix) == matrix.shape[1],
                    lambda: "The columns of `drift`, and those of `intensity`, must be linearly independent.",
                )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """`Method()` is the paper's algorithm. `Method.auto()` is what `method="auto"` stands for.

    Args:
        tilt: any of `"drift"`, `"intensity"`, `"jump_size"` and `"uniform"`. `()` is crude Monte Carlo.
        basis: `"reduced"` (one drift an asset, one intensity a source), `"full"` (one of each a
            date), or a `Basis`. `"adaptive"` is the reduced basis, but gives a source with no dates and more
            than 256 entries a few parameters in all, not one each.
        n_pilot: paths of the pilot, or of each round. By default `n_paths` up to a cap, or a few
            thousand if there are rounds.
        sampler: `"random"`; `"sobol"` for scrambled Sobol points, in the second stage and in a pilot with
            rounds; or `"jax"`, which is slower, to draw every uniform from `jax.random`.
        rounds: the most rounds that the pilot may take. With more than one, it searches for rare
            paying regions, and shrinks the tilt by its own noise.
        components: the most tilts in a mixture, for payoffs with separate paying regions.
        defensive: draw one path in 16 untilted, so that no weight exceeds 16. With `"adaptive"`, the pilot
            drops that share if the event is common and one tilt serves all its paths well.
        intensity_floor: no intensity falls below this share of the model's own. Any floor also lifts
            very rare jumps, until some paths in a hundred have one.
        controls: subtract control variates, fitted on the pilot.
        conditioning: integrate out one Gaussian direction in closed form, where the model and the
            option allow it.

    Example:
        >>> import jaxis
        >>> jaxis.Method.auto(sampler="random").conditioning
        True
    """

    tilt: tuple[str, ...] = ("drift", "intensity")
    basis: str | Basis = "reduced"
    n_pilot: int | None = None
    sampler: str = "random"
    rounds: int = 1
    components: int = 1
    defensive: bool | str = False
    intensity_floor: float = 0.0
    controls: bool = False
    conditioning: bool = False

    @classmethod
    def auto(cls, **changes: Any) -> "Method":
        """The best that jaxis has, with any fields changed. It may improve between releases."""
        best = cls(
            tilt=TILT_KINDS,
            basis="adaptive",
            sampler="sobol",
            rounds=12,
            components=N_SLOTS - 1,
            defensive="adaptive",
            intensity_floor=0.05,
            controls=True,
            conditioning=True,
        )
        return dataclasses.replace(best, **changes)

    def __post_init__(self) -> None:
        check_type("tilt", self.tilt, Iterable, "a tuple of names, or `()` for crude Monte Carlo")
        tilt = (self.tilt,) if isinstance(self.tilt, str) else tuple(self.tilt)
        for name in tilt:
            check_choice("tilt", name, TILT_KINDS)
        if not isinstance(self.basis, Basis):
            if not isinstance(self.basis, str):
                raise TypeError(f"`basis` must be a name or `Basis(drift=A, intensity=B)`, got {show(self.basis)}.")
            check_choice("basis", self.basis, ("reduced", "full", "adaptive"))
        check_choice("sampler", self.sampler, SAMPLERS)
        converted = {
            "tilt": tuple(name for name in TILT_KINDS if name in tilt),
            "rounds": as_count("rounds", self.rounds, 1, MAX_ROUNDS),
            "components": as_count("components", self.components, 1, N_SLOTS - 1),
            "intensity_floor": float(as_scalar("intensity_floor", self.intensity_floor, PROBABILITY)),
            **{name: as_flag(name, getattr(self, name)) for name in ("controls", "conditioning")},
        }
        if isinstance(self.defensive, str):
            check_choice("defensive", self.defensive, ("adaptive",))
        else:
            converted["defensive"] = as_flag("defensive", self.defensive)
        if self.n_pilot is not None:
            converted["n_pilot"] = as_count("n_pilot", self.n_pilot, 1, MAX_PILOT_NUMBERS)
        self.__dict__.update(converted)


def n_slots(method: Method) -> int:
    """The equal parts into which the estimate's paths are divided, each drawn under one tilt."""
    return N_SLOTS if method.tilt and (method.defensive or method.components > 1) else 1


def basis_matrix(method: Method, kind: str) -> jax.Array | None:
    """The user's `A` or `B`, if there is one for this kind of tilt."""
    return getattr(method.basis, kind, None) if isinstance(method.basis, Basis) and kind in method.tilt else None


def resolution_of(method: Method) -> Resolution:
    by_date = [kind for kind in method.tilt if method.basis == "full" or basis_matrix(method, kind) is not None]
    return Resolution(method.tilt, tuple(by_date), smooths_long_vectors=method.basis == "adaptive")


def _flatten(method: Method) -> tuple[tuple[Basis | None], tuple[tuple[str, object], ...]]:
    """A method is static, but for the matrices of a `Basis`."""
    settings = tuple(item for item in sorted(method.__dict__.items()) if not isinstance(item[1], Basis))
    return (method.basis if isinstance(method.basis, Basis) else None,), settings


def _unflatten(settings: tuple[tuple[str, object], ...], children: tuple[Basis | None]) -> Method:
    method = object.__new__(Method)
    method.__dict__.update({"basis": children[0], **dict(settings)})
    return method


jax.tree_util.register_pytree_node(Method, _flatten, _unflatten)
