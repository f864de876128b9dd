"""A model's jumps, as a law whose intensity is constant or a `Curve`."""

import jax
import jax.numpy as jnp

from jaxis.market.curve import Curve, mean_until, step_integrals, step_means, values_of
from jaxis.noise.compound import CompoundPoisson
from jaxis.noise.laws import JumpLaw, side_by_side
from jaxis.noise.source import Source
from jaxis.noise.uneven import UnevenPoisson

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


def never_jumps(jumps: JumpLaw) -> jax.Array:
    return jnp.all(values_of(jumps.intensity) == 0)


def compensated_growth(jumps: JumpLaw, z: jax.Array) -> jax.Array:
    """`log E[exp(z * a year's jumps)]` at a constant intensity, less what keeps the forward."""
    of_one = jumps.log_mgf(z)
    # Far out, an intensity of 0 would otherwise multiply an infinity.
    of_one = jnp.where(of_one.real > _LARGEST_EXPONENT, _LARGEST_EXPONENT, of_one)
    return jumps.intensity * jnp.expm1(of_one) - z * jumps.growth()
