"""Conditioning of a `European` or a `Digital` under cash dividends.

With `X` the growth of a path that pays none, the last price is `X[-1] * (spot - sum(cash / X))`, or 0 if that is
negative. Along a fan this is a sum of exponentials, which passes the strike once and 0 once.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxis.models.gaussian import GaussianSteps
from jaxis.numerics.special import normal_tail, ratio
from jaxis.options.conditional import Average, Fan, Terms, edge_magnitude, farthest
from jaxis.options.vanilla import Digital, European
from jaxis.pricing.conditioning import Split

_LEAST_SHARE_LEFT = 0.1  # of the spot, in picking a direction


def split_with_dividends(steps: GaussianSteps, spot: jax.Array, normals: jax.Array, cash: jax.Array) -> Split:
    """The fan has every row, before dividends. A step counts for the share of the spot that is not yet paid out."""
    left = jnp.maximum(1 - (jnp.cumsum(cash, axis=0) - cash) / spot, _LEAST_SHARE_LEFT)
    steepest = lax.stop_gradient(steps.scale * left)
    direction = ratio(steepest, jnp.sqrt(jnp.sum(steepest**2)))
    loading, drawn = steps.response(direction), jnp.sum(direction * normals)
    return Split(Fan(spot, steps.log_returns(spot, normals) - loading * drawn, loading), direction, drawn)


def mean_with_dividends(option: European | Digital, fan: Fan, cash: jax.Array) -> Average:
    """As `conditional_mean`. Here `z` runs the way that the option pays, so that its far tail keeps its digits."""
    sign, cash = option.sign, cash[:, 0]
    returns, loadings = fan.returns[:, 0], sign * fan.loading[:, 0]

    def where_spot_covers(amounts: jax.Array) -> jax.Array:
        return _root(fan.spot, amounts, -returns, -loadings, sign)

    edge = where_spot_covers(cash.at[-1].add(option.strike))
    ruin = lax.cond(sign < 0, where_spot_covers, lambda _: jnp.asarray(farthest(edge), edge.dtype), cash)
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


def _root(spot: jax.Array, amounts: jax.Array, returns: jax.Array, loadings: jax.Array, sign: jax.Array) -> jax.Array:
    """Where `sum(amounts * exp(returns + loadings * z))` is the spot, with two right derivatives."""
    surplus = Terms(
        sign * jnp.append(spot, -amounts), jnp.append(0.0, returns), jnp.append(0.0, loadings), jnp.zeros(())
    )
    z = surplus.root(is_differentiable=False)
    far = farthest(z)
    for _ in range(2):  # each of Newton's steps doubles the order that is right
        exponents = returns + loadings * z
        shift = lax.stop_gradient(exponents.max())
        shares = amounts / spot * jnp.exp(exponents - shift)
        slope = jnp.sum(shares * loadings)
        can_move = (jnp.abs(z) < far) & (jnp.abs(slope) > 1e-15)
        owed, slope = jnp.where(can_move, shares.sum(), 1.0), jnp.where(can_move, slope, 1.0)
        z = jnp.clip(z - jnp.where(can_move, (jnp.log(owed) + shift) * (owed / slope), 0.0), -far, far)
    return z
