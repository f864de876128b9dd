"""Fit a model to quoted prices or volatilities."""

import contextlib
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxis.calibration.coordinates import encode, free_fields, is_market, read, write
from jaxis.calibration.least_squares import LeastSquares
from jaxis.calibration.marquardt import LevenbergMarquardt
from jaxis.calibration.search import Descent, Optimiser, Report, Starts, search
from jaxis.calibration.targets import of_prices, of_quotes
from jaxis.core.checks import Number, as_count, as_flag, as_leaves, check_type, show
from jaxis.core.display import html_table, text_table
from jaxis.core.tree import Tree, is_traced, static
from jaxis.engine.settings import Settings, as_key
from jaxis.estimation.estimate import UnreliableEstimateWarning
from jaxis.fourier.contracts import has_jumps
from jaxis.market.curve import values_of
from jaxis.market.quotes import Quotes
from jaxis.models.model import Model
from jaxis.options.option import Option
from jaxis.runtime.programs import collector_paused
from jaxis.runtime.promotion import standard_promotion

if TYPE_CHECKING:
    import optax

_CALLER = 4  # frames up, past the two decorators


class Calibration(Tree):
    """What `calibrate` returns. It prints as a table of the fitted fields.

    Attributes:
        model: the best model that was found.
        residuals: the model's values less the quotes, unweighted, in the order of the quotes. For `Quotes` they are
            volatilities, so that 0.01 is one point. Otherwise they are prices.
        stderr: the Monte Carlo standard error of each of the model's values; 0 for a Fourier price.
        rmse: the weighted root mean square of the residuals, which is what was minimised.
        ok: whether the search ended at a local minimum, with reliable prices. It may still be a poor fit.
        n_steps: how many steps the optimiser took.
        free: the names of the fitted fields.

    Example:
        >>> import jaxis
        >>> start = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.5)
        >>> fit = jaxis.calibrate(start, jaxis.Quotes(maturity=1, strike=[90, 110], vol=[0.22, 0.18]))
        >>> print(fit.free, fit.residuals.round(3), f"{fit.rmse:.3f}")
        ('sigma',) [-0.02  0.02] 0.020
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
        sizes = np.nan_to_num(np.abs(self.residuals))
        rows = [(name, show(values_of(read(self.model, name)))) for name in self.free]
        rows += [
            ("rms residual", f"{self.rmse:.3g}"),
            ("largest residual", f"{sizes.max():.3g}, of quote {sizes.argmax()}"),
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
    options: Quotes | Sequence[Option],
    prices: Number = None,
    *,
    free: str | Iterable[str] | None = None,
    weights: Number = None,
    optimizer: "optax.GradientTransformation | None" = None,
    key: jax.Array | None = None,
    max_steps: int = 1000,
    n_starts: int | None = None,
    progress: bool = False,
    **settings: object,
) -> Calibration:
    """Fit the `free` fields of a model to quotes, by minimising `sum(weights * (model's value - quote)**2)`.

    The values are implied volatilities for `Quotes`, and prices for a list of options.
    A one-asset `European` or `Digital` is priced by Fourier inversion if the model has a characteristic
    function, and anything else by `price` on one fixed key. Every field stays in its valid range.
    The search runs from Python, so it cannot go under `jit`. If it does not converge, it warns.

    Args:
        model: the start, and the value of every field that is not free.
        options: `Quotes`; or an option for each price, of any mix of types.
        prices: those of the options. A `European`'s is refused if it lies far outside the no-arbitrage bounds.
        free: names of fields, such as `["sigma", "systemic.intensity"]`; by default all but the spot, the rates
            and the dividends. Each keeps its shape: a vector is fitted entry by entry, a `Curve` bucket by
            bucket, and one number for all assets stays one number.
        weights: one for each quote, zero or more; equal by default. A quote of weight 0 may be NaN.
        optimizer: any optax optimiser. The default, Levenberg-Marquardt, needs no learning rate.
        key: for Monte Carlo prices; `jax.random.key(0)` by default.
        max_steps: of the optimiser, over all starts.
        n_starts: if `model` leads to a minimum that misses the quotes, points around it are tried too, up
            to this many starts in all. By default 8; but 1 with Monte Carlo prices or an `optimizer`. A fit
            to `Quotes` by default stops at the first minimum, or with jumps once two starts agree on the best.
        progress: show a bar with the running misfit.
        **settings: for Monte Carlo prices, as in `price`: `n_paths`, `method` and so on.

    Example:
        >>> import jaxis
        >>> start = jaxis.BlackScholes(spot=100, rate=0.05, sigma=jaxis.Curve([1, 2], [0.5, 0.5]))
        >>> fit = jaxis.calibrate(start, jaxis.Quotes(maturity=[1, 2], strike=100, vol=[0.2, 0.25]))
        >>> print(fit.model.sigma.values.round(4), fit.ok)
        [0.2    0.2915] True
    """
    check_type("model", model, Model, "a model, such as `jaxis.Merton(...)`")
    options = list(options) if isinstance(options, Iterable) else options
    if is_traced((model, options, prices, weights, key)):
        raise TypeError("`calibrate` runs from Python and cannot be traced. Call it outside `jit`, `vmap` and `grad`.")
    model.check_values()
    _check_search(optimizer, settings)
    fields, max_steps = free_fields(model, free), as_count("max_steps", max_steps, 1, 10**9)
    if key is not None:
        as_key(key)
    is_market_fixed = not any(map(is_market, fields))
    if isinstance(options, Quotes):
        targets = of_quotes(model, options, prices, weights, is_market_fixed)
    else:
        targets = of_prices(model, options, prices, weights, is_market_fixed)

    is_simulated, is_weighted = bool(targets.quotes.simulated()), targets.weights > 0
    if n_starts is not None:
        starts = Starts(most := as_count("n_starts", n_starts, 1, 10**6), most)
    elif optimizer is not None or is_simulated:
        starts = Starts(1, 1)
    else:  # errors in volatility have few false minima, and those come with jumps
        starts = Starts(8, 1 + has_jumps(model) if isinstance(options, Quotes) else 8)
    problem = LeastSquares(
        model=targets.model,
        quotes=targets.quotes,
        targets=as_leaves(np.where(is_weighted, targets.values, 0.0)),
        factors=as_leaves(np.sqrt(targets.weights) / targets.unit),
        key=jax.random.key(0) if key is None and is_simulated else key,
        fields=fields,
        settings=tuple((k, _hashable(v)) for k, v in settings.items()),
    )
    start = as_leaves(encode(fields, model))
    with _bar(as_flag("progress", progress), max_steps, targets.unit) as report, collector_paused():
        found = search(
            problem, start, _optimiser(optimizer, problem, isinstance(options, Quotes)), max_steps, starts, report
        )

    residuals = np.asarray(found.misfit.values.value) - targets.values
    complaint = _complaint(found, is_weighted, max_steps)
    if complaint:
        warnings.warn(f"The calibration did not converge: {complaint}", UnreliableEstimateWarning, stacklevel=_CALLER)
    return Calibration(
        model=write(model, {name: np.asarray(value, float) for name, value in found.misfit.fitted.items()}),
        residuals=residuals,
        stderr=np.asarray(found.misfit.values.stderr),
        rmse=float(np.sqrt(np.sum(targets.weights * residuals**2, where=is_weighted))),
        ok=not complaint,
        n_steps=found.n_steps,
        free=tuple(field.name for field in fields),
    )


def _hashable(setting: Number) -> Hashable:
    """A setting that is an array of one number, as that number: settings key the compiled program."""
    return setting.item() if getattr(setting, "shape", None) == () else setting


def _optimiser(
    given: "optax.GradientTransformation | None", problem: LeastSquares, is_in_volatility: bool
) -> Optimiser:
    if given is None:
        return LevenbergMarquardt(is_nearly_linear=is_in_volatility)
    from jaxis.calibration.optax_steps import OptaxSteps

    return OptaxSteps(given, problem.loss)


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
    if (doubtful := np.flatnonzero(is_weighted & ~found.misfit.values.ok)).size:
        return f"the values of quotes {show(doubtful.tolist())} are not `ok`. `jaxis.price` or `model_vol` says why."
    return ""


@contextlib.contextmanager
def _bar(is_shown: bool, max_steps: int, unit: float) -> Iterator[Report]:
    """A progress bar that shows the least misfit so far, in the units of the quotes."""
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
