"""A proposal's drift and intensity over time."""

import jax
import numpy as np

from jaxis.core.checks import check_type, show
from jaxis.models.model import Model
from jaxis.noise.joint import JointFamily, Resolution
from jaxis.options.option import Option
from jaxis.plot._axes import Axes, as_axes, with_legend
from jaxis.pricing.valuation import Valuation
from jaxis.runtime.promotion import standard_promotion
from jaxis.sampling.proposal import Cells, Proposal, tilts_of

_MOST_IN_A_LEGEND = 6


def drift(proposal: Proposal, model: Model, option: Option, *, ax: Axes | None = None) -> Axes:
    """Draw the drift that a proposal adds to each Brownian motion, over time.

    `"auto"` integrates one Gaussian direction out, which leaves its drift little to do. To see the
    whole tilt, tune with `Method(basis="full")` or `Method.auto(conditioning=False)`.

    Args:
        proposal: from `tune` or from an estimate. Of a mixture, the main tilt is drawn.
        model: the one that it was tuned for.
        option: likewise.
        ax: where to draw.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> option = jaxis.Asian(strike=100, maturity=1, n_steps=4)
        >>> tuning = jaxis.tune(jax.random.key(0), model, option, method=jaxis.Method(basis="full"))
        >>> ax = jaxis.plot.drift(tuning.proposal, model, option)
    """
    rates = _rates("drift", proposal, model, option)
    ax = as_axes(ax)
    for index, (edges, tuned, _) in enumerate(rates):
        ax.stairs(tuned, edges, baseline=None, linewidth=2, label=_name("motion", index, len(rates)))
    ax.axhline(0, color="black", linestyle="--", linewidth=1, label="model")
    ax.set(xlabel="years", ylabel="drift of the Brownian motion")
    return with_legend(ax)


def intensity(proposal: Proposal, model: Model, option: Option, *, ax: Axes | None = None) -> Axes:
    """Draw each source's jumps a year under a proposal, over time, and dashed, under the model.

    Args:
        proposal: from `tune` or from an estimate. It varies over time if tuned with `basis="full"`.
        model: the one that it was tuned for.
        option: likewise.
        ax: where to draw.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.Merton(spot=100, rate=0.05, sigma=0.2, jump_intensity=1, jump_mean=-0.1, jump_std=0.15)
        >>> option = jaxis.Asian(strike=100, maturity=1, n_steps=4)
        >>> tuning = jaxis.tune(jax.random.key(0), model, option, method=jaxis.Method(basis="full"))
        >>> ax = jaxis.plot.intensity(tuning.proposal, model, option)
    """
    rates = _rates("intensity", proposal, model, option)
    ax = as_axes(ax)
    for index, (edges, tuned, own) in enumerate(rates):
        ax.stairs(tuned, edges, baseline=None, linewidth=2, label=_name("source", index, len(rates)))
        label = "model" if index == len(rates) - 1 else None
        ax.stairs(own, edges, baseline=None, color="black", linestyle="--", linewidth=1, label=label)
    ax.set(xlabel="years", ylabel="jumps a year")
    ax.set_ylim(bottom=0)
    return with_legend(ax)


def _name(noun: str, index: int, count: int) -> str | None:
    if count == 1:
        return "tuned"
    return f"{noun} {index}" if count <= _MOST_IN_A_LEGEND else None


@standard_promotion()
@jax.jit
def _grids(valuation: Valuation) -> tuple[Cells, list[jax.Array]]:
    """The cells of the noise, and the lengths of each source's steps."""
    noise = valuation.noise()
    return Cells.of(noise, JointFamily.of(noise, Resolution())), [each.time_shares() * each.horizon() for each in noise]


def _rates(kind: str, proposal: Proposal, model: Model, option: Option) -> list[tuple[np.ndarray, ...]]:
    """For each Brownian motion or jump source: the edges of its steps, its tuned rate and the model's."""
    check_type("proposal", proposal, Proposal, "the `.proposal` of an estimate or of `tune`")
    flat = np.asarray(getattr(proposal, kind))
    rates: list[tuple[np.ndarray, ...]] = []
    if flat.ndim > 1:
        raise ValueError(f"`proposal` holds a batch of shape {flat.shape[:-1]}. Pass one.")
    cells, all_lengths = jax.device_get(_grids(Valuation.of(model, option)))
    tilts_of(proposal).check_fit(cells.signature(0))
    for untilted, lengths in zip(cells.untilted, all_lengths, strict=True):
        if (own := untilted.get(kind)) is None:
            continue
        tuned, flat = flat[: own.size].reshape(own.shape), flat[own.size :]
        edges, units = np.append(0, np.cumsum(lengths)), np.sqrt(lengths) if kind == "drift" else lengths
        units = np.where(units > 0, units, np.nan)
        rates += [(edges, new / units, old / units) for new, old in zip(tuned.T, own.T, strict=True)]
    if not rates:
        raise ValueError(f"`model` has no {kind} to tilt, so there is none to draw; got {show(model)}.")
    return rates
