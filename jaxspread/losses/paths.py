"""Monte Carlo over the paths of two copies through a `closed` circuit, with every derivative.

A path takes one level on each site through each gate, and is worth the product of the matrix
entries on its way. Replacing one entry by that of a squared derivative gives that angle's share.
Unlike `sample_strings`, this follows cross terms, whose signs widen the errors.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..checks import warn
from ..circuits.circuit import Circuit
from ..ensembles.empirical import Estimate
from ..kernels import host
from ..starts.terms import Operator
from .sequence import Gate, in_sequence

_ENTRIES = 2**23  # Paths times gates at a time.
_FEWEST_EFFECTIVE = 30
_UNSEEN = 1.5  # As in `sampling.estimates`.


class _Gate(NamedTuple):
    """The possible moves, listed by their origin. ``limits`` is each origin plus the chances up to
    each move, and ``factors`` has each move's entries over its chance, for each marked matrix."""

    sites: list[int]
    counts: tuple[int, ...]
    limits: np.ndarray
    targets: np.ndarray
    factors: np.ndarray
    angles: tuple[int, ...]


def _gate(gate: Gate) -> _Gate:
    matrices = gate.matrices
    sizes = abs(matrices[0]) + abs(matrices[1:]).sum(0) * (matrices[0] == 0) / len(matrices)
    sizes[~sizes.any(1), 0] = 1  # A dead end.
    chances = sizes / sizes.sum(1, keepdims=True)
    origins, targets = np.nonzero(chances)
    limits = origins + np.minimum(np.cumsum(chances, 1)[origins, targets], 1)
    limits[np.append(np.diff(origins) > 0, True)] = np.arange(1, len(sizes) + 1)
    factors = matrices[:, origins, targets] / chances[origins, targets]
    after = np.array(np.unravel_index(targets, gate.after))
    return _Gate(list(gate.sites), gate.before, limits, after, factors, gate.angles)


def _worth(
    gates: list[_Gate],
    state: np.ndarray,
    first: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """(1 + angle, path), for the paths that are worth anything."""
    moves, zeros = np.empty((len(gates), len(first)), np.int32), np.zeros(len(first), int)
    for gate, move in zip(gates, moves, strict=True):
        origin = (
            state[gate.sites[0]] * gate.counts[-1] + state[gate.sites[1]]
            if gate.sites[1:]
            else state[gate.sites[0]]
        )
        move[:] = gate.limits.searchsorted(
            origin + random.random(len(first)) * (1 - 1e-12), "right"
        )
        state[gate.sites] = gate.targets[:, move]
        zeros += gate.factors[0, move] == 0
    moves, first = moves[:, zeros <= 1], first[zeros <= 1]
    factors = np.array([gate.factors[0, move] for gate, move in zip(gates, moves, strict=True)])
    before = np.cumprod([first, *factors], 0)
    after = np.cumprod([np.ones_like(first), *factors[:0:-1]], 0)[::-1]
    worth = np.zeros((1 + count, len(first)))
    worth[0] = before[-1]
    for k, gate in enumerate(gates):
        worth[[1 + angle for angle in gate.angles]] = gate.factors[1:, moves[k]] * (
            before[k] * after[k]
        )
    return worth


def sampled(
    circuit: Circuit, start: Operator, count: int, samples: int, seed: list[int]
) -> Estimate:
    """The identity's last weight, and its derivative by each of ``count`` marks, as one vector."""
    (table, weights, _), listed = in_sequence(circuit, start, scaled=False)
    gates = list(map(_gate, listed))
    total, size = abs(weights).sum(), int(np.clip(_ENTRIES // max(len(gates), count), 256, 2**14))

    def sums(begin: int) -> np.ndarray:
        random = np.random.default_rng([*seed, begin])
        chosen = random.choice(len(weights), min(size, samples - begin), p=abs(weights) / total)
        worth = _worth(gates, table[:, chosen], total * np.sign(weights[chosen]), count, random)
        return np.array([worth.sum(1), (worth**2).sum(1), abs(worth).sum(1)])

    def batches() -> Iterator[np.ndarray]:
        starts = range(0, samples, size)
        with ThreadPoolExecutor(workers := host.cores()) as pool:
            for k in range(0, len(starts), workers):  # Few at a time, so that Ctrl-C is quick.
                yield from pool.map(sums, starts[k : k + workers])

    plain, squares, sizes = sum(batches(), np.zeros((3, 1 + count))) / samples
    if samples * sizes[0] ** 2 <= _FEWEST_EFFECTIVE * squares[0]:
        warn(
            f"fewer than {_FEWEST_EFFECTIVE} of {samples:,} paths count, so the variances may be "
            "off by more than their errors; use more samples, or method='mps'"
        )
    possible = np.isin(np.arange(-1, count), [-1, *(k for gate in gates for k in gate.angles)])
    one_path = squares[0] / sizes[0] if sizes[0] else total
    variance = (
        np.maximum(squares - plain**2, 0) / (samples - 1)
        + possible * (_UNSEEN * one_path / samples) ** 2
    )
    return Estimate(plain, np.sqrt(variance))  # pyright: ignore[reportArgumentType]
