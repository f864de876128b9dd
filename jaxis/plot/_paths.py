"""Sample paths, before and after tilting."""

import numpy as np

from jaxis.core.checks import FINITE, Number, as_count, as_number, as_scalar
from jaxis.options.option import Option
from jaxis.plot._axes import Axes, as_axes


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
        dates = np.ravel(times.dates() if isinstance(times, Option) else as_number("times", times))
    for name, bundle in zip(("plain", "tilted"), bundles.values(), strict=False):
        if bundle.shape[1] != len(dates) + 1:
            raise ValueError(
                f"`{name}` has {bundle.shape[1] - 1} dates after the spot, but "
                f"`{'plain' if times is None else 'times'}` has {len(dates)}. Use the same dates for all."
            )
    strike = None if strike is None else float(as_scalar("strike", strike, FINITE))

    ax = as_axes(ax)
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


def _one_asset(name: str, bundle: Number, asset: int) -> np.ndarray:
    array = np.asarray(as_number(name, bundle))
    if array.ndim != 3:
        raise ValueError(
            f"`{name}` must have shape (paths, dates + 1, assets), as from `sample_paths`; got {array.shape}."
        )
    return array[:, :, as_count("asset", asset, 0, array.shape[2] - 1)]
