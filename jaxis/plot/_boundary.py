"""Exercise boundaries."""

from collections.abc import Mapping

import numpy as np

from jaxis.core.checks import FINITE, as_scalar, check_type
from jaxis.plot._axes import Axes, as_axes, with_legend
from jaxis.pricing.boundary import ExerciseBoundary


def boundary(
    boundaries: ExerciseBoundary | Mapping[str, ExerciseBoundary],
    *,
    strike: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the price at which an option is exercised, against time. Dates with no known boundary are left out.

    Args:
        boundaries: from `exercise_boundary`; one, or several by their labels.
        strike: a level to mark.
        ax: where to draw.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=36, rate=0.06, sigma=0.2)
        >>> put = jaxis.Bermudan(strike=40, maturity=1, kind="put", n_steps=4)
        >>> ax = jaxis.plot.boundary(jaxis.exercise_boundary(jax.random.key(0), model, put), strike=40)
    """
    labelled = boundaries if isinstance(boundaries, Mapping) else {"exercise boundary": boundaries}
    for one in labelled.values():
        check_type("boundaries", one, ExerciseBoundary, "the result of `exercise_boundary`, or a dict of them")
        if np.ndim(one.levels) != 1:
            raise ValueError(f"Each of `boundaries` must be one boundary, got levels of shape {np.shape(one.levels)}.")
    strike = None if strike is None else float(as_scalar("strike", strike, FINITE))

    ax = as_axes(ax)
    for label, one in labelled.items():
        ax.plot(np.asarray(one.times), np.asarray(one.levels), marker=".", label=label)
    if strike is not None:
        ax.axhline(strike, color="black", linestyle="--", linewidth=1, label="strike")
    ax.set(xlabel="years", ylabel="price at which to exercise")
    return with_legend(ax)
