"""The exact tensor in a checkpoint. A state on several devices goes to an Orbax folder."""

import dataclasses
import functools
import math
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import host
from ...kernels.backend import Backend
from ...paulis.levels import Levels
from ..base import Header
from ..problem import Problem
from .layout import Layout
from .tensor import Weights

_BLOCK_BYTES = 2**24


@functools.partial(jax.jit, donate_argnums=0)
def _insert(shard: Array, block: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(shard, block, row, 0)


def _read_state(stream: IO[bytes], shape: tuple[int, int], dtype: np.dtype, place: Any) -> Any:
    """The .npy array in ``stream``, dealt out as the sharding ``place`` says, or else in NumPy.

    It is read a few rows at a time, so that resuming needs no more memory than the run.
    """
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


def orbax() -> Any:
    """The package, or an error that names the extra."""
    try:
        import orbax.checkpoint
    except ImportError:
        raise ValueError(
            "checkpoints on several devices need Orbax; install the extra 'orbax' of jaxspread"
        ) from None
    return orbax.checkpoint


@jax.jit
def bit_sum(values: Array) -> Array:
    """A checksum that does not depend on how the state is split, since its sums wrap exactly."""
    bits = jax.lax.bitcast_convert_type(values, f"uint{8 * values.dtype.itemsize}")
    rows, columns = (jax.lax.broadcasted_iota(bits.dtype, bits.shape, axis) for axis in (0, 1))
    return (bits * (2 * (rows * values.shape[1] + columns) + 1)).sum(dtype=bits.dtype)


def save(weights: Weights, folder: Path) -> tuple[Header, dict[str, np.ndarray]]:
    """`Method.save`."""
    crossed, exponent = weights.layout.diagonal is not weights.layout, int(weights.exponent or 0)
    header: Header = {
        "format": 2 if crossed or exponent else 1,
        "levels": [site.group for site in weights.levels],
        "split": weights.layout.split,
    } | ({"exponent": exponent} if exponent else {})
    if weights.backend.mesh is None:
        return header, {"state": np.asarray(weights.values).reshape(weights.layout.shape)}
    header |= {"shards": f"shards-{weights.time}", "sum": int(bit_sum(weights.values))}
    with orbax().StandardCheckpointer() as writer:
        writer.save(folder / header["shards"], {"state": weights.values}, force=True)
    return header, {}


def load(
    header: Header, archive: Any, folder: Path, problem: Problem, backend: Backend, *, on_host: bool
) -> Weights:
    """`Method.load`, from NumPy's open ``archive``."""
    levels = tuple(Levels(problem.circuit.q, tuple(group)) for group in header["levels"])
    layout, dtype = Layout(levels, header["split"]), problem.dtype
    if layout.shape[0] % backend.devices:
        backend = dataclasses.replace(backend, mesh=None)
    place = backend.placement(layout.shape[0], problem.device)
    if header["shards"] is None:
        with archive.zip.open("state.npy") as stream:
            values = _read_state(stream, layout.shape, dtype, None if on_host else place)
    else:
        wanted = {"state": jax.ShapeDtypeStruct(layout.shape, dtype, sharding=place)}
        with orbax().StandardCheckpointer() as reader:
            values = reader.restore(folder / header["shards"], wanted)["state"]
        if int(bit_sum(values)) != header["sum"]:
            raise ValueError("the checksum of the state does not match")
    exponent = np.asarray(header["exponent"], dtype) if "exponent" in header else None
    return Weights(values, layout, backend, header["time"], exponent)
