"""Estimates, against their paths or side by side."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxis.core.checks import FINITE, NON_NEGATIVE, as_scalar, check_type
from jaxis.estimation.estimate import Estimate
from jaxis.plot._axes import Axes, as_axes, with_legend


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

    Example:
        >>> import jax, jaxis
        >>> model, option = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2), jaxis.European(strike=100, maturity=1)
        >>> key, crude = jax.random.key(0), jaxis.Method(tilt=())
        >>> runs = [jaxis.price(key, model, option, method=crude, n_paths=n) for n in (2**10, 2**13, 2**16)]
        >>> ax = jaxis.plot.convergence(runs, exact=10.4506)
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

    ax = as_axes(ax)
    (line,) = ax.plot(counts, values, marker="o", markersize=4, label=label)
    ax.fill_between(counts, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if not is_ok.all():
        ax.plot(counts[is_ok == 0], values[is_ok == 0], "x", color="red", markersize=9, label="not ok")
    if exact is not None:
        ax.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
    ax.set(xscale="log", xlabel="paths", ylabel=f"estimate, with its {100 * level:g}% band")
    return with_legend(ax)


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

    ax = as_axes(ax)
    positive = [size for size in sizes if size] or [1.0]
    left, right = min(positive) / 3, max(positive)
    ax.barh([str(name) for name in results], sizes)
    for row, (size, note) in enumerate(zip(sizes, notes, strict=True)):
        ax.annotate(note, (max(size, left), row), (4, 0), textcoords="offset points", va="center")
    ax.set_xlim(left, right * (right / left) ** 0.4)  # room for the notes
    ax.set(xscale="log", xlabel="variance of one path")
    ax.yaxis.set_inverted(True)
    return ax


def _rounded(number: float) -> str:
    return f"{float(f'{number:.3g}'):,.0f}" if 100 <= number < 1e7 else f"{number:.3g}"
