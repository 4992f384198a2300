"""The layers of one stage as the kernels take them."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ...arrays import Values
from ...circuits.circuit import Circuit
from ...circuits.matrices import Matrices, Placed
from ...kernels.planner import Sites
from ...kernels.sequence import Gates, gate_sizes, runs
from .layout import Layout
from .schedule import as_axes, layer_sites

SHORT_PERIOD = 8
"""A circuit that repeats this soon gets the same tables and programs at every depth."""


class Wiring(NamedTuple):
    """The axes of the gates in successive layers from time ``start`` on. The list repeats."""

    layers: tuple[Sites, ...]
    start: int

    def between(self, start: int, stop: int) -> tuple[Sites, ...]:
        """The layers from one time to another."""
        return tuple(self.layers[(t - self.start) % len(self.layers)] for t in range(start, stop))


def _phases(circuit: Circuit, start: int, count: int) -> list[int]:
    count = circuit.period if circuit.period <= SHORT_PERIOD else min(count, circuit.period)
    return [(start + k) % circuit.period for k in range(count)]


def wiring_of(circuit: Circuit, layout: Layout, start: int, count: int) -> Wiring:
    """The shortest list that repeats to give ``count`` >= 1 layers, whatever their ensembles."""
    phases = _phases(circuit, start, count)
    layers = [as_axes(layout, layer_sites(circuit, layout, phase)[1]) for phase in phases]
    whole = len(layers) == circuit.period
    lengths = (n for n in range(1, len(layers) + 1) if not whole or len(layers) % n == 0)
    length = next(n for n in lengths if layers[n:] == layers[:-n])
    return Wiring(tuple(layers[:length]), start)


class Step(NamedTuple):
    """Some layers that a kernel applies in one call. Their matrices are not part of this.

    With ``marginals``, the kernel gives those of each gate, and the first layer has a gate on
    every site. Otherwise the state is ``observed`` after the last layer, or it is not.
    """

    counts: tuple[int, ...]
    layers: tuple[Sites, ...]
    marginals: bool
    observed: bool

    @property
    def sites(self) -> Sites:
        """The gates of all layers, one after another."""
        return tuple(itertools.chain(*self.layers))

    def gates(self, table: Values, starts: Values) -> Gates:
        """The gates, with their matrices from these places in a table."""
        sites = self.sites
        return Gates(self.counts, sites, table[runs(starts, gate_sizes(self.counts, sites) ** 2)])


class Layers:
    """The wiring of some layers of a stage, and the matrices of their gates in one ``table``."""

    def __init__(
        self, matrices: Matrices, layout: Layout, start: int, count: int, dtype: np.dtype
    ) -> None:
        circuit, self.layout = matrices.circuit, layout
        self.wiring = wiring_of(circuit, layout, start, count)
        placed = [
            [matrices.placed(*gate, layout.levels) for gate in zip(*found, strict=True)]
            for phase in _phases(circuit, start, count)
            for found in [layer_sites(circuit, layout, phase)]
        ]
        gates = list(itertools.chain(*placed))
        shapes = [(layout.levels[site],) for site in layout.active]
        if matrices.traced:  # `idle_starts` pads a loop with these.
            shapes += [gate.levels for gate in gates]
        by_size = {math.prod(site.count for site in levels): levels for levels in shapes}
        identities = [Placed(None, levels, ()) for levels in by_size.values()]
        self.table, starts = matrices.table(gates + identities, dtype)
        self._starts = np.split(starts, np.cumsum(list(map(len, placed))))[:-1]
        self._identities = dict(zip(by_size, starts[len(gates) :].tolist(), strict=True))
        self._step = functools.cache(self._step)

    def phase(self, time: int) -> int:
        """Equal for times from which the same gates follow."""
        return (time - self.wiring.start) % len(self._starts)

    def idle_starts(self, sites: Sites) -> np.ndarray:
        """Where in the table an identity matrix begins, for each of these gates."""
        sizes = gate_sizes(self.layout.counts, sites).tolist()
        return np.array([self._identities[size] for size in sizes], np.int32)

    def step(
        self,
        start: int,
        stop: int,
        *,
        marginals: bool,
        observed: bool,
        reached: np.ndarray | None = None,
    ) -> tuple[Step, np.ndarray]:
        """The layers from one time to another, and where their matrices begin in the table.

        ``reached`` marks the axes in the light cone, and is kept up to date. Gates outside the
        cone change nothing, and are left out.
        """
        first = self.wiring.start + self.phase(start)
        if reached is None or reached.all():
            return self._step(first, first + stop - start, marginals, observed)
        layers, starts = [], []
        for time, layer in enumerate(self.wiring.between(start, stop), start):
            live = [g for g, gate in enumerate(layer) if reached[list(gate)].any()]
            layers.append(tuple(layer[g] for g in live))
            starts.append(self._starts[self.phase(time)][live])
            reached[list(itertools.chain(*layers[-1]))] = True
        return self._completed(layers, starts, marginals, observed)

    def _step(self, start: int, stop: int, *flags: bool) -> tuple[Step, np.ndarray]:
        starts = [self._starts[self.phase(time)] for time in range(start, stop)]
        return self._completed(list(self.wiring.between(start, stop)), starts, *flags)

    def _completed(
        self, layers: list[Sites], starts: list[np.ndarray], marginals: bool, observed: bool
    ) -> tuple[Step, np.ndarray]:
        counts = self.layout.counts
        if marginals:  # An identity gate tells the marginal of a site that begins idle.
            busy = set(itertools.chain(*layers[0]))
            idle = tuple((axis,) for axis in range(len(counts)) if axis not in busy)
            layers[0], starts[0] = layers[0] + idle, np.append(starts[0], self.idle_starts(idle))
        return Step(counts, tuple(layers), marginals, observed), np.concatenate(starts)
