"""Sums of a few strings through one copy of a circuit, term by term.

Random rotations and Clifford gates never split a term, and most terms soon vanish. That gives the
mean of a loss at once. It also shows which cross terms can matter, since the product of their two
strings moves as one copy does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..circuits.circuit import Circuit
from ..ensembles.operations import Operation
from ..starts.terms import Operator

_MOST_TERMS = 2**20
_MOST_WORK = 2**31  # Labels that are copied, in all.


class _Terms(NamedTuple):
    """Each row of ``labels`` is a string, in the sum with the number ``owners``."""

    labels: np.ndarray
    owners: np.ndarray
    values: np.ndarray


def _labels(operator: Operator, qubits: list[int]) -> np.ndarray:
    strings, sites, labels = operator.factors()
    table = np.zeros((len(operator.strings), len(qubits)), np.uint8)
    table[strings, np.searchsorted(qubits, sites)] = labels
    return table


def _applied(matrix: np.ndarray, columns: list[int], terms: _Terms) -> _Terms:
    rows = matrix[np.ravel_multi_index(tuple(terms.labels[:, columns].T), [4] * len(columns))]
    before, after = np.nonzero(rows)
    labels, owners = terms.labels[before], terms.owners[before]
    labels[:, columns] = np.transpose(np.unravel_index(after, [4] * len(columns)))
    values = terms.values[before] * rows[before, after]
    if (np.count_nonzero(matrix, 0) <= 1).all() or not len(values):
        return _Terms(labels, owners, values)
    keys = np.hstack([labels, owners[:, None].view(np.uint8)])
    _, first, same = np.unique(
        keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return _Terms(labels[first], owners[first], np.bincount(same, values))


def _through(
    circuit: Circuit, terms: _Terms, matrix: Callable[[Operation], np.ndarray]
) -> tuple[_Terms, bool]:
    """The terms at the end, or where they became too many; and whether that is the end."""
    columns, work = {site: k for k, site in enumerate(circuit.qubits)}, 0
    for block, *sites in (gate for layer in circuit.layers for gate in layer):
        for operation, legs in block.steps:
            if not len(terms.values):
                return terms, True
            if (
                len(terms.values) > _MOST_TERMS
                or (work := work + terms.labels.size + 64 * len(terms.values)) > _MOST_WORK
            ):
                return terms, False
            terms = _applied(matrix(operation), [columns[sites[leg]] for leg in legs], terms)
    return terms, True


def mean_of(circuit: Circuit, operator: Operator) -> float | None:
    """The mean loss in a `closed` circuit, or None if the terms become too many."""
    start = _Terms(
        _labels(operator, circuit.qubits), np.zeros(len(operator.strings), int), operator.amplitudes
    )
    terms, finished = _through(circuit, start, lambda operation: operation.mean)
    return float(terms.values.sum()) if finished else None


def pairs_that_matter(circuit: Circuit, operator: Operator) -> list[tuple[int, int]]:
    """The pairs of strings whose cross term may reach the end of a `closed` circuit."""
    labels, pairs = (
        _labels(operator, circuit.qubits),
        [(k, k) for k in range(len(operator.strings))],
    )
    first, second = np.triu_indices(len(labels), 1)
    for begin in range(0, len(first), _MOST_TERMS // 16):
        owners = np.arange(begin, min(begin + _MOST_TERMS // 16, len(first)))
        start = _Terms(labels[first[owners]] ^ labels[second[owners]], owners, np.ones(len(owners)))
        with np.errstate(over="ignore"):
            alive = np.unique(_through(circuit, start, lambda x: x.ratios)[0].owners)
        pairs += [
            *zip(first[alive], second[alive], strict=True),
            *zip(second[alive], first[alive], strict=True),
        ]
    return pairs
