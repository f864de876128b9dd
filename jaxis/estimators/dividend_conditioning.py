"""Conditioning under cash dividends.

With `X` the growth of a path that pays none, a price is `X * (spot - cumsum(cash / X))`, or 0 if that is negative.
Along a fan the last one is a sum of exponentials, so a `European` and a `Digital` have an exact mean. Any other
continuous payoff is averaged along a fan close to its prices, and corrected with no bias.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.estimators.conditioning import Split
from jaxis.estimators.likelihood import with_spot
from jaxis.estimators.timeline import Timeline
from jaxis.market.dividends import LEAST_PRICE
from jaxis.models.gaussian import GaussianSteps
from jaxis.numerics.linalg import running_total
from jaxis.numerics.special import normal_tail, quotient, ratio
from jaxis.options.conditional import Average, Conditional, Fan, Terms, edge_magnitude, farthest
from jaxis.options.vanilla import Digital, European

_LEAST_SHARE_LEFT = 0.1  # of a price, in picking a direction or a tangent
_MOST_PAID_OUT = 0.4  # of a price; beyond it a tangent soon strays
_FARTHEST_SHIFT = 8.0


def split_with_dividends(
    steps: GaussianSteps, spot: jax.Array, normals: jax.Array, option: Conditional, timeline: Timeline
) -> Split:
    """The fan has every row, before dividends. A step counts for the share of the spot that is not yet paid out."""
    fixed_steps, fixed_spot, fixed_option, cash = lax.stop_gradient((steps, spot, option, timeline.cash))
    exposure = fixed_option.exposure(fixed_spot)
    by_row = jnp.zeros(normals.shape).at[timeline.rows].add(ratio(exposure, jnp.abs(exposure).max()))
    (steepest,) = jax.vjp(fixed_steps.response, jnp.zeros(normals.shape))[1](by_row)
    steepest *= jnp.maximum(1 - (jnp.cumsum(cash, axis=0) - cash) / fixed_spot, _LEAST_SHARE_LEFT)
    direction = ratio(steepest, jnp.sqrt(jnp.sum(steepest**2)))
    loading, drawn = steps.response(direction), jnp.sum(direction * normals)
    return Split(Fan(spot, steps.log_returns(spot, normals) - loading * drawn, loading), direction, drawn)


class Tangent(NamedTuple):
    """The fan on the option's dates that touches, at `z = 0`, the log prices net of dividends."""

    fan: Fan
    is_close: jax.Array  # whether it is of use
    shift: jax.Array  # of `z`, to where the option pays

    @classmethod
    def of(cls, fan: Fan, option: Conditional, timeline: Timeline) -> Self:
        shares = quotient(timeline.cash, jnp.maximum(fan.spot * jnp.exp(fan.returns), LEAST_PRICE))
        shares = jnp.minimum(shares, 1.0)
        left = jnp.maximum(1 - running_total(shares), _LEAST_SHARE_LEFT)
        returns, loading = fan.returns + jnp.log(left), fan.loading + running_total(shares * fan.loading) / left
        tangent = Fan(fan.spot, timeline.on_dates(returns), timeline.on_dates(loading))
        terms = option.terms(tangent)
        shift = jnp.clip(terms.root(is_differentiable=False), 0.0, _FARTHEST_SHIFT)
        paid_out = jnp.sum(shares * jnp.maximum(jnp.exp(-fan.loading * shift), 1.0), axis=0).max()
        is_close = terms.rises_through_zero_once() & (paid_out < _MOST_PAID_OUT)
        return cls(tangent, is_close, jnp.where(is_close, shift, 0.0))

    def weight(self, drawn: jax.Array) -> jax.Array:
        """The likelihood ratio of `drawn + shift`."""
        return jnp.exp(-self.shift * (drawn + self.shift / 2))


def corrected_mean(option: Conditional, fan: Fan, drawn: jax.Array, timeline: Timeline) -> Average:
    """The mean along the tangent, and one draw of what the true path pays beyond it."""
    tangent = Tangent.of(fan, option, timeline)
    z, weight, average = drawn + tangent.shift, tangent.weight(drawn), option.conditional_mean(tangent.fan)

    def payoff(prices: jax.Array) -> jax.Array:
        return weight * option.payoff(with_spot(fan.spot, prices))

    true = payoff(timeline.net_of_dividends(fan.spot * jnp.exp(fan.returns + fan.loading * z)))
    near = payoff(fan.spot * jnp.exp(tangent.fan.returns + tangent.fan.loading * z))
    is_used = tangent.is_close & (average.log_scale == 0)
    return Average(
        value=jnp.where(is_used, average.value + (true - near), true),
        magnitude=jnp.where(is_used, average.magnitude, 0.0),
        log_scale=jnp.zeros(()),
        probability=jnp.where(is_used, average.probability, weight * (true != 0)),
    )


def exact_mean(option: European | Digital, fan: Fan, cash: jax.Array) -> Average:
    """As `conditional_mean`."""
    sign, cash, returns, loadings = option.sign, cash[:, 0], fan.returns[:, 0], fan.loading[:, 0]

    def where_spot_covers(amounts: jax.Array, jumps_there: bool = False) -> jax.Array:
        """Where a payoff is continuous, its mean has no first derivative in this."""
        return _root(fan.spot, amounts, -returns, -loadings, sign, order=jumps_there + fan.is_second_order)

    edge = where_spot_covers(cash.at[-1].add(option.strike), jumps_there=not option.is_continuous)
    ruin = lax.cond(sign < 0, where_spot_covers, lambda _: jnp.asarray(farthest(edge), edge.dtype), cash)
    ruin = jnp.where((sign < 0) & (option.strike == 0), edge, jnp.maximum(edge, ruin))
    if isinstance(option, European):
        units, constant, jump = sign, -sign * option.strike, 0.0
    else:
        units, constant, jump = (0.0, option.cash, option.cash) if option.pays == "cash" else (1.0, 0.0, option.strike)
    terms = Terms(units * jnp.append(fan.spot, -cash), _to_the_end(returns), _to_the_end(loadings), constant)
    paid = terms.between(edge, ruin)

    if_ruined = jnp.where(sign < 0, option.payoff(jnp.zeros((2, 1))), 0.0)
    ruined = if_ruined * jnp.exp(-paid.log_scale) * normal_tail(ruin)
    return paid._replace(
        value=paid.value + ruined,
        magnitude=paid.magnitude + jnp.abs(ruined) + edge_magnitude(jnp.asarray(jump), edge, loadings),
        probability=paid.probability + jnp.where(if_ruined != 0, normal_tail(ruin), 0.0),
    )


def _to_the_end(by_row: jax.Array) -> jax.Array:
    """From today, and from each row."""
    return by_row[-1] - jnp.append(0.0, by_row)


def _root(
    spot: jax.Array, amounts: jax.Array, returns: jax.Array, loadings: jax.Array, sign: jax.Array, order: int
) -> jax.Array:
    """Where `sum(amounts * exp(returns + loadings * z))` is the spot, with this many right derivatives."""
    surplus = Terms(
        sign * jnp.append(spot, -amounts), jnp.append(0.0, returns), jnp.append(0.0, loadings), jnp.zeros(())
    )
    z = surplus.root(is_differentiable=False)
    far = farthest(z)
    for n_left in (1, 0) if order else ():  # each of Newton's steps doubles the order that is right
        exponents = returns + loadings * z
        shift = lax.stop_gradient(exponents.max())
        shares = amounts / spot * jnp.exp(exponents - shift)
        slope = jnp.sum(shares * loadings)
        can_move = (jnp.abs(z) < far) & (jnp.abs(slope) > 1e-15)
        owed, slope = jnp.where(can_move, shares.sum(), 1.0), jnp.where(can_move, slope, 1.0)
        z = jnp.clip(z - jnp.where(can_move, (jnp.log(owed) + shift) * (owed / slope), 0.0), -far, far)
        z = z if n_left < order else lax.stop_gradient(z)
    return z
