"""Heston's model."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import CORRELATION, NON_NEGATIVE, Number, as_count, as_number
from jaxis.core.limits import MAX_DATES, MAX_NUMBERS_A_PATH
from jaxis.core.record import number
from jaxis.core.tree import is_traced, static
from jaxis.models.bridged import Bridged, BridgedSteps, Roughness
from jaxis.models.correlated import CorrelatedModel
from jaxis.models.coupling import Coupling, SpareNormal
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.heston_bias import Market, absolute_bias, default_steps
from jaxis.models.riccati import heston_has_moment, heston_log_mgf
from jaxis.models.square_root import Dynamics, Moments, Move
from jaxis.models.step_roots import step_roots
from jaxis.models.stepped import known
from jaxis.noise.continuous import Normal
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.grid import Grid, subdivide
from jaxis.numerics.special import at_least, ratio, safe_sqrt

# What the default step takes a traced field to be.
_MILD = {
    "variance": 0.04,
    "kappa": 1.5,
    "long_variance": 0.04,
    "vol_of_vol": 0.3,
    "spot_vol_correlation": -0.5,
    "correlation": 0.5,
    "variance_jump_mean": 0.05,
}
_LEAST_INTEGRAL = 1e-16  # of the variance

_Sums = tuple[jax.Array, ...]  # since the last date: the log factor, the integral of the variance, and `Coupling.terms`
_State = tuple[jax.Array, jax.Array, _Sums]  # the variance and the score first


class _Substep(NamedTuple):
    moments: Moments
    is_first: jax.Array  # after a date
    normal: jax.Array
    lifts: tuple[jax.Array, jax.Array] | None  # see `JumpEffects`
    spare: Number  # this and the next are None for one asset
    pull: Number

    def taken(self, dynamics: Dynamics, variance: jax.Array, is_scored: jax.Array | None) -> Move:
        if self.lifts is None:
            return dynamics.advance(variance, self.normal, self.moments, is_scored, self.spare)
        move = dynamics.advance(variance + self.lifts[0], self.normal, self.moments, is_scored, self.spare)
        return move._replace(variance=move.variance + self.lifts[1])


class JumpEffects(NamedTuple):
    """What jumps add, with a column for each asset."""

    mean: Number = None  # to the log return up to each date, with their compensator
    variance: Number = None  # to the variance of that return
    lifts: tuple[jax.Array, jax.Array] | None = None  # to the variance, before and after each sub-step
    sizes: Number = None  # `mean` with no compensator


class Heston(CorrelatedModel, Bridged):
    """One asset or several whose variance is random and reverts to a mean.

        dS / S = (rate - dividend_yield) dt + sqrt(v) dB
        dv     = kappa (long_variance - v) dt + vol_of_vol sqrt(v) dW,    dB dW = spot_vol_correlation dt

    The Feller condition need not hold. Paths take time steps, which leave a small bias; the status is `STEP_BIAS` where
    it may matter. With several assets, each field of the variance is one number for all, or one for each.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`.
        variance: today's variance, often written v0; 0.04 is a volatility of 20%.
        kappa: its rate of mean reversion, per year.
        long_variance: the level that it reverts to, often written θ.
        vol_of_vol: the volatility of the variance, often written σ or ξ.
        spot_vol_correlation: the correlation of `B` and `W`, often written ρ.
        correlation: that of the assets' `B`: one number for all pairs, or a matrix. Each variance is driven by its
            own asset's `B`, and by a motion that is independent of all else.
        n_substeps: time steps for each date of the option; uneven gaps share them in proportion to their lengths. By
            default jaxis picks enough, which needs a maturity that is not traced.

    Example:
        >>> import jaxis
        >>> heston = dict(variance=0.04, kappa=1.5, long_variance=0.04, vol_of_vol=0.5, spot_vol_correlation=-0.7)
        >>> model = jaxis.Heston(spot=100, rate=0.05, **heston)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        10.06
    """

    variance: Number = number(NON_NEGATIVE, ndim=1)
    kappa: Number = number(NON_NEGATIVE, ndim=1)
    long_variance: Number = number(NON_NEGATIVE, ndim=1)
    vol_of_vol: Number = number(NON_NEGATIVE, ndim=1)
    spot_vol_correlation: Number = number(CORRELATION, ndim=1)
    n_substeps: int | None = static(None)
    _n_spare: int | None = static(None, init=False, repr=False)  # sub-steps of a path, beyond one for each date

    has_built_in_law: ClassVar[bool] = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release stored no `correlation`."""
        self.__dict__.update({"correlation": as_number("correlation", 0.0)} | state)

    def _check_structure(self) -> None:
        super()._check_structure()
        if self.n_substeps is not None:
            self._set("n_substeps", as_count("n_substeps", self.n_substeps, 1, MAX_DATES))

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        if self.n_substeps is not None:
            n_steps = n_dates * self.n_substeps
        elif math.isnan(years := float(_known(maturity, math.nan))):
            raise ValueError(
                f"`{type(self).__name__}` picks its time step from `maturity`, which is traced here. "
                "Pass `n_substeps`, such as 32 over the number of dates for a year, or close over the option."
            )
        else:
            markets = self._markets(lambda name: _known(getattr(self, name), _MILD[name]))
            # Each gap then gets its share of the default, however the other dates crowd together.
            n_steps = n_dates - 1 + default_steps(markets, years)
        settled = self._replace(_n_spare=n_steps - n_dates)
        if (size := settled.numbers_per_path(n_dates)) > MAX_NUMBERS_A_PATH:
            raise ValueError(
                f"`n_substeps`, the assets and the option's dates make {size:,} numbers a path, "
                f"and at most {MAX_NUMBERS_A_PATH:,} are allowed. Use fewer."
            )
        self._check_step(maturity, n_dates, n_steps)
        return settled

    def _check_step(self, maturity: Number, n_dates: int, n_steps: int) -> None:
        """What cannot be told here, from traced values or uneven dates, gives NaN in `steps`."""
        factors = self.spot_vol_correlation, self.vol_of_vol, maturity
        if not is_traced(factors) and n_steps < (needed := np.max(math.prod(jax.device_get(factors)))) < math.inf:
            raise ValueError(
                f"`n_substeps` must be at least {math.ceil(needed / n_dates)} here, got {self.n_substeps}. "
                "The price keeps a finite mean only if a step times `spot_vol_correlation` times "
                "`vol_of_vol` is at most 1, and is accurate only well below that."
            )

    def numbers_per_path(self, n_dates: int) -> int:
        return (3 * n_dates + (self._n_spare or 0)) * self.n_assets**2

    def is_deterministic(self) -> Number:
        return jnp.all((self.variance == 0) & (self.kappa * self.long_variance == 0))

    @property
    def _is_trapped(self) -> Number:
        """With no pull away from 0, no path leaves it, though some would if the pull were the least bit more."""
        # A covariance with other assets goes with the root of the variance, whose slope at 0 is infinite.
        stays_at_zero = (self.variance == 0) & (self.n_assets > 1)
        return (self.kappa * self.long_variance == 0) & ((self.vol_of_vol > 0) | stays_at_zero)

    def _flagged(self, name: str, by_asset: Number) -> tuple[str, Number]:
        return name, by_asset if np.ndim(getattr(self, name)) else jnp.any(by_asset)

    def fields_without_slope(self) -> Iterator[tuple[str, Number]]:
        yield from super().fields_without_slope()
        yield self._flagged("kappa", self._is_trapped & (self.long_variance > 0))
        yield self._flagged("long_variance", self._is_trapped & (self.kappa > 0))
        yield self._flagged("variance", self._is_trapped & (self.variance == 0))

    def _by_asset(self, value: Number, *rows: int) -> jax.Array:
        """With a last axis for the assets, unless there is only one. A loop is faster without it."""
        spread = jnp.broadcast_to(value, (*rows, self.n_assets))
        return spread if self.n_assets > 1 else spread.reshape(rows)

    @property
    def _dynamics(self) -> Dynamics:
        fields = self.kappa, self.long_variance, self.vol_of_vol, self.spot_vol_correlation
        return Dynamics(*map(self._by_asset, fields))

    def _markets(self, read: Callable[[str], Number]) -> tuple[Market, ...]:
        """The step's bias is judged by the worst of these."""
        dynamics = Dynamics(*map(read, ("kappa", "long_variance", "vol_of_vol", "spot_vol_correlation")))
        return (Market.of(dynamics, read("variance"), read("correlation"), self.n_assets),)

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
        markets = self._markets(lambda name: getattr(self, name))
        return jax.tree_util.Partial(absolute_bias, markets, times[-1], n_steps, is_continuous)

    def share_behind_slopes(self, times: jax.Array) -> jax.Array:
        """Near 0, the slopes in the variance and in its inflow rest on the paths that take off."""
        gaps, steps = self._step_shares(times)
        first, inflow = times[-1] * steps[jnp.argmax(gaps > 0)], self.kappa * self.long_variance
        at_once = 2 * (self.variance + inflow * first) / (self.vol_of_vol**2 * first)
        ever = 2 * inflow / self.vol_of_vol**2 * jnp.sum(ratio(gaps, steps))
        # A share of 0 is refused outright, and NaN means that there is no time or no noise.
        shares = jnp.append(at_once, ever)
        return jnp.min(shares, where=shares > 0, initial=1.0)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        ends = self._grid(times).times
        if self.n_assets == 1:
            return Normal(len(ends), ends), Normal(len(times), times)
        by_substep = len(ends), self.n_assets
        return Normal(by_substep, ends), Normal((len(times), self.n_assets), times), SpareNormal(by_substep)

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        return self._steps_and_score(times, draws, wants_score=False)[0]

    def scored_steps(self, times: jax.Array, *draws: jax.Array) -> tuple[GaussianSteps, jax.Array]:
        return self._steps_and_score(times, draws, wants_score=True)[:2]

    def bridged_steps(self, times: jax.Array, *draws: Any, scored: bool) -> BridgedSteps:
        steps, score, integral = self._steps_and_score(times, draws, wants_score=scored)
        shape, lengths = (len(times), self.n_assets), step_lengths(times)[:, None]
        scale = jnp.broadcast_to(steps.scale, steps.mean.shape).reshape(shape)
        steps, jumps = (
            GaussianSteps(steps.mean.reshape(shape), scale, steps.mixing),
            self._jump_effects(times, draws[-1]),
        )
        sizes, shares = jumps.sizes, None
        if jumps.variance is not None:
            # The step's shock leaves a jump's size a little open. Over a short step, little else reads this normal.
            shares = ratio(jumps.variance, steps.variances())
            sizes = sizes + safe_sqrt(jumps.variance * (1 - shares)) * draws[1].reshape(shape)
        return BridgedSteps(
            steps=steps,
            score=score if scored else None,
            variances=jnp.where(lengths > 0, at_least(integral.reshape(shape), _LEAST_INTEGRAL), 0.0),
            jumps=sizes,
            jump_shares=shares,
            skews=self.spot_vol_correlation * self.vol_of_vol * lengths,
            correlation=self._correlation_matrix(),
        )

    def roughness(self, maturity: Number) -> Roughness:
        usual_variance = self.long_variance + (self.variance - self.long_variance) / (1 + self.kappa * maturity / 2)
        wildness = self.vol_of_vol * (maturity / (usual_variance + _LEAST_INTEGRAL)) ** 0.5
        wildness = wildness * (usual_variance > 0)
        return Roughness(wildness=wildness, correlation=self.correlation, leverage=self.spot_vol_correlation)

    def _jump_effects(self, times: jax.Array, draw: Any) -> JumpEffects:
        """From the draw of the last source, which a subclass adds."""
        return JumpEffects()

    def _substeps(self, grid: Grid, jumps: JumpEffects, draws: Sequence[jax.Array]) -> tuple[_Substep, Coupling | None]:
        n_steps, normals, spares, pulls, coupling = len(grid.times), draws[0], None, None, None
        if self.n_assets > 1:
            spares, coupling = draws[2], Coupling.of(self._correlation_matrix(), self._dynamics)
            normals = coupling.correlate(normals)
            pulls = coupling.pulls(normals)
        moments = self._dynamics.moments(self._by_asset(grid.lengths[:, None], n_steps))
        lifts = jax.tree.map(lambda lift: self._by_asset(lift, n_steps), jumps.lifts)
        return _Substep(moments, grid.is_first, normals, lifts, spares, pulls), coupling

    def exercise_state(self, times: jax.Array, *draws: Any) -> jax.Array:
        """Each asset's volatility."""

        def advance(variance: jax.Array, step: _Substep) -> tuple[jax.Array, jax.Array]:
            return (step.taken(self._dynamics, variance, None).variance,) * 2

        grid = self._grid(times)
        substeps, _ = self._substeps(grid, self._jump_effects(times, draws[-1]), draws[1:])
        variances = lax.scan(advance, jnp.asarray(self._by_asset(self.variance), float), substeps)[1]
        return safe_sqrt(variances[grid.last]).reshape(len(times), -1)

    def _steps_and_score(
        self, times: jax.Array, draws: Sequence[jax.Array], wants_score: bool
    ) -> tuple[GaussianSteps, jax.Array, jax.Array]:
        """With the integral of the variance between dates."""
        grid, dynamics, jumps = self._grid(times), self._dynamics, self._jump_effects(times, draws[-1])
        (substeps, coupling), longest = self._substeps(grid, jumps, draws), grid.lengths.max()
        last_normals = draws[1] if coupling is None else coupling.correlate(draws[1])

        def on_rows(value: Number) -> jax.Array:
            return self._by_asset(value, len(times))

        is_scored = dynamics.is_sticky(longest, times[-1]) if wants_score else None
        (log_factor, integral, *coupled), score = self._walk(substeps, grid.last, coupling, is_scored)
        rest = dynamics.settle(integral, substeps.moments.residual[grid.last], last_normals)

        lengths = on_rows(step_lengths(times)[:, None])
        drift = jnp.where(dynamics.has_correction(longest), on_rows(self.carry_by_step(times)) * lengths, jnp.nan)
        mean = drift + jnp.where(lengths > 0, log_factor + rest.log_factor - rest.variance / 2, 0.0)
        mean = mean if jumps.mean is None else mean + on_rows(jumps.mean)
        variance = rest.variance if jumps.variance is None else rest.variance + on_rows(jumps.variance)
        if coupling is None:
            return GaussianSteps(mean, jnp.where(lengths > 0, jnp.sqrt(variance), 0.0)), score, integral
        shift, covariances = coupling.given_variances(coupled, rest.log_stretch, jnp.where(lengths > 0, variance, 0.0))
        roots = step_roots(jnp.ones((self.n_assets,) * 2), self._is_definite(), covariances)
        return GaussianSteps(mean + shift, 1.0, roots), score, integral

    def _walk(
        self, substeps: _Substep, last: jax.Array, coupling: Coupling | None, is_scored: jax.Array | None
    ) -> tuple[_Sums, jax.Array]:
        """The sums over each gap between dates, and the score. `last` is the sub-step that ends each gap."""
        dynamics = self._dynamics

        def advance(state: _State, step: _Substep) -> tuple[_State, _Sums | None]:
            variance, score, sums = state
            move = step.taken(dynamics, variance, is_scored)
            terms, score, pull = [move.log_factor, move.integral], score + jnp.sum(move.score), step.pull
            if coupling is not None:
                if is_scored is not None:
                    pull, score = coupling.nudged(move.nudge, step.normal, pull, score)
                terms += coupling.terms(move.integral, step.moments.residual, pull)
            sums = tuple(jnp.where(step.is_first, 0.0, total) + term for total, term in zip(sums, terms, strict=True))
            return (move.variance, score, sums), None if len(last) == 1 else sums

        variance = jnp.asarray(self._by_asset(self.variance), float)
        zero = jnp.zeros_like(variance)
        sums = zero, zero, *(() if coupling is None else coupling.terms(zero, zero, zero))
        (_, score, totals), running = lax.scan(advance, (variance, jnp.zeros(()), sums), substeps)
        return tuple(total[None] for total in totals) if running is None else tuple(x[last] for x in running), score

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        return heston_log_mgf(self._dynamics, self._by_asset(self.variance), z, maturity)

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        return heston_has_moment(self._dynamics, power, maturity)


def _known(value: Number, otherwise: float) -> np.ndarray:
    return np.asarray(known(value, otherwise), np.float64)
