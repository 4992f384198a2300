"""A circuit and a start as the tables of a walk, on the sites that the strings can reach."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...circuits.circuit import AllToAll, Circuit
from ...circuits.matrices import Matrices
from ...circuits.reach import lasting_levels
from ...observables.operators import OTOC
from ...paulis.levels import Levels, Row, joined
from ...starts.terms import Operator, Product
from .walk import Walk

_MOST_LEVELS = 256


class Setup(NamedTuple):
    """The walk, its sites and their levels, and how to draw first strings of this total weight."""

    walk: Walk
    sites: np.ndarray
    levels: Row
    draw: Callable[[np.random.Generator, int], np.ndarray]
    log_total: float


def is_chain(circuit: Circuit) -> bool:
    """Whether the gates join neighbours along a line or a ring, so that strings have ends."""
    spans = {j - i for i, j in circuit.edges}
    return (
        len(circuit.shape) == 1
        and spans <= {1, circuit.sites - 1}
        and not isinstance(circuit, AllToAll)
    )


def _light_cone(circuit: Circuit, start: Operator | Product, steps: int) -> tuple[np.ndarray, int]:
    """The sites that a run can reach, and for how many layers the right end feels no boundary."""
    reached = np.array([site.count > 1 or isinstance(circuit, AllToAll) for site in start.levels])
    pairs = [
        np.array([(g[1], g[-1]) for g in layer], int).reshape(-1, 2) for layer in circuit.bonds
    ]
    moves = isinstance(start, Operator) and all(start.strings) and is_chain(circuit)
    free = steps if moves and circuit.noise is None else 0
    for time in range(steps):
        layer = pairs[time % circuit.period]
        live = layer[reached[layer].any(1)]
        if reached[-1] or (abs(live[:, 0] - live[:, 1]) > 1).any():
            free = min(free, time)
        reached[live] = True
        if reached.all() and free <= time:
            break
    return np.flatnonzero(reached) if reached.any() else np.zeros(1, int), free


def _first_strings(
    start: Operator | Product, sites: np.ndarray, levels: Row
) -> tuple[Callable[..., np.ndarray], float]:
    if isinstance(start, Product):
        members = start.members(levels, max(site.count for site in levels))
        sums = np.cumsum((start.tables[:, :, None] * members).sum(1)[sites], 1, float)

        def from_product(random: np.random.Generator, count: int) -> np.ndarray:
            rows = [
                np.searchsorted(row[:-1], random.random(count) * row[-1], "right") for row in sums
            ]
            return np.array(rows, np.uint8)

        return from_product, float(np.log(sums[:, -1]).sum())
    strings, places, labels = start.factors()
    table = np.zeros((len(sites), len(start.strings)), np.uint8)
    table[np.searchsorted(sites, places), strings] = [
        levels[s].group[a] for s, a in zip(places, labels, strict=True)
    ]
    chances = np.asarray(start.weights, float) / np.asarray(start.weights, float).sum()
    return lambda random, count: table.take(random.choice(len(chances), count, p=chances), 1), 0.0


def set_up(circuit: Circuit, start: Operator | Product, steps: int, probe: OTOC | None) -> Setup:
    """With no ``probe``, the labels of each starting site are evened out."""
    levels = [site.projected() for site in start.levels] if probe is None else start.levels
    levels = lasting_levels(circuit, levels)
    if shuffled := isinstance(circuit, AllToAll):
        levels = lasting_levels(circuit, joined(*([site] for site in set(levels))) * circuit.sites)
    if max(site.count for site in levels) > _MOST_LEVELS:
        raise ValueError(f"a sampled site may have up to {_MOST_LEVELS} levels; use evolve")
    sites, free = _light_cone(circuit, start, steps)
    row = {site: k for k, site in enumerate(sites.tolist())}
    matrices, found, layers = Matrices(circuit.with_parts(circuit.ensembles, None)), {}, []
    for layer in circuit.bonds:
        inside = [gate for gate in layer if all(site in row for site in gate[1:])]
        numbers = [
            found.setdefault(matrices.placed(g[0], g[1:], levels), len(found)) for g in inside
        ]
        gates = [
            (row[g[1]], row[g[2]] if g[2:] else -1, k) for g, k in zip(inside, numbers, strict=True)
        ]
        layers.append(np.array(gates, np.int64).reshape(-1, 3))
    table, starts = matrices.table(list(found), float)
    shapes = [(*(site.count for site in gate.levels), 1)[:2] * 2 for gate in found]
    own = tuple(levels[site] for site in sites)
    survival = None
    if circuit.noise is not None:
        noisy = Matrices(circuit)
        survival = np.concatenate(
            [noisy.damping(levels[s])[s % noisy.rows] for s in sites], dtype=float
        )
    phases = probe.phases(circuit.sites, circuit.q) if probe is not None and probe.placed else {}
    duration = free // 2 // circuit.period * circuit.period
    walk = Walk(
        np.array([site.count for site in own], np.int64),
        layers,
        [
            table[k : k + math.prod(shape)].reshape(shape)
            for k, shape in zip(starts, shapes, strict=True)
        ],
        survival,
        np.array([row[site] for site in phases if site in row], np.int64),
        np.concatenate([_means(levels[site], phases.get(site)) for site in sites.tolist()]),
        shuffled,
        (free - duration, free),
    )
    return Setup(walk, sites, own, *_first_strings(start, sites, levels))


def _means(levels: Levels, phases: np.ndarray | None) -> np.ndarray:
    return np.ones(levels.count, complex) if phases is None else levels.averages() @ phases
