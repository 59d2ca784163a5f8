"""Share streams among the devices of a mesh. Each makes a run of neighbouring streams, and none waits for another."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from jtraffic.engine.parameters import require

EVERYWHERE = PartitionSpec()


def device_count(mesh: Mesh | None) -> int:
    if mesh is None:
        return 1
    valid = isinstance(mesh, Mesh) and not mesh.empty
    require(valid, f"mesh must be a mesh of devices, such as jax.sharding.Mesh(jax.devices(), 'streams'), not {mesh!r}")
    return mesh.size


def streams_each(streams: int, mesh: Mesh | None) -> int:
    """JAX has no array whose shards differ in size."""
    devices = device_count(mesh)
    advice = f"ask for {streams + -streams % devices:,}, of which the first {streams:,} are the same"
    require(streams % devices == 0, f"{streams:,} streams do not divide evenly among {devices} devices; {advice}")
    return streams // devices


def by_stream(mesh: Mesh, *, time_major: bool = False) -> PartitionSpec:
    return PartitionSpec(None, mesh.axis_names) if time_major else PartitionSpec(mesh.axis_names)


def spread(tree: Any, mesh: Mesh) -> Any:
    """Split NumPy arrays, which every process holds whole, along their first axis."""
    sharding = NamedSharding(Mesh(mesh.devices, mesh.axis_names), by_stream(mesh))  # axes that the compiler steers
    return jax.tree.map(lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree)


def collect(tree: Any) -> Any:
    """Whole NumPy arrays, in every process."""

    def whole(leaf: jax.Array | np.ndarray) -> np.ndarray:
        remote = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
        return np.asarray(multihost_utils.process_allgather(leaf, tiled=True) if remote else leaf)

    return jax.tree.map(whole, tree)


def on_each(function: Callable[..., Any], mesh: Mesh, given: Any, made: Any) -> Callable[..., Any]:
    """The function, run on every device. `given` and `made` say how its arguments and results are split."""
    return jax.shard_map(function, mesh=mesh, in_specs=given, out_specs=made, check_vma=False)


def replicated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of arrays under a user's mesh of explicit axes, if any. Every device then has the whole result.

    The mesh is that of `jax.set_mesh`, or else that of an argument. The compiler steers its axes meanwhile: JAX cannot
    work out explicit shardings through all our reshapes.
    """
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
        mesh = next((each for each in meshes if each.explicit_axes), mesh)
    if not mesh.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=EVERYWHERE)(*arguments)


def own_first(first: UInt32[Array, ""], each: int, mesh: Mesh) -> UInt32[Array, ""]:
    """Within `on_each`, the number of this device's first stream."""
    return first + lax.axis_index(mesh.axis_names).astype(jnp.uint32) * each
