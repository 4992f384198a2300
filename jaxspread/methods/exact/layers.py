"""The layers of one stage as the kernels take them, and how many of them go in one call."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ...circuits.circuit import Circuit
from ...circuits.matrices import Matrices
from ...kernels.backend import Backend
from ...kernels.planner import Sites
from ...kernels.sequence import Gates
from ...observables.base import Observables, reading
from .layout import Layout, entry_count
from .schedule import as_axes, layer_sites

# A smaller state stays in the cache anyway, or takes less time than planning and compiling would.
_FUSED_ENTRIES = {"cpu": 2**20, "other": 2**24}
# Layers in one fused call of XLA. XLA's derivative on a CPU keeps two states for each.
_SPAN = {"cpu": 10, "other": 24}


class Wiring(NamedTuple):
    """The axes of the gates in successive layers from time ``start`` on. The list repeats."""

    layers: tuple[Sites, ...]
    start: int

    def between(self, start: int, stop: int) -> tuple[Sites, ...]:
        """The layers from one time to another."""
        return tuple(self.layers[(t - self.start) % len(self.layers)] for t in range(start, stop))


def wiring_of(circuit: Circuit, layout: Layout, start: int, count: int) -> Wiring:
    """The shortest list that repeats to give ``count`` >= 1 layers, whatever their ensembles."""
    phases = [(start + k) % circuit.period for k in range(min(count, circuit.period))]
    layers = [as_axes(layout, layer_sites(circuit, layout, phase)[1]) for phase in phases]
    lengths = (n for n in range(1, len(layers) + 1) if count <= len(layers) or len(layers) % n == 0)
    length = next(n for n in lengths if layers[n:] == layers[:-n])
    return Wiring(tuple(layers[:length]), start)


class Layers:
    """The wiring of a stage, and the matrices of all its gates in one ``table``."""

    def __init__(
        self, matrices: Matrices, layout: Layout, start: int, dtype: Any, count: int
    ) -> None:
        circuit, self.layout = matrices.circuit, layout
        self.wiring = wiring_of(circuit, layout, start, count)
        placed = [
            [matrices.placed(*gate, layout.levels) for gate in zip(*found, strict=True)]
            for k in range(min(count, circuit.period))
            for found in [layer_sites(circuit, layout, (start + k) % circuit.period)]
        ]
        self.table, starts = matrices.table(list(itertools.chain(*placed)), dtype)
        self._starts = np.split(starts, np.cumsum(list(map(len, placed)))[:-1])

    def starts(self, start: int, stop: int) -> np.ndarray:
        """Where the matrix of each gate from one time to another begins in the table."""
        first, count = self.wiring.start, len(self._starts)
        return np.concatenate([self._starts[(t - first) % count] for t in range(start, stop)])

    def gates(self, start: int, stop: int) -> Gates:
        """The gates from one time to another."""
        sites = flattened(self.wiring.between(start, stop))
        return Gates(self.layout.counts, sites, self.table, self.starts(start, stop))


def flattened(layers: tuple[Sites, ...]) -> Sites:
    """The gates of some layers, one after another."""
    return tuple(itertools.chain(*layers))


def may_fuse(circuit: Circuit, layout: Layout, observables: Observables, platform: str) -> bool:
    """Whether nothing needs the whole state between two layers.

    Site marginals follow from those of a block only while no weight is lost or held in cross
    terms. Noise also needs the total after each layer, to keep the weights in range.
    """
    return (
        entry_count(layout.levels) >= _FUSED_ENTRIES.get(platform, _FUSED_ENTRIES["other"])
        and circuit.noise is None
        and all(
            reading(o) == "marginals" and layout.diagonal is layout for o in observables.values()
        )
    )


def fused_span(wiring: Wiring, layout: Layout, backend: Backend, count: int) -> int:
    """The layers for each fused call of XLA in a run of ``count``; 0 if fusing does not pay."""
    period, target = len(wiring.layers), _SPAN.get(backend.platform, _SPAN["other"])
    span = min(count, period * -(-count // (period * -(-count // target))))
    if not 1 < span <= 2 * target:
        return 0
    layers = wiring.between(wiring.start, wiring.start + span)
    passes = backend.fused_passes(layout.counts, flattened(layers)) if any(layers) else None
    apart = sum(backend.passes(layout.counts, sites) for sites in layers)
    return span if passes is not None and (backend.build or passes < apart) else 0
