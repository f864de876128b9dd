"""Tilts that look for paying regions which the pilot has not yet met, or has barely met."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.noise.continuous import scale_for
from jaxis.noise.stream import PATHS_PER_TILT, keyed_hash
from jaxis.numerics.special import ratio
from jaxis.runtime.host import matmul, xp
from jaxis.runtime.programs import FOR_NO_PATHS, program
from jaxis.sampling.span import TILTS_A_ROUND
from jaxis.tuning.parameters import SHIFTS, ParameterSpace
from jaxis.tuning.pilot import Sample

_N_ALONG_AXES = 16
_RADII = (2.0, 8.0)  # in standard deviations; 6 is a probability of 1e-9
_RADII_UPHILL = (3.0, 24.0)  # a rough slope meets the event only far out
_FARTHEST = 14.0  # along one parameter; float32 holds no rarer probability


@program(FOR_NO_PATHS)
def _bits_from_jax(seed: jax.Array, like: jax.Array) -> jax.Array:
    return jax.random.bits(jax.random.wrap_key_data(seed[2:], impl="threefry2x32"), like.shape, jnp.uint32)


def _uniforms(seed: jax.Array, shape: tuple[int, int], sampler: str) -> jax.Array:
    """Apart from those of the round's paths, whose keys are hashes of the seed or its other half."""
    counters = xp.arange(shape[0] * shape[1], dtype=np.uint32).reshape(shape)
    words = _bits_from_jax(seed, counters) if sampler == "jax" else keyed_hash(counters, seed[:1], seed[1:2])
    return ((words >> np.uint32(9)) + 0.5) * 2.0**-23


def explore(
    seed: jax.Array, sampler: str, space: ParameterSpace, rounds: jax.Array, dry_rounds: jax.Array, known: jax.Array
) -> jax.Array:
    """Random parameters, a row for each tilt of a round. They reach further with each round in which nothing has paid.

    A quarter move one parameter, a quarter move each group as one, and half go any way. Once a region
    is `known`, any other that matters is about as far. The first rows then try each axis in turn.
    Of the other rows, one in eight widens the normals, if they have a scale.
    """
    size, rows, groups = space.size, np.arange(TILTS_A_ROUND)[:, None], space.group_numbers
    is_scale, n_axes = space.is_kind("scale"), max(space.n_unscaled, 1)
    uniforms = _uniforms(seed, (TILTS_A_ROUND, size + len(space.groups) + 1), sampler)
    logistic = xp.log(uniforms / (1 - uniforms))  # as good as normal for a direction
    dense, by_group = logistic[:, :size], logistic[:, size + groups] / np.sqrt(np.bincount(groups)[groups])
    dense, by_group = (xp.where(is_scale, 0.0, x) for x in (dense, by_group))
    single = xp.where(xp.abs(dense) == xp.abs(dense).max(axis=1, keepdims=True), dense, 0.0)
    directions = xp.where(rows % 4 == 0, single, xp.where(rows % 4 == 1, by_group, dense))
    directions = ratio(directions, xp.linalg.norm(directions, axis=1, keepdims=True))

    # An unknown direction among many is met only by moving every parameter far.
    stretch = xp.where(rows % 4 >= 2, max(n_axes / 2, 1.0) ** xp.minimum(dry_rounds / 6, 0.5), 1.0)
    radius = _RADII[0] + (_RADII[1] - _RADII[0] + dry_rounds) * uniforms[:, -1:]
    moves = xp.clip(directions * radius * stretch, -_FARTHEST, _FARTHEST)
    turn = _N_ALONG_AXES * rounds + rows
    axes = xp.where((turn // 2 % n_axes == np.arange(size)) & ~is_scale, 1 - 2 * (turn % 2), 0)
    distance = xp.clip(xp.linalg.norm((known - space.start) / space.scale), _RADII[0], _FARTHEST)
    moves = xp.where((rows < _N_ALONG_AXES) & (rounds > dry_rounds), axes * distance, moves)
    # A count's upper tail is longer than a normal's.
    skew = xp.where(space.is_kind("intensity"), xp.maximum(moves, 0.0) ** 2 / 6, 0.0) / space.geometry.gain
    far = space.start + moves * space.scale + skew
    if is_scale.any():
        is_wide = (rows % 8 == 7) & (rows >= _N_ALONG_AXES) | (space.n_unscaled == 0)
        far = xp.where(is_wide, _widened(space, radius, uniforms[:, size + groups]), far)
    return xp.clip(far, *space.bounds(evidence=100.0))


def _widened(space: ParameterSpace, radius: jax.Array, shares: jax.Array) -> jax.Array:
    """Scales alone, under which the normals' length is usually as rare as `radius`. Sources share that out."""
    is_scale, sizes = space.is_kind("scale"), np.bincount(space.group_numbers)[space.group_numbers]
    shares = xp.where(is_scale, shares**2, 0.0)
    radius = radius * xp.sqrt(shares / xp.sum(shares / sizes, axis=1, keepdims=True))
    reach = 2 * radius * space.scale / np.sqrt(sizes)  # that many deviations of the mean square
    return xp.where(is_scale, scale_for(1 + reach + reach**2 / 3), space.start)


def mirrored(space: ParameterSpace, known: jax.Array, count: int) -> jax.Array:
    """`known` with all its shifts reversed, and then with each of the largest alone.

    A payoff that reads the size of a normal pays on both sides. Among many, chance would not try the other side
    while all the rest stay as they must.
    """
    is_shift, rows = space.is_kind(*SHIFTS), np.arange(count)[:, None]
    ranks = xp.argsort(xp.argsort(-xp.abs(xp.where(is_shift, known / space.scale, 0.0)), stable=True))
    return xp.where(is_shift & ((rows == 0) | (ranks == rows - 1)), -known, known)


def payoff_slope(sample: Sample) -> jax.Array:
    """Up to a factor, the payoff's slope in each shift of the normals, and 0 in other parameters.

    Among many coordinates, the first paths that pay are far out in all that do not matter, and weights
    cannot tell which those are. But among the paths of one tilt, the covariance of the payoff with the
    normals is that slope (Stein's lemma).
    """
    space, log_values = sample.pilot.space, sample.log_value.reshape(-1, PATHS_PER_TILT)
    is_used = xp.isfinite(sample.log_weight).reshape(log_values.shape)
    values = xp.where(log_values > -np.inf, xp.exp(log_values - log_values.max(axis=1, keepdims=True)), 0.0)
    excess = is_used * (values - ratio(values.sum(axis=1, keepdims=True), is_used.sum(axis=1, keepdims=True)))
    slope = space.scale * matmul(space.matrix, matmul(sample.pilot.statistics, excess.ravel()))
    return xp.where(space.is_kind(*SHIFTS), slope, 0.0)


def uphill(space: ParameterSpace, slope: jax.Array, known: jax.Array, count: int) -> jax.Array:
    """Parameters ever further along `payoff_slope`. Those that are no shifts stay as `known`."""
    moves = np.geomspace(*_RADII_UPHILL, count)[:, None] * ratio(slope, xp.linalg.norm(slope))
    return xp.where(space.is_kind(*SHIFTS), moves * space.scale, known)
