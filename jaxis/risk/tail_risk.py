"""Value at risk and expected shortfall, of a function of noise or of a model's prices."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import Domain, Number, as_leaves, as_within
from jaxis.core.tree import is_traced
from jaxis.engine import calls
from jaxis.engine.settings import Settings, prepare
from jaxis.estimation.estimate import warn_if_unreliable
from jaxis.models.model import Model
from jaxis.noise.source import Source
from jaxis.risk.losses import Loss, MarketLoss, NoiseLoss
from jaxis.risk.result import TailRisk
from jaxis.risk.slopes import find_risk
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.proposal import tilts_of

_LEVEL = Domain(
    "between 0 and 1 (write 99% as 0.99, and pass 1 - 1e-9 as a Python float, since float32 rounds it to 1)",
    low=0.0,
    high=1.0,
    open_low=True,
)
_MOST_LEVELS = 64


def tail_risk(
    key: jax.Array,
    loss: Callable[..., jax.typing.ArrayLike],
    *noise: Source,
    level: Number = 0.99,
    params: Any = None,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> TailRisk:
    """Estimate the value at risk and the expected shortfall of `loss(*draws)`, with the sampling law tuned to its tail.

    It works under `jit`, `vmap` and `grad`. If the loss is linear in some positions, each position times the gradient
    of `es.value` in it is its contribution, and those add up to the shortfall. The gradient of `var.value` is a
    mean over the quantiles near the level, or over the atom that it lies in. It is NaN if too few paths lie there.

    Args:
        key: a JAX random key.
        loss: takes one draw of each source, and then `params` if there are any. It returns one number, which is
            positive for a loss and negative for a profit.
        *noise: independent sources, as for `expectation`.
        level: such as 0.99, or a sequence of up to 64 levels, which one run then serves.
        params: any pytree, such as the positions. New values do not recompile.
        continuous: a promise that `loss` is continuous in `params` and in what it closes over, which derivatives
            in those need. A count of defaults is continuous in the exposures, but not in the odds of default.
        **settings: as for `price`. A tolerance applies to every VaR and ES.

    Example:
        >>> import jax, jaxis
        >>> risk = jaxis.tail_risk(jax.random.key(0), lambda z: z, jaxis.Normal(), level=0.9999)
        >>> f"{risk.var.value:.2f}, {risk.es.value:.2f}"
        '3.72, 3.96'
    """
    integrand = NoiseLoss.of(loss, noise, continuous, params, name="loss")
    integrand.f.check_result("loss", (), "one number")
    return _measure(key, integrand, level, settings)


def market_risk(
    key: jax.Array,
    model: Model,
    loss: Callable[..., jax.typing.ArrayLike],
    *,
    horizon: Number,
    level: Number = 0.99,
    params: Any = None,
    continuous: bool = False,
    **settings: Unpack[Settings],
) -> TailRisk:
    """Estimate the value at risk and the expected shortfall of `loss(spots)`, as `tail_risk` does.

    Args:
        key: a JAX random key.
        model: any model. Its `rate` is the expected return, and nothing is discounted.
        loss: takes the spots at the horizon, of shape (assets,), and then `params` if there are any.
        horizon: in years.
        level: such as 0.99, or a sequence of up to 64 levels.
        params: any pytree, such as the positions. New values do not recompile.
        continuous: a promise that `loss` is continuous in the spots and in `params`. It gives derivatives in
            `params`, and less noisy ones in the model.
        **settings: as for `price`. A tolerance applies to every VaR and ES.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> risk = jaxis.market_risk(jax.random.key(0), model, lambda spots: 100 - spots[0], horizon=10 / 250)
        >>> f"{risk.var.value:.1f}"
        '8.8'
    """
    return _measure(key, MarketLoss.at(horizon, model, loss, params, continuous), level, settings)


@standard_promotion()
def _as_tails(level: Number) -> jax.Array:
    """A concrete level is taken from 1 in float64. A traced bad one gives NaN."""
    levels = as_within("level", level, _LEVEL)
    if levels.ndim > 1 or levels.size > _MOST_LEVELS:
        raise ValueError(f"`level` must be one number or a sequence of up to {_MOST_LEVELS}, got shape {levels.shape}.")
    return as_leaves(jnp.where(_LEVEL.holds(levels), 1 - levels, np.nan) if is_traced(levels) else 1 - levels)


def _measure(key: jax.Array, loss: Loss, level: Number, settings: Mapping[str, Any]) -> TailRisk:
    tails, (loss, job) = _as_tails(level), prepare(key, loss, settings)
    # Control variates serve one mean, and a histogram holds many.
    job = job._replace(method=dataclasses.replace(job.method, controls=False), lists_paths=True)
    if job.proposal is not None:
        job = job._replace(proposal=job.proposal._replace(_tuned=tilts_of(job.proposal)._replace(coefficients=None)))
    risk = calls.call(find_risk, loss, job, tails).risk
    warn_if_unreliable(risk.status, depth=1)
    return risk
