"""The devices that paths run on, and how many paths each works on at once."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding

BLOCK_AXIS = "blocks"  # of the `vmap` over blocks that run side by side
SHORTEST_BLOCK, LONGEST_BLOCK = 2**5, 2**15  # in paths

_Shared = TypeVar("_Shared")
_Own = TypeVar("_Own")
_Result = TypeVar("_Result")


class _Capacity(NamedTuple):
    """What a device should hold at once."""

    numbers: int
    paths: int
    blocks: int


_CPU = _Capacity(numbers=2**17, paths=2**11, blocks=1)  # stays in the cache
_ACCELERATOR = _Capacity(numbers=2**25, paths=2**20, blocks=32)  # fills the cores


def floor_power_of_two(count: float) -> int:
    return 2 ** int(math.log2(max(count, 1)))


def ceil_power_of_two(count: int) -> int:
    return 1 << (max(count, 1) - 1).bit_length()


def default_platform() -> str:
    """That of `jax.default_device`, if one is set."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


@dataclasses.dataclass(frozen=True)
class Machine:
    """The default device, or all the devices of a mesh, whatever its axes."""

    mesh: Mesh | None
    on_cpu: bool
    block_size: int | None

    @classmethod
    def of(cls, mesh: Mesh | None, block_size: int | None) -> Self:
        if mesh is None:
            return cls(None, default_platform() == "cpu", block_size)
        automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))
        return cls(automatic, mesh.devices.flat[0].platform == "cpu", block_size)

    @property
    def n_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def has_idle_cores(self) -> bool:
        """A CPU is one device, and runs a block on one core."""
        return self.on_cpu and self.mesh is None

    @property
    def is_in_explicit_mesh(self) -> bool:
        """Whether the caller's `jax.set_mesh` would make sharding a part of every array's type."""
        return self.mesh is not None and AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types

    def blocks(self, numbers_per_path: int) -> tuple[int, int]:
        """The paths in a block, and the blocks that a device runs side by side."""
        capacity = _CPU if self.on_cpu else _ACCELERATOR
        paths = floor_power_of_two(self.block_size or min(capacity.paths, capacity.numbers / numbers_per_path))
        block = min(max(paths // capacity.blocks, SHORTEST_BLOCK), LONGEST_BLOCK)
        return block, max(paths // block, 1)

    def repays_straight_blocks(self, n_paths: int) -> bool:
        """They take several times as long to compile (see `loops.py`), so a short run does without."""
        return not self.on_cpu and n_paths >= _ACCELERATOR.paths

    def spread(self, fn: Callable[[_Shared, _Own], _Result], shared: _Shared, own: _Own) -> _Result:
        """Run `fn(shared, own)` on each device's share of the first axis of `own`. It must close over no array."""
        if self.mesh is None:
            return fn(shared, own)
        specs = jax.P(), jax.P(self.mesh.axis_names)
        return jax.shard_map(fn, mesh=self.mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(shared, own)

    def repeat(self, fn: Callable[[_Shared], _Result], shared: _Shared) -> _Result:
        """Run `fn(shared)` on each device, traced as within `spread`."""
        if self.mesh is None:
            return fn(shared)
        return jax.shard_map(fn, mesh=self.mesh, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)(shared)

    def replicate(self, tree: _Result) -> _Result:
        """Within a program, put a small result on every device, so that every host can read it."""
        return tree if self.mesh is None else lax.with_sharding_constraint(tree, NamedSharding(self.mesh, jax.P()))

    def replicated_type(self, array: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """What a program sees of an array that another has replicated."""
        sharding = None if self.mesh is None else NamedSharding(self.mesh, jax.P())
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding, weak_type=array.weak_type)

    def put(self, tree: _Result) -> _Result:
        """Put NumPy arrays on every device."""
        if self.mesh is None:
            return jax.device_put(tree)
        sharding = NamedSharding(self.mesh, jax.P())
        return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree)
