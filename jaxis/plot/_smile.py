"""A model's implied volatilities against quotes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jaxis.calibration.calibrate import Calibration
from jaxis.calibration.implied_vol import implied_vol
from jaxis.calibration.model_vol import surface_vols
from jaxis.core.checks import Number, as_number, check_type
from jaxis.market.quotes import Quotes
from jaxis.models.model import Model
from jaxis.options.vanilla import European
from jaxis.plot._axes import Axes, as_axes, pyplot
from jaxis.runtime.promotion import standard_promotion

_POINTS_ON_A_SMILE = 64
_PANEL = 3.0, 2.4  # inches
_LABELS = "strike", "implied volatility, %"


@standard_promotion()
def smile(
    model: Model | Calibration,
    options: Quotes | Sequence[European],
    prices: Number = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
) -> Any:
    """Draw a model's implied volatility as a line for each maturity, and the quotes' as dots.

    The arguments are those of `calibrate`. A price that implies no volatility is left out, and a quote of
    weight 0 is hollow.

    Args:
        model: of one asset, with a Fourier price; or the result of `calibrate`.
        options: `Quotes`, which get a panel for each expiry; or a `European` for each price.
        prices: those of the options.
        ax: where to draw: one `Axes` for all expiries, or one for each.

    Returns:
        The `Axes`; or if each expiry has its own, an array of them, with the nearest first.

    Example:
        >>> import jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> panels = jaxis.plot.smile(model, jaxis.Quotes(maturity=1, strike=[80, 100, 120], vol=[0.28, 0.26, 0.25]))
    """
    model = model.model if isinstance(model, Calibration) else model
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`, or the result of `calibrate`")
    if isinstance(options, Quotes):
        check_type("prices", prices, type(None), "left out when `options` is `Quotes`")
        weights = np.ones(len(options)) if options.weights is None else options.weights
        columns = options.strike, options.maturity, options.vol, weights
        strikes, maturities, quoted, weights = (column[options.names_an_option] for column in columns)
    else:
        strikes, maturities, quoted = _as_volatilities(model, options, prices)
        weights = np.ones(len(quoted))
    expiries = np.unique(maturities)
    grids = np.stack([_around(strikes[maturities == expiry], np.ptp(strikes)) for expiry in expiries])
    curves = surface_vols(model, grids.ravel(), expiries.repeat(_POINTS_ON_A_SMILE)).reshape(grids.shape)

    is_shared = isinstance(ax, Axes) or (ax is None and not isinstance(options, Quotes))
    panels = np.full(len(expiries), as_axes(ax)) if is_shared else _panels(ax, len(expiries))  # type: ignore[arg-type]
    handles = []
    for panel, expiry, grid, curve in zip(panels, expiries, grids, curves, strict=True):
        (line,) = panel.plot(grid, 100 * curve, label=f"{expiry:.3g}")
        handles.append(line)
        color = line.get_color() if is_shared else "black"
        for is_counted, fill in (weights > 0, color), (weights == 0, "none"):
            if (is_here := is_counted & (maturities == expiry)).any():
                style = {"color": color, "markerfacecolor": fill, "markersize": 4 if is_shared else 2}
                handles += panel.plot(strikes[is_here], 100 * quoted[is_here], "o", **style)
        if not is_shared:
            panel.set_title(f"{expiry * 365:.3g} days" if expiry < 1 else f"{expiry:.3g} years", fontsize="medium")
    if is_shared or ax is not None:
        for panel in panels:
            panel.set(xlabel=_LABELS[0], ylabel=_LABELS[1])
    if is_shared:
        panels[0].legend(title="maturity")
        return panels[0]
    panels[0].legend(handles[:2], ["model", "quotes"])
    return panels


def _panels(given: Sequence[Axes] | None, count: int) -> np.ndarray:
    """An `Axes` for each expiry."""
    if given is not None:
        panels = np.ravel(np.asarray(given, object))
        for panel in panels:
            check_type("ax", panel, Axes, "one matplotlib `Axes`, one for each expiry, or None for a new figure")
        if len(panels) < count:
            raise ValueError(f"`ax` must hold an `Axes` for each of the {count} expiries, got {len(panels)}.")
        return panels[:count]
    n_rows = math.ceil(count / 4)
    n_columns = math.ceil(count / n_rows)
    figure = pyplot.figure(figsize=(_PANEL[0] * n_columns + 0.4, _PANEL[1] * n_rows + 0.4), layout="constrained")
    figure.supxlabel(_LABELS[0], fontsize="medium")
    figure.supylabel(_LABELS[1], fontsize="medium")
    return np.array([figure.add_subplot(n_rows, n_columns, number + 1) for number in range(count)])


def _around(strikes: np.ndarray, whole_range: float) -> np.ndarray:
    margin = 0.02 * (np.ptp(strikes) or whole_range or strikes[0])
    return np.linspace(max(strikes.min() - margin, strikes.min() / 2), strikes.max() + margin, _POINTS_ON_A_SMILE)


def _as_volatilities(model: Model, options: Sequence[European], prices: Number) -> tuple[np.ndarray, ...]:
    """Strikes, maturities and volatilities."""
    check_type("options", options, Iterable, "`Quotes`, or a sequence of `European` options with one for each price")
    options, prices = list(options), np.atleast_1d(as_number("prices", prices))
    for index, option in enumerate(options):
        check_type(f"options[{index}]", option, European, "a `European`")
    if prices.shape != (len(options),):
        raise ValueError(f"`prices` must hold one for each of the {len(options)} `options`, got shape {prices.shape}.")
    strikes, maturities = np.array([(option.strike, option.maturity) for option in options], float).T
    quoted = _quoted_vols((model.spot, model.rate, model.dividend_yield), strikes, maturities, prices)
    return strikes, maturities, np.where([option.kind == "call" for option in options], *quoted)


@jax.jit
def _quoted_vols(market: tuple[Number, ...], strikes: Number, maturities: Number, prices: Number) -> list[jax.Array]:
    """Of each price read as a call's, and as a put's."""
    arguments = dict(zip(("spot", "rate", "dividend_yield"), market, strict=True))

    def one(strike: Number, maturity: Number, price: Number) -> list[jax.Array]:
        options = [European(strike=strike, maturity=maturity, kind=kind) for kind in ("call", "put")]
        return [implied_vol(price, option, **arguments).reshape(()) for option in options]

    return jax.vmap(one)(strikes, maturities, prices)
