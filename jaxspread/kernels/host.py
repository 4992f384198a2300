"""The C++ kernel on NumPy arrays, without XLA. Nothing here compiles, whatever the shapes."""

import ctypes
import functools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..progress import interruptibly
from . import native
from .sequence import Gates

_ALIGNMENT = 64  # A vector's, and what JAX needs to take over an array without copying it.
_LONG = {"front": 2**15, "other": 2**21}  # A call on so many entries may outlast a Ctrl-C.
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


def bind(
    name: str, build: str, dtype: DTypeLike, *arguments: Any, stop: np.ndarray | None = None
) -> Callable[[], None]:
    """An entry point of direct.cc with its arguments, to be called any number of times.

    Setting ``stop[0]`` from another thread ends a call early, and leaves its arrays in no order.
    """
    function, kept = getattr(native.library(), f"jaxspread_run_{name}"), []
    function.restype = ctypes.c_char_p
    flag = np.zeros(1, np.int64) if stop is None else stop
    machine = np.dtype(dtype).itemsize, native.BUILDS.index(build), cores(), flag
    converted = [_converted(value, kept) for value in (machine, *arguments)]

    def run(_kept: list[np.ndarray] = kept) -> None:
        if refusal := function(*converted):
            raise (MemoryError if b"memory" in refusal else ValueError)(refusal.decode())

    arrays = (x for x in kept if x.size >= _LONG.get(name, _LONG["other"]))
    if stop is not None or next(arrays, None) is None:
        return run
    return functools.partial(interruptibly, run, lambda: flag.fill(1))


def call(
    name: str, build: str, dtype: DTypeLike, *arguments: Any, stop: np.ndarray | None = None
) -> None:
    """`bind`, called once."""
    bind(name, build, dtype, *arguments, stop=stop)()


def _state(values: np.ndarray, levels: Sequence[int] = ()) -> tuple[Any, ...]:
    return values, *values.shape[-2:], len(levels), np.array(levels, np.int64)


def _gates(gates: Gates, dtype: Any) -> tuple[Any, ...]:
    entries = np.ascontiguousarray(gates.entries, dtype)
    return len(gates.sites), len(entries), native.site_pairs(gates.sites), entries


def summing(values: np.ndarray, levels: Sequence[int], build: str) -> Callable[[], np.ndarray]:
    """A function that gives the total of what ``values`` then holds, and the sum for each level
    of each site."""
    sums = np.empty(1 + sum(levels))
    run = bind("sums", build, values.dtype, _state(values, levels), sums)
    return lambda: run() or sums.copy()


def margins(states: np.ndarray, build: str) -> tuple[np.ndarray, np.ndarray]:
    """The row sums and the column sums of a matrix, or of each of a stack."""
    *lead, rows, columns = states.shape
    out = np.empty((*lead, rows + columns))
    call("margins", build, states.dtype, _state(np.ascontiguousarray(states)), math.prod(lead), out)
    return out[..., :rows], out[..., rows:]


def prepare(
    values: np.ndarray, gates: Gates, build: str, *, marginals: bool
) -> Callable[[], np.ndarray | None]:
    """A function that applies the gates to ``values`` in place, and gives their marginals."""
    state, dtype = _state(values, gates.levels), values.dtype
    if gates.is_layer and not marginals:
        return bind("layer", build, dtype, state, _gates(gates, dtype))
    order, cuts = native.blocks_of(gates.levels, gates.sites)
    found = np.empty(gates.sizes.sum(), dtype) if marginals else None
    run = bind("blocks", build, dtype, state, _gates(gates.pick(order), dtype), cuts, found)
    return run if found is None else lambda: run() or gates.in_order(found, order)


def _axes(indices: Sequence[Any], tables: Sequence[Any], dtype: Any) -> list[np.ndarray]:
    return [np.ascontiguousarray(x, np.int32) for x in indices] + [
        np.ascontiguousarray(x, dtype) for x in tables
    ]


def spread(
    values: np.ndarray, tables: Sequence[np.ndarray], build: str, buffer: np.ndarray | None = None
) -> np.ndarray:
    """The twin of `xla.spread`. It fills the start of ``buffer``, where ``values`` may lie too."""
    rows, columns, row_shares, shares = _axes(tables[:2], tables[2:], values.dtype)
    shape, stop, values = (len(rows), len(columns)), len(rows), np.ascontiguousarray(values)
    out = (
        allocate(shape, values.dtype)
        if buffer is None
        else buffer[: math.prod(shape)].reshape(shape)
    )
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
