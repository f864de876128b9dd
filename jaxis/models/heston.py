"""Heston's model."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import CORRELATION, NON_NEGATIVE, Number, as_count, show
from jaxis.core.limits import MAX_DATES, MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import is_traced, static
from jaxis.models.gaussian import GaussianModel, GaussianSteps
from jaxis.models.square_root import Dynamics, Grid, subdivide
from jaxis.noise.continuous import Normal
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import horner

_STEPS_A_YEAR = 24  # by default, at least
_FEWEST_STEPS, _MOST_STEPS = 16, 1024
_N_TERMS = 8  # of each series in the characteristic function


class Heston(GaussianModel):
    """One asset whose variance `v` follows `dv = kappa (long_variance - v) dt + vol_of_vol sqrt(v) dW`.

    The Feller condition need not hold. The variance takes sub-steps between the option's dates,
    which leaves a small bias; the discounted price is a martingale whatever their length.

    Args:
        spot, rate, dividend_yield: as in `BlackScholes`, one number each.
        variance: the initial variance, which is the square of a volatility.
        kappa: its rate of mean reversion.
        long_variance: the level that it reverts to.
        vol_of_vol: the volatility of the variance.
        spot_vol_correlation: of the Brownian motions of the price and the variance.
        n_substeps: steps between two dates; uneven dates share them by the lengths of their gaps.
            The bias falls about as its square. None picks from the maturity, which must then be concrete.
    """

    variance: Number = number(NON_NEGATIVE)
    kappa: Number = number(NON_NEGATIVE)
    long_variance: Number = number(NON_NEGATIVE)
    vol_of_vol: Number = number(NON_NEGATIVE)
    spot_vol_correlation: Number = number(CORRELATION)
    n_substeps: Any = static(None)
    _n_spare: Any = static(None, init=False, repr=False)  # sub-steps of a path, beyond one for each date

    is_standard: ClassVar[bool] = True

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
        elif is_traced(maturity):
            raise ValueError(
                f"`{type(self).__name__}` picks its time step from `maturity`, which is traced here. "
                "Pass `n_substeps`, such as 32 over the number of dates for a year, or close over the option."
            )
        else:
            # Each gap then gets its share of the default, however the other dates crowd together.
            n_steps = n_dates - 1 + _default_steps(float(maturity))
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

    def is_deterministic(self) -> Any:
        return (self.variance == 0) & (self.kappa * self.long_variance == 0)

    def fields_without_slope(self) -> Iterator[tuple[str, Any]]:
        """With no pull away from 0, no path leaves it, though some would if the pull were the least bit more."""
        is_trapped = (self.kappa * self.long_variance == 0) & (self.vol_of_vol > 0)
        yield "kappa", is_trapped & (self.long_variance > 0)
        yield "long_variance", is_trapped & (self.kappa > 0)
        yield "variance", is_trapped & (self.variance == 0)

    def _grid(self, times: jax.Array) -> Grid:
        settled = self.for_option(times[-1], len(times)) if self._n_spare is None else self
        return subdivide(jnp.asarray(times, float), settled._n_spare)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        ends = self._grid(times).times
        return Normal(shape=len(ends), times=ends), Normal(shape=len(times), times=times)

    def steps(self, times: jax.Array, *draws: Any) -> GaussianSteps:
        grid, lengths, n_dates = self._grid(times), step_lengths(times), len(times)
        dynamics = Dynamics(self.kappa, self.long_variance, self.vol_of_vol, self.spot_vol_correlation)
        shared = dynamics.moments(grid.lengths)

        def substep(state: Any, inputs: Any) -> tuple[Any, Any]:
            (variance, *sums), (normal, step, is_first) = state, inputs
            variance, *terms = dynamics.advance(variance, normal, step)
            sums = [jnp.where(is_first, 0.0, total) + term for total, term in zip(sums, terms, strict=True)]
            return (variance, *sums), None if n_dates == 1 else sums

        start = jnp.asarray(self.variance, float), jnp.zeros(()), jnp.zeros(())
        (_, *totals), running = lax.scan(substep, start, (draws[0], shared, grid.is_first))
        log_factor, integral = totals if running is None else (sums[grid.last] for sums in running)
        log_rest, left = dynamics.settle(integral, shared.residual[grid.last], draws[1])
        drift = jnp.where(dynamics.has_correction(grid.lengths.max()), self.carry_rate * lengths, jnp.nan)
        mean = drift + jnp.where(lengths > 0, log_factor + log_rest - left / 2, 0.0)
        return GaussianSteps(mean, jnp.where(lengths > 0, jnp.sqrt(left), 0.0))

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        # Time is in units of the maturity.
        kappa, sigma, rho = self.kappa * maturity, self.vol_of_vol * maturity, self.spot_vol_correlation
        curvature, reversion = z * (z - 1) / 2, kappa - rho * sigma * z
        # `reversion**2 - 2 * sigma**2 * curvature`, which would cancel at a correlation of 1.
        discriminant = kappa * (kappa - 2 * rho * sigma * z) + sigma**2 * z * (1 - (1 - rho**2) * z)
        size = jnp.abs(reversion) ** 2 + 2 * sigma**2 * jnp.abs(curvature)
        is_short = (size < _series_radius(size) ** 2) | ((curvature == 0) & (reversion.real < 0))
        series = _riccati_series(sigma, *(jnp.where(is_short, x, 0.0) for x in (curvature, reversion)))
        closed = _riccati(sigma, *(jnp.where(is_short, 1.0, x) for x in (curvature, reversion, discriminant)))
        slope, integral = (jnp.where(is_short, a, b) for a, b in zip(series, closed, strict=True))
        return maturity * (self.variance * slope + kappa * self.long_variance * integral)


def _default_steps(maturity: float) -> int:
    """A power of two, so that nearby maturities share a compiled program."""
    n_steps = _FEWEST_STEPS
    while n_steps < _MOST_STEPS and n_steps < _STEPS_A_YEAR * maturity:
        n_steps *= 2
    return n_steps


def _series_radius(x: jax.Array) -> float:
    return 0.03 if jnp.finfo(x.dtype).bits == 64 else 0.2


def _riccati(
    sigma: jax.Array, curvature: jax.Array, reversion: jax.Array, discriminant: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """`B(1)` and the integral of `B`, where `B' = curvature - reversion B + (sigma B)**2 / 2` from 0.

    With the decaying exponential, the logarithm stays on its principal branch.
    """
    root = jnp.sqrt(discriminant)
    horizon = -jnp.expm1(-root) / root
    # Of the two forms of the limit of B, take the one that does not cancel.
    adds_up = jnp.abs(reversion + root) >= jnp.abs(reversion - root)
    limit = jnp.where(adds_up, 2 * curvature, reversion - root) / jnp.where(adds_up, reversion + root, sigma**2)
    excess = sigma**2 * limit * horizon / 2
    is_small = jnp.abs(excess) < _series_radius(excess) / 2
    small, large = jnp.where(is_small, excess, 0.0), jnp.where(is_small, 1.0, excess)
    series = horner(tuple((-1) ** k / (k + 1) for k in reversed(range(_N_TERMS))), small)
    log_ratio = jnp.where(is_small, series, jnp.log(1 + large) / large)
    return curvature * horizon / (1 + excess), limit * (1 - horizon * log_ratio)


def _riccati_series(sigma: jax.Array, curvature: jax.Array, reversion: jax.Array) -> tuple[Any, Any]:
    """The same by Taylor's series, where the closed form is 0 / 0."""
    terms = [curvature]
    for power in range(2, _N_TERMS + 1):
        square = sum(a * b for a, b in zip(terms[:-1], reversed(terms[:-1]), strict=True))
        terms.append((sigma**2 / 2 * square - reversion * terms[-1]) / power)
    return sum(terms), sum(term / (power + 2) for power, term in enumerate(terms))
