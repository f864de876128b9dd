"""Heston's model."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import CORRELATION, NON_NEGATIVE, Number, as_count, show
from jaxis.core.limits import MAX_DATES, MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import is_traced, static
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.heston_bias import absolute_bias, default_steps
from jaxis.models.riccati import heston_has_moment, heston_log_mgf
from jaxis.models.square_root import Dynamics, Grid, Moments, subdivide
from jaxis.noise.continuous import Normal
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import ratio

# What the default step takes a traced field to be.
_MILD_VARIANCE = 0.04
_MILD_DYNAMICS = Dynamics(kappa=1.5, long_variance=0.04, vol_of_vol=0.3, correlation=-0.5)

_Sums = tuple[jax.Array, jax.Array]  # since the last date: the log factor, and the integral of the variance
_State = tuple[jax.Array, jax.Array, _Sums]  # the variance and the score first


class Heston(GaussianModel):
    """One asset whose variance `v` follows `dv = kappa (long_variance - v) dt + vol_of_vol sqrt(v) dW`.

    The Feller condition need not hold. The variance takes sub-steps between the option's dates,
    which leaves a bias; the status is `STEP_BIAS` where it may matter. The discounted price is a
    martingale whatever their length.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`, for one asset.
        variance: the initial variance, which is the square of a volatility.
        kappa: its rate of mean reversion.
        long_variance: the level that it reverts to.
        vol_of_vol: the volatility of the variance.
        spot_vol_correlation: of the Brownian motions of the price and the variance.
        n_substeps: steps between two dates; uneven dates share them by the lengths of their gaps.
            None picks enough from the maturity, which must then be concrete, and from the fields that are.
    """

    variance: Number = number(NON_NEGATIVE)
    kappa: Number = number(NON_NEGATIVE)
    long_variance: Number = number(NON_NEGATIVE)
    vol_of_vol: Number = number(NON_NEGATIVE)
    spot_vol_correlation: Number = number(CORRELATION)
    n_substeps: int | None = static(None)
    _n_spare: int | None = static(None, init=False, repr=False)  # sub-steps of a path, beyond one for each date

    has_built_in_law: ClassVar[bool] = True

    def _check_structure(self) -> None:
        if self.n_assets > 1:
            raise ValueError(
                f"`spot` must be one number, as this model has one asset; got {show(self.spot)}. "
                "Use `jax.vmap` to price many at once."
            )
        super()._check_structure()
        if self.n_substeps is not None:
            self._set("n_substeps", as_count("n_substeps", self.n_substeps, 1, MAX_DATES))

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        if self.n_substeps is not None:
            n_steps = n_dates * self.n_substeps
        elif math.isnan(years := _known(maturity, math.nan)):
            raise ValueError(
                f"`{type(self).__name__}` picks its time step from `maturity`, which is traced here. "
                "Pass `n_substeps`, such as 32 over the number of dates for a year, or close over the option."
            )
        else:
            dynamics = Dynamics(*map(_known, self._dynamics, _MILD_DYNAMICS))
            # Each gap then gets its share of the default, however the other dates crowd together.
            n_steps = n_dates - 1 + default_steps(dynamics, _known(self.variance, _MILD_VARIANCE), years)
        if n_steps + 2 * n_dates > MAX_NUMBERS_A_PATH:
            raise ValueError(
                f"`n_substeps` and the option's dates make {n_steps + 2 * n_dates:,} numbers a path, "
                f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
            )
        self._check_step(maturity, n_dates, n_steps)
        return self._replace(_n_spare=n_steps - n_dates)

    def _check_step(self, maturity: Number, n_dates: int, n_steps: int) -> None:
        """What cannot be told here, from traced values or uneven dates, gives NaN in `steps`."""
        factors = self.spot_vol_correlation, self.vol_of_vol, maturity
        if not is_traced(factors) and n_steps < (needed := math.prod(map(float, factors))) < math.inf:
            raise ValueError(
                f"`n_substeps` must be at least {math.ceil(needed / n_dates)} here, got {self.n_substeps}. "
                "The price keeps a finite mean only if a step times `spot_vol_correlation` times "
                "`vol_of_vol` is at most 1, and is accurate only well below that."
            )

    def numbers_per_path(self, n_dates: int) -> int:
        return 3 * n_dates + (self._n_spare or 0)

    def is_deterministic(self) -> Number:
        return (self.variance == 0) & (self.kappa * self.long_variance == 0)

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        """With no pull away from 0, no path leaves it, though some would if the pull were the least bit more."""
        is_trapped = (self.kappa * self.long_variance == 0) & (self.vol_of_vol > 0)
        yield "kappa", is_trapped & (self.long_variance > 0)
        yield "long_variance", is_trapped & (self.kappa > 0)
        yield "variance", is_trapped & (self.variance == 0)

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.kappa, self.long_variance, self.vol_of_vol, self.spot_vol_correlation)

    def _spare_steps(self, times: jax.Array) -> int:
        return self.for_option(times[-1], len(times))._spare_steps(times) if self._n_spare is None else self._n_spare

    def _grid(self, times: jax.Array) -> Grid:
        return subdivide(jnp.asarray(times, float), self._spare_steps(times))

    def _step_shares(self, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Each gap, and about each of its sub-steps, as shares of the maturity."""
        gaps = ratio(step_lengths(times), times[-1])
        return gaps, gaps / (1 + self._spare_steps(times) * gaps)

    def bound_on_step_bias(self, times: jax.Array, is_continuous: bool) -> jax.tree_util.Partial:
        gaps, steps = self._step_shares(times)
        n_steps = lax.rsqrt(jnp.sum(gaps * steps**2))  # even ones, with about the same bias
        return jax.tree_util.Partial(absolute_bias, self._dynamics, self.variance, times[-1], n_steps, is_continuous)

    def share_behind_slopes(self, times: jax.Array) -> jax.Array:
        """Near 0, the slopes in the variance and in its inflow rest on the paths that take off."""
        gaps, steps = self._step_shares(times)
        first, inflow = times[-1] * steps[jnp.argmax(gaps > 0)], self.kappa * self.long_variance
        at_once = 2 * (self.variance + inflow * first) / (self.vol_of_vol**2 * first)
        ever = 2 * inflow / self.vol_of_vol**2 * jnp.sum(ratio(gaps, steps))
        # A share of 0 is refused outright, and NaN means that there is no time or no noise.
        shares = jnp.array([at_once, ever])
        return jnp.min(shares, where=shares > 0, initial=1.0)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        ends = self._grid(times).times
        return Normal(shape=len(ends), times=ends), Normal(shape=len(times), times=times)

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        return self._steps_and_score(times, draws, wants_score=False)[0]

    def scored_steps(self, times: jax.Array, *draws: jax.Array) -> tuple[GaussianSteps, jax.Array]:
        return self._steps_and_score(times, draws, wants_score=True)

    def _steps_and_score(
        self, times: jax.Array, draws: Sequence[jax.Array], wants_score: bool
    ) -> tuple[GaussianSteps, jax.Array]:
        grid, lengths, n_dates = self._grid(times), step_lengths(times), len(times)
        dynamics = self._dynamics
        shared, longest = dynamics.moments(grid.lengths), grid.lengths.max()
        is_scored = dynamics.is_sticky(longest, times[-1]) if wants_score else None

        def substep(state: _State, inputs: tuple[jax.Array, Moments, jax.Array]) -> tuple[_State, _Sums | None]:
            (variance, score, sums), (normal, step, is_first) = state, inputs
            move = dynamics.advance(variance, normal, step, is_scored)
            log_factor, integral = (jnp.where(is_first, 0.0, total) for total in sums)
            sums = log_factor + move.log_factor, integral + move.integral
            return (move.variance, score + move.score, sums), None if n_dates == 1 else sums

        zero = jnp.zeros(())
        start = jnp.asarray(self.variance, float), zero, (zero, zero)
        (_, score, totals), running = lax.scan(substep, start, (draws[0], shared, grid.is_first))
        log_factor, integral = totals if running is None else (sums[grid.last] for sums in running)
        log_rest, left = dynamics.settle(integral, shared.residual[grid.last], draws[1])
        drift = jnp.where(dynamics.has_correction(longest), jnp.squeeze(self.carry_by_step(times)) * lengths, jnp.nan)
        mean = drift + jnp.where(lengths > 0, log_factor + log_rest - left / 2, 0.0)
        scale = jnp.where(lengths > 0, jnp.sqrt(left), 0.0)
        return GaussianSteps(mean, scale), score

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        return heston_log_mgf(self._dynamics, self.variance, z, maturity)

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return heston_has_moment(self._dynamics, power, maturity)


def _known(value: Number, otherwise: float) -> np.float64:
    """Under `jit` or `vmap` a value is unknown, but under `jax.grad` alone it is not."""
    concrete = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return np.float64(otherwise if concrete is None else concrete)
