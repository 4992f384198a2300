"""Reads a large state from an archive, a few rows at a time, straight onto its devices."""

import functools
import math
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import host

_BLOCK_BYTES = 2**24


@functools.partial(jax.jit, donate_argnums=0)
def _insert(shard: Array, block: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(shard, block, row, 0)


def read_state(stream: IO[bytes], shape: tuple[int, int], dtype: np.dtype, place: Any) -> Any:
    """The .npy array in ``stream``, dealt out as the sharding ``place`` says, or else in NumPy."""
    np.lib.format.read_magic(stream)
    stored_shape, fortran, stored = np.lib.format.read_array_header_1_0(stream)
    if fortran or math.prod(stored_shape) != math.prod(shape) or stored.name != dtype.name:
        raise ValueError(f"the state is {stored} {stored_shape}, not {dtype} {shape}")
    if place is None:
        values = host.allocate(shape, dtype)
        for block in np.array_split(values.ravel(), 1 + values.nbytes // _BLOCK_BYTES):
            block[:] = np.frombuffer(stream.read(block.nbytes), stored, len(block))
        return values
    owners = {
        index[0].start or 0: device
        for device, index in place.addressable_devices_indices_map(shape).items()
    }
    height, width = place.shard_shape(shape)
    step = max(1, _BLOCK_BYTES // (width * dtype.itemsize))
    shards = []
    for first in range(0, shape[0], height):
        device = owners.get(first)
        shard = None if device is None else jnp.zeros((height, width), dtype, device=device)
        for row in range(0, height, step):  # Other hosts' rows too: the archive checks them all.
            rows = min(step, height - row)
            data = np.frombuffer(stream.read(rows * width * dtype.itemsize), stored)
            if shard is not None:
                block = data.reshape(rows, width).astype(dtype, copy=False)
                shard = _insert(shard, block, np.int32(row)).block_until_ready()
        shards += [] if shard is None else [shard]
    return jax.make_array_from_single_device_arrays(shape, place, shards)
