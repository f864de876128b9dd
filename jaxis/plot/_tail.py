"""The tail of a loss."""

import numpy as np

from jaxis.core.checks import FINITE, Number, as_within, check_type
from jaxis.estimation.estimate import Estimate, Measurement
from jaxis.plot._axes import Axes, as_axes, with_legend
from jaxis.risk.result import TailRisk, as_percentage, curve_of, tails_of

_BEYOND_THE_LEVELS = 100.0  # the curve ends at a probability so many times below the highest level's


def tail(
    result: TailRisk | Estimate,
    thresholds: Number = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw `P(L > x)` against `x` on a log scale, in its confidence band. What is not `ok` gets a cross.

    Args:
        result: what `tail_risk` or `market_risk` returns, whose VaR and ES are then marked. Or the estimate of a
            ladder of probabilities, from `expectation`.
        thresholds: the `x` of each entry of a ladder.
        level: of the band, which holds at each `x` by itself.
        label: for the legend, when several tails share the axes.
        ax: where to draw.

    Example:
        >>> import jax, jaxis
        >>> ax = jaxis.plot.tail(jaxis.tail_risk(jax.random.key(0), lambda z: z, jaxis.Normal(), level=0.9999))
    """
    check_type("result", result, TailRisk | Estimate, "what `tail_risk`, `market_risk` or `expectation` returns")
    losses, curve = _of_risk(result, thresholds) if isinstance(result, TailRisk) else _of_ladder(result, thresholds)
    values, low, high = (np.asarray(x) for x in (curve.value, *curve.confidence_interval(level)))
    least = np.min(tails_of(result)) / _BEYOND_THE_LEVELS if isinstance(result, TailRisk) else 0.0
    shown = np.flatnonzero(values > least)
    shown = shown[np.argsort(losses[shown], stable=True)]

    ax = as_axes(ax)
    (line,) = ax.plot(losses[shown], values[shown], label=label)
    # A band that reaches 0 would have no end on this scale.
    floor = np.maximum(low[shown], values[shown] / 10)
    ax.fill_between(losses[shown], floor, high[shown], color=line.get_color(), alpha=0.2, linewidth=0)
    points = np.stack([losses, values])
    if isinstance(result, TailRisk):
        var, es, tails = (np.ravel(x) for x in (result.var.value, result.es.value, tails_of(result)))
        points = np.stack([var, tails])
        ax.plot(var, tails, "o", color="black", markersize=5, label="VaR")
        ax.plot(es, tails, "D", color="black", markersize=5, markerfacecolor="white", label="ES")
        for shortfall, beyond in zip(es, tails, strict=True):
            ax.annotate(
                as_percentage(float(beyond)), (shortfall, beyond), (7, 0), textcoords="offset points", va="center"
            )
    if not (is_ok := np.ravel(result.ok)).all():
        ax.plot(*points[:, ~is_ok], "x", color="red", markersize=9, label="not ok")
    ax.set(yscale="log", xlabel="loss x", ylabel=f"P(L > x), with its {100 * level:g}% band")
    return with_legend(ax)


def _of_risk(risk: TailRisk, thresholds: Number) -> tuple[np.ndarray, Measurement]:
    if thresholds is not None:
        raise TypeError("`thresholds` is for an estimate from `expectation`. A `TailRisk` has its own.")
    if np.ndim(risk.n_paths):
        raise ValueError(f"`result` holds a batch of shape {risk.n_paths.shape}. Pass one run.")
    losses, curve = curve_of(risk)
    return np.asarray(losses), curve


def _of_ladder(estimate: Estimate, thresholds: Number) -> tuple[np.ndarray, Measurement]:
    if thresholds is None:
        raise TypeError("`thresholds` is missing. Pass the `x` of each of the estimate's probabilities.")
    losses = as_within("thresholds", thresholds, FINITE)
    if losses.ndim != 1 or losses.shape != np.shape(estimate.value):
        raise ValueError(
            f"`thresholds` must have one entry for each probability, {np.shape(estimate.value)}; got {losses.shape}."
        )
    return losses, estimate
