"""The Black-Scholes volatility of a model's Fourier price."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxis.core.checks import POSITIVE, as_within, check_type
from jaxis.core.tree import is_traced
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.fourier.contracts import Contract, Price, Surface, of_one
from jaxis.fourier.price import check_model, check_single
from jaxis.fourier.user_code import OfModel
from jaxis.market.volatility import price_over_vega, total_volatility
from jaxis.models.model import Model
from jaxis.options.vanilla import European
from jaxis.runtime.promotion import standard_promotion

_MOST_ERROR = 1e-3  # relative, of a volatility, by the quadrature's generous estimate


class Implied(NamedTuple):
    """A volatility for each price."""

    vol: jax.Array
    error: jax.Array  # what the error of the price makes of it

    @classmethod
    def of(cls, price: Price, maturity: jax.Array) -> "Implied":
        """Of options out of the money. A price below its error counts as that error, so that a search can go on."""
        value = jnp.where(price.value < price.error, price.error, price.value)
        is_zero, x = value == 0, jnp.where(price.k < 0, price.k, -price.k)
        log_price = jnp.log(jnp.where(is_zero, 1.0, value)) + price.log_unit - price.k / 2
        log_price = jnp.where(is_zero, x / 2 - 1, log_price)
        log_gap = lax.stop_gradient(x / 2 + jnp.log(-jnp.expm1(log_price - x / 2)))
        s, root = total_volatility(x, log_price, log_gap), jnp.sqrt(maturity)
        error = jnp.where(price.error < value / 2, price.error / value * price_over_vega(x, s, log_price), s)
        return cls(jnp.where(is_zero, 0.0, s / root), lax.stop_gradient(jnp.where(is_zero, 0.0, error / root)))

    @property
    def is_accurate(self) -> jax.Array:
        return self.error <= _MOST_ERROR * self.vol

    def or_nan(self) -> jax.Array:
        return self.vol * jnp.where(self.is_accurate, 1.0, jnp.nan)


def _one_vol(model: Model, contract: Contract) -> jax.Array:
    is_valid = POSITIVE.holds(contract.strike) & POSITIVE.holds(contract.maturity)
    vol = of_one(model, contract._replace(sign=0.0), lambda price: Implied.of(price, contract.maturity).or_nan())
    return vol * jnp.where(is_valid, 1.0, jnp.nan)


_of_option = OfModel(_one_vol)
_of_surface = OfModel(lambda model, surface: Implied.of(surface.prices(model), surface.contracts.maturity).or_nan())


@standard_promotion()
def surface_vols(model: Model, strike: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """`model_vol` of concrete columns and a concrete model, sooner. It is NaN where that is, but does not warn."""
    check_model(model, maturity.max())
    surface, places = Surface.of(Contract.out_of_the_money(strike, maturity))
    return jax.device_get(_of_surface(model, surface))[places]


@standard_promotion()
def model_vol(model: Model, option: European) -> jax.Array:
    """The Black-Scholes volatility of a model's price for `option`, by `fourier_price`.

    It is found from the log of the price out of the money, so it is right far into the wings, even where
    the price is too small for the floating type. It works under `jit`, `vmap` and `grad`. Where the
    quadrature cannot vouch for three digits, it is NaN, with a warning outside `jit`.

    Args:
        model: as in `fourier_price`.
        option: a `European` with a positive strike and maturity. A call and a put give the same.

    Example:
        >>> import jaxis
        >>> model = jaxis.Merton(
        ...     spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15
        ... )
        >>> print(f"{jaxis.model_vol(model, jaxis.European(strike=100, maturity=1)):.4f}")
        0.2612
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    check_type("option", option, European, "a `European`")
    check_single("option", option)
    for name in "strike", "maturity":
        if not is_traced(value := getattr(option, name)):
            as_within(f"option.{name}", jax.device_get(value), POSITIVE)
    check_model(model, option.maturity)
    vol = _of_option(model, Contract.of(option))
    if not is_traced(vol) and np.isnan(jax.device_get(vol)):
        model.check_values()
        warnings.warn(
            "The Fourier price is not accurate enough for a volatility, so that is NaN. This happens when the model "
            "has next to no diffusion, or cannot reach the strike. Turn on x64, or use `jaxis.price`.",
            UnreliableEstimateWarning,
            stacklevel=3,
        )
    return vol
