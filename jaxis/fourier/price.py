"""Prices of European and digital options from a model's characteristic function."""

import warnings

import jax
import numpy as np

from jaxis.core.checks import Number, check_type
from jaxis.core.tree import is_traced
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.fourier.contracts import Contract, of_one, single_numbers
from jaxis.fourier.user_code import OfModel
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import Digital, European
from jaxis.runtime.promotion import standard_promotion

_price = OfModel(lambda model, contract: of_one(model, contract, lambda price: price.amount))


@standard_promotion()
def fourier_price(model: Model, option: European | Digital) -> jax.Array:
    """Price a one-asset `European` or `Digital` from the characteristic function, with no sampling.

    It works under `jit` and `vmap`, and has derivatives of any order in every field of both arguments.

    The error is below 1e-7 of the spot (of `cash`, for a cash digital) in float64, and near 1e-6 in
    float32. Out of the money it shrinks with the price, so that the far wings keep their digits. Where
    the quadrature cannot vouch for its result, that is NaN, with a warning outside `jit`.

    Args:
        model: of one asset: any built-in one, or your own with `log_mgf`. It may hold curves, but a cash
            dividend that is due by the maturity is refused, with NaN if the dates are traced.
        option: a `European` or a `Digital`.

    Example:
        >>> import jaxis
        >>> model = jaxis.Merton(
        ...     spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15
        ... )
        >>> print(f"{jaxis.fourier_price(model, jaxis.European(strike=100, maturity=1)):.3f}")
        12.761
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    check_type("option", option, European | Digital, "a `European` or a `Digital` (`jaxis.price` takes any other)")
    check_single("option", option)
    check_model(model, option.maturity)
    value = _price(model, Contract.of(option))
    if not is_traced(value) and np.isnan(jax.device_get(value)):
        model.check_values()
        option.check_values()
        warnings.warn(
            "The Fourier integral did not reach its accuracy, so the price is NaN. This happens if the model has "
            "almost no diffusion, and either all its jumps have one size or a digital's strike is just where a "
            "path with no jumps ends. Use `jaxis.price`.",
            UnreliableEstimateWarning,
            stacklevel=3,
        )
    return value


def check_model(model: Model, maturity: Number) -> None:
    """That it has Fourier prices up to this maturity."""
    if not _has_moments(model):
        raise NotImplementedError(f"`{type(model).__name__}` has no characteristic function. Use `jaxis.price`.")
    if model.n_assets > 1:
        raise ValueError(f"`model` must have one asset, but its `spot` has {model.n_assets}. Use `jaxis.price`.")
    check_single("model", model)
    if _is_known_to_pay_cash(model, maturity):
        raise NotImplementedError(
            "After a cash dividend the price has no characteristic function, and one of the model's `dividends` "
            "is due by this maturity. Use `jaxis.price`."
        )


def _is_known_to_pay_cash(model: Model, maturity: Number) -> bool:
    dividends = model.cash_dividends
    if dividends is None or is_traced((dividends.times, maturity)):
        return False
    return bool(jax.device_get(dividends.times)[0] <= jax.device_get(maturity))


def check_single(name: str, record: Model | Option) -> None:
    if any(np.size(value) != 1 for value in single_numbers(record).values()):
        raise ValueError(f"`{name}` holds a batch of values. Use `jax.vmap` to price many at once.")


def has_fourier_prices(model: Model, maturity: Number) -> bool:
    """Up to this maturity."""
    return model.n_assets == 1 and _has_moments(model) and not _is_known_to_pay_cash(model, maturity)


def _has_moments(model: Model) -> bool:
    return type(model).log_mgf is not Model.log_mgf
