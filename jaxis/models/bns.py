"""The Barndorff-Nielsen and Shephard model, exact in its jump times."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.core.checks import NON_NEGATIVE, POSITIVE, Number, show
from jaxis.core.record import Condition, Record, number, subtree
from jaxis.market.curve import values_of
from jaxis.models.bridged import Bridged, BridgedSteps, Roughness
from jaxis.models.correlated import CorrelatedModel
from jaxis.models.gaussian import GaussianSteps
from jaxis.models.jump_diffusion import check_systemic
from jaxis.models.jumps import Stretches, all_sources, by_step, jumps_in_order, never_jumps, over_time_left, until
from jaxis.models.step_roots import pairs_of
from jaxis.noise.laws import ExponentialJumps, JumpLaw
from jaxis.noise.poisson import INTENSITY
from jaxis.noise.source import Source, step_lengths
from jaxis.numerics.special import at_least, decayed_time
from jaxis.runtime.fusion import stack_rows, stored

_LEAST_VARIANCE = 1e-14  # keeps the slope of a root finite


def _keeps_a_martingale(leverage: Number, mean: Number, mean_name: str) -> Condition:
    return Condition(
        leverage * mean < 1,
        lambda: (
            f"`leverage` must be below 1 / `{mean_name}` = {show(1 / mean)}, or the price has no finite mean; "
            f"got {show(leverage)}. It is usually negative."
        ),
    )


class VarianceJumps(Record, kw_only=False):
    """Jumps that lift every asset's variance at once, for the `systemic` field of `BNS`.

    Args:
        kappa: what it adds to each asset's rate of decay, per year.
        intensity: the expected number of jumps a year.
        mean: the mean size of a jump in the variance, which is exponential.
        leverage: each log price moves by this times the jump. It must be below `1 / mean`.

    Example:
        >>> import jaxis
        >>> panics = jaxis.VarianceJumps(kappa=0.5, intensity=0.2, mean=0.1, leverage=-1)
        >>> own = dict(variance=0.04, kappa=2, jump_intensity=2, jump_mean=0.04)
        >>> model = jaxis.BNS(spot=[100, 50], rate=0.03, systemic=panics, **own)
    """

    kappa: Number = number(NON_NEGATIVE)
    intensity: Number = number(INTENSITY)
    mean: Number = number(POSITIVE)
    leverage: Number = number(default=0.0)

    def _conditions(self) -> Iterator[Condition]:
        yield _keeps_a_martingale(self.leverage, self.mean, "mean")


class BNS(CorrelatedModel, Bridged):
    """Barndorff-Nielsen and Shephard's model: the variance jumps up and then decays. Paths are exact on any dates.

        d log S = drift dt + sqrt(v) dW + leverage dZ
        dv      = -kappa v dt + dZ

    `Z` adds up jumps of exponential size. The drift makes the mean price grow at `rate - dividend_yield`. Each asset
    has its own variance, and a `systemic` source adds to its `kappa` and its `Z`.

    Args:
        spot, rate, dividend_yield, dividends, correlation: as in `BlackScholes`.
        variance: today's variance; 0.04 is a volatility of 20%.
        kappa: its rate of decay, per year.
        jump_intensity: the expected number of jumps a year; the paper's κμ. It may be a `Curve`.
        jump_mean: the mean size of a jump in the variance; the paper's 1/β.
        leverage: the log price moves by this times the jump; the paper's ψ. It must be below `1 / jump_mean`.
        systemic: `VarianceJumps` that hit all assets at once.

    Example:
        >>> import jaxis
        >>> model = jaxis.BNS(spot=100, rate=0.05, variance=0.04, kappa=2, jump_intensity=2, jump_mean=0.04)
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.2f}")
        10.17
    """

    variance: Number = number(NON_NEGATIVE, ndim=1)
    kappa: Number = number(NON_NEGATIVE, ndim=1)
    jump_intensity: Number = number(INTENSITY, ndim=1, curve=True)
    jump_mean: Number = number(POSITIVE, ndim=1)
    leverage: Number = number(default=0.0, ndim=1)
    systemic: VarianceJumps | None = subtree()

    has_built_in_law: ClassVar[bool] = True

    def _check_structure(self) -> None:
        super()._check_structure()
        check_systemic(self.systemic, VarianceJumps)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        yield _keeps_a_martingale(self.leverage, self.jump_mean, "jump_mean")

    def numbers_per_path(self, n_dates: int) -> int:
        return n_dates * self.n_assets**2

    @property
    def can_branch(self) -> bool:
        """What a jump adds to a covariance depends on the jumps before it."""
        return self.n_assets == 1

    def is_deterministic(self) -> Number:
        return jnp.all(self.variance == 0) & never_jumps(self._jumps())

    def _jumps(self) -> JumpLaw:
        def law(intensity: Number, mean: Number) -> JumpLaw:
            return ExponentialJumps.unchecked({"intensity": intensity, "mean": mean})

        shared = None if self.systemic is None else law(self.systemic.intensity, self.systemic.mean)
        return all_sources(law(self.jump_intensity, self.jump_mean), self.n_assets, shared)

    def _leverages(self) -> jax.Array:
        own = jnp.broadcast_to(self.leverage, self.n_assets)
        return own if self.systemic is None else jnp.append(own, self.systemic.leverage)

    def _decay(self) -> jax.Array:
        """Of length 1 if all assets share it, which saves an exponential for each pair."""
        return jnp.reshape(self.kappa + (0.0 if self.systemic is None else self.systemic.kappa), -1)

    def _initial_variance(self) -> jax.Array:
        return jnp.broadcast_to(at_least(self.variance, _LEAST_VARIANCE), self.n_assets)

    def other_noise(self, times: jax.Array) -> tuple[Source, ...]:
        fold = jax.tree_util.Partial(_absorb_jumps, self._decay())
        return (jumps_in_order(self._jumps(), times, fold, start=(jnp.zeros(()), self._initial_variance())),)

    def _opening_variances(self, spans: jax.Array, carried: jax.Array) -> jax.Array:
        def next_date(variance: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return variance * step[0] + step[1], variance

        return lax.scan(next_date, self._initial_variance(), (jnp.exp(-self._decay() * spans), carried))[1]

    def exercise_state(self, times: jax.Array, *draws: Any) -> jax.Array:
        """Each asset's volatility."""
        carried, stretches = draws[1][0], Stretches.of(self._jumps(), times)
        spans = step_lengths(stretches.times)[:, None]
        closing = self._opening_variances(spans, carried) * jnp.exp(-self._decay() * spans) + carried
        return jnp.sqrt(closing if stretches.last is None else closing[stretches.last])

    def steps(self, times: jax.Array, *draws: jax.Array) -> GaussianSteps:
        (carried, added, _), decay, stretches = draws[0], self._decay(), Stretches.of(self._jumps(), times)
        spans, lengths = step_lengths(stretches.times)[:, None], step_lengths(times)[:, None]
        opening = self._opening_variances(spans, carried)
        integrals = stretches.summed(_cross(opening) * decayed_time(_pair_decay(decay), spans) + added)
        variances = integrals[:, : self.n_assets]
        growth = _to_assets(by_step(self._jumps(), times).growth(self._leverages()), self.n_assets)
        mean = (self.carry_by_step(times) - growth) * lengths - variances / 2 + self._log_jumps(times, draws[0])
        if self.n_assets == 1:
            # An empty step has no slope: a huge one would swamp those of the dates on either side.
            return GaussianSteps(mean, jnp.where(lengths > 0, jnp.sqrt(at_least(variances, _LEAST_VARIANCE**2)), 0.0))
        return GaussianSteps(mean, 1.0, self.covariance_roots(integrals))

    def _log_jumps(self, times: jax.Array, marks: Any) -> jax.Array:
        (carried, added, shared), decay = marks, self._decay()
        # By the end of its step, a jump in a variance is either still carried or has decayed.
        log_jumps = self.leverage * (carried + decay * added[:, : self.n_assets])
        if self.systemic is not None:
            log_jumps = log_jumps + (self.systemic.leverage - self.leverage) * shared[:, None]
        return Stretches.of(self._jumps(), times).summed(log_jumps)

    def bridged_steps(self, times: jax.Array, *draws: Any, scored: bool) -> BridgedSteps:
        (steps, score), jumps = self.checked_steps(times, *draws, scored=scored), self._log_jumps(times, draws[0])
        return BridgedSteps(steps, score, steps.variances(), jumps, correlation=self._correlation_matrix())

    def roughness(self, maturity: Number) -> Roughness:
        intensity = values_of(self.jump_intensity).max() + (0.0 if self.systemic is None else self.systemic.intensity)
        return Roughness(n_jumps=intensity * maturity, correlation=self.correlation)

    def log_mgf(self, z: jax.Array, maturity: jax.Array) -> jax.Array:
        jumps, leverages, decay, power = self._jumps(), self._leverages(), self._decay()[0], z[..., None]
        curvature, mean = z * (z - 1) / 2, jumps.mean  # type: ignore[attr-defined]
        # A jump with time s left has the moment 1 / (level - slope * decayed_time(decay, s)).
        level, slope = 1 - mean * leverages * power, mean * curvature[..., None]

        def effect(left: jax.Array) -> jax.Array:
            return (decay * left + jnp.log1p(-slope * decayed_time(decay, left) / level)) / (
                decay * level - slope
            ) - left

        of_jumps = over_time_left(jumps, effect, maturity) - power * maturity * until(jumps, maturity).growth(leverages)
        return curvature * decayed_time(decay, maturity) * jnp.sum(self.variance) + of_jumps.sum(axis=-1)

    def has_moment(self, power: jax.Array, maturity: jax.Array) -> jax.Array:
        jumps, powers = until(self._jumps(), maturity), power[..., None]
        load = powers * (powers - 1) / 2 * decayed_time(self._decay()[0], maturity)
        most = self._leverages() * powers + jnp.maximum(load, 0.0)
        return jnp.all((jumps.mean * most < 1) | (jumps.intensity == 0), axis=-1)  # type: ignore[attr-defined]


def _to_assets(by_source: jax.Array, n_assets: int) -> jax.Array:
    return by_source if by_source.shape[-1] == n_assets else by_source[..., :-1] + by_source[..., -1:]


def _cross(variance: jax.Array) -> jax.Array:
    """`sqrt(v_i v_j)` for each pair."""
    if variance.shape[-1] == 1:
        return variance
    first, second = pairs_of(stored(jnp.sqrt(at_least(variance, _LEAST_VARIANCE**2))))
    return first * second


def _pair_decay(decay: jax.Array) -> jax.Array:
    return jnp.add(*pairs_of(decay)) / 2


def _absorb_jumps(
    decay: jax.Array,
    state: tuple[jax.Array, jax.Array],
    times: jax.Array,
    remaining: jax.Array,
    sizes: jax.Array,
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array, jax.Array | None]]:
    """What each jump adds by the next date to the variances and the integrals of `sqrt(v_i v_j)`. A shared one's size.

    Between jumps each `sqrt(v_i v_j)` is one exponential, so a jump adds its step in that product,
    decaying over the time that remains.
    """
    (last_time, variance), n_assets = state, len(state[1])
    lifts, remaining = stored(_to_assets(sizes, n_assets)), remaining[:, None]
    gaps = times - stack_rows([last_time, *jnp.unstack(times)[:-1]])
    befores = []
    for kept, lift in zip(jnp.unstack(jnp.exp(-decay * gaps[:, None])), jnp.unstack(lifts), strict=True):
        befores.append(variance * kept)
        variance = befores[-1] + lift
    before = stored(stack_rows(befores))
    added = (_cross(before + lifts) - _cross(before)) * decayed_time(_pair_decay(decay), remaining)
    marks = lifts * jnp.exp(-decay * remaining), added, sizes[:, n_assets] if sizes.shape[1] > n_assets else None
    return (times[-1], variance), marks
