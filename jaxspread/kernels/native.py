"""The C++ kernel for CPUs, through ``jax.ffi``."""

import ctypes
import functools
import importlib.metadata
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..exporting import portable
from .xla import Sites

_FILE = "libjaxspread_native.so"
_INSTRUCTION_SETS = ("portable", "avx2", "avx512")


def _find_library() -> Path | None:
    beside = Path(__file__).with_name(_FILE)
    if beside.exists():
        return beside
    # An editable install keeps the built file apart from the sources.
    for distribution in importlib.metadata.distributions(name="jaxspread"):
        built = Path(str(distribution.locate_file(f"jaxspread/kernels/{_FILE}")))
        if built.exists():
            return built
    return None


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"[0-9]+", version)[:3]]


@functools.cache
def _library() -> ctypes.CDLL | None:
    path = _find_library()
    try:
        return None if path is None else _load(path)
    except (OSError, AttributeError) as error:
        warnings.warn(
            f"the native kernel does not load ({error}), so the slower XLA one is used; reinstall "
            "jaxspread in this environment to rebuild it",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def _load(path: Path) -> ctypes.CDLL:
    library = ctypes.CDLL(str(path))
    library.jaxspread_jaxlib.restype = ctypes.c_char_p
    built, present = library.jaxspread_jaxlib().decode(), importlib.metadata.version("jaxlib")
    if _release(built) > _release(present):  # Registering it would stop the CPU back end.
        raise OSError(f"it was built for jaxlib {built}, and this is {present}")
    for name in (
        "jaxspread_layer",
        "jaxspread_margins",
        "jaxspread_spread",
        "jaxspread_scatter",
        "jaxspread_front",
    ):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    integers = np.ctypeslib.ndpointer(np.int64)
    library.jaxspread_passes.argtypes = [integers, ctypes.c_int64, integers, ctypes.c_int64]
    library.jaxspread_passes.restype = ctypes.c_int64
    return library


def instruction_sets() -> tuple[str, ...]:
    """The builds that this CPU can run, fastest last. Empty if the kernel is not installed."""
    library = None if portable.value else _library()
    return _INSTRUCTION_SETS[: library.jaxspread_best_instruction_set() + 1] if library else ()


def _target(name: str, results: Any, **options: Any) -> Any:
    _library()  # Loading it registers the targets.
    return jax.ffi.ffi_call(name, results, **options)


def _pairs(sites: Sites) -> np.ndarray:
    return np.array([(*gate, -1)[:2] for gate in sites], np.int64).ravel()


def passes(levels: Sequence[int], sites: Sites) -> int:
    """Sweeps over the state that one layer makes."""
    library = _library()
    assert library is not None
    return library.jaxspread_passes(
        np.array(levels, np.int64), len(levels), _pairs(sites), len(sites)
    )


def layer(
    state: Array,
    matrices: Sequence[Array],
    levels: Sequence[int],
    sites: Sites,
    build: str,
    after: Array | None = None,
) -> Array:
    """Apply a layer in place. ``after`` is not read, but the call waits for it."""
    call = _target(
        "jaxspread_layer",
        jax.ShapeDtypeStruct(state.shape, state.dtype),
        input_output_aliases={0: 0},
        vmap_method="sequential",
    )
    return call(
        state,
        jnp.concatenate([matrix.ravel() for matrix in matrices]),
        jnp.zeros(1, state.dtype) if after is None else after,
        levels=np.array(levels, np.int64),
        sites=_pairs(sites),
        instruction_set=np.int64(_INSTRUCTION_SETS.index(build)),
    )


def margins(state: Array, build: str) -> tuple[Array, Array]:
    """Row sums and column sums in one pass, accumulated in double precision."""
    shapes = [jax.ShapeDtypeStruct((size,), state.dtype) for size in state.shape]
    call = _target("jaxspread_margins", shapes, vmap_method="sequential")
    rows, columns = call(state, instruction_set=np.int64(_INSTRUCTION_SETS.index(build)))
    return rows, columns


def spread(state: Array, rows: Array, columns: Array, row_shares: Array, shares: Array) -> Array:
    """The twin of `xla.spread`."""
    shape = jax.ShapeDtypeStruct((len(rows), len(columns)), state.dtype)
    call = _target("jaxspread_spread", shape, vmap_method="sequential")
    return call(state, rows, columns, row_shares, shares)


def scatter(state: Array, classes: Sequence[np.ndarray], tables: Sequence[np.ndarray]) -> Array:
    """The weighted sum of squares by which entries differ from their share of their class's sum.

    For the rows and then the columns, ``classes`` has indices and ``tables`` shares and weights.
    """
    call = _target(
        "jaxspread_scatter", jax.ShapeDtypeStruct((), state.dtype), vmap_method="sequential"
    )
    return call(
        state, *(c.astype(np.int32) for c in classes), *(t.astype(state.dtype) for t in tables)
    )


def front_solve(
    rates: Array, scale: Array, target: Array, identity_share: float, transposed: bool
) -> tuple[Array, Array]:
    """The solution of the front's linear system, or of its transpose, and whether that failed."""
    shapes = [jax.ShapeDtypeStruct(target.shape, target.dtype), jax.ShapeDtypeStruct((), bool)]
    value, failed = _target("jaxspread_front", shapes, vmap_method="broadcast_all")(
        rates,
        scale,
        target,
        order=np.int64(target.shape[1].bit_length() - 1),
        identity_share=np.float64(identity_share),
        transposed=transposed,
    )
    return value, failed
