"""Spread work over devices, in one process or in several."""

import os
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxrel.options import is_traced

_AXIS = "jaxrel"


def parse_devices(devices: Any) -> Mesh | None:
    """The mesh for ``devices=``: a count, ``"all"`` or a list of devices. It is hashable."""
    if devices is None:
        return None
    if isinstance(devices, str) and devices == "all":
        devices = jax.devices()
    elif isinstance(devices, Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"devices must lie between 1 and the {jax.device_count()} that JAX has, not "
                f"{devices}; for several on a CPU, set JAX_NUM_CPU_DEVICES before starting Python"
            )
        devices = jax.devices()[: int(devices)]
    elif isinstance(devices, jax.Device):
        devices = [devices]
    if not isinstance(devices, Sequence) or not all(isinstance(d, jax.Device) for d in devices):
        raise TypeError(f"devices must be a count, 'all' or a list of JAX devices, not {devices!r}")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError("devices must name at least one device, and none twice")
    return Mesh(np.array(devices), (_AXIS,))


def cpu_cores() -> int:
    """The cores that this process may use; 1 if JAX computes on an accelerator."""
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_count(mesh: Mesh | None) -> int:
    """How many devices share the work."""
    return 1 if mesh is None else mesh.size


def gathered(tree: Any) -> Any:
    """What every device holds, freed from the mesh so that a step on one device can take it."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def on_each(mesh: Mesh | None, function: Callable[..., Any], *shared: Any) -> Any:
    """``function(index, *shared)`` on every device, with the results stacked on a new first axis.

    Every device, and so every process, ends with the whole result.
    """
    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], function(0, *shared))

    def local(*shared: Any) -> Any:
        return jax.lax.all_gather(function(jax.lax.axis_index(_AXIS), *shared), _AXIS)

    whole = PartitionSpec()
    return jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)(
        *shared
    )


def map_rows(mesh: Mesh | None, function: Callable[..., Any], rows: Any, *shared: Any) -> Any:
    """``function(rows, *shared)``, with each device taking an equal block of the rows.

    ``function`` must treat rows separately and return one row for each. If the devices do not
    divide the rows, the last row is repeated to fill the blocks. Call it under ``jit``.
    """
    if mesh is None:
        return function(rows, *shared)
    n = len(jax.tree.leaves(rows)[0])
    block = -(-n // mesh.size)

    def local(index: jax.Array, rows: Any, *shared: Any) -> Any:
        own = jnp.minimum(index * block + jnp.arange(block), n - 1)
        return function(jax.tree.map(lambda leaf: leaf[own], rows), *shared)

    blocks = on_each(mesh, local, rows, *shared)
    return jax.tree.map(lambda leaf: leaf.reshape(mesh.size * block, *leaf.shape[2:])[:n], blocks)
