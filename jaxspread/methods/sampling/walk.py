"""One population of strings through a circuit: in C++ on a CPU, and in XLA anywhere.

A string is one level for each site. Noise gives it a weight, and after each layer the population
is drawn again. The rare strings that meet few gates today carry most of tomorrow's weight. So a
string's size is taken as the gates that its sites meet in a period, and one below the mean size is
drawn more often than its weight asks, by the inverse square of its size. It then counts for that
much less: each string has a whole-number count, up to `MOST_COUNT`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...kernels import host

MOST_COUNT = 1024


class Walk(NamedTuple):
    """A circuit as plain tables. Those by level list all levels of one site after another.

    ``layers`` has a row (first site, second site or -1, matrix) for each gate of each layer. If
    ``shuffled``, each string pairs the sites at random instead. The OTOC of a placed probe is 1
    minus the product of ``phases`` on the sites ``probed``. At the two ``marks`` in time, the
    right end of every string is kept.
    """

    counts: np.ndarray
    layers: list[np.ndarray]
    matrices: list[np.ndarray]
    survival: np.ndarray | None
    probed: np.ndarray
    phases: np.ndarray
    shuffled: bool
    marks: tuple[int, int]


class Tallies(NamedTuple):
    """By time: counts of levels, ends and sizes; the sum of the placed OTOC and of its square;
    and the factor by which the layer changed the weight of one count.
    ``marked`` has the right ends at the marks."""

    levels: Any
    right: Any
    left: Any
    sizes: Any
    probe: Any
    survival: Any
    marked: Any


def walk_natively(
    walk: Walk, state: np.ndarray, steps: int, seed: int, build: str, stop: np.ndarray
) -> Tallies:
    """``state`` is (site, string), and is overwritten. Setting ``stop[0]`` ends the walk."""
    sites, samples = state.shape
    widths = int(walk.counts.sum()), sites, sites, sites + 1
    counted = [np.zeros((steps + 1, width), np.int32) for width in widths]
    others = np.zeros((steps + 1, 2)), np.zeros(steps + 1), np.zeros((2, samples), np.int32)
    found = Tallies._make([*counted, *others])
    gates = np.concatenate(walk.layers)
    entries = np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in walk.matrices)])
    shapes = np.array([matrix.shape[:2] for matrix in walk.matrices], np.int64)
    sizes = sites, steps, len(walk.layers), len(gates), len(shapes), len(entries), len(walk.probed)
    tables = walk.counts, np.cumsum(list(map(len, walk.layers))), gates, shapes, entries
    described = *sizes, walk.shuffled, *walk.marks, *tables, walk.survival, walk.probed, walk.phases
    host.call("walk", build, float, described, state, samples, seed, tuple(found), stop=stop)
    return found


class _Padded(NamedTuple):
    """A `Walk` with every site padded to the most levels, and a spare site for absent partners."""

    gates: np.ndarray
    limits: np.ndarray
    survival: np.ndarray | None
    phases: np.ndarray | None


def padded(walk: Walk) -> _Padded:
    """The tables of `step`. Idle places in a layer hold the last matrix, on the spare site."""
    sites, depth = len(walk.counts), int(walk.counts.max())
    gates = np.full((len(walk.layers), max(1, *map(len, walk.layers)), 3), -1, np.int32)
    for layer, rows in zip(gates, walk.layers, strict=True):
        layer[: len(rows)] = rows
    limits = np.zeros((len(walk.matrices) + 1, *[depth] * 4), np.float32)
    limits[-1, 0, 0, 0, 0] = 1
    for table, matrix in zip(limits, walk.matrices, strict=False):
        table[tuple(map(slice, matrix.shape))] = np.maximum(matrix, 0)
    limits = np.cumsum(limits.reshape(-1, depth**2, depth**2), 2)
    there = np.arange(depth)[None, :] < walk.counts[:, None]

    def by_site(values: np.ndarray, dtype: Any) -> np.ndarray:
        table = np.ones((sites, depth), dtype)
        table[there] = values
        return table

    return _Padded(
        gates,
        limits[:, :, :-1] / np.maximum(limits[:, :, -1:], 1e-30),
        None if walk.survival is None else by_site(walk.survival, np.float32),
        by_site(walk.phases, np.complex64) if len(walk.probed) else None,
    )


def _by_level(table: Array, state: Array) -> Array:
    return jnp.take_along_axis(table, state.astype(np.int32), 1)


def _layer(tables: _Padded, state: Array, key: Array, phase: Array, depth: int) -> Array:
    first, second, matrix = jnp.asarray(tables.gates)[phase].T
    spare = jnp.pad(state, ((0, 1), (0, 0)))
    limits = jnp.asarray(tables.limits)[
        matrix[:, None], spare[first].astype(np.int32) * depth + spare[second]
    ]
    drawn = (jax.random.uniform(key, limits.shape[:2], np.float32)[:, :, None] >= limits).sum(2)
    for sites, levels in ((first, drawn // depth), (second, drawn % depth)):
        spare = spare.at[sites].set(levels.astype(state.dtype))
    return spare[:-1]


def _resample(
    tables: _Padded, state: Array, counts: Array, key: Array
) -> tuple[Array, Array, Array]:
    """Which strings go on, their counts, and the logarithm of the factor on the weight."""
    pairs = jnp.asarray(tables.gates)[:, :, :2]
    met = jnp.where(pairs[:, :, 1:] >= 0, pairs, len(state)).ravel()
    activity = jnp.maximum(jnp.bincount(met, length=len(state)), 1)
    logarithms = jnp.log(_by_level(jnp.asarray(tables.survival), state)).sum(0)
    sizes = ((state > 0) * activity[:, None]).sum(0)
    top = jnp.nan_to_num(logarithms.max())
    weights = jnp.exp(logarithms - top) * counts
    share = jnp.nan_to_num(sizes * weights.sum() / (weights * sizes).sum())
    counts = jnp.clip(MOST_COUNT * jnp.where(sizes > 0, share**2, 1), 1, MOST_COUNT).astype(
        counts.dtype
    )
    sums, samples = jnp.cumsum(weights / counts), len(counts)
    points = (jax.random.uniform(key) + jnp.arange(samples)) / samples * sums[-1]
    chosen = jnp.minimum(jnp.searchsorted(sums, points, "right"), samples - 1)
    return chosen, counts[chosen], top + jnp.log(sums[-1] / samples)


@functools.partial(jax.jit, static_argnames=("depth", "shuffled"))
def step(
    tables: _Padded, state: Array, counts: Array, key: Array, time: Any, depth: int, shuffled: bool
) -> tuple[Array, Array, Tallies]:
    """The population at ``time`` and its tallies, from the one before, or at time 0 itself."""
    gate_key, pair_key, noise_key = jax.random.split(jax.random.fold_in(key, time), 3)
    sites = len(state)
    order = jnp.argsort(jax.random.bits(pair_key, state.shape, np.uint32), 0) if shuffled else None
    moved = state if order is None else jnp.take_along_axis(state, order, 0)
    moved = _layer(tables, moved, gate_key, (time - 1) % len(tables.gates), depth)
    moved = moved if order is None else jnp.take_along_axis(moved, jnp.argsort(order, 0), 0)
    logarithm = jnp.zeros((), np.float32)
    if tables.survival is not None:
        chosen, drawn, logarithm = _resample(tables, moved, counts, noise_key)
        moved, counts = moved[:, chosen], jnp.where(time > 0, drawn, counts)
        logarithm = jnp.where(time > 0, logarithm, 0)
    state = jnp.where(time > 0, moved, state)
    occupied, place = state > 0, jnp.arange(sites, dtype=np.int32)[:, None]
    right, left = jnp.where(occupied, place, -1).max(0), jnp.where(occupied, place, sites).min(0)
    value = (
        jnp.zeros(1)
        if tables.phases is None
        else 1 - _by_level(jnp.asarray(tables.phases), state).prod(0).real
    )
    levels = state[:, None] == jnp.arange(depth, dtype=state.dtype)[None, :, None]
    return (
        state,
        counts,
        Tallies(
            (levels * counts[None, None]).sum(2),
            ((right[None] == place) * counts[None]).sum(1),
            ((left[None] == place) * counts[None]).sum(1),
            jnp.bincount(occupied.sum(0), counts, length=sites + 1),
            jnp.stack([(value * counts).sum(), (value**2 * counts).sum()]),
            logarithm,
            jnp.maximum(right, 0),
        ),
    )


def walk_in_xla(walk: Walk, state: Any, steps: int, seed: int, stop: np.ndarray) -> Tallies:
    """The twin of `walk_natively`. It draws other random numbers."""
    depth, rows, marked = int(walk.counts.max()), [], {}
    tables, key = jax.device_put(padded(walk)), jax.random.key(seed % 2**31)
    key, counts = jax.random.fold_in(key, seed >> 33), np.ones(state.shape[1], np.int32)
    for time in range(steps + 1):
        state, counts, found = step(
            tables, state, counts, key, np.int32(time), depth, walk.shuffled
        )
        if stop[0]:
            raise ValueError("the call was stopped")
        marked |= {time: found.marked} if time in walk.marks else {}
        rows.append(found[:-1])
    levels, *rest, logarithms = (
        np.array(jax.device_get(column)) for column in zip(*rows, strict=True)
    )
    levels = levels[:, np.arange(depth)[None, :] < walk.counts[:, None]]
    ends = np.array([marked[time] for time in walk.marks])
    return Tallies(levels, *rest, np.exp(logarithms.astype(float)), ends)  # pyright: ignore[reportCallIssue]
