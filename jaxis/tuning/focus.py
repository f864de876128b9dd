"""Finding the few entries of a long vector of normals that the payoff depends on most.

A drift for each of a thousand entries would drown in its own noise. So the payoff is first screened: on normals so wide
that even a rare one pays, it is correlated with each entry and its square. That needs no weights.
"""

import jax
import numpy as np

from jaxis.noise.continuous import scale_for
from jaxis.noise.source import N_IN_FOCUS, Focus
from jaxis.noise.stream import PATHS_PER_TILT
from jaxis.numerics.special import ratio
from jaxis.runtime import host
from jaxis.runtime.host import matmul, xp
from jaxis.sampling.block import Paths
from jaxis.sampling.moments import rms
from jaxis.sampling.simulator import Simulator
from jaxis.sampling.span import TILTS_A_ROUND, PilotSize
from jaxis.tuning.fit import as_mixture
from jaxis.tuning.parameters import ParameterSpace

_N_ROUNDS = 4
_DEVIATIONS = np.geomspace(1.5, 5.0, 4)  # at the last, an event of 1e-12 pays on one path in twelve
_CHANCE = 4.0  # of a squared score. Few entries act through their squares alone, so that must show clearly


def find_focus(simulator: Simulator, space: ParameterSpace, seeds: jax.Array, size: PilotSize) -> Focus:
    """It takes the last of the `seeds`, which the rounds come to last."""
    widened = xp.where(space.is_kind("scale"), xp.asarray(scale_for(_DEVIATIONS**2)[:, None], float), space.start)
    slots = xp.asarray(1 + np.arange(TILTS_A_ROUND) % len(_DEVIATIONS), np.int32)
    mixture = as_mixture(space, widened, slots, simulator.settings.mixture_size)

    def add_round(index: jax.Array, sums: jax.Array) -> jax.Array:
        return sums + _covariances(simulator.paths(mixture, seeds[-1 - index], size))

    sums = host.repeat(add_round, xp.asarray(_N_ROUNDS, np.int32), xp.zeros((3, simulator.n_long_normals)))
    linear, square = ratio(sums[:2] ** 2, sums[2])
    ends = np.cumsum([length for _, length in space.family.long_normals])
    scores = xp.split(linear + xp.maximum(square - _CHANCE, 0.0), ends[:-1])
    return {source: _places(own) for (source, _), own in zip(space.family.long_normals, scores, strict=True)}


def _covariances(paths: Paths) -> jax.Array:
    """Of the payoff with each entry and with its square, and last the variance that both have by chance.

    Each run of paths that share a tilt is standardised by itself.
    """
    is_used, values = xp.isfinite(paths.log_weight), paths.entries * xp.exp(paths.log_scale)
    values = xp.where(is_used, values, np.nan).reshape(len(values), -1, PATHS_PER_TILT).T
    counts = xp.isfinite(values)
    values = xp.where(counts, values, 0.0)
    values = ratio(values, xp.abs(values).max(axis=0))
    excess = xp.where(counts, values - ratio(values.sum(axis=0), counts.sum(axis=0, dtype=values.dtype)), 0.0)
    excess = ratio(excess, rms(excess)).mean(axis=-1)

    normals = xp.where(is_used, paths.long_normals, 0.0)
    squares = normals**2
    variances = squares.mean(axis=0).reshape(-1, PATHS_PER_TILT).mean(axis=1)
    linear = matmul(normals, ratio(excess, xp.sqrt(variances)).T.ravel())
    square = matmul(squares, ratio(excess, variances * 2**0.5).T.ravel())
    return xp.stack([linear, square, xp.full_like(linear, xp.sum(excess**2))])


def _places(scores: jax.Array) -> jax.Array:
    """The best come first. The others keep their order, along which the drift is smooth."""
    ranks = xp.argsort(xp.argsort(-scores, stable=True))
    return xp.argsort(xp.argsort(xp.where(ranks < N_IN_FOCUS, ranks, N_IN_FOCUS + xp.arange(len(ranks))))).astype(
        np.int32
    )
