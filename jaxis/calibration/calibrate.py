"""Fit a model to quoted prices."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxis.calibration.coordinates import encode, free_fields, read, write
from jaxis.calibration.implied_vol import price_bounds
from jaxis.calibration.least_squares import FourierGroup, LeastSquares, grouped
from jaxis.calibration.marquardt import LevenbergMarquardt
from jaxis.calibration.search import UNIT, Descent, Optimiser, Report, search
from jaxis.core.checks import (
    FINITE,
    NON_NEGATIVE,
    Domain,
    Number,
    as_count,
    as_flag,
    as_leaves,
    as_number,
    check_type,
    show,
)
from jaxis.core.display import html_table, text_table
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine.settings import Settings, as_key
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.options.vanilla import European
from jaxis.runtime.promotion import standard_promotion

if TYPE_CHECKING:
    import optax

_MARKET = {"spot", "rate", "dividend_yield"}
_MOST_PAST_A_BOUND = 0.05  # of the spot; real quotes do stray a little past their bounds
_CALLER = 4  # frames up, past the two decorators


class Calibration(Tree):
    """The result of `calibrate`. It prints as a table.

    Attributes:
        model: the best model that was found.
        residuals: its prices less the quotes, unweighted, in the order of `options`.
        stderr: the Monte Carlo standard error of each price; 0 for a Fourier price.
        rmse: the weighted root mean square of the residuals, which is what was minimised.
        ok: whether the search ended at a local minimum, with reliable prices. It may still be a poor fit.
        n_steps: of the optimiser.
        free: the names of the fitted fields.
    """

    model: Model
    residuals: np.ndarray
    stderr: np.ndarray
    rmse: float
    ok: bool
    n_steps: int
    free: tuple[str, ...] = static()

    def _table(self) -> tuple[list[str], list[tuple[str, str]]]:
        """The heading and the rows that are printed."""
        rows = [(name, show(read(self.model, name))) for name in self.free]
        rows += [
            ("rms residual", f"{self.rmse:.3g}"),
            ("largest residual", f"{np.max(np.abs(self.residuals)):.3g}"),
            ("quotes", str(len(self.residuals))),
            ("steps", str(self.n_steps)),
        ]
        return [f"Calibration of {type(self.model).__name__}", "ok" if self.ok else "not ok"], rows

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


@standard_promotion()
@jax.transfer_guard("allow")  # the search runs on the host
def calibrate(
    model: Model,
    options: Sequence[Option],
    prices: Number,
    *,
    free: str | Iterable[str],
    weights: Number = None,
    optimizer: "optax.GradientTransformation | None" = None,
    key: jax.Array | None = None,
    max_steps: int = 1000,
    n_starts: int | None = None,
    progress: bool = False,
    **settings: object,
) -> Calibration:
    """Fit the `free` fields of a model to quotes, by minimising `sum(weights * (model price - price)**2)`.

    A one-asset `European` or `Digital` is priced by `fourier_price` if the model has a characteristic
    function, and anything else by `price` on one fixed key. Every field stays in its valid range.
    The search runs from Python, so it cannot go under `jit`. If it does not converge, it warns.

    Args:
        model: the start, and the value of every field that is not free.
        options: one for each quote, of any mix of types.
        prices: the quotes. A `European`'s is refused if it lies far outside the no-arbitrage bounds.
        free: names of fields, such as `["sigma", "systemic.intensity"]`. Each keeps its shape: a vector is
            fitted entry by entry, and one number for all assets stays one number.
        weights: one for each quote, zero or more; equal by default.
        optimizer: any optax optimiser. The default, Levenberg-Marquardt, needs no learning rate.
        key: for Monte Carlo prices; `jax.random.key(0)` by default.
        max_steps: of the optimiser, over all starts.
        n_starts: if `model` leads to a minimum that misses the quotes, points around it are tried too, up
            to this many starts in all. By default 8; but 1 with Monte Carlo prices or an `optimizer`.
        progress: show a bar with the running misfit.
        **settings: for Monte Carlo prices, as in `price`: `n_paths`, `method` and so on.

    Example:
        >>> import jaxis
        >>> options = [jaxis.European(strike=strike, maturity=1) for strike in (90, 100, 110)]
        >>> start = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.5)
        >>> fit = jaxis.calibrate(start, options, [16.6994, 10.4506, 6.0401], free=["sigma"])
        >>> print(f"{fit.model.sigma:.4f}", fit.ok)
        0.2000 True
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    options = _as_options(options)
    if is_traced((model, options, prices, weights, key)):
        raise TypeError("`calibrate` runs from Python and cannot be traced. Call it outside `jit`, `vmap` and `grad`.")
    model.check_values()
    prices = _one_a_quote("prices", prices, FINITE, len(options))
    weights = _as_weights(weights, len(options))
    _check_search(optimizer, settings)
    fields, max_steps = free_fields(model, free), as_count("max_steps", max_steps, 1, 10**9)
    if _MARKET.isdisjoint(field.name for field in fields):
        _check_bounds(model, options, np.where(weights > 0, prices, np.nan))
    key = jax.random.key(0) if key is None else key
    as_key(key)

    groups, order = grouped(model, options)
    if n_starts is None:
        n_starts = 8 if optimizer is None and all(isinstance(group, FourierGroup) for group in groups) else 1
    n_starts = as_count("n_starts", n_starts, 1, 10**6)
    unit = UNIT * float(np.mean(model.spot))
    problem = LeastSquares(
        model=model,
        groups=groups,
        order=order,
        targets=as_leaves(prices),
        factors=as_leaves(np.sqrt(weights) / unit),
        key=key,
        fields=fields,
        settings=tuple((k, _hashable(v)) for k, v in settings.items()),
    )
    start = as_leaves(encode(fields, model))
    with _bar(as_flag("progress", progress), max_steps, unit) as report:
        found = search(problem, start, _optimiser(optimizer, problem), max_steps, n_starts, report)

    residuals = np.asarray(found.misfit.prices.value) - prices
    complaint = _complaint(found, weights > 0, max_steps)
    if complaint:
        warnings.warn(f"The calibration did not converge: {complaint}", UnreliableEstimateWarning, stacklevel=_CALLER)
    return Calibration(
        model=write(model, {name: np.asarray(value, float) for name, value in found.misfit.values.items()}),
        residuals=residuals,
        stderr=np.asarray(found.misfit.prices.stderr),
        rmse=float(np.sqrt(np.sum(weights * residuals**2, where=weights > 0))),
        ok=not complaint,
        n_steps=found.n_steps,
        free=tuple(field.name for field in fields),
    )


def _hashable(setting: Number) -> Hashable:
    """A setting that is an array of one number, as that number: settings key the compiled program."""
    return setting.item() if getattr(setting, "shape", None) == () else setting


def _optimiser(given: "optax.GradientTransformation | None", problem: LeastSquares) -> Optimiser:
    if given is None:
        return LevenbergMarquardt()
    from jaxis.calibration.optax_steps import OptaxSteps

    return OptaxSteps(given, problem.loss)


def _as_options(options: Iterable[Option]) -> list[Option]:
    check_type("options", options, Iterable, "a sequence of options, one for each quote")
    options = list(options)
    if not options:
        raise ValueError("`options` is empty. Pass one option for each quote.")
    for index, option in enumerate(options):
        check_type(f"options[{index}]", option, Option, "an option, such as `jaxis.European(...)`")
    return options


def _one_a_quote(name: str, value: Number, domain: Domain, count: int) -> np.ndarray:
    """An argument that must hold one number within `domain` for each quote."""
    array = np.atleast_1d(as_number(name, value))
    if array.shape != (count,):
        raise ValueError(f"`{name}` must hold one number for each of the {count} `options`, got shape {array.shape}.")
    for index in np.flatnonzero(~domain.holds(array)):
        raise ValueError(f"Each of `{name}` must be {domain.text}, got {array[index]} at index {index}.")
    return array


def _as_weights(weights: Number, count: int) -> np.ndarray:
    """Scaled to sum to 1."""
    array = np.ones(count) if weights is None else _one_a_quote("weights", weights, NON_NEGATIVE, count)
    if not array.any():
        raise ValueError("`weights` are all zero. At least one must be positive.")
    return array / array.sum()


def _check_bounds(model: Model, options: list[Option], prices: np.ndarray) -> None:
    """No free field can move the no-arbitrage bounds, so a quote far outside them is a mistake."""
    if model.n_assets > 1 or not model.has_built_in_law:
        return
    market = [np.asarray(x).item() for x in (model.spot, model.rate, model.dividend_yield)]
    for index, (option, price) in enumerate(zip(options, prices, strict=True)):
        if isinstance(option, European):
            lower, upper = price_bounds(option.kind, *market, float(option.strike), float(option.maturity))
            if max(lower - price, price - upper) > _MOST_PAST_A_BOUND * market[0]:
                raise ValueError(
                    f"`prices[{index}]` is {price:.6g}, but that {option.kind} must be worth from {lower:.6g} to "
                    f"{upper:.6g}. Pass prices, not volatilities, and check the option's `kind` and the model's `spot`."
                )


def _check_search(optimizer: object, settings: Mapping[str, object]) -> None:
    """Even a fit by Fourier prices alone refuses a misspelt Monte Carlo setting."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax optimiser, such as `optax.adam(0.05)`, got {show(optimizer)}.")
    for name in settings.keys() - Settings.__annotations__.keys():
        known = ", ".join(Settings.__annotations__)
        raise TypeError(f"`calibrate` has no argument `{name}`. Its Monte Carlo settings are {known}.")


def _complaint(found: Descent, is_weighted: np.ndarray, max_steps: int) -> str:
    """Why the fit is not `ok`, with a remedy; empty if it is."""
    is_finite = np.isfinite(found.misfit.residuals) & np.isfinite(found.misfit.jacobian).all(axis=1)
    if not is_finite.all():
        return (
            f"at the start, options {show(np.flatnonzero(~is_finite).tolist())} have no price or no slope. "
            "Start from a model with more randomness, or leave them out."
        )
    if not found.has_converged and found.n_steps == max_steps:
        return f"it was still improving after {max_steps} steps. Raise `max_steps`, or go on from `.model`."
    if not found.has_converged:
        return "the optimiser stalled. Try another start, fewer `free` fields, or more `n_paths`."
    if (doubtful := np.flatnonzero(is_weighted & ~found.misfit.prices.ok)).size:
        return f"the prices of options {show(doubtful.tolist())} are not `ok`. `jaxis.price` says why."
    return ""


@contextlib.contextmanager
def _bar(is_shown: bool, max_steps: int, unit: float) -> Iterator[Report]:
    """A progress bar that shows the least misfit so far, in units of price."""
    if not is_shown:
        yield lambda size: None
        return
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    with tqdm(total=max_steps, unit=" steps") as bar:
        least = np.inf

        def report(size: float) -> None:
            nonlocal least
            least = min(least, size)
            bar.set_postfix_str(f"rms residual {least * unit:.3g}", refresh=False)
            bar.update()

        yield report
        bar.total = bar.n
