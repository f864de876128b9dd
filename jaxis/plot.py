"""Pictures of results that you already have. They need matplotlib: install `jaxis[plot]`.

Each function draws on `ax`, or on a new figure, and returns the `Axes`. None runs a Monte Carlo price.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxis.core.checks import FINITE, NON_NEGATIVE, Number, as_count, as_number, as_scalar, check_type, show
from jaxis.engine.estimate import Estimate
from jaxis.engine.proposal import Proposal, check_fit
from jaxis.fourier import fourier_price
from jaxis.implied_vol import implied_vol
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import European
from jaxis.valuation.integrand import Valuation

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "`jaxis.plot` needs matplotlib. Install the extra `jaxis[plot]`, or run `pip install matplotlib`.",
        name=error.name,
    ) from error

__all__ = ["convergence", "drift", "intensity", "paths", "smile", "variances"]

_MOST_IN_A_LEGEND = 6
_POINTS_ON_A_SMILE = 64


def paths(
    plain: Number,
    tilted: Number = None,
    *,
    times: Number | Option = None,
    strike: float | None = None,
    asset: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw paths under the model and, over them, paths under a tilt.

    Args:
        plain: from `sample_paths`, of shape (paths, dates + 1, assets).
        tilted: likewise, from `sample_paths(..., proposal=...)`.
        times: the dates or the option that the paths were drawn for. Without it, dates are numbered.
        strike: a level to mark, such as a strike or a barrier.
        asset: which one to draw.
        ax: where to draw.

    Example:
        >>> import jax, jaxis
        >>> model, dates = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2), [0.25, 0.5, 0.75, 1.0]
        >>> ax = jaxis.plot.paths(jaxis.sample_paths(jax.random.key(0), model, dates), times=dates)
    """
    bundles = {"model": _one_asset("plain", plain, asset)}
    if tilted is not None:
        bundles["tilted"] = _one_asset("tilted", tilted, asset)
    n_dates = bundles["model"].shape[1] - 1
    if times is None:
        dates = np.arange(1, n_dates + 1)
    else:
        dates = np.ravel(times._dates() if isinstance(times, Option) else as_number("times", times))
    for name, bundle in zip(("plain", "tilted"), bundles.values(), strict=False):
        if bundle.shape[1] != len(dates) + 1:
            raise ValueError(
                f"`{name}` has {bundle.shape[1] - 1} dates after the spot, but "
                f"`{'plain' if times is None else 'times'}` has {len(dates)}. Use the same dates for all."
            )
    strike = None if strike is None else float(as_scalar("strike", strike, FINITE))

    ax = _axes(ax)
    for (label, bundle), colour in zip(bundles.items(), ("C0", "C1"), strict=False):
        lines = ax.plot(np.append(0, dates), bundle.T, color=colour, linewidth=0.8, alpha=0.5)
        lines[0].set_label(label)
    if strike is not None:
        ax.axhline(strike, color="black", linestyle="--", linewidth=1, label="strike")
    ax.set(xlabel="date" if times is None else "years", ylabel="price of the asset")
    ax.margins(x=0)
    for line in ax.legend().get_lines():
        line.set(alpha=1, linewidth=1.5)
    return ax


def convergence(
    estimates: Iterable[Estimate],
    *,
    exact: float | None = None,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw estimates against their paths, in their confidence band. One that is not `ok` gets a cross.

    Args:
        estimates: of one quantity, with different `n_paths`.
        exact: the true value, to mark.
        level: of the band.
        label: for the legend, when several methods share the axes.
        ax: where to draw.
    """
    check_type("estimates", estimates, Iterable, "a list of what `price` returns, one for each `n_paths`")
    runs = list(estimates)
    if not runs:
        raise ValueError("`estimates` is empty. Pass one estimate for each `n_paths`.")
    for index, run in enumerate(runs):
        check_type(f"estimates[{index}]", run, Estimate, "what `price` or `expectation` returns")
        if np.ndim(run.value):
            raise ValueError(f"`estimates[{index}]` holds a batch of shape {run.value.shape}. Pass one each.")
    rows = sorted(tuple(map(float, (r.n_paths, r.value, *r.confidence_interval(level), r.ok))) for r in runs)
    counts, values, low, high, is_ok = np.transpose(rows)
    exact = None if exact is None else float(as_scalar("exact", exact, FINITE))

    ax = _axes(ax)
    (line,) = ax.plot(counts, values, marker="o", markersize=4, label=label)
    ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if not is_ok.all():
        ax.plot(counts[is_ok == 0], values[is_ok == 0], "x", color="red", markersize=9, label="not ok")
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
    ax.set(xscale="log", xlabel="paths", ylabel=f"estimate, with its {100 * level:g}% band")
    return _with_legend(ax)


def drift(proposal: Proposal, model: Model, option: Option, *, ax: Axes | None = None) -> Axes:
    """Draw the drift that a proposal adds to each Brownian motion, over time.

    `"auto"` integrates one Gaussian direction out, which leaves its drift little to do. To see the
    whole tilt, tune with `Method(basis="full")` or `Method.auto(conditioning=False)`.

    Args:
        proposal: from `tune` or from an estimate. Of a mixture, the main tilt is drawn.
        model: the one that it was tuned for.
        option: likewise.
        ax: where to draw.
    """
    rates = _rates("drift", proposal, model, option)
    ax = _axes(ax)
    for index, (edges, tuned, _) in enumerate(rates):
        ax.stairs(tuned, edges, baseline=None, linewidth=2, label=_name("motion", index, len(rates)))
    ax.axhline(0, color="black", linestyle="--", linewidth=1, label="model")
    ax.set(xlabel="years", ylabel="drift of the Brownian motion")
    return _with_legend(ax)


def intensity(proposal: Proposal, model: Model, option: Option, *, ax: Axes | None = None) -> Axes:
    """Draw each source's jumps a year under a proposal, over time, and dashed, under the model.

    Args:
        proposal: from `tune` or from an estimate. It varies over time if tuned with `basis="full"`.
        model: the one that it was tuned for.
        option: likewise.
        ax: where to draw.
    """
    rates = _rates("intensity", proposal, model, option)
    ax = _axes(ax)
    for index, (edges, tuned, own) in enumerate(rates):
        ax.stairs(tuned, edges, baseline=None, linewidth=2, label=_name("source", index, len(rates)))
        label = "model" if index == len(rates) - 1 else None
        ax.stairs(own, edges, baseline=None, color="black", linestyle="--", linewidth=1, label=label)
    ax.set(xlabel="years", ylabel="jumps a year")
    ax.set_ylim(bottom=0)
    return _with_legend(ax)


def variances(results: Mapping[str, Estimate | float], *, ax: Axes | None = None) -> Axes:
    """Draw each method's variance as a bar, on a log scale, with its gain over the first.

    Args:
        results: from a name to an estimate, or to a variance. Put crude Monte Carlo first.
        ax: where to draw.

    Example:
        >>> import jaxis
        >>> ax = jaxis.plot.variances({"crude": 32.1, "drift": 10.5, "both": 9.65})
    """
    check_type("results", results, Mapping, 'a mapping such as `{"crude": estimate, "auto": estimate}`')
    if not results:
        raise ValueError("`results` is empty. Pass an estimate or a variance for each method.")
    sizes: list[float] = []
    notes = []
    for name, result in results.items():
        given = result.variance if isinstance(result, Estimate) else result
        sizes.append(size := float(as_scalar(f"results[{name!r}]", given, NON_NEGATIVE)))
        note = _rounded(size)
        if len(sizes) > 1 and size and sizes[0]:
            gain = sizes[0] / size
            note += f" ({_rounded(gain)}× less)" if gain >= 1 else f" ({_rounded(1 / gain)}× more)"
        notes.append(note + ", not ok" * (isinstance(result, Estimate) and not result.ok))

    ax = _axes(ax)
    positive = [size for size in sizes if size] or [1.0]
    left, right = min(positive) / 3, max(positive)
    ax.barh([str(name) for name in results], sizes)
    for row, (size, note) in enumerate(zip(sizes, notes, strict=True)):
        ax.annotate(note, (max(size, left), row), (4, 0), textcoords="offset points", va="center")
    ax.set_xlim(left, right * (right / left) ** 0.4)  # room for the notes
    ax.set(xscale="log", xlabel="variance of one path")
    ax.yaxis.set_inverted(True)
    return ax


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

    ax = _axes(ax)
    for expiry, grid, curve in zip(expiries, grids, np.asarray(curves), strict=True):
        (line,) = ax.plot(grid, 100 * curve, label=f"{expiry:.3g}")
        is_here = maturities == expiry
        ax.plot(strikes[is_here], 100 * quoted[is_here], "o", markersize=4, color=line.get_color())
    ax.set(xlabel="strike", ylabel="implied volatility, %")
    ax.legend(title="maturity")
    return ax


def _axes(ax: Axes | None) -> Axes:
    check_type("ax", ax, Axes | None, "one matplotlib `Axes`, or None for a new figure")
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _with_legend(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        ax.legend(distinct.values(), distinct.keys())
    return ax


def _name(noun: str, index: int, count: int) -> str | None:
    if count == 1:
        return "tuned"
    return f"{noun} {index}" if count <= _MOST_IN_A_LEGEND else None


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.0f}" if 100 <= number < 1e7 else f"{number:.3g}"


def _one_asset(name: str, bundle: Number, asset: int) -> np.ndarray:
    array = np.asarray(as_number(name, bundle))
    if array.ndim != 3:
        raise ValueError(
            f"`{name}` must have shape (paths, dates + 1, assets), as from `sample_paths`; got {array.shape}."
        )
    return array[:, :, as_count("asset", asset, 0, array.shape[2] - 1)]


@jax.jit
def _grids(valuation: Valuation, proposal: Proposal) -> list[tuple[Any, jax.Array]]:
    """For each source that can be tilted: the tilt that changes nothing, and the lengths of its steps."""
    noise: tuple[Any, ...] = valuation.noise()
    check_fit(proposal, noise)
    return [(each._neutral(), each._shares() * each._horizon()) for each in noise if each._tilt_kinds]


def _rates(kind: str, proposal: Proposal, model: Model, option: Option) -> list[tuple[np.ndarray, ...]]:
    """For each Brownian motion or jump source: the edges of its steps, its tuned rate and the model's."""
    check_type("proposal", proposal, Proposal, "the `.proposal` of an estimate or of `tune`")
    flat = np.asarray(getattr(proposal, kind))
    rates: list[tuple[np.ndarray, ...]] = []
    if flat.ndim > 1:
        raise ValueError(f"`proposal` holds a batch of shape {flat.shape[:-1]}. Pass one.")
    for neutral, lengths in jax.device_get(_grids(Valuation.of(model, option), proposal)):
        if (own := getattr(neutral, kind)) is None:
            continue
        tuned, flat = flat[: own.size].reshape(own.shape), flat[own.size :]
        edges, units = np.append(0, np.cumsum(lengths)), np.sqrt(lengths) if kind == "drift" else lengths
        units = np.where(units > 0, units, np.nan)
        rates += [(edges, new / units, old / units) for new, old in zip(tuned.T, own.T, strict=True)]
    if not rates:
        raise ValueError(f"`model` has no {kind} to tilt, so there is none to draw; got {show(model)}.")
    return rates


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
