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
    """Your own choice of which tilts the pilot searches, for `Method(basis=...)`. These are the paper's `A` and `B`.

    The means of the normals are `A @ x`, and the means of the jump counts are `B @ y`. The pilot tunes `x` and `y`.
    Rows run over dates and, within a date, over assets or sources of jumps, with the systemic source last. If there
    are several sources of noise of one kind, their rows follow one another.

    Args:
        drift: `A`, of shape (normals of a path, parameters). None keeps one drift for each asset.
        intensity: `B`, of shape (counts of a path, parameters), with no negative entry. None keeps one intensity
            for each source of jumps.

    Example:
        >>> import jaxis
        >>> halves = [[1, 0], [1, 0], [0, 1], [0, 1]]  # four dates: one drift for each half of the option's life
        >>> method = jaxis.Method(basis=jaxis.Basis(drift=halves))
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
    """Which techniques reduce the variance. Pass it as `method=`. No choice biases the result.

    `Method(tilt=())` is crude Monte Carlo, `Method()` is the paper's algorithm, and `Method.auto()` is the default,
    `"auto"`. A *tilt* is a change to the law that the noise is drawn from. A first run, the *pilot*, tunes it.

    Args:
        tilt: what may change: any of `"drift"` (the means of normals), `"intensity"` (how often jumps come),
            `"jump_size"`, `"uniform"` (the law of a `Uniform`) and `"scale"` (the variance of normals). A pilot with
            rounds changes the variance only if that pays and, among options, tries it only for a `Payoff` on
            several assets.
        basis: how many parameters the tilt has. `"reduced"` has one drift for each asset and one intensity for each
            source of jumps. `"full"` has one of each for every date. `"adaptive"` is `"reduced"`, except that a very
            long vector of noise with no dates is shifted along a few smooth curves and, if it is normal, in the 32
            entries that a pilot with rounds finds to matter most. You may also pass a `Basis`.
        n_pilot: the paths of the pilot, or of each of its rounds. By default it is `n_paths` up to a cap, or a few
            thousand if there are rounds.
        sampler: `"random"` for jaxis's own pseudo-random numbers, `"sobol"` for scrambled Sobol points, or `"jax"`,
            which is slower, to draw every uniform from `jax.random`.
        rounds: the most batches of paths that the pilot may draw. With more than one, it searches for rare events,
            and starts each round from what the last one found.
        components: the most tilts to mix, for a payoff that pays in several distinct scenarios, such as two tails.
        defensive: whether to draw one path in 16 with no tilt, so that no weight exceeds 16. With `"adaptive"`, the
            pilot decides.
        intensity_floor: the least intensity of jumps, as a share of the model's own. Any floor above 0 also makes
            very rare jumps show on a few paths in a hundred.
        controls: whether to subtract control variates, whose coefficients are fitted on the pilot.
        conditioning: whether to average the payoff over one normal variable in closed form, where the model and the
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
        """The default method, with any of its fields changed by keyword. It may improve between releases."""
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
