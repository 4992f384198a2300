"""A circuit's layers as sweeps along the chain. All of this runs on the host."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...circuits.circuit import Circuit, Layer
from ...circuits.matrices import Placed
from ...circuits.reach import lasting_levels
from ...paulis.levels import Levels
from .chain import Kind, Sweep
from .geometry import Geometry

_SWAP = None
Operations = dict[int, tuple[int, ...] | None]
"""By the lower position of each pair: a gate as (ensemble, site, site), or a swap."""


def chain_levels(circuit: Circuit, start: Sequence[Levels]) -> tuple[Levels, ...]:
    """For each site, levels that stay exact for ever. Different ones differ in their count."""
    while True:
        levels = lasting_levels(circuit, start)
        alike: dict[int, Levels] = {}
        for site in set(levels):
            alike[site.count] = site | alike.get(site.count, site)
        if (start := tuple(alike[site.count] for site in levels)) == levels:
            return levels


def first_site(circuit: Circuit, support: np.ndarray) -> int:
    """Where the chain begins. A ring is cut as far from the operator as can be."""
    spans = {j - i for i, j in circuit.edges}
    if spans != {1, circuit.sites - 1} or not 0 < len(support) < circuit.sites:
        return 0
    gaps = np.diff(support, append=support[0] + circuit.sites)
    return int(support[gaps.argmax()] + (gaps.max() + 1) // 2) % circuit.sites


class Route(NamedTuple):
    """The sweeps of a run, stacked. ``ends[t]`` of them make its first t layers.

    ``idle`` are sweeps of plain moves over the levels that each of ``sweeps`` leaves, and
    ``undone`` are its operations in the opposite order. Both serve the adjoint.
    """

    sweeps: Sweep
    idle: Sweep
    undone: Sweep
    ends: np.ndarray


@dataclasses.dataclass
class Router:
    """Follows the light cone through a circuit, and collects the operations that it meets.

    Gates outside the cone are skipped. Distant sites are swapped together and back.
    """

    circuit: Circuit
    geometry: Geometry
    reached: np.ndarray
    reverse: bool

    def __post_init__(self) -> None:
        counts = sorted(self.geometry.kinds)
        self.kinds = {Kind("move", a, b): 0 for a in counts for b in counts}
        self.gates: dict[tuple[int, int], dict[Placed, int]] = {}
        self._rows = 1 if self.circuit.noise is None else self.circuit.noise.rows(self.geometry.q)
        # Every gate gets its entries now, so that no shape depends on the depth.
        pairs = [[gate for gate in layer if len(gate) == 3] for layer in self.circuit.bonds]
        for gate in itertools.chain(*pairs):
            for site in gate[1:]:
                self.kinds.setdefault(self._entry(gate, site)[0], 0)
        self.kinds = {kind: k for k, kind in enumerate(sorted(self.kinds))}
        self.gates = {shape: self.gates[shape] for shape in sorted(self.gates)}
        self._layers = [np.array(layer, int).reshape(-1, 3) for layer in pairs]
        self._entry = functools.cache(self._entry)
        self.singles: dict[Placed, int] = {}
        self._singles = list(map(self._single_entries, self.circuit.bonds))

    def _single_entries(self, layer: Layer) -> np.ndarray:
        """For each site, the table entry of its own gate or its noise in a layer; else 0."""
        own = {gate[1]: gate[0] for gate in layer if len(gate) == 2}
        busy = {site for gate in layer if len(gate) == 3 for site in gate[1:]}
        entries = np.zeros(self.geometry.sites, np.int32)
        for site in own if self.circuit.noise is None else set(range(len(entries))) - busy:
            levels = self.geometry.levels[self.geometry.position(site)]
            placed = Placed(own.get(site), (levels,), (site % self._rows,))
            entries[site] = self.singles.setdefault(placed, 1 + len(self.singles))
        return entries

    def _entry(self, gate: tuple[int, ...], leading: int) -> tuple[Kind, int]:
        """The kind and the table entry of a gate that a sweep enters at the site ``leading``."""
        index, *sites = gate
        flipped = sites[0] != leading
        levels = tuple(self.geometry.levels[self.geometry.position(site)] for site in sites)
        placed = Placed(index, levels, tuple(site % self._rows for site in sites), flipped)
        shape = tuple(x.count for x in (levels[::-1] if flipped else levels))
        table = self.gates.setdefault((shape[0], shape[1]), {})
        return Kind("gate", *shape), table.setdefault(placed, len(table))

    def _rounds(self, gates: list[list[int]]) -> Iterator[Operations]:
        """Gates whose spans do not overlap share a sweep; distant ones need a second, to return."""
        waiting = sorted((*sorted(map(self.geometry.position, g[1:])), tuple(g)) for g in gates)
        while True:
            chosen, edge, later = [], -1, []
            for low, high, gate in waiting:
                (chosen if low > edge else later).append((low, high, gate))
                edge = high if low > edge else edge
            swaps = {
                p + self.reverse: _SWAP for low, high, _ in chosen for p in range(low, high - 1)
            }
            yield swaps | {(low if self.reverse else high - 1): g for low, high, g in chosen}
            if swaps:
                yield dict(swaps)
            if not (waiting := later):
                return

    def _programs(
        self, operations: Operations, order: np.ndarray, singles: np.ndarray
    ) -> list[Sweep]:
        """One sweep, its idle twin and its undoing. ``order`` follows the swaps."""
        counts, step = self.geometry.counts, -1 if self.reverse else 1
        size, counts = self.geometry.depth + 1, np.roll(counts, self.geometry.first)  # By site.
        moves = np.zeros((size, size), np.int32)
        for kind, k in self.kinds.items():
            moves[kind.here, kind.following] += k * (kind.role == "move")
        before = counts[order]
        singles = singles[order]
        kind, entry = np.full(len(order), -1, np.int32), singles.copy()
        undo_kind, undo_entry = kind.copy(), singles.copy()
        for low in sorted(operations, reverse=self.reverse):
            here, following = (low + 1, low) if self.reverse else (low, low + 1)
            if (gate := operations[low]) is None:
                found, index = Kind("swap", *counts[order[[here, following]]].tolist()), 0
                undone, order[[here, following]] = found, order[[following, here]]
            else:
                found, index = self._entry(gate, int(order[here]))
                undone = Kind("gate", found.following, found.here)
            kind[here] = self.kinds.setdefault(found, len(self.kinds))
            undo_kind[following] = self.kinds.setdefault(undone, len(self.kinds))
            entry[here] = undo_entry[following] = index
        after = counts[order]
        kind = np.where(kind < 0, moves[after, np.roll(before, -step)], kind)
        undo_kind = np.where(undo_kind < 0, moves[before, np.roll(after, step)], undo_kind)
        cone = np.flatnonzero(self.reached[self.geometry.order]) if self.reached.any() else [0]
        window = np.int32(cone[0]), np.int32(cone[-1])
        idle = Sweep(moves[after, np.roll(after, -step)], 0 * entry, *window)
        return [Sweep(kind, entry, *window), idle, Sweep(undo_kind, undo_entry, *window)]

    def layer(self, time: int) -> list[list[Sweep]]:
        """The sweeps of the next layer: at least one."""
        gates = self._layers[time % len(self._layers)]
        gates = gates[self.reached[gates[:, 1:]].any(1)]
        singles = self._singles[time % len(self._layers)] * self.reached
        self.reached[gates[:, 1:]] = True
        order, sweeps, rounds = self.geometry.order.copy(), [], self._rounds(gates.tolist())
        # A site that others are swapped past has no move in which its own matrix could act.
        distant = (
            abs(np.diff((gates[:, 1:] - self.geometry.first) % self.geometry.sites)) > 1
        ).any()
        for operations in itertools.chain([{}] * bool(distant and singles.any()), rounds):
            sweeps.append(self._programs(operations, order, singles))
            self.reverse, singles = not self.reverse, np.zeros_like(singles)
        return sweeps

    def route(self, start: int, stop: int) -> Route:
        """The layers from time ``start`` to ``stop``, of which there is at least one."""
        layers = [self.layer(time) for time in range(start, stop)]
        columns = zip(*(sweep for layer in layers for sweep in layer), strict=True)
        sweeps, idle, undone = (Sweep(*map(np.stack, zip(*x, strict=True))) for x in columns)
        ends = np.cumsum([0, *map(len, layers)], dtype=np.int32)
        return Route(sweeps, idle, undone, ends)
