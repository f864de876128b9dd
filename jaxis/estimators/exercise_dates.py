"""How many dates an `American` needs, and the bias that they leave.

Exercise gains the carry: interest on the strike for a put, and the yield for a call. The dates must be close enough
that a step's carry is small beside its diffusion. The bias is greatest for a spot near today's exercise boundary.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Number
from jaxis.core.limits import HARMLESS_BIAS
from jaxis.market.curve import integral, values_of
from jaxis.models.black_scholes import Diffusion
from jaxis.models.model import Model
from jaxis.models.stepped import known
from jaxis.numerics.special import ratio
from jaxis.options.american import USUAL_STEPS, American
from jaxis.options.exercise import EarlyExercise
from jaxis.runtime.host import xp
from jaxis.runtime.slopes import without_tangents

_STEP_COUNTS = USUAL_STEPS * 2 ** np.arange(4)
_TYPICAL_RATE, _TYPICAL_MATURITY, _LOW_VOLATILITY = 0.04, 1.0, 0.15  # for what is traced, or not a field


def _relative_bias(carry_over_spread: Number, n_steps: Number) -> Number:
    """An envelope of the errors of Black-Scholes puts on a fine grid, for ratios from 0.07 to 2 and 16 to 128 steps."""
    return 0.0035 * carry_over_spread * (USUAL_STEPS / n_steps) ** 1.3


def with_dates(model: Model, option: American) -> American:
    dividends = model.cash_dividends
    times = None if dividends is None else without_tangents(dividends.times)
    return option._replace(n_steps=option.n_steps or _default_steps(model, option), dividend_times=times)


def _default_steps(model: Model, option: American) -> int:
    rate, paid = (np.asarray(known(values_of(x), _TYPICAL_RATE)) for x in (model.rate, model.dividend_yield))
    carry = max(rate.max(), -paid.min()) if option.kind == "put" else max(paid.max(), -rate.min())
    volatility = known(values_of(model.sigma), _LOW_VOLATILITY) if isinstance(model, Diffusion) else _LOW_VOLATILITY
    with np.errstate(all="ignore"):
        size = carry * np.sqrt(known(option.maturity, _TYPICAL_MATURITY)) / np.mean(volatility)
    return int(_STEP_COUNTS[np.sum(_relative_bias(size, _STEP_COUNTS[:-1]) > HARMLESS_BIAS)])


def with_bias_of_dates(
    of_model: jax.tree_util.Partial | None, model: Model, option: EarlyExercise
) -> jax.tree_util.Partial | None:
    """As from `Model.bound_on_step_bias`."""
    if not isinstance(option, American):
        return of_model
    interest, paid = (integral(x, option.maturity) for x in (model.rate, model.dividend_yield))
    carry = jnp.maximum(jnp.max(jnp.maximum(-option.sign * interest, option.sign * paid)), 0.0)
    bias = _relative_bias(carry / option.learnt.by_date.spreads.moneyness[0], option.n_steps)
    return jax.tree_util.Partial(_absolute_bias, of_model, bias)


def _absolute_bias(of_model: jax.tree_util.Partial | None, relative: Number, size: Number, rms: Number) -> Number:
    """Near the boundary nearly all paths pay alike. The fewer do, the further off it is."""
    own = xp.minimum(relative, 1.0) * size * ratio(size, rms) ** 2
    return own if of_model is None else own + of_model(size, rms)
