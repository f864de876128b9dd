"""The tuned law, as users see it and hand it back."""

from collections.abc import Sequence
from typing import Self

import jax
import numpy as np

from jaxis.core.checks import check_type, show
from jaxis.core.tree import Tree, is_traced, static
from jaxis.noise.continuous import variance_under
from jaxis.noise.joint import JointFamily, Part, Resolution
from jaxis.noise.poisson import EVENTS_FOR_DERIVATIVES
from jaxis.noise.source import Focus, Geometry, Source, Tilt
from jaxis.runtime.host import xp
from jaxis.sampling.mixture import slot_shares

_SHOWN_KINDS = ("drift", "intensity", "jump_size")
_LOWEST_SHARE = 1e-3  # of the model's intensity; a reused proposal may have been tuned at none

Signature = tuple[tuple[int, str, int, int], ...]  # a source's number, a kind of its tilt, its rows and its columns


class Cells(Tree):
    """How a flat tilt reaches the cells of the noise, a row a date."""

    untilted: list[Tilt]  # of each source
    spreads: dict[tuple[int, str], jax.Array | None]  # see `Source.spread`
    have_dates: tuple[bool, ...] = static()

    @classmethod
    def of(cls, noise: Sequence[Source], family: JointFamily) -> Self:
        return cls(
            untilted=[source.untilted() for source in noise],
            spreads={(p.source, p.kind): noise[p.source].spread(p.kind, p.rows) for p in family.parts},
            have_dates=tuple(source.dates is not None for source in noise),
        )

    def signature(self, n_idle_rows: int) -> Signature:
        """The shape of the noise, without the rows that pad its dates."""
        return tuple(
            (source, kind, tilt[kind].shape[0] - n_idle_rows * (has_dates and kind != "jump_size"), tilt[kind].shape[1])
            for source, (tilt, has_dates) in enumerate(zip(self.untilted, self.have_dates, strict=True))
            for kind in _SHOWN_KINDS
            if kind in tilt
        )

    def spread(self, source: int, kind: str, tilt: Tilt) -> jax.Array:
        if kind not in tilt:
            return self.untilted[source][kind]
        spread = self.spreads[source, kind]
        return tilt[kind] if spread is None else xp.sum(spread * tilt[kind], axis=1)


class ProposalTilts(Tree):
    """A proposal in the form that the second stage reads."""

    tilts: dict[int, Tilt]  # of each source, with a last axis for the components
    slots: jax.Array  # see `Mixture`
    tuned_at: dict[int, Tilt]  # what was untilted then
    coefficients: jax.Array | None  # of the control variates
    resolution: Resolution = static()
    is_conditioned: bool = static()
    signature: Signature = static()
    focus: Focus | None = None

    def focus_for(self, family: JointFamily) -> Focus:
        return family.no_focus() | (self.focus or {})

    def check_fit(self, signature: Signature) -> None:
        if signature != self.signature:
            given, needed = (
                [(kind, rows, columns) for _, kind, rows, columns in s] for s in (self.signature, signature)
            )
            raise ValueError(
                f"`proposal` was tuned for other noise: its tilts have the rows and columns {given}, "
                f"and this problem needs {needed}. Reuse it with the same kind of model, assets and dates."
            )

    def tilts_for(self, family: JointFamily, geometry: Geometry, for_derivatives: bool = False) -> jax.Array:
        """The rows of a `Mixture`: the untilted law and then each component, made safe for this family."""
        count = max((leaf.shape[-1] for leaf in jax.tree.leaves(self.tilts)), default=1)
        n_counts = sum(part.columns for part in family.parts if part.kind == "intensity")
        tilts: dict[int, Tilt] = {part.source: {} for part in family.parts}
        for part in family.parts:
            neutral, _, low, high = (x[part.entries].reshape(part.rows, part.columns, 1) for x in geometry)
            tuned = xp.concatenate(
                [neutral, xp.broadcast_to(self._part(part, neutral), (*neutral.shape[:2], count))], axis=-1
            )
            if part.kind == "intensity":
                fewest = EVENTS_FOR_DERIVATIVES / n_counts * for_derivatives
                low = neutral * xp.maximum(_LOWEST_SHARE, fewest / neutral.sum(axis=0))
            tilts[part.source][part.kind] = xp.clip(tuned, low, high)
        return family.join(tilts, (1 + count,)).T

    def _part(self, part: Part, neutral: jax.Array) -> jax.Array:
        tuned = self.tilts.get(part.source, {}).get(part.kind)
        if tuned is None or tuned.shape[:2] != neutral.shape[:2]:
            return neutral
        if part.kind != "intensity":
            return tuned
        # Jumps that the model has gained since the tuning are drawn untilted, or they would hardly be drawn at all.
        then = self.tuned_at[part.source][part.kind][..., None]
        return tuned * xp.minimum((1 + neutral.sum(axis=0)) / (1 + then.sum(axis=0)), 1.0) + xp.maximum(
            neutral - then, 0.0
        )


class Proposal(Tree):
    """The tuned law that paths are drawn from. Pass it as `proposal=` to skip the pilot.

    Get one from `Estimate.proposal` or from `tune`. It may be reused on any problem whose noise has the same shape,
    and never biases the result. If the model's intensities have changed since, the tuned ones change with them.
    `"auto"` may mix several tilts; the attributes then describe the one that draws the most paths.

    Attributes:
        drift: the mean of each normal of a path, as a flat vector. It is the paper's θ.
        intensity: the mean of each count of jumps, as a flat vector. It is the paper's λ.
        jump_size: for each source of jumps, the `s` by which the density of a size `y` is weighted with `exp(s * y)`.
        scale: the standard deviation of each normal, as a flat vector. In a model's reduced basis it applies only to
            where each Brownian motion ends.
        shares: the share of the paths that each tilt draws, and last the share drawn with no tilt.

    Example:
        >>> import jax, jaxis
        >>> model = jaxis.BlackScholes(spot=100, rate=0.05, sigma=0.2)
        >>> option = jaxis.European(strike=100, maturity=1)
        >>> first = jaxis.price(jax.random.key(0), model, option)
        >>> again = jaxis.price(jax.random.key(1), model, option, proposal=first.proposal)
        >>> print(again.diagnostics.pilot_rounds)
        0
    """

    drift: jax.Array
    intensity: jax.Array
    jump_size: jax.Array
    shares: jax.Array
    _tuned: ProposalTilts
    scale: jax.Array | None = None  # older pickles have none

    def __repr__(self) -> str:
        if not isinstance(self.shares, jax.Array | np.ndarray):
            return "Proposal(...)"
        kinds = [kind for kind in _SHOWN_KINDS if kind in self._tuned.resolution.kinds and getattr(self, kind).size]
        if self.scale is not None and not is_traced(self.scale) and np.any(np.asarray(self.scale) != 1):
            kinds.append("scale")
        return f"Proposal({', '.join(f'{kind}={show(getattr(self, kind))}' for kind in kinds)})"


def as_proposal(tuned: ProposalTilts, cells: Cells) -> Proposal:
    main = jax.tree.map(lambda components: components[..., 0], tuned.tilts)
    shown: dict[str, list[jax.Array]] = {kind: [xp.zeros(0)] for kind in (*_SHOWN_KINDS, "scale")}
    for source, kind, rows, columns in tuned.signature:
        tilt = main.get(source, {})
        if kind == "drift":
            variance = variance_under(tilt.get("scale", xp.zeros((1, 1))))
            shown["scale"].append(xp.broadcast_to(xp.sqrt(variance)[:rows], (rows, columns)).ravel())
            tilt = {kind: tilt[kind] * variance} if tilt else {}
        entries = cells.spread(source, kind, tilt)[:rows].ravel()
        shown[kind].append(entries[tuned.focus[source]] if tuned.focus and source in tuned.focus else entries)
    count = max((leaf.shape[-1] for leaf in jax.tree.leaves(tuned.tilts)), default=1)
    shares = xp.roll(slot_shares(tuned.slots, 1 + count), -1)
    return Proposal(**{kind: xp.concatenate(arrays) for kind, arrays in shown.items()}, shares=shares, _tuned=tuned)


def check_proposal(proposal: object) -> None:
    check_type("proposal", proposal, Proposal | None, "the `.proposal` of an estimate or of `tune`")


def tilts_of(proposal: Proposal) -> ProposalTilts:
    return proposal._tuned
