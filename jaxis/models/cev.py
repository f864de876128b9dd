"""The constant elasticity of variance model."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.checks import NON_NEGATIVE, Number, show
from jaxis.core.record import number
from jaxis.market.curve import Curve, values_of
from jaxis.models.jumps import never_jumps
from jaxis.models.local_diffusion import LocalDiffusion
from jaxis.models.stepped import known

_MOST_FORWARD_LOST = 1e-5
_LARGEST_EXPONENT = 60.0


class CEV(LocalDiffusion):
    """Constant elasticity of variance: one asset whose volatility is a power of its price. A price of 0 stays there.

        dS = (rate - dividend_yield) S dt + sigma S**beta dW

    Paths take time steps, as those of `LocalVol` do.

    Args:
        spot, rate, dividend_yield, dividends: as in `BlackScholes`, for one asset.
        sigma: today's lognormal volatility times `spot**(1 - beta)`. It may be a `Curve`.
        beta: 1 gives Black-Scholes, and less gives a volatility that rises as the price falls. Above 1 the mean price
            falls short of the forward, and a maturity at which that matters is refused.
        jumps, n_substeps: as in `LocalVol`.

    Example:
        >>> import jaxis
        >>> model = jaxis.CEV(spot=100, rate=0.03, sigma=0.25 * 100**0.5, beta=0.5)  # a volatility of 25% today
    """

    sigma: Number = number(NON_NEGATIVE, curve=True)
    beta: Number = number()

    def volatility(self, time: jax.Array, price: jax.Array) -> jax.Array:
        sigma = self.sigma
        if isinstance(sigma, Curve):
            sigma = jnp.asarray(sigma.values)[jnp.sum(sigma.times[:-1] < time)]
        return sigma * jnp.exp(jnp.minimum((self.beta - 1) * jnp.log(price), _LARGEST_EXPONENT))

    def is_deterministic(self) -> Number:
        return jnp.all(values_of(self.sigma) == 0) & (self.jumps is None or never_jumps(self.jumps))

    def for_option(self, maturity: Number, n_dates: int) -> Self:
        """With traced values, such a volatility is steep enough for `STEP_BIAS`."""
        model = jax.tree.map(lambda leaf: known(leaf, np.full(np.shape(leaf), np.nan)), self)
        if (excess := model.beta - 1) > 0 and (years := known(maturity, np.nan)) > 0:
            from scipy.special import gammaincc  # slow to import, and seldom needed

            growth = np.exp(np.maximum(model.carry(years), 0.0))
            variance = (np.max(values_of(model.sigma)) * (model.spot * growth) ** excess) ** 2 * years
            if variance > 0 and (lost := gammaincc(0.5 / excess, 0.5 / (excess**2 * variance))) > _MOST_FORWARD_LOST:
                raise ValueError(
                    f"`beta` is {show(model.beta)}, and above 1 the mean price falls short of the forward: by up to "
                    f"{lost.item():.2%} here. Lower `beta`, `sigma` or the maturity."
                )
        return super().for_option(maturity, n_dates)
