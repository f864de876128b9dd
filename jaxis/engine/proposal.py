"""The law that the second stage draws from."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxis.core.checks import show
from jaxis.core.tree import Tree, static
from jaxis.engine.chunk import Tilts, slot_shares
from jaxis.engine.problem import N_CONTROLS
from jaxis.noise.source import Source, Tilt

_LOWEST_SHARE = 1e-3  # of the model's intensity; a reused proposal may have been tuned at none
_JUMPS_FOR_DERIVATIVES = 0.2  # a path, over all sources: the derivative in an intensity needs some


class Proposal(Tree):
    """A tuned sampling law. Pass it as `proposal=` to skip the pilot.

    It fits any problem whose noise has the same shape, and never biases the result. If the model's
    intensities have changed since, the tuned ones follow them. `"auto"` may mix several tilts; the
    attributes then describe the one that draws most paths.

    Attributes:
        drift: the paper's θ, the mean of each normal, flat.
        intensity: the paper's λ, the mean of each count, flat.
        jump_size: the Esscher parameter of each source's sizes.
        shares: the share of paths that each tilt draws, and last the share left untilted.
    """

    _flat: Tilt  # a row for each component
    _tuned_at: jax.Array  # the model's own intensities
    _slots: jax.Array  # which component draws each equal part of the paths
    _coefficients: jax.Array | None  # of the weight and of the problem's own controls
    _tilted: tuple[str, ...] = static()
    _pooled: tuple[bool, ...] = static()  # for each counting source, whether one row serves all dates
    _conditioned: bool = static()

    def __repr__(self) -> str:
        if not isinstance(self._slots, jax.Array):
            return "Proposal(...)"
        return f"Proposal({', '.join(f'{kind}={show(getattr(self, kind))}' for kind in self._tilted)})"

    @property
    def drift(self) -> jax.Array:
        return self._flat.drift[..., 0, :]

    @property
    def intensity(self) -> jax.Array:
        return self._flat.intensity[..., 0, :]

    @property
    def jump_size(self) -> jax.Array:
        return self._flat.jump_size[..., 0, :]

    @property
    def shares(self) -> jax.Array:
        n_components = self._flat.drift.shape[-2]
        return jnp.vectorize(lambda slots: slot_shares(slots, n_components), signature="(s)->(k)")(self._slots)


def _flatten(noise: Sequence[Source], tilts: Tilts) -> Tilt:
    cells: dict[str, list[jax.Array]] = {kind: [jnp.zeros(0)] for kind in Tilt._fields}
    source: Any
    for source, tilt in zip(noise, tilts, strict=True):
        for kind, value, neutral in zip(Tilt._fields, tilt, source._neutral(), strict=True):
            if value is not None and value.shape != neutral.shape:
                value = value * source._row_shares()
            if neutral is not None:
                cells[kind].append(jnp.ravel(neutral if value is None else value))
    return Tilt(**{kind: jnp.concatenate(values) for kind, values in cells.items()})


def make_proposal(
    noise: Sequence[Source], components: Tilts, slots: jax.Array, coefficients: Any, conditioned: bool
) -> Proposal:
    """`components` are stacked along a leading axis. With no tilt in them, there is one."""
    size = max((len(leaf) for leaf in jax.tree.leaves(components)), default=1)
    counting = [tilt for source, tilt in zip(noise, components, strict=True) if "intensity" in source._tilt_kinds]
    return Proposal(
        _flat=jax.vmap(lambda tilts: _flatten(noise, tilts), axis_size=size)(components),
        _tuned_at=_flatten(noise, (Tilt(),) * len(noise)).intensity,
        _slots=slots,
        _coefficients=coefficients,
        _tilted=tuple(kind for kind in Tilt._fields if any(getattr(t, kind) is not None for t in components)),
        _pooled=tuple(tilt.intensity is None or tilt.intensity.shape[1] == 1 for tilt in counting),
        _conditioned=conditioned,
    )


def check_fit(proposal: Proposal, noise: Sequence[Source]) -> None:
    wanted = jax.eval_shape(lambda noise: _flatten(noise, (Tilt(),) * len(noise)), noise)
    sizes, given = [leaf.shape for leaf in wanted], [leaf.shape[1:] for leaf in proposal._flat]
    if sizes != given or len(proposal._pooled) != sum("intensity" in source._tilt_kinds for source in noise):
        raise ValueError(
            f"`proposal` was tuned for other noise: its drift, intensity and jump_size have shapes {given}, "
            f"and this problem needs {sizes}. Reuse it with the same kind of model, assets and dates."
        )
    assert proposal._coefficients is None or proposal._coefficients.shape == (1 + N_CONTROLS,)


def components(
    proposal: Proposal, noise: Sequence[Source], for_derivatives: bool = False, may_pool: bool = True
) -> Tilts:
    """Each source's tilts, stacked, and made safe for this noise. A mixture ends with the untilted law."""
    rest, pooled, tilts = proposal._flat._asdict(), iter(proposal._pooled), []
    n_sources = sum(source._cells[1] for source in noise if "intensity" in source._tilt_kinds)
    tuned_at = proposal._tuned_at
    source: Any
    for source in noise:
        fields = {}
        for kind, neutral in zip(Tilt._fields, source._neutral(), strict=True):
            if neutral is None:
                continue
            cells = rest[kind][:, : neutral.size].reshape(-1, *neutral.shape)
            rest[kind] = rest[kind][:, neutral.size :]
            if kind == "intensity":
                cells = _following(cells, tuned_at[: neutral.size].reshape(neutral.shape), neutral)
                tuned_at = tuned_at[neutral.size :]
            if kind not in proposal._tilted:
                cells = jnp.broadcast_to(neutral, cells.shape)
            if len(proposal._slots) > 1:
                cells = jnp.concatenate([cells, neutral[None]])
            if kind == "intensity":
                fewest = _JUMPS_FOR_DERIVATIVES / n_sources if for_derivatives else 0.0
                cells = _safe_intensity(source, cells, next(pooled) and may_pool, fewest)
            if kind == "jump_size":
                cells = jnp.clip(cells, *source._size_tilt_range()[:2])
            if kind in proposal._tilted or (kind == "intensity" and for_derivatives):
                fields[kind] = cells
        tilts.append(Tilt(**fields))
    return jax.lax.stop_gradient(tuple(tilts))


def _following(tuned: jax.Array, then: jax.Array, now: jax.Array) -> jax.Array:
    """Jumps that the model has gained since the tuning are drawn untilted, or they would hardly be drawn at all."""
    fall = jnp.minimum((1 + now.sum(axis=0)) / (1 + then.sum(axis=0)), 1.0)
    return tuned * fall + jnp.maximum(now - then, 0.0)


def _safe_intensity(source: Any, cells: jax.Array, is_pooled: bool, fewest_jumps: float) -> jax.Array:
    if is_pooled:
        return jnp.maximum(
            cells.sum(axis=1, keepdims=True), jnp.maximum(_LOWEST_SHARE * source._means(1), fewest_jumps)
        )
    floor = jnp.maximum(_LOWEST_SHARE * source._means(source._cells[0]), fewest_jumps * source._shares()[:, None])
    return jnp.maximum(cells, floor)
