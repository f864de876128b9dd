"""A model's implied volatilities against quotes."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxis.calibration.implied_vol import implied_vol
from jaxis.core.checks import Number, as_number, check_type
from jaxis.fourier.price import fourier_price
from jaxis.models.model import Model
from jaxis.options.vanilla import European
from jaxis.plot._axes import Axes, as_axes

_POINTS_ON_A_SMILE = 64


def smile(model: Model, options: Sequence[European], prices: Number, *, ax: Axes | None = None) -> Axes:
    """Draw a model's implied volatility as a line for each maturity, and the quotes' as dots.

    The arguments are those of `calibrate`. A price that implies no volatility is left out.

    Args:
        model: of one asset, with a Fourier price, such as the `.model` of a calibration.
        options: a `European` for each quote.
        prices: the quotes.
        ax: where to draw.
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)` or the `.model` of a calibration")
    check_type("options", options, Iterable, "a sequence of `European` options, one for each quote")
    options, prices = list(options), np.atleast_1d(as_number("prices", prices))
    for index, option in enumerate(options):
        check_type(f"options[{index}]", option, European, "a `European`")
    if prices.shape != (len(options),):
        raise ValueError(f"`prices` must hold one for each of the {len(options)} `options`, got shape {prices.shape}.")
    strikes, maturities = np.array([(option.strike, option.maturity) for option in options], float).T
    expiries, lowest, highest = np.unique(maturities), strikes.min(), strikes.max()
    grids = np.stack([_around(strikes[maturities == expiry], highest - lowest) for expiry in expiries])
    curves = _model_vols(model, grids, expiries)
    quoted = _quoted_vols(model, strikes, maturities, prices)
    quoted = np.where([option.kind == "call" for option in options], *quoted)

    ax = as_axes(ax)
    for expiry, grid, curve in zip(expiries, grids, np.asarray(curves), strict=True):
        (line,) = ax.plot(grid, 100 * curve, label=f"{expiry:.3g}")
        is_here = maturities == expiry
        ax.plot(strikes[is_here], 100 * quoted[is_here], "o", markersize=4, color=line.get_color())
    ax.set(xlabel="strike", ylabel="implied volatility, %")
    ax.legend(title="maturity")
    return ax


def _around(strikes: np.ndarray, whole_range: float) -> np.ndarray:
    margin = 0.02 * (whole_range or strikes[0])
    return np.linspace(max(strikes.min() - margin, strikes.min() / 2), strikes.max() + margin, _POINTS_ON_A_SMILE)


def _vol(model: Any, option: European, price: Number) -> jax.Array:
    return implied_vol(price, option, spot=model.spot, rate=model.rate, dividend_yield=model.dividend_yield)


@jax.jit
def _model_vols(model: Model, grids: Number, maturities: Number) -> jax.Array:
    def one(strike: Number, maturity: Number) -> jax.Array:
        call = European(strike=strike, maturity=maturity)
        return _vol(model, call, fourier_price(model, call)).reshape(())

    return jax.vmap(jax.vmap(one, (0, None)))(grids, maturities)


@jax.jit
def _quoted_vols(model: Model, strikes: Number, maturities: Number, prices: Number) -> list[jax.Array]:
    """Of each price read as a call's, and as a put's."""

    def one(strike: Number, maturity: Number, price: Number) -> list[jax.Array]:
        options = [European(strike=strike, maturity=maturity, kind=kind) for kind in ("call", "put")]
        return [_vol(model, option, price).reshape(()) for option in options]

    return jax.vmap(one)(strikes, maturities, prices)
