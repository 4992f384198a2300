"""A `closed` circuit gate by gate, each between the fewest levels, and its sum in NumPy.

Levels are scaled so that the 2-norm is that over all strings. The sum is then an inner product of
the operator's weights, run forward, with the state's, run backward. Putting the square of a
derivative between the two gives that angle's share.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from ..circuits.circuit import Circuit
from ..paulis.levels import Row
from ..starts.terms import Operator


class Gate(NamedTuple):
    """``tensors`` is (1 + angle, levels before ..., levels after ...), with ascending ``sites``."""

    sites: tuple[int, ...]
    tensors: np.ndarray
    angles: tuple[int, ...] = ()

    @property
    def before(self) -> tuple[int, ...]:
        """The number of levels on each site."""
        return self.tensors.shape[1 : 1 + len(self.sites)]

    @property
    def after(self) -> tuple[int, ...]:
        """The like, after the gate."""
        return self.tensors.shape[1 + len(self.sites) :]

    @property
    def matrices(self) -> np.ndarray:
        """(1 + angle, before, after)."""
        return self.tensors.reshape(-1, math.prod(self.before), math.prod(self.after))

    def transposed(self) -> "Gate":
        """The gate as the state's weights meet it."""
        return Gate(self.sites, self.matrices[:1].mT.reshape(1, *self.after, *self.before))


class Terms(NamedTuple):
    """The level of each term on each site, (site, term); their weights; the levels of each site."""

    levels: np.ndarray
    weights: np.ndarray
    counts: list[int]


def _roots(levels: Row) -> np.ndarray:
    return functools.reduce(np.kron, [np.sqrt(site.sizes) for site in levels])


def in_sequence(
    circuit: Circuit, start: Operator, *, scaled: bool = True
) -> tuple[Terms, list[Gate]]:
    """Sites are counted among the qubits. Layers go up and down them in turn."""
    place, levels, gates = (
        {site: k for k, site in enumerate(circuit.qubits)},
        list(start.levels),
        [],
    )
    strings, sites, labels = start.factors()
    table = np.zeros((len(place), len(start.strings)), int)
    table[[place[s] for s in sites], strings] = [
        levels[s].group[a] for s, a in zip(sites, labels, strict=True)
    ]
    terms = Terms(table, np.asarray(start.weights, float), [levels[site].count for site in place])
    for time, layer in enumerate(circuit.layers):
        for block, *own in sorted(layer, key=lambda gate: gate[1], reverse=bool(time % 2)):
            before = tuple(levels[site] for site in own)
            after = block.needs(*before)[1]
            matrices = block.matrices(before, after)
            matrices = (
                matrices * np.outer(_roots(before), 1 / _roots(after)) if scaled else matrices
            )
            tensors = matrices.reshape(-1, *(site.count for site in before + after))
            tensors = tensors.transpose(0, 2, 1, 4, 3) if own != sorted(own) else tensors
            gates.append(Gate(tuple(place[site] for site in sorted(own)), tensors, block.marked))
            for site, later in zip(own, after, strict=True):
                levels[site] = later
    return terms, gates


def entries_kept(terms: Terms, gates: Sequence[Gate]) -> int:
    """The sum of the sizes of the whole tensor before each gate."""
    size, total = math.prod(terms.counts), 0
    for gate in gates:
        total, size = total + size, size // math.prod(gate.before) * math.prod(gate.after)
    return total


class Vector(Protocol):
    """Weights that are never changed in place."""

    def after(self, gate: Gate) -> Self:
        """These weights after a gate."""
        ...

    def around(self, dual: Self, sites: tuple[int, ...]) -> np.ndarray:
        """The inner product with other weights, with the levels of some sites left open."""
        ...

    def unit(self) -> Self:
        """The number 1, with one level on each site."""
        ...


class Tensor(NamedTuple):
    """All the weights, flat, and the levels of each site."""

    values: np.ndarray
    counts: tuple[int, ...]

    @staticmethod
    def of(terms: Terms) -> "Tensor":
        """The start."""
        strides = [math.prod(terms.counts[k + 1 :]) for k in range(len(terms.counts))]
        values = np.bincount(strides @ terms.levels, terms.weights, math.prod(terms.counts))
        return Tensor(values, tuple(terms.counts))

    def _blocks(self, sites: tuple[int, ...]) -> np.ndarray:
        """(before, first site, between, second site, after)."""
        (low, high), counts = (sites[0], sites[-1]), self.counts
        second = counts[high] if high > low else 1
        return self.values.reshape(
            math.prod(counts[:low]), counts[low], math.prod(counts[low + 1 : high]), second, -1
        )

    def after(self, gate: Gate) -> "Tensor":
        counts, shape = list(self.counts), (*gate.before, 1)[:2] + (*gate.after, 1)[:2]
        for site, count in zip(gate.sites, gate.after, strict=True):
            counts[site] = count
        values = np.tensordot(
            gate.tensors[0].reshape(shape), self._blocks(gate.sites), ((0, 1), (1, 3))
        )
        return Tensor(values.transpose(2, 0, 3, 1, 4).ravel(), tuple(counts))

    def around(self, dual: "Tensor", sites: tuple[int, ...]) -> np.ndarray:
        return np.tensordot(self._blocks(sites), dual._blocks(sites), ((0, 2, 4), (0, 2, 4)))

    def unit(self) -> "Tensor":
        return Tensor(np.ones(1), (1,) * len(self.counts))


def summed(start: Vector, gates: Sequence[Gate], count: int) -> tuple[np.ndarray, float]:
    """The last weight of the identity, and the share of each of ``count`` angles, as one vector.

    The second result is how much that weight differs between the gates at which it can be taken.
    """
    states, state = [], start
    for gate in gates:
        states.append(state if count else None)
        state = state.after(gate)
    dual = state.unit()
    found, totals = np.zeros(1 + count), [state.around(dual, (0,)).item()]
    for gate in gates[::-1] if count else ():
        if (state := states.pop()) is not None and gate.angles:
            sums = (
                gate.tensors.reshape(len(gate.tensors), -1) @ state.around(dual, gate.sites).ravel()
            )
            found[np.add(gate.angles, 1)] = sums[1:]
            totals.append(sums[0])
        dual = dual.after(gate.transposed())
    found[0] = totals[0]
    return found, float(np.ptp(totals))
