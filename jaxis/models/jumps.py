"""A model's jumps, as a law whose intensity is constant or a `Curve`."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.market.curve import Curve, mean_until, step_integrals, step_means, values_of
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw, side_by_side
from jaxis.noise.sequence import JumpSequence
from jaxis.noise.source import Source
from jaxis.noise.uneven import UnevenPoisson, UnevenSequence
from jaxis.numerics.special import positive_part

_LARGEST_EXPONENT = 80.0


def all_sources(own: JumpLaw, n_assets: int, systemic: JumpLaw | None) -> JumpLaw:
    """One law for each asset's own source and, last, the one that all share."""
    if not isinstance(own.intensity, Curve):
        return side_by_side(own, n_assets, systemic)

    def in_one_bucket(intensity: jax.Array) -> JumpLaw:
        return side_by_side(own._replace(intensity=intensity), n_assets, systemic)

    intensities = own.intensity.map(jax.vmap(lambda values: in_one_bucket(values).intensity))
    return in_one_bucket(jnp.zeros(()))._replace(intensity=intensities)


def until(jumps: JumpLaw, maturity: jax.Array) -> JumpLaw:
    """At the mean intensity, which gives the sum of the jumps up to then the same law."""
    return jumps._replace(intensity=mean_until(jumps.intensity, maturity))


def by_step(jumps: JumpLaw, times: jax.Array) -> JumpLaw:
    """At the mean intensity of each step, which broadcasts to (dates, sources)."""
    return jumps._replace(intensity=step_means(jumps.intensity, times))


def jump_sums(jumps: JumpLaw, times: jax.Array) -> Source:
    """The source whose draw is the sum of the jumps in each step."""
    if not isinstance(jumps.intensity, Curve):
        return CompoundPoisson(jumps, times)
    return UnevenPoisson(jumps=until(jumps, times[-1]), times=times, expected=step_integrals(jumps.intensity, times))


class Stretches(NamedTuple):
    """The steps between some dates, cut wherever an intensity changes. Cuts that are not needed come last."""

    times: jax.Array
    last: jax.Array | None = None  # the stretch that ends on each date; None if there are no cuts

    @classmethod
    def of(cls, jumps: JumpLaw, times: jax.Array) -> Self:
        if not isinstance(jumps.intensity, Curve):
            return cls(times)
        cuts = jumps.intensity.times[:-1]
        cuts = jnp.where(cuts < times[-1], cuts, times[-1])
        return cls(jnp.sort(jnp.append(times, cuts)), jnp.arange(len(times)) + jnp.sum(cuts < times[:, None], axis=1))

    def summed(self, by_stretch: jax.Array) -> jax.Array:
        """Over each step."""
        if self.last is None:
            return by_stretch

        def add(so_far: jax.Array, stretch: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return (stretch[0] * so_far + stretch[1],) * 2

        goes_on = jnp.ones(len(self.times)).at[self.last + 1].set(0.0, mode="drop")
        return lax.scan(add, jnp.zeros_like(by_stretch[0]), (goes_on, by_stretch))[1][self.last]


def jumps_in_order(jumps: JumpLaw, times: jax.Array, fold: jax.tree_util.Partial, start: object) -> Source:
    """A `JumpSequence`, with a row for each of the `Stretches`."""
    if not isinstance(jumps.intensity, Curve):
        return JumpSequence(jumps, times, fold=fold, start=start)
    times = Stretches.of(jumps, times).times
    expected = step_integrals(jumps.intensity, times)
    return UnevenSequence(jumps=until(jumps, times[-1]), times=times, expected=expected, fold=fold, start=start)


def over_time_left(jumps: JumpLaw, effect: Callable[[jax.Array], jax.Array], maturity: jax.Array) -> jax.Array:
    """The effect of the jumps up to maturity, given that of a unit intensity over any time before it."""
    if not isinstance(curve := jumps.intensity, Curve):
        return curve * effect(maturity)
    left, changes = (
        positive_part(maturity - jnp.append(0.0, curve.times[:-1])),
        jnp.diff(curve.values, axis=0, prepend=0),
    )
    return jax.vmap(lambda change, time: change * effect(time))(changes, left).sum(axis=0)


def never_jumps(jumps: JumpLaw) -> jax.Array:
    return jnp.all(values_of(jumps.intensity) == 0)


def compensated_growth(jumps: JumpLaw, z: jax.Array) -> jax.Array:
    """`log E[exp(z * a year's jumps)]` at a constant intensity, less what keeps the forward."""
    of_one = jumps.log_mgf(z)
    # Far out, an intensity of 0 would otherwise multiply an infinity.
    of_one = jnp.where(of_one.real > _LARGEST_EXPONENT, _LARGEST_EXPONENT, of_one)
    return jumps.intensity * jnp.expm1(of_one) - z * jumps.growth()
