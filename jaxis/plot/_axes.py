"""What every picture needs of matplotlib."""

from jaxis.core.checks import check_type

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "`jaxis.plot` needs matplotlib. Install the extra `jaxis[plot]`, or run `pip install matplotlib`.",
        name=error.name,
    ) from error


def as_axes(ax: Axes | None) -> Axes:
    check_type("ax", ax, Axes | None, "one matplotlib `Axes`, or None for a new figure")
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def with_legend(ax: Axes) -> Axes:
    handles, labels = ax.get_legend_handles_labels()
    if distinct := dict(zip(labels, handles, strict=True)):
        ax.legend(distinct.values(), distinct.keys())
    return ax
