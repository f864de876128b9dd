"""Paths that share their past with others, and go on with noise of their own. Any model's can be made so."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.noise.source import Source

_SAME_DATE = 1e-6  # relative


def spliced(
    noise: Sequence[Source], past: Sequence[Any], future: Sequence[Any], time: jax.Array, undated: Sequence[Any]
) -> list[Any]:
    """Draws whose rows up to `time` are those of `past`. A source with no dates has its draw from `undated`.

    The paths are the last axis of the draws, and of `time` if each has its own.
    """

    def join(dates: jax.Array, early: jax.Array, late: jax.Array) -> jax.Array:
        rows = jnp.reshape(dates, (-1, *[1] * (late.ndim - 1)))
        return jnp.where(rows <= time * (1 + _SAME_DATE), early, late)

    return [
        whole if source.dates is None else jax.tree.map(lambda a, b, dates=source.dates: join(dates, a, b), early, late)
        for source, early, late, whole in zip(noise, past, future, undated, strict=True)
    ]
