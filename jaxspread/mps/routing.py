"""A circuit's layers as sweeps along the chain. All of this runs on the host."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..circuits.circuit import Circuit
from ..circuits.matrices import Placed
from ..paulis.levels import Levels
from .chain import Kind, Sweep
from .line import Line

_SWAP = None
Operations = dict[int, tuple[int, int, int] | None]
"""By the lower position of each pair: a gate as (ensemble, site, site), or a swap."""


def chain_levels(circuit: Circuit, start: Sequence[Levels]) -> tuple[Levels, ...]:
    """For each site, binary levels if they stay exact for ever, and else the full ones."""
    binary, full = Levels.binary(circuit.q), Levels.full(circuit.q)

    def settled(levels: Levels) -> Levels:
        return binary if levels.is_binary else full

    @functools.cache
    def after(index: int, left: Levels, right: Levels) -> tuple[Levels, Levels]:
        return circuit.ensembles[index].levels_after(left, right)

    if circuit.noise is not None and not circuit.noise.levels_after(binary).is_binary:
        return (full,) * circuit.sites
    levels, before = list(map(settled, start)), None
    while levels != before:
        before = list(levels)
        for index, i, j in (gate for layer in circuit.bonds for gate in layer):
            left, right = after(index, levels[i], levels[j])
            levels[i], levels[j] = settled(levels[i] | left), settled(levels[j] | right)
    return tuple(levels)


def first_site(circuit: Circuit, support: np.ndarray) -> int:
    """Where the chain begins. A ring is cut as far from the operator as can be."""
    spans = {abs(i - j) for layer in circuit.bonds for _, i, j in layer}
    if spans != {1, circuit.sites - 1} or not 0 < len(support) < circuit.sites:
        return 0
    gaps = np.diff(support, append=support[0] + circuit.sites)
    return int(support[gaps.argmax()] + (gaps.max() + 1) // 2) % circuit.sites


class Route(NamedTuple):
    """The sweeps of a run, stacked. ``ends[t]`` of them make its first t layers, after which
    the light cone covers the sites in ``reached[t]``.

    ``idle`` are sweeps of plain moves over the levels that each of ``sweeps`` leaves, and
    ``undone`` are its operations in the opposite order. Both serve the adjoint.
    """

    sweeps: Sweep
    idle: Sweep
    undone: Sweep
    ends: np.ndarray
    reached: np.ndarray


@dataclasses.dataclass
class Router:
    """Follows the light cone through a circuit, and collects the operations that it meets.

    Gates outside the cone are skipped. Distant sites are swapped together and back.
    """

    circuit: Circuit
    line: Line
    reached: np.ndarray
    reverse: bool

    def __post_init__(self) -> None:
        counts = sorted(self.line.kinds)
        self.kinds = {Kind("move", a, b): 0 for a in counts for b in counts}
        self.gates: dict[tuple[int, int], dict[Placed, int]] = {}
        self._rows = 1 if self.circuit.noise is None else self.circuit.noise.rows(self.line.q)
        # Every gate gets its entries now, so that no shape depends on the depth.
        for gate in (gate for layer in self.circuit.bonds for gate in layer):
            for site in gate[1:]:
                self.kinds.setdefault(self._entry(gate, site)[0], 0)
        self.kinds = {kind: k for k, kind in enumerate(sorted(self.kinds))}
        self.gates = {shape: self.gates[shape] for shape in sorted(self.gates)}
        self._layers = [np.array(layer, int).reshape(-1, 3) for layer in self.circuit.bonds]
        self._entry = functools.cache(self._entry)

    def _entry(self, gate: tuple[int, int, int], leading: int) -> tuple[Kind, int]:
        """The kind and the table entry of a gate that a sweep enters at the site ``leading``."""
        index, *sites = gate
        flipped = sites[0] != leading
        levels = tuple(self.line.levels[self.line.position(site)] for site in sites)
        placed = Placed(index, levels, tuple(site % self._rows for site in sites), flipped)
        shape = tuple(x.count for x in (levels[::-1] if flipped else levels))
        table = self.gates.setdefault((shape[0], shape[1]), {})
        return Kind("gate", *shape), table.setdefault(placed, len(table))

    def _rounds(self, gates: list[list[int]]) -> Iterator[Operations]:
        """Gates whose spans do not overlap share a sweep; distant ones need a second, to return."""
        waiting = sorted((*sorted(map(self.line.position, g[1:])), tuple(g)) for g in gates)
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
        self, operations: Operations, order: np.ndarray, damped: np.ndarray
    ) -> list[Sweep]:
        """One sweep, its idle twin and its undoing. ``order`` follows the swaps."""
        counts, step = self.line.counts, -1 if self.reverse else 1
        size, counts = self.line.depth + 1, np.roll(counts, self.line.first)  # By site.
        moves = np.zeros((size, size), np.int32)
        for kind, k in self.kinds.items():
            moves[kind.here, kind.following] += k * (kind.role == "move")
        before = counts[order]
        singles = np.where(
            damped[order],
            1
            + order % self._rows
            + self._rows * (np.searchsorted(sorted(self.line.kinds), before)),
            0,
        ).astype(np.int32)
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
        cone = np.flatnonzero(self.reached[self.line.order]) if self.reached.any() else [0]
        window = np.int32(cone[0]), np.int32(cone[-1])
        idle = Sweep(moves[after, np.roll(after, -step)], 0 * entry, *window)
        return [Sweep(kind, entry, *window), idle, Sweep(undo_kind, undo_entry, *window)]

    def layer(self, time: int) -> list[list[Sweep]]:
        """The sweeps of the next layer: at least one."""
        gates = self._layers[time % len(self._layers)]
        gates = gates[self.reached[gates[:, 1:]].any(1)]
        damped = self.reached & (self.circuit.noise is not None)
        damped[gates[:, 1:]], self.reached[gates[:, 1:]] = False, True
        order, sweeps = self.line.order.copy(), []
        for operations in self._rounds(gates.tolist()):
            sweeps.append(self._programs(operations, order, damped))
            self.reverse, damped = not self.reverse, np.zeros_like(damped)
        return sweeps

    def route(self, start: int, stop: int) -> Route:
        """The layers from time ``start`` to ``stop``, of which there is at least one."""
        layers, cones = [], [self.reached.copy()]
        for time in range(start, stop):
            layers.append(self.layer(time))
            cones.append(self.reached.copy())
        columns = zip(*(sweep for layer in layers for sweep in layer), strict=True)
        sweeps, idle, undone = (Sweep(*map(np.stack, zip(*x, strict=True))) for x in columns)
        ends = np.cumsum([0, *map(len, layers)], dtype=np.int32)
        return Route(sweeps, idle, undone, ends, np.array(cones))
