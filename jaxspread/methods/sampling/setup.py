"""A circuit and a start as the tables of a walk, on the sites that the strings can reach."""

import math
from typing import NamedTuple

import numpy as np

from ...circuits.circuit import AllToAll, Circuit
from ...circuits.matrices import Matrices
from ...circuits.reach import lasting_levels
from ...observables.operators import OTOC
from ...paulis.levels import Levels, Row, joined
from ...starts.terms import Operator, Product
from .first_strings import FromProduct, FromTerms
from .walk import Walk

_MOST_LEVELS = 256


class Setup(NamedTuple):
    """The walk, its sites, their levels, the first strings, and when each site can be reached."""

    walk: Walk
    sites: np.ndarray
    levels: Row
    first: FromProduct | FromTerms
    arrival: np.ndarray


def is_chain(circuit: Circuit) -> bool:
    """Whether the gates join neighbours along a line or a ring, so that strings have ends."""
    spans = {j - i for i, j in circuit.edges}
    return (
        len(circuit.shape) == 1
        and spans <= {1, circuit.sites - 1}
        and not isinstance(circuit, AllToAll)
    )


def _light_cone(circuit: Circuit, start: Operator | Product, steps: int) -> tuple[np.ndarray, int]:
    """When each site is first reached, and for how many layers the right end feels no boundary."""
    reached = np.array([site.count > 1 or isinstance(circuit, AllToAll) for site in start.levels])
    arrival = np.where(reached, 0, steps + 1)
    pairs = [
        np.array([(g[1], g[-1]) for g in layer], int).reshape(-1, 2) for layer in circuit.bonds
    ]
    moves = isinstance(start, Operator) and all(start.strings) and is_chain(circuit)
    free = steps if moves and not circuit.is_noisy else 0
    for time in range(steps):
        layer = pairs[time % circuit.period]
        live = layer[reached[layer].any(1)]
        if reached[-1] or (abs(live[:, 0] - live[:, 1]) > 1).any():
            free = min(free, time)
        reached[live], arrival[live] = True, np.minimum(arrival[live], time + 1)
        if reached.all() and free <= time:
            break
    return arrival, free


def set_up(circuit: Circuit, start: Operator | Product, steps: int, probe: OTOC | None) -> Setup:
    """With no ``probe``, the labels of each starting site are evened out."""
    levels = [site.projected() for site in start.levels] if probe is None else start.levels
    levels = lasting_levels(circuit, levels)
    if shuffled := isinstance(circuit, AllToAll):
        levels = lasting_levels(circuit, joined(*([site] for site in set(levels))) * circuit.sites)
    if max(site.count for site in levels) > _MOST_LEVELS:
        raise ValueError(f"a sampled site may have up to {_MOST_LEVELS} levels; use evolve")
    arrival, free = _light_cone(circuit, start, steps)
    sites = np.flatnonzero(arrival <= steps) if arrival.min() <= steps else np.zeros(1, int)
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
    survival = np.ones(sum(site.count for site in own)) if circuit.is_noisy else None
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
        creates=isinstance(start, Product) and not circuit.is_unital,
    )
    first = (
        FromProduct(start, sites, levels)
        if isinstance(start, Product)
        else FromTerms(start, sites, levels)
    )
    return Setup(walk, sites, own, first, arrival[sites])


def _means(levels: Levels, phases: np.ndarray | None) -> np.ndarray:
    return np.ones(levels.count, complex) if phases is None else levels.averages() @ phases
