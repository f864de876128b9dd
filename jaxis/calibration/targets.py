"""What a model is fitted to, checked: options with their prices, or `Quotes`."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxis.calibration.black import zero_rate
from jaxis.calibration.groups import Selection, forwards, of_options, of_volatilities
from jaxis.calibration.implied_vol import price_bounds
from jaxis.core.checks import FINITE, NON_NEGATIVE, Number, as_number, check_type
from jaxis.fourier.price import has_fourier_prices
from jaxis.market.chain import Chain
from jaxis.market.columns import check_rows
from jaxis.market.quotes import Quotes
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import European

UNIT = 0.01  # residuals are in volatility points, or in this share of the spot, which suits the defaults of optax
_MOST_DEVIATIONS = 8.0  # between the spot and the usual strike
_MOST_PAST_A_BOUND = 0.05  # of the spot; real quotes do stray a little past their bounds


class Targets(NamedTuple):
    """With an entry for each quote."""

    model: Model  # the one to fit, which has the user's free fields
    quotes: Selection
    values: np.ndarray  # NaN only where there is no weight
    weights: np.ndarray  # they sum to 1
    unit: float  # of a residual in the search


def of_prices(model: Model, options: object, prices: Number, weights: Number, is_market_fixed: bool) -> Targets:
    hint = " Pass its `.quotes`." if isinstance(options, Chain) else ""
    if hint or not isinstance(options, Iterable):
        raise TypeError(f"`options` must be `Quotes` or a sequence of options, got a `{type(options).__name__}`.{hint}")
    options = list(options)
    if not options:
        raise ValueError("`options` is empty. Pass one option for each quote.")
    for index, option in enumerate(options):
        check_type(f"options[{index}]", option, Option, "an option, such as `jaxis.European(...)`")
    if prices is None:
        raise TypeError("`prices` is missing. Pass one for each of `options`, or pass volatilities as `jaxis.Quotes`.")
    prices, weights = _one_a_quote("prices", prices, len(options)), _as_weights(weights, len(options))
    check_rows("prices", prices, FINITE, weights > 0, " To ignore a quote, give it a weight of 0.")
    counted = np.where(weights > 0, prices, np.nan)
    if is_market_fixed:
        _check_bounds(model, options, counted)
    # A small price is resolved more finely than a large one, which matters if its weight is large.
    usual = UNIT * float(np.mean(model.spot))
    unit = np.sqrt(np.nansum(weights * np.minimum(np.abs(counted), usual) ** 2)) or usual
    return Targets(model, of_options(model, options), prices, weights, float(unit))


def of_quotes(model: Model, quotes: Quotes, prices: Number, weights: Number, is_market_fixed: bool) -> Targets:
    if prices is not None:
        raise TypeError("`prices` must be left out when `options` is `Quotes`, which holds the volatilities.")
    if model.n_assets > 1:
        raise ValueError(f"`model` must have one asset to be fitted to `Quotes`, but its `spot` has {model.n_assets}.")
    if weights is not None and quotes.weights is not None:
        raise ValueError("`weights` are given twice: here and in the `Quotes`. Leave one out.")
    weights = _as_weights(quotes.weights if weights is None else weights, len(quotes))
    # A row with no option has no weight either, and borrows that of another.
    rows = np.where(quotes.names_an_option, np.arange(len(quotes)), np.argmax(weights))
    strike, maturity = quotes.strike[rows], quotes.maturity[rows]
    if is_market_fixed:
        _check_moneyness(model, *(column[weights > 0] for column in (strike, maturity, quotes.vol)))
    if is_market_fixed and model.has_built_in_law and has_fourier_prices(model, maturity.max()):
        # Only the strike over the forward matters, so every market shares one program.
        strike = strike / forwards(model, maturity)
        model = model._replace(spot=np.ones(()), rate=np.zeros(()), dividend_yield=np.zeros(()), dividends=None)
    vols = np.where(quotes.names_an_option, quotes.vol, np.nan)
    return Targets(model, of_volatilities(model, strike, maturity), vols, weights, UNIT)


def _check_moneyness(model: Model, strike: np.ndarray, maturity: np.ndarray, vol: np.ndarray) -> None:
    """A search among strikes that are all out of reach would take minutes to fail."""
    spot = np.asarray(model.spot).item()
    distances = np.abs(np.log(strike / spot))
    if np.median(distances) > 1 and np.median(distances / (vol * np.sqrt(maturity))) > _MOST_DEVIATIONS:
        raise ValueError(
            f"The model's `spot` is {spot:.6g}, but the quotes' strikes lie around {np.median(strike):.6g}. "
            "Give both in the same units."
        )


def _one_a_quote(name: str, value: Number, count: int) -> np.ndarray:
    array = np.atleast_1d(as_number(name, value))
    if array.shape != (count,):
        raise ValueError(f"`{name}` must hold one number for each of the {count} `options`, got shape {array.shape}.")
    return array


def _as_weights(weights: Number, count: int) -> np.ndarray:
    """Scaled to sum to 1."""
    array = np.ones(count) if weights is None else _one_a_quote("weights", weights, count)
    check_rows("weights", array, NON_NEGATIVE)
    if not array.any():
        raise ValueError("`weights` are all zero. At least one must be positive.")
    return array / array.sum()


def _check_bounds(model: Model, options: list[Option], prices: np.ndarray) -> None:
    """No free field can move the no-arbitrage bounds, so a quote far outside them is a mistake."""
    if model.n_assets > 1 or not model.has_built_in_law:
        return
    spot = np.asarray(model.spot).item()
    for index, (option, price) in enumerate(zip(options, prices, strict=True)):
        if isinstance(option, European):
            maturity = np.asarray(option.maturity, float)
            rate = np.asarray(zero_rate("rate", model.rate, maturity)).item()
            asset = max(forwards(model, maturity.reshape(1)).item() * np.exp(-rate * maturity), 0.0)
            lower, upper = price_bounds(option.kind, asset, rate, 0.0, float(option.strike), float(maturity))
            if max(lower - price, price - upper) > _MOST_PAST_A_BOUND * spot:
                raise ValueError(
                    f"`prices[{index}]` is {price:.6g}, but that {option.kind} must be worth from {lower:.6g} to "
                    f"{upper:.6g}. Pass prices, not volatilities, and check the option's `kind` and the model's `spot`."
                )
