"""How chunks of paths are grouped into blocks and dealt to devices.

A chunk is the unit of randomness: its draws depend on its number alone. A block is the chunks
that run together, sized for the back end. So the devices change the order of sums and nothing else.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding

CHUNK_AXIS = "chunks"


class _Appetite(NamedTuple):
    numbers: int  # in the cells of a block
    most_paths: int
    fewest_paths: int


_CPU = _Appetite(numbers=2**17, most_paths=2**11, fewest_paths=2**4)  # stays in the cache
_ACCELERATOR = _Appetite(numbers=2**25, most_paths=2**20, fewest_paths=2**5)  # fills the cores


def floor_power_of_two(count: float) -> int:
    return 2 ** int(math.log2(max(count, 1)))


class Deal(NamedTuple):
    """`lanes` chunks at a time, padded so that every device has whole blocks of `group` chunks."""

    lanes: int
    group: int


@dataclasses.dataclass(frozen=True)
class Machine:
    mesh: Mesh | None
    on_cpu: bool
    block_size: int | None

    @classmethod
    def of(cls, mesh: Mesh | None, block_size: int | None) -> "Machine":
        """Every device of the mesh takes paths, whatever its axes."""
        if mesh is None:
            return cls(None, jax.default_backend() == "cpu", block_size)
        automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
        return cls(automatic, mesh.devices.flat[0].platform == "cpu", block_size)

    @property
    def n_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def is_in_explicit_mesh(self) -> bool:
        """Whether the caller's `jax.set_mesh` would make sharding a part of every array's type."""
        return self.mesh is not None and AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types

    def block(self, footprint: int) -> int:
        """Paths that run together, when each needs `footprint` numbers."""
        if self.block_size is not None:
            return floor_power_of_two(self.block_size)
        numbers, most, fewest = _CPU if self.on_cpu else _ACCELERATOR
        return max(fewest, min(most, floor_power_of_two(numbers / footprint)))

    def deal(self, n_chunks: int, chunks_a_block: int) -> Deal:
        each = math.ceil(n_chunks / self.n_devices)
        n_blocks = math.ceil(each / max(chunks_a_block, 1))
        group = math.ceil(each / n_blocks)
        return Deal(self.n_devices * n_blocks * group, group)

    def spread(self, fn: Callable[..., Any], shared: Any, lanes: Any) -> Any:
        """Run `fn(shared, lanes)` on each device's share of the lanes' leading axis. It must close over no array."""
        if self.mesh is None:
            return fn(shared, lanes)
        specs = jax.P(), jax.P(self.mesh.axis_names)
        return jax.shard_map(fn, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(shared, lanes)

    def repeat(self, fn: Callable[[Any], Any], shared: Any) -> Any:
        """Run `fn(shared)` on each device, traced as within `spread`."""
        if self.mesh is None:
            return fn(shared)
        return jax.shard_map(fn, mesh=self.mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)(shared)

    def gather(self, tree: Any) -> Any:
        """Put a small result on every device, so that every host can read it."""
        if self.mesh is None:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, jax.P()))

    def gathered_type(self, array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """What a program sees of an array that another has gathered."""
        sharding = None if self.mesh is None else NamedSharding(self.mesh, jax.P())
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding, weak_type=array.weak_type)


def in_blocks(fn: Callable[..., Any], group: int, *lanes: jax.Array) -> Any:
    """Map `fn` over chunks, `group` of them at a time."""
    if group == 1:
        return lax.map(lambda chunk: fn(*chunk), lanes)
    blocks = [jnp.reshape(lane, (-1, group, *lane.shape[1:])) for lane in lanes]
    results = lax.map(lambda block: jax.vmap(fn, axis_name=CHUNK_AXIS)(*block), blocks)
    return jax.tree.map(lambda result: result.reshape(len(lanes[0]), *result.shape[2:]), results)
