"""The dates that are added for continuous watching, and the bias that their steps leave."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number
from jaxis.core.limits import HARMLESS_BIAS, MAX_DATES
from jaxis.core.tree import is_traced
from jaxis.estimators.timeline import Timeline
from jaxis.models.bridged import Bridged, Roughness
from jaxis.models.model import Model
from jaxis.models.walk import WalkModel
from jaxis.noise.source import step_lengths
from jaxis.numerics.grid import subdivide
from jaxis.numerics.special import ratio, safe_sqrt
from jaxis.options.option import SAME_DATE
from jaxis.options.watched import Watched
from jaxis.runtime.host import xp

_FEWEST_STEPS, _MOST_STEPS = 16, 2**10
_MILD = Roughness(wildness=2.5, n_jumps=1.0, correlation=0.6, leverage=-0.6)  # traced values are taken as these


def with_added_dates(model: Model, option: Watched) -> tuple[Model, Watched]:
    """Settle how the option is watched under this model, or refuse the pair."""
    if not (isinstance(model, Bridged | WalkModel) and model.has_built_in_law):
        raise NotImplementedError(
            f"`{type(option.plain).__name__}` cannot be watched continuously under `{type(model).__name__}`, which "
            "does not say what its prices do between two dates. Watch it on many dates instead."
        )
    option = option._replace(has_edges=option.may_step(_may_pay_at_the_end(model, option)))
    if model.has_even_steps and model.n_assets == 1:
        return model, option._replace(is_exact=True, n_added_dates=sum(len(x) for x in _knots(model)))
    n_dates, of_model = option.n_dates, getattr(model, "n_substeps", None)
    if option.plain.n_substeps is None:
        n_steps = max(n_dates - 1 + _default_steps(model, option), n_dates * (of_model or 1))
    else:
        n_steps = max(n_dates * option.plain.n_substeps, n_dates + 1)
    if n_steps > MAX_DATES:
        raise ValueError(
            f"`n_substeps` and the option's dates make {n_steps:,} steps to watch, and at most {MAX_DATES:,} are "
            "allowed. Use fewer."
        )
    if of_model is not None:  # it counts from one of the option's own dates to the next
        model = model._replace(n_substeps=math.ceil(of_model * n_dates / n_steps))
    return model, option._replace(n_added_dates=n_steps - n_dates)


def _may_pay_at_the_end(model: Model, option: Watched) -> bool:
    if (dividends := model.cash_dividends) is None:
        return False
    times, maturity = _known((dividends.times, option.maturity))
    return not np.all(np.abs(times - maturity) > 4 * SAME_DATE * maturity)


def _knots(model: Model) -> list[Number]:
    return [curve.times[:-1] for curve in model.curves().values()]


def _is_among(times: jax.Array, others: jax.Array) -> jax.Array:
    return jnp.any(jnp.abs(times[:, None] - others) <= SAME_DATE * others, axis=1)


def timeline_of(model: Model, option: Watched) -> Timeline:
    """With the added dates. Those that are not needed come last."""
    plain = Timeline.of(model, option.dates())
    if not option.n_added_dates:
        return plain
    times, places = _cut_at_knots(plain.times, model) if option.is_exact else _cut_short(plain.times, option)
    if plain.payments is None:
        return Timeline(times, places)
    rows, amounts = places[plain.payments[0]], plain.payments[1]
    cash = jnp.zeros((len(times), amounts.shape[1])).at[rows].add(amounts)
    return Timeline(times, plain.on_dates(places), cash, (rows, amounts))


def _cut_at_knots(times: jax.Array, model: Model) -> tuple[jax.Array, Number]:
    """The new times, and the place of each old one among them."""
    knots = jnp.sort(jnp.concatenate(_knots(model)))
    is_new = (knots < times[-1]) & ~_is_among(knots, times) & (step_lengths(knots) > SAME_DATE * knots)
    places = np.arange(len(times)) + jnp.sum(is_new & (knots < times[:, None]), axis=1)
    return jnp.sort(jnp.concatenate([times, jnp.where(is_new, knots, times[-1])])), places


def _cut_short(times: jax.Array, option: Watched) -> tuple[jax.Array, jax.Array]:
    """Evenly in the root of time. Early steps are then shorter, as a spot near its barrier needs."""
    grid = subdivide(safe_sqrt(times), option.n_added_dates)
    is_idle = grid.times == grid.times[-1]
    return jnp.where(is_idle, times[-1], grid.times**2).at[grid.last].set(times), grid.last


def paydays(timeline: Timeline) -> jax.Array:
    """Whether each row ends with a dividend, even one of 0."""
    none = jnp.zeros(len(timeline.times), bool)
    return none if timeline.payments is None else none.at[timeline.payments[0]].set(True)


def pays_at_the_end(timeline: Timeline) -> jax.Array:
    if timeline.cash is None:
        return jnp.asarray(False)
    return jnp.any((timeline.times == timeline.times[-1])[:, None] & (timeline.cash > 0))


def turns_on_a_date(model: Model, option: Watched) -> Number:
    """Whether a curve changes on an early date of the option. The value then has a kink as the dates move past it."""
    if not (option.is_exact and option.n_added_dates):
        return False
    dates = option.dates()
    return jnp.any(_is_among(dates, jnp.concatenate(_knots(model))) & (dates < dates[-1]))


def _as_watched(roughness: Roughness, option: Watched) -> Roughness:
    """With only the size of the leverage, and only if the variance falls towards a side that is watched."""
    (low, high), leverage = option.sides, roughness.leverage
    return roughness._replace(leverage=abs(leverage) * ((low & (leverage > 0)) | (high & (leverage < 0))))


def _relative_bias(roughness: Roughness, n_assets: int, n_steps: Number, depth: Number) -> Number:
    """About the most that a price is off by, as a share of itself. For `depth`, see `heston_bias.py`.

    The exponents are loosely those of theory. The constants are an envelope of measured errors.
    """
    wildness, n_jumps, correlation, leverage = roughness
    of_variance = (wildness**2 / (11 + wildness**2) / n_steps**1.5).max()
    of_jumps = (0.35 * n_jumps + 0.45 * n_jumps**0.5) / n_steps**1.5
    coupling = (abs(correlation) * (1 - np.eye(n_assets, dtype=np.float32))).max()
    of_assets = 0.09 * coupling**0.5 * math.log2(n_assets) / n_steps**1.25
    # Where the variance dies away towards a level, it is far from constant over the step that gets there.
    of_leverage = (16 * leverage**3 * wildness**2.4 / (130 + wildness**2.4) / n_steps**1.2).max()
    shallow_depth = (depth + 2 - abs(depth - 2)) / 2  # at most 2
    return ((of_variance + of_jumps + of_assets) * (1 + depth) + of_leverage * (1 + shallow_depth)) / 2


def _default_steps(model: Bridged | WalkModel, option: Watched) -> int:
    """A power of two, so that nearby maturities and parameters share a compiled program."""
    model, maturity = _known((model, option.maturity))
    with np.errstate(all="ignore"):  # under `jax.grad` a value may be invalid, and is reported as such later
        given = zip(model.roughness(maturity), _MILD, strict=True)
        roughness, n_steps = Roughness(*(np.nan_to_num(x, nan=mild) for x, mild in given)), _FEWEST_STEPS
        roughness, depth = _as_watched(roughness, option), option.usual_depth
        while n_steps < _MOST_STEPS and _relative_bias(roughness, model.n_assets, n_steps, depth) > HARMLESS_BIAS:
            n_steps *= 2
    return n_steps


def _known(tree: tuple) -> tuple:
    """In NumPy, with NaN for what is traced. Under `jax.grad` alone, nothing is."""

    def value_of(leaf: Number) -> np.ndarray:
        concrete = leaf.to_concrete_value() if is_traced(leaf) else leaf
        return np.full(leaf.shape, np.nan) if concrete is None else np.asarray(concrete, np.float64)

    return jax.tree.map(value_of, tree)


def bound_on_step_bias(model: Model, option: Watched, times: jax.Array) -> jax.tree_util.Partial | None:
    """That of the model's own steps and of the bridges together. See `Model.bound_on_step_bias`."""
    own = model.bound_on_step_bias(times, not option.has_edges)
    if option.is_exact:
        return own
    # So many steps, even in the root of time, would have about the same bias.
    n_steps = jnp.sum(step_lengths(jnp.sqrt(ratio(times, times[-1]))) ** 3) ** -0.5
    roughness = _as_watched(cast(Bridged, model).roughness(times[-1]), option)
    return jax.tree_util.Partial(_absolute_bias, own, roughness, model.spot_as_vector, n_steps)


def _absolute_bias(
    own: jax.tree_util.Partial | None, roughness: Roughness, spot: Number, n_steps: Number, size: Number, rms: Number
) -> Number:
    depth = 2 * xp.log(xp.maximum(ratio(rms, size), 1.0))
    at_stake = size * xp.minimum(2 * xp.sqrt(depth), 1.0)  # little is, if the payoff is nearly certain
    return at_stake * _relative_bias(roughness, len(spot), n_steps, depth) + (0.0 if own is None else own(size, rms))
