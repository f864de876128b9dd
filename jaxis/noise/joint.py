"""All the sources of a problem together, with their tilts laid out as one flat vector."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxis.core.tree import Tree, static
from jaxis.noise.source import N_IN_FOCUS, N_SMOOTH_SHAPES, TILT_KINDS, Family, Focus, Geometry, Source, Tilt
from jaxis.runtime.host import xp
from jaxis.runtime.programs import FOR_NO_PATHS, program

_BRINGS = {"jump_size": "intensity", "scale": "drift"}  # a tilt whose weight reads another's statistic


@dataclasses.dataclass(frozen=True)
class Resolution:
    """Which kinds of tilt are drawn under, and how finely."""

    kinds: tuple[str, ...] = ()
    by_date: tuple[str, ...] = ()  # these kinds have a row for each date, and the others one for all
    smooths_long_vectors: bool = False  # a source with many rows and no dates gets a few shapes, not a tilt each

    def rows(self, source: Source) -> dict[str, int]:
        """Of each of the source's tilts."""
        kinds = {*self.kinds, *(_BRINGS.get(kind) for kind in self.kinds if kind in source.tilt_kinds)}
        return {kind: self._rows(kind, source) for kind in source.tilt_kinds if kind in kinds}

    def _rows(self, kind: str, source: Source) -> int:
        rows = source.cells[0]
        if kind == "jump_size":
            return 1
        if kind == "scale":
            return self._rows("drift", source)
        if kind in self.by_date or (source.dates is None and not self.smooths_long_vectors):
            return rows
        if source.dates is not None or kind == "intensity":
            return 1
        return min(rows, N_SMOOTH_SHAPES + N_IN_FOCUS * (kind == "drift"))


class Part(NamedTuple):
    """One kind of tilt of one source, and where it lies in the flat vector."""

    kind: str
    source: int
    rows: int
    columns: int
    start: int
    is_rate: bool  # it spans all of a source's dates, so the paper states it per year

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + self.rows * self.columns)


class JointFamily(Tree):
    """The flat vector runs over the kinds and, within a kind, over the sources. Statistics are laid out alike."""

    families: dict[int, Family]  # of each source that is tilted
    horizons: dict[int, jax.Array]
    parts: tuple[Part, ...] = static()
    long_normals: tuple[tuple[int, int], ...] = static()  # the number and the size of each source that has a `Focus`

    @classmethod
    def of(cls, noise: Sequence[Source], resolution: Resolution) -> Self:
        rows = {index: counts for index, source in enumerate(noise) if (counts := resolution.rows(source))}
        parts: list[Part] = []
        for kind in TILT_KINDS:
            for index in (index for index in rows if kind in rows[index]):
                is_rate = noise[index].dates is not None and kind not in (*resolution.by_date, "jump_size", "scale")
                start = parts[-1].entries.stop if parts else 0
                parts.append(Part(kind, index, *noise[index].tilt_shape(kind, rows[index][kind]), start, is_rate))
        families = {index: noise[index].family(counts) for index, counts in rows.items()}
        sizes = {p: noise[p.source].cells[0] for p in parts if p.kind == "drift" and noise[p.source].dates is None}
        return cls(
            families=families,
            horizons={index: noise[index].horizon() for index in rows},
            parts=tuple(parts),
            long_normals=tuple((part.source, size) for part, size in sizes.items() if part.rows < size),
        )

    def no_focus(self) -> Focus:
        """Every entry in its own place."""
        return {source: xp.arange(size, dtype=np.int32) for source, size in self.long_normals}

    @property
    def size(self) -> int:
        return self.parts[-1].entries.stop if self.parts else 0

    def tilt_of(self, source: int, flat: jax.Array) -> Tilt:
        """A source's share of an array whose first axis is the flat vector."""
        chex.assert_axis_dimension(flat, 0, self.size)
        own = (part for part in self.parts if part.source == source)
        return {part.kind: flat[part.entries].reshape(part.rows, part.columns, *flat.shape[1:]) for part in own}

    def join(self, tilts: dict[int, Tilt], trailing: tuple[int, ...] = ()) -> jax.Array:
        """The inverse of `tilt_of`, from each source's share."""
        return xp.concatenate([xp.zeros((0, *trailing)), *self.pieces(tilts, trailing)])

    def pieces(self, tilts: dict[int, Tilt], trailing: tuple[int, ...]) -> list[jax.Array]:
        """What `join` concatenates."""
        return [xp.reshape(tilts[part.source][part.kind], (-1, *trailing)) for part in self.parts]

    def geometry(self) -> Geometry:
        """Of each entry of the flat vector."""
        return _geometry(self) if self.parts else Geometry(*[xp.zeros(0)] * 4)

    def log_weight_terms(self, tilt: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Under a flat tilt, the log of the model's density over the tilted one is `offset + slopes @ statistics`."""
        terms = {index: family.log_weight_terms(self.tilt_of(index, tilt)) for index, family in self.families.items()}
        offset = sum((offset for offset, _ in terms.values()), jnp.zeros(()))
        return offset, self.join({index: slopes for index, (_, slopes) in terms.items()})


@program(FOR_NO_PATHS)
def _geometry(joint: JointFamily) -> Geometry:
    each = {index: family.geometry() for index, family in joint.families.items()}
    pieces = [jax.tree.map(jnp.ravel, each[part.source][part.kind]) for part in joint.parts]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *pieces)
