"""What the two stages need to know of an expectation."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxis.core.tree import Tree
from jaxis.noise.source import Source
from jaxis.runtime.host import xp

N_CONTROLS = 2
_I = TypeVar("_I", bound="Integrand")


class Outcome(NamedTuple):
    """The integrand on one path. It is worth `value * exp(log_scale)`, which need not fit a float."""

    value: jax.Array  # of the integrand's `shape`
    log_scale: jax.Array | float = 0.0
    magnitude: jax.Array | float = 0.0  # of the terms that cancel in `value`; its rounding error is relative to this
    controls: jax.Array | None = None  # N_CONTROLS numbers whose mean is 0
    plain_size: jax.Array | None = None  # if noise is integrated out, its mean square is the plain integrand's
    extras: jax.Array | None = None  # a vector of further quantities to average, on the scale of `value`
    is_differentiable: ArrayLike = True
    baseline: jax.Array | None = None  # near `value`, and the same on all paths; it cuts the noise of a weight's slope
    is_constant: jax.Array | None = None  # whether no noise matters, under any law; the path then needs no weight


class Facts(NamedTuple):
    """What is known of an expectation before any path is drawn."""

    is_valid: jax.Array
    is_certain: jax.Array | bool = False  # the noise has no effect, so one path tells all
    has_no_exceptions: jax.Array | bool = False  # if all drawn paths are worth the same, so are all others
    step_bias: jax.tree_util.Partial | None = None  # see `Model.bound_on_step_bias`
    share_behind_slopes: jax.Array | float = 1.0  # the least share of the paths on which a derivative rests
    may_step: jax.Array | bool = False  # the value may jump up from 0 along a single coordinate
    has_heavy_jumps: jax.Array | bool = False  # of which every replicate draws some of the very largest


class Integrand(Tree, abc.ABC):
    """Noise, and a function of it. The leaves are all that the expectation can be differentiated in."""

    @abc.abstractmethod
    def noise(self) -> tuple[Source, ...]: ...

    @abc.abstractmethod
    def evaluate(self, *draws: jax.Array, survey_weight: jax.Array | float = 0.0) -> Outcome:
        """On one path, given one draw of each source.

        What only `plain_size` needs may be skipped where `survey_weight` is 0. Its mean over the paths is 1.
        """

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its value. The entries share their paths, and each has its own moments."""
        return ()

    @abc.abstractmethod
    def facts(self, noise: tuple[Source, ...]) -> Facts:
        """`noise` is what `noise()` gave."""

    @abc.abstractmethod
    def for_derivatives(self, moving: Self) -> Self:
        """The same expectation, written so that autodiff of `evaluate` is unbiased.

        `moving` has True at each leaf whose derivative is wanted. Raise `NotImplementedError` to refuse.
        """

    def for_second_derivatives(self, first: Self, second: Self) -> Self:
        """As `for_derivatives(first)`, with the flat derivative of its gradient in the leaves of `second` as extras."""
        raise NotImplementedError("Autodiff of a derivative would miss terms. Take a finite difference of `jax.grad`.")

    def for_tuning(self) -> "Integrand":
        """Without what only derivatives need, so that their pilot runs in the price's program."""
        return self

    def undefined_leaves(self) -> Self:
        """True at each leaf whose derivative cannot be estimated at these values."""
        return jax.tree.map(lambda _: False, self)

    def conditioned(self, wanted: bool, is_final: bool = False) -> Self:
        """With part of the noise integrated out if wanted and possible, or with none.

        Unless that `is_final`, `for_derivatives` may still integrate some out.
        """
        return self

    @property
    def is_conditioned(self) -> bool:
        return False

    @property
    def may_gain_by_scale(self) -> bool:
        """Whether a pilot that chooses for itself should try the normals' variance. Trying makes every path dearer."""
        return True

    def shares_tilts_with(self, other: Self) -> bool:
        """Whether the same noise is integrated out of both, so that a tilt that was tuned on one suits the other."""
        return True

    def padded(self) -> tuple[Self, int]:
        """In a shape that it shares with others, and the count of idle rows at the end of each source with dates."""
        return self, 0

    @property
    def numbers_in_user_code(self) -> int:
        """Roughly how many a user's code in `evaluate` makes."""
        return 0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class MovingLeaves:
    """Which of an integrand's leaves a gradient is taken in."""

    flags: tuple[bool, ...]

    @classmethod
    def of(cls, moving: Integrand) -> Self:
        return cls(tuple(jax.tree.leaves(moving)))

    def mask(self, integrand: _I) -> _I:
        """The integrand's pytree, with True at these leaves."""
        return jax.tree.unflatten(jax.tree.structure(integrand), self.flags)

    def take(self, integrand: Integrand) -> list[jax.Array]:
        return list(itertools.compress(jax.tree.leaves(integrand), self.flags))

    def put(self, integrand: _I, taken: Sequence[jax.Array]) -> _I:
        new, (leaves, structure) = iter(taken), jax.tree.flatten(integrand)
        leaves = [next(new) if moves else leaf for leaf, moves in zip(leaves, self.flags, strict=True)]
        return jax.tree.unflatten(structure, leaves)

    def size(self, integrand: Integrand) -> int:
        return sum(np.size(leaf) for leaf in self.take(integrand))

    def split(self, integrand: Integrand, flat: jax.Array) -> list[jax.Array]:
        """A gradient that is flat along its last axis, as an array for each of these leaves."""
        shapes = [np.shape(leaf) for leaf in self.take(integrand)]
        ends = list(itertools.accumulate(map(math.prod, shapes)))
        pieces = zip(xp.split(flat, ends[:-1], axis=-1), shapes, strict=True)
        return [piece.reshape((*flat.shape[:-1], *shape)) for piece, shape in pieces]
