"""The C++ kernel for CPUs, through ``jax.ffi``."""

import ctypes
import functools
import importlib.metadata
import math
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
from . import planner
from .planner import Sites
from .sequence import Gates, runs

_FILE = "libjaxspread_native.so"
_TARGETS = "layer", "blocks", "pull", "margins", "spread", "scatter", "front", "sweep", "around"
BUILDS = ("portable", "avx2", "avx512")
GROUP, BLOCK = 1, 2
"""The cuts before a gate, as in layer.h."""


# The most rows of a block, for the second-level cache, and of a group within it, for the first. A
# block among the fastest sites is copied in single vectors, and any other in runs of them.
_BLOCK_ROWS, _FAST_BLOCK_ROWS, _GROUP_ROWS, _SHORTEST_RUN = 2304, 8192, 512, 32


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
def library() -> ctypes.CDLL | None:
    """The C++ library, or None if it was not built or does not load."""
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
    for name in (f"jaxspread_{target}" for target in _TARGETS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(library, name)), platform="cpu")
    library.jaxspread_run_layer.restype = ctypes.c_char_p  # A stale build lacks it.
    integers = np.ctypeslib.ndpointer(np.int64)
    library.jaxspread_passes.argtypes = [integers, ctypes.c_int64, integers, ctypes.c_int64]
    library.jaxspread_passes.restype = ctypes.c_int64
    return library


def instruction_sets() -> tuple[str, ...]:
    """The builds that this CPU can run, fastest last. Empty if the kernel is not installed."""
    loaded = None if portable.value else library()
    return BUILDS[: loaded.jaxspread_best_instruction_set() + 1] if loaded else ()


def _target(name: str, results: Any, **options: Any) -> Any:
    library()  # Loading it registers the targets.
    return jax.ffi.ffi_call(name, results, **options)


def site_pairs(sites: Sites) -> np.ndarray:
    """Two numbers for each gate; the second is -1 for a gate on one site."""
    return np.array([(*gate, -1)[:2] for gate in sites], np.int64).ravel()


def passes(levels: Sequence[int], sites: Sites) -> int:
    """Sweeps over the state that these gates take."""
    if not planner.is_layer(sites):
        return int((blocks_of(tuple(levels), sites)[1] == BLOCK).sum())
    loaded = library()
    assert loaded is not None
    counts = np.array(levels, np.int64)
    return loaded.jaxspread_passes(counts, len(levels), site_pairs(sites), len(sites))


def _wiring(gates: Gates, build: str) -> dict[str, np.ndarray | np.int64]:
    return {
        "levels": np.array(gates.levels, np.int64),
        "sites": site_pairs(gates.sites),
        "instruction_set": np.int64(BUILDS.index(build)),
    }


@functools.lru_cache(256)
def blocks_of(levels: tuple[int, ...], sites: Sites) -> tuple[list[int], np.ndarray]:
    """The order in which to apply the gates, and the cuts in it that layer.h describes."""
    fast = {k for k in range(len(levels)) if math.prod(levels[k + 1 :]) < _SHORTEST_RUN}

    most = max(_GROUP_ROWS, math.prod(levels) // 8)  # The sites outside fill a vector's lanes.

    def rows(held: set[int]) -> int:
        return math.prod(levels[site] for site in held)

    def fits(held: set[int]) -> bool:
        limit = _FAST_BLOCK_ROWS if held & fast else _BLOCK_ROWS
        return rows(held | fast if held & fast else held) <= min(limit, most)

    order, cuts = [], []
    for block in planner.cut(sites, len(levels), fits, 8):
        inner = tuple(sites[g] for g in block)
        groups = planner.cut(inner, len(levels), lambda held: rows(held) <= _GROUP_ROWS, 3)
        for k, group in enumerate(groups):
            order += [block[g] for g in group]
            cuts += [GROUP if k else BLOCK] + [0] * (len(group) - 1)
    return order, np.array(cuts, np.int64)


def apply(
    state: Array, gates: Gates, build: str, after: Array, *, marginals: bool
) -> tuple[Array, Array]:
    """`Backend.apply`, in place. ``after`` is not read, but the call waits for it."""
    options = {"input_output_aliases": {0: 0}, "vmap_method": "sequential"}
    if gates.is_layer and not marginals:
        result = jax.ShapeDtypeStruct(state.shape, state.dtype)
        call = _target("jaxspread_layer", result, **options)
        return call(state, gates.entries, after, **_wiring(gates, build)), jnp.zeros(0, state.dtype)
    order, cuts = blocks_of(gates.levels, gates.sites)
    ordered, length = gates.pick(order), int(gates.sizes.sum()) * marginals
    results = [jax.ShapeDtypeStruct(shape, state.dtype) for shape in (state.shape, (length,))]
    call = _target("jaxspread_blocks", results, **options)
    state, found = call(state, ordered.entries, after, cuts=cuts, **_wiring(ordered, build))
    return state, gates.in_order(found, order) if marginals else found


def pull(
    state: Array, gates: Gates, cotangent: Array, sources: Array, build: str
) -> tuple[Array, Array]:
    """The cotangents of the state and of the matrices, from those of the results of `apply`."""
    order, cuts = blocks_of(gates.levels, gates.sites)
    ordered, sizes = gates.pick(order), gates.sizes
    if len(sources):
        sources = sources[runs((sizes.cumsum() - sizes)[order], sizes[order])]
    shapes = state.shape, ordered.entries.shape, ((cuts == BLOCK).sum() - 1, *state.shape)
    results = [jax.ShapeDtypeStruct(shape, state.dtype) for shape in shapes]
    call = _target("jaxspread_pull", results, input_output_aliases={1: 0}, vmap_method="sequential")
    arrays = state, cotangent, ordered.entries, sources
    cotangent, slopes, _ = call(*arrays, cuts=cuts, **_wiring(ordered, build))
    return cotangent, slopes[np.argsort(gates.places(order))]


def margins(state: Array, build: str) -> tuple[Array, Array]:
    """Row sums and column sums in one pass, accumulated in double precision."""
    shapes = [jax.ShapeDtypeStruct((size,), state.dtype) for size in state.shape]
    call = _target("jaxspread_margins", shapes, vmap_method="sequential")
    rows, columns = call(state, instruction_set=np.int64(BUILDS.index(build)))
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
    rates: Array, scale: Array, target: Array, bulk: Any, transposed: bool
) -> tuple[Array, Array]:
    """The solution of the front's linear system, or of its transpose, and whether that failed.

    ``bulk`` is the share of each level in a scrambled site, or for two levels that of the first.
    """
    bulk = np.array([bulk, 1 - bulk] if np.ndim(bulk) == 0 else bulk, np.float64)
    shapes = [jax.ShapeDtypeStruct(target.shape, target.dtype), jax.ShapeDtypeStruct((), bool)]
    value, failed = _target("jaxspread_front", shapes, vmap_method="broadcast_all")(
        rates,
        scale,
        target,
        order=np.int64(round(math.log(target.shape[1] / (len(bulk) - 1), len(bulk)))),
        bulk=bulk,
        transposed=transposed,
    )
    return value, failed


def sweep(cores: Array, *arrays: Array, kinds: np.ndarray, build: str) -> Sequence[Array]:
    """The cores after a sweep, and their exponent with the discarded weight. See chain.h."""
    results = [jax.ShapeDtypeStruct(shape, cores.dtype) for shape in (cores.shape, (2,))]
    call = _target(
        "jaxspread_sweep", results, input_output_aliases={0: 0}, vmap_method="sequential"
    )
    return call(cores, *arrays, kinds=kinds.ravel(), instruction_set=np.int64(BUILDS.index(build)))


def around(cores: Array, window: Array, behind: Array, ahead: Array) -> Sequence[Array]:
    """The twin of `contractions._around`."""
    shapes = behind.shape, behind.shape[:1], (2, 2)
    results = [jax.ShapeDtypeStruct(shape, cores.dtype) for shape in shapes]
    return _target("jaxspread_around", results, vmap_method="sequential")(
        cores, window, behind, ahead
    )
