"""The C++ kernel on NumPy arrays, without XLA. Nothing here compiles, whatever the shapes."""

import ctypes
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import native
from .sequence import Gates

_ALIGNMENT = 64  # A vector's, and what JAX needs to take over an array without copying it.
_SMALL = 2**16  # Copying fewer entries than this is quicker than another call.


def allocate(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An aligned array, not yet filled."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % _ALIGNMENT
    return raw[first : first + size].view(dtype).reshape(shape)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _converted(value: Any, kept: list[Any]) -> Any:
    """A tuple becomes a C struct whose members all take 8 bytes, and an array a pointer."""
    if isinstance(value, tuple):
        value = np.array([_converted(member, kept).value or 0 for member in value], np.uint64)
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        kept.append(value)
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_uint64(value or 0)


def call(name: str, build: str, dtype: Any, *arguments: Any) -> None:
    """Call an entry point of direct.cc."""
    function, kept = getattr(native.library(), f"jaxspread_run_{name}"), []
    function.restype = ctypes.c_char_p
    machine = np.dtype(dtype).itemsize, native.BUILDS.index(build), cores()
    if refusal := function(*(_converted(value, kept) for value in (machine, *arguments))):
        raise (MemoryError if b"memory" in refusal else ValueError)(refusal.decode())


def _state(values: np.ndarray, levels: Sequence[int] = ()) -> tuple[Any, ...]:
    return values, *values.shape[-2:], len(levels), np.array(levels, np.int64)


def _gates(gates: Gates, dtype: Any) -> tuple[Any, ...]:
    entries = np.ascontiguousarray(gates.entries(), dtype)
    return len(gates.sites), len(entries), native.site_pairs(gates.sites), entries


def site_sums(values: np.ndarray, levels: Sequence[int], build: str) -> np.ndarray:
    """The total, and then the sum for each level of each site."""
    sums = np.empty(1 + sum(levels))
    call("sums", build, values.dtype, _state(np.ascontiguousarray(values), levels), sums)
    return sums


def margins(states: np.ndarray, build: str) -> tuple[np.ndarray, np.ndarray]:
    """The row sums and the column sums of a matrix, or of each of a stack."""
    *lead, rows, columns = states.shape
    out = np.empty((*lead, rows + columns))
    call("margins", build, states.dtype, _state(np.ascontiguousarray(states)), math.prod(lead), out)
    return out[..., :rows], out[..., rows:]


def layers(
    values: np.ndarray,
    gates: Gates,
    ends: Sequence[int],
    build: str,
    sums: bool,
    copies: np.ndarray | None = None,
    rescale: tuple[float, float, Any] | None = None,
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Apply layers in place; each ends before one of the gates ``ends``.

    It returns the `site_sums` and the exponent after each layer, and fills ``copies`` with the
    state. ``rescale`` is the total below which a power of two is taken out, and the present total
    and exponent.
    """
    floor, total, exponent = rescale or (0.0, 0.0, 0.0)
    table = np.empty((len(ends), 1 + sum(gates.levels))) if sums or rescale else None
    exponents = np.full(len(ends) + 1, float(exponent)) if rescale else None
    work = _state(values, gates.levels), _gates(gates, values.dtype), np.array(ends, np.int64)
    outputs = table, copies, float(floor), float(total), exponents
    call("layers", build, values.dtype, *work, len(ends), *outputs)
    return table, None if exponents is None else exponents[1:]


def fused(values: np.ndarray, gates: Gates, wanted: bool, build: str) -> np.ndarray | None:
    """`Backend.fused`, in place."""
    order, cuts = native.blocks_of(gates.levels, gates.sites)
    marginals = np.empty(gates.sizes.sum(), values.dtype) if wanted else None
    work = _state(values, gates.levels), _gates(gates.pick(order), values.dtype)
    call("blocks", build, values.dtype, *work, cuts, marginals)
    return None if marginals is None else gates.in_order(marginals, order)


def _axes(indices: Sequence[Any], tables: Sequence[Any], dtype: Any) -> list[np.ndarray]:
    return [np.ascontiguousarray(x, np.int32) for x in indices] + [
        np.ascontiguousarray(x, dtype) for x in tables
    ]


def spread(
    values: np.ndarray, tables: Sequence[np.ndarray], build: str, room: np.ndarray | None = None
) -> np.ndarray:
    """The twin of `xla.spread`. It fills the start of ``room``, where ``values`` may lie too."""
    rows, columns, row_shares, shares = _axes(tables[:2], tables[2:], values.dtype)
    shape, stop, values = (len(rows), len(columns)), len(rows), np.ascontiguousarray(values)
    out = allocate(shape, values.dtype) if room is None else room[: math.prod(shape)].reshape(shape)
    while stop:  # From the end, as far as no entry that is still to be read lies in the way.
        values = values[: rows[:stop].max() + 1]
        first = -(-values.size // len(columns)) if np.may_share_memory(values, out) else 0
        if 4 * first > 3 * stop or (first and values.size < _SMALL):
            values, first = values.copy(), 0
        axes = rows[first:stop], columns, row_shares[first:stop], shares
        call("spread", build, values.dtype, _state(values), _state(out[first:stop]), *axes)
        stop = first
    return out


def scatter(states: np.ndarray, classes: Sequence[Any], tables: Sequence[Any]) -> np.ndarray:
    """`native.scatter` for each of a stack of states."""
    out, axes = np.empty(len(states)), _axes(classes, tables, states.dtype)
    call(
        "scatter",
        "portable",
        states.dtype,
        _state(np.ascontiguousarray(states)),
        len(out),
        *axes,
        out,
    )
    return out


def front_solve(
    rates: np.ndarray,
    scale: Any,
    target: np.ndarray,
    bulk: np.ndarray,
    order: int,
    transposed: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The twin of `native.front_solve`."""
    values, failed = np.array(target, float, order="C"), np.zeros((), np.int64)
    system = (
        np.ascontiguousarray(rates, float),
        bulk,
        len(bulk),
        order,
        float(scale),
        int(transposed),
    )
    call("front", "portable", float, *system, values, values.size, failed)
    return values.astype(target.dtype), failed > 0
