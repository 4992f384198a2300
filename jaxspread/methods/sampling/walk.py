"""One population of strings through a circuit: in C++ on a CPU, and in XLA anywhere.

A string is one level for each site. Under noise it also has a weight; see `resampling`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...arrays import Values
from ...kernels import host
from .resampling import ALLOCATION, Weighting, renew, weigh


class Walk(NamedTuple):
    """A circuit as plain tables. Those by level list all levels of one site after another.

    ``layers`` has a row (first site, second site or -1, matrix) for each gate of each layer. If
    ``shuffled``, each string pairs the sites at random instead. The OTOC of a placed probe is 1
    minus the product of ``phases`` on the sites ``probed``. At the two ``marks`` in time, the
    right end of every string is kept. ``survival`` is the noise's factor on each level, or None if
    all weight is conserved. A walk ``creates`` if its gates turn the identity into other strings.
    """

    counts: np.ndarray
    layers: list[np.ndarray]
    matrices: list[np.ndarray]
    survival: np.ndarray | None
    probed: np.ndarray
    phases: np.ndarray
    shuffled: bool
    marks: tuple[int, int]
    creates: bool = False


class Tallies(NamedTuple):
    """By time: counts of levels, ends and sizes; the sum of the placed OTOC and of its square;
    and in ``scale``, the logarithm of the population's weight and the sum of the squares of its
    strings' shares in it. ``marked`` has the right ends at the marks."""

    levels: np.ndarray
    right: np.ndarray
    left: np.ndarray
    sizes: np.ndarray
    probe: np.ndarray
    scale: np.ndarray
    marked: np.ndarray


def walk_natively(
    walk: Walk,
    state: np.ndarray,
    weighting: Weighting | None,
    steps: int,
    seed: int,
    build: str,
    stop: np.ndarray,
) -> Tallies:
    """``state`` is (site, string), and is overwritten. Setting ``stop[0]`` ends the walk."""
    sites, samples = state.shape
    widths = int(walk.counts.sum()), sites, sites, sites + 1
    counted = [np.zeros((steps + 1, width), np.int32) for width in widths]
    others = np.zeros((steps + 1, 2)), np.zeros((steps + 1, 2)), np.zeros((2, samples), np.int32)
    found = Tallies._make([*counted, *others])
    gates = np.concatenate(walk.layers)
    entries = np.concatenate([np.zeros(0), *(matrix.ravel() for matrix in walk.matrices)])
    shapes = np.array([matrix.shape[:2] for matrix in walk.matrices], np.int64)
    sizes = sites, steps, len(walk.layers), len(gates), len(shapes), len(entries), len(walk.probed)
    tables = walk.counts, np.cumsum(list(map(len, walk.layers))), gates, shapes, entries
    described = *sizes, walk.shuffled, *walk.marks, *tables, walk.probed, walk.phases
    if weighting is None:
        described += 0, 0, *[None] * 6
    else:
        small, costs, first, born, born_weights = weighting
        described += (
            born.shape[2],
            small,
            walk.survival,
            costs,
            ALLOCATION,
            first,
            born,
            born_weights,
        )
    host.call("walk", build, float, described, state, samples, seed, tuple(found), stop=stop)
    return found


class _Padded(NamedTuple):
    """A `Walk` with every site padded to the most levels, and a spare site for absent partners."""

    gates: np.ndarray
    limits: np.ndarray
    gains: np.ndarray | None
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
    phases = np.ones((sites, depth), np.complex64)
    phases[np.arange(depth)[None, :] < walk.counts[:, None]] = walk.phases
    return _Padded(
        gates,
        limits[:, :, :-1] / np.maximum(limits[:, :, -1:], 1e-30),
        None if walk.survival is None else np.log(np.maximum(limits[:, :, -1], 1e-37)),
        phases if len(walk.probed) else None,
    )


@functools.partial(jax.jit, static_argnames=("depth", "shuffled"))
def step(
    tables: _Padded, state: Array, key: Array, time: Array, depth: int, shuffled: bool
) -> tuple[Array, Array]:
    """The strings after layer ``time``, and the logarithm of the factor on the weight of each."""
    gate_key, pair_key = jax.random.split(jax.random.fold_in(key, time))
    order = jnp.argsort(jax.random.bits(pair_key, state.shape, np.uint32), 0) if shuffled else None
    state = state if order is None else jnp.take_along_axis(state, order, 0)
    first, second, matrix = jnp.asarray(tables.gates)[(time - 1) % len(tables.gates)].T
    spare = jnp.pad(state, ((0, 1), (0, 0)))
    rows = matrix[:, None], spare[first].astype(np.int32) * depth + spare[second]
    limits = jnp.asarray(tables.limits)[rows]
    chances = jax.random.uniform(gate_key, limits.shape[:2], np.float32)
    drawn = (chances[:, :, None] >= limits).sum(2)
    for sites, levels in ((first, drawn // depth), (second, drawn % depth)):
        spare = spare.at[sites].set(levels.astype(state.dtype))
    state = (
        spare[:-1] if order is None else jnp.take_along_axis(spare[:-1], jnp.argsort(order, 0), 0)
    )
    return state, jnp.zeros(()) if tables.gains is None else jnp.asarray(tables.gains)[rows].sum(0)


@functools.partial(jax.jit, static_argnames="depth")
def tally(phases: Array | None, state: Array, counts: Array, depth: int) -> tuple[Array, ...]:
    """One row of `Tallies` without the scale, and every string's right end."""
    sites = len(state)
    occupied, place = state > 0, jnp.arange(sites, dtype=np.int32)[:, None]
    right, left = jnp.where(occupied, place, -1).max(0), jnp.where(occupied, place, sites).min(0)
    value = jnp.zeros(1)
    if phases is not None:
        value = 1 - jnp.take_along_axis(phases, state.astype(np.int32), 1).prod(0).real
    levels = state[:, None] == jnp.arange(depth, dtype=state.dtype)[None, :, None]
    return (
        (levels * counts[None, None]).sum(2),
        ((right[None] == place) * counts[None]).sum(1),
        ((left[None] == place) * counts[None]).sum(1),
        jnp.bincount(occupied.sum(0), counts, length=sites + 1),
        jnp.stack([(value * counts).sum(), (value**2 * counts).sum()]),
        jnp.maximum(right, 0),
    )


def walk_in_xla(
    walk: Walk, state: Values, weighting: Weighting | None, steps: int, seed: int, stop: np.ndarray
) -> Tallies:
    """The twin of `walk_natively`. It draws other random numbers, and resamples on the host."""
    depth, rows, marked = int(walk.counts.max()), [], {}
    tables, key = jax.device_put(padded(walk)), jax.random.key(seed % 2**31)
    key, counts = jax.random.fold_in(key, seed >> 33), np.ones(state.shape[1], np.int32)
    random, scale, weighed, gains = np.random.default_rng(seed), np.zeros((steps + 1, 2)), None, 0
    for time in range(steps + 1):
        if weighting is not None and weighed is not None:
            state, weighed = renew(weighting, np.asarray(state), weighed, time, random)
        if time:
            state, gains = step(tables, state, key, np.int32(time), depth, walk.shuffled)
        if weighting is not None and walk.survival is not None:
            logarithms = (
                weighting.first if weighed is None else weighed.logarithms + np.asarray(gains)
            )
            weighed = weigh(
                weighting, walk.counts, walk.survival, np.asarray(state), logarithms, time
            )
            counts, scale[time] = weighed.as_counts()
        *found, ends = tally(tables.phases, state, counts, depth)
        if stop[0]:
            raise ValueError("the call was stopped")
        marked |= {time: ends} if time in walk.marks else {}
        rows.append(found)
    levels, *rest = (np.array(jax.device_get(column)) for column in zip(*rows, strict=True))
    levels = levels[:, np.arange(depth)[None, :] < walk.counts[:, None]]
    return Tallies._make([levels, *rest, scale, np.array([marked[time] for time in walk.marks])])
