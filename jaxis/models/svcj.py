"""Stochastic volatility with simultaneous jumps in the price and the variance (Duffie, Pan and Singleton 2000)."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

from jaxis.core.checks import NON_NEGATIVE, Number, show
from jaxis.core.record import Condition, number
from jaxis.market.curve import mean_until, step_means
from jaxis.models.bates import Bates
from jaxis.models.heston import Heston, JumpEffects
from jaxis.models.heston_bias import Market
from jaxis.models.jumps import Stretches, all_sources, jumps_in_order, over_time_left
from jaxis.models.riccati import heston_log_mgf, mean_gain_from_a_lift
from jaxis.noise.laws import ExponentialJumps, JumpLaw
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics import complex as cx
from jaxis.numerics.special import decayed_time, ratio

_LARGEST_EXPONENT = 60.0  # far out, an intensity of 0 would otherwise multiply an infinity


class SVCJ(Bates):
    """`Bates` in which each jump also lifts the variance, as in Duffie, Pan and Singleton (2000).

        jump in the variance:   Z ~ Exponential(mean = variance_jump_mean)
        jump in the log price:  Normal(jump_mean + jump_correlation * Z, jump_std**2)

    Args:
        spot, rate, dividend_yield, dividends, variance, kappa, long_variance, vol_of_vol, spot_vol_correlation,
            correlation, n_substeps, jump_intensity, jump_mean, jump_std: as in `Bates`.
        variance_jump_mean: the mean of `Z`, in units of variance.
        jump_correlation: a slope, despite its usual name, and so not held between -1 and 1. It must be below
            `1 / variance_jump_mean`.

    Example:
        >>> import jaxis
        >>> heston = dict(variance=0.04, kappa=1.5, long_variance=0.04, vol_of_vol=0.5, spot_vol_correlation=-0.7)
        >>> jumps = dict(jump_intensity=0.5, jump_mean=-0.1, jump_std=0.15)
        >>> model = jaxis.SVCJ(spot=100, rate=0.05, variance_jump_mean=0.05, jump_correlation=-0.4, **heston, **jumps)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        12.09
    """

    variance_jump_mean: Number = number(NON_NEGATIVE, ndim=1)
    jump_correlation: Number = number(ndim=1)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(
            self._leverage < 1,
            lambda: (
                "`jump_correlation` times `variance_jump_mean` must be below 1, or the price has no finite mean; "
                f"got {show(self._leverage)}. It is usually negative."
            ),
        )

    @property
    def _leverage(self) -> Number:
        """The mean of what `Z` adds to a log jump."""
        return self.jump_correlation * self.variance_jump_mean

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        yield from super().fields_without_slope()
        yield self._flagged("variance_jump_mean", self._is_trapped & (self.variance_jump_mean == 0))

    def _markets(self, read: Callable[[str], Number]) -> tuple[Market, ...]:
        (calm,) = super()._markets(read)
        return calm, calm._replace(variance=calm.variance + read("variance_jump_mean"))

    def _jumps(self) -> JumpLaw:
        """Of `Z` over its mean, which may then be 0."""
        own = ExponentialJumps.unchecked({"intensity": self.jump_intensity, "mean": jnp.ones(())})
        return all_sources(own, self.n_assets, None)

    def _excess_moment(self, z: Number) -> jax.Array:
        """`E[exp(z * log jump)] - 1`."""
        exponent = z * self.jump_mean + (z * self.jump_std) ** 2 / 2
        exponent = jnp.where(exponent.real > _LARGEST_EXPONENT, _LARGEST_EXPONENT, exponent)
        return (jnp.expm1(exponent) + z * self._leverage) / (1 - z * self._leverage)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        fold = jax.tree_util.Partial(_marks, jnp.reshape(self.kappa, -1))
        jumps = jumps_in_order(self._jumps(), self._grid(times).times, fold, start=jnp.zeros(()))
        return *Heston.other_noise(self, times), jumps

    def _jump_effects(self, times: jax.Array, draw: tuple[jax.Array, ...]) -> JumpEffects:
        """A lift is split between the ends of its sub-step, so that its mean effect on the variance is exact."""
        (counts, sizes, areas), grid = draw, self._grid(times)
        stretches = Stretches.of(self._jumps(), grid.times)
        if stretches.last is not None:  # a jump lasts beyond a change of intensity, to the end of its sub-step
            ends = grid.times.at[jnp.searchsorted(stretches.last, jnp.arange(len(sizes)))].get(mode="clip")
            areas += (sizes - self.kappa * areas) * decayed_time(self.kappa, (ends - stretches.times)[:, None])
        counts, sizes, areas = map(stretches.summed, (counts, sizes, areas))
        early = areas * ratio(1.0, decayed_time(self.kappa, grid.lengths[:, None]))
        lifts = self.variance_jump_mean * early, self.variance_jump_mean * (sizes - early)

        counts, sizes = map(Stretches(grid.times, grid.last).summed, (counts, sizes))
        growth = step_means(self.jump_intensity, times) * self._excess_moment(1.0) * step_lengths(times)[:, None]
        log_jumps = counts * self.jump_mean + sizes * self._leverage
        return JumpEffects(log_jumps - growth, counts * self.jump_std**2, lifts, log_jumps)

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        power, dynamics = z[..., None], self._dynamics
        excess, size = self._excess_moment(power), self.variance_jump_mean * cx.reciprocal(1 - power * self._leverage)

        def effect(left: jax.Array) -> jax.Array:
            return left * (1 + excess) * mean_gain_from_a_lift(dynamics, size, power, left)

        in_price = maturity * mean_until(self.jump_intensity, maturity) * (excess - power * self._excess_moment(1.0))
        return Heston.log_mgf(self, z, maturity) + (in_price + over_time_left(self._jumps(), effect, maturity))[..., 0]

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        of_unit_variance = heston_log_mgf(self._dynamics._replace(long_variance=0.0), 1.0, power + 0j, maturity).real
        most = power[..., None] * self._leverage + self.variance_jump_mean * jnp.maximum(of_unit_variance, 0)[..., None]
        return super().has_moment(power, maturity) & (most[..., 0] < 1)


def _marks(
    kappa: jax.Array, state: jax.Array, times: jax.Array, remaining: jax.Array, sizes: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
    """Each jump's count and size, and the area under it as it decays until the end of its row."""
    return state, (jnp.where(sizes > 0, 1.0, 0.0), sizes, sizes * decayed_time(kappa, remaining[:, None]))
