"""The rough Bergomi model.

A step draws one increment of the variance's Brownian motion `W`. The price takes the part of the integral of
`sqrt(v) dW` that the increments determine, to second order in the newest. The rest, which for a rough variance shrinks
very slowly with the step, joins the price's own Gaussian noise.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import CORRELATION, NON_NEGATIVE, Domain, Number, show
from jaxis.core.limits import HARMLESS_BIAS
from jaxis.core.record import Condition, number
from jaxis.market.curve import Curve, step_means, values_of
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.stepped import SteppedModel, depth_and_stake, known
from jaxis.models.volterra import VolterraSteps, volterra_steps
from jaxis.noise.continuous import Normal
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import safe_sqrt

_HURST = Domain("above 0 and at most 0.5", low=0.0, high=0.5, open_low=True, open_high=False)
_STEP_COUNTS = 2 ** np.arange(6, 12)
_DEFAULT_DEPTH = 1.0  # at the money; further out the bias grows, but so does the default error bar
_TYPICAL = 0.07, 1.9, -0.9  # what the default step takes a traced `hurst`, `vol_of_vol` and correlation to be
_LAGS = np.array([0.02, 0.2])  # of the maturity
_BLUR = 1e-5  # keeps a density at a correlation of -1

_Sums = tuple[jax.Array, jax.Array]  # since the last date: the log factor, and the variance of the price's own noise


class _Step(NamedTuple):
    """What all paths share of a step. With `Z` its normal, and `vol` the root of its foreseen integrated variance:

    move = loading * vol * (Z + bend * Z**2),    own variance = own_share * vol**2 * exp(lean * (Z - lean / 2))
    """

    volterra: VolterraSteps
    level: jax.Array  # `vol` where the factors are 0
    loading: jax.Array
    bend: jax.Array
    own_share: jax.Array
    lean: jax.Array
    is_first: jax.Array


class RoughBergomi(SteppedModel, GaussianModel):
    """One asset whose variance is lognormal and rougher than a Brownian motion, as in Bayer, Friz and Gatheral (2016).

        dS / S = (rate - dividend_yield) dt + sqrt(v) dB,    dB dW = spot_vol_correlation dt
        v(t)   = variance(t) exp(vol_of_vol Y(t) - vol_of_vol**2 t**(2 hurst) / 2)
        Y(t)   = sqrt(2 hurst) ∫ (t - s)**(hurst - 1/2) dW(s)

    Paths take time steps, which leave a bias; the status is `STEP_BIAS` where it may matter.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`, for one asset.
        variance: the forward variance; 0.04 is a volatility of 20%. It may be a `Curve`, of variances and not of
            volatilities.
        hurst: above 0 and at most 0.5. The lower it is, the rougher the variance.
        vol_of_vol: often written η.
        spot_vol_correlation: the correlation of `B` and `W`. It may not be positive.
        n_substeps: as in `Heston`.

    Example:
        >>> import jaxis
        >>> rough = dict(variance=0.055, hurst=0.07, vol_of_vol=1.9, spot_vol_correlation=-0.9)
        >>> model = jaxis.RoughBergomi(spot=100, rate=0, **rough)
    """

    variance: Number = number(NON_NEGATIVE, curve=True)
    hurst: Number = number(_HURST)
    vol_of_vol: Number = number(NON_NEGATIVE)
    spot_vol_correlation: Number = number(CORRELATION)

    has_built_in_law: ClassVar[bool] = True

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield Condition(  # Gassiat 2019, "On the martingale property in the rough Bergomi model"
            (self.spot_vol_correlation <= 0) | (self.vol_of_vol == 0),
            lambda: (
                f"`spot_vol_correlation` must be 0 or less, got {show(self.spot_vol_correlation)}. "
                "Above 0 the mean price falls short of the forward."
            ),
        )

    def is_deterministic(self) -> Number:
        return jnp.all(values_of(self.variance) == 0)

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        yield "variance.values" if isinstance(self.variance, Curve) else "variance", values_of(self.variance) == 0

    @property
    def _dynamics(self) -> tuple[Number, Number, Number]:
        return self.hurst, self.vol_of_vol, self.spot_vol_correlation

    def default_steps(self, maturity: float) -> int:
        with np.errstate(all="ignore"):  # under `jax.grad` a value may be invalid, and is reported as such later
            biases = _relative_bias(tuple(map(known, self._dynamics, _TYPICAL)), maturity, _STEP_COUNTS, _DEFAULT_DEPTH)
        return int(_STEP_COUNTS[np.sum(biases[:-1] > HARMLESS_BIAS)])

    def bound_on_step_bias(self, times: jax.Array, is_continuous: bool) -> jax.tree_util.Partial:
        return jax.tree_util.Partial(_absolute_bias, self._dynamics, times[-1], self.even_steps(times))

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        ends = self.grid(times).times
        return (Normal(shape=len(ends), times=ends),)

    def shared_by_paths(self, times: jax.Array) -> _Step:
        grid, horizon = self.grid(times), jnp.where(times[-1] > 0, times[-1], 1.0)
        volterra = volterra_steps(self.hurst, grid.times / horizon, grid.lengths / horizon)
        eta = self.vol_of_vol * horizon**self.hurst  # in a time that runs to 1
        level = safe_sqrt(jnp.squeeze(step_means(self.variance, grid.times)) * grid.lengths)
        mean_vol = jnp.exp(-(eta**2) * volterra.unforeseen / 8)  # over the root of the mean variance
        loading = self.spot_vol_correlation * (1 - _BLUR) * mean_vol
        bend = eta * volterra.own / 2
        own_share = 1 - loading**2 * (1 + 2 * bend**2)
        # Price and variance also move together within a step, in ways that the increments do not tell. A greater lean
        # restores that skew but adds kurtosis, so it is given only the share that measured best.
        lost_skew = jnp.expm1(jnp.minimum(_skew_loss(self.hurst, eta) * eta**2 * volterra.increment, 2.0))
        restored = -self.spot_vol_correlation * mean_vol**2 * lost_skew
        lean = 2 * bend * (1 + jnp.minimum(restored / own_share, 1.0))
        volterra = volterra._replace(readout=eta / 2 * volterra.readout)
        level = level * jnp.exp(-(eta**2) * volterra.foreseen / 4)
        return _Step(volterra, level, loading, bend, own_share, lean, grid.is_first)

    def exercise_state(self, times: jax.Array, *draws: jax.Array) -> jax.Array:
        """How far the log of the volatility is foreseen to be from its usual level: soon, and some way ahead."""
        volterra = self.shared_by_paths(times).volterra
        lags = len(volterra.decay) * _LAGS[:, None].astype(volterra.decay.dtype)
        readouts = volterra.readout.mean(axis=0) * volterra.decay.mean(axis=0) ** lags

        def substep(factors: jax.Array, step: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
            decay, inflow, normal = step
            factors = decay * factors + inflow * normal
            return factors, jnp.sum(readouts * factors, axis=1)

        foreseen = lax.scan(substep, jnp.zeros_like(readouts[0]), (volterra.decay, volterra.inflow, draws[1]))[1]
        return foreseen[self.grid(times).last]

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        def substep(
            state: tuple[jax.Array, _Sums], inputs: tuple[jax.Array, _Step]
        ) -> tuple[tuple[jax.Array, _Sums], _Sums | None]:
            (factors, sums), (normal, step) = state, inputs
            vol = step.level * jnp.exp(jnp.sum(step.volterra.readout * factors))
            linear = step.loading * vol
            pull = -2 * step.bend * linear
            log_mean = (linear**2 / (1 + pull) - jnp.log1p(pull)) / 2
            log_factor, own = (jnp.where(step.is_first, 0.0, total) for total in sums)
            sums = (
                log_factor + (normal * (linear - pull / 2 * normal) - log_mean),
                own + step.own_share * vol**2 * jnp.exp(step.lean * (normal - step.lean / 2)),
            )
            factors = step.volterra.decay * factors + step.volterra.inflow * normal
            return (factors, sums), None if len(times) == 1 else sums

        shared, zero = self.shared_by_paths(times), jnp.zeros(())
        start = jnp.zeros_like(shared.volterra.decay[0]), (zero, zero)
        (_, totals), running = lax.scan(substep, start, (draws[0], shared))
        log_factor, own = totals if running is None else (sums[self.grid(times).last] for sums in running)
        drift = jnp.squeeze(self.carry_by_step(times)) * step_lengths(times)
        return GaussianSteps(drift + log_factor - own / 2, safe_sqrt(own))


def _skew_loss(hurst: jax.Array, eta: jax.Array) -> jax.Array:
    """The log of the factor by which a step's own third moment falls short, over `eta**2 * step**(2 * hurst)`.

    It is fitted to the model's covariance of the price with the integrated variance, for `eta` up to 3.
    """
    return -0.215 * jnp.expm1(-15.5 * hurst) * (1 + 0.022 * eta**2)


def _relative_bias(dynamics: tuple[Number, ...], maturity: Number, n_steps: Number, depth: Number) -> Number:
    """An envelope of the errors of calls, puts and digitals. It uses only operators, to serve NumPy and JAX alike."""
    hurst, vol_of_vol, correlation = dynamics
    wildness = (vol_of_vol * maturity**hurst) ** 1.35 * (0.1 + abs(correlation)) * (1.1 - correlation**2) ** -0.65
    order = 0.55 + 0.45 * hurst / (hurst + 0.3)
    return 0.018 * wildness * (1 + (depth / 3.1) ** 5) * n_steps**-order


def _absolute_bias(
    dynamics: tuple[Number, ...], maturity: Number, n_steps: Number, size: Number, rms: Number
) -> Number:
    depth, at_stake = depth_and_stake(size, rms)
    return at_stake * _relative_bias(dynamics, maturity, n_steps, depth)
