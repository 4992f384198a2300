"""A matrix-product state in NumPy whose levels and bonds change from gate to gate.

`evolve`'s chain has fixed shapes, so that JAX can compile and differentiate it. An ansatz is run
once, and there compiling would take ten times as long as the sum itself.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # It loads each of its parts at the first use.

from .sequence import Gate, Terms

_Environment = tuple[np.ndarray | None, np.ndarray | None, np.ndarray]
"""One tensor of each of two chains, and their inner product up to and with those."""


def between_neighbours(terms: Terms, gates: Sequence[Gate]) -> Iterator[Gate]:
    """The gates, with swaps that bring distant sites together and back."""
    counts = list(terms.counts)

    def swap(site: int) -> Gate:
        first, second = counts[site : site + 2]
        counts[site : site + 2] = second, first
        same = np.eye(first * second).reshape(1, first, second, first, second)
        return Gate((site, site + 1), same.swapaxes(3, 4))

    for gate in gates:
        way = range(gate.sites[0], gate.sites[-1] - 1)
        yield from map(swap, way)
        yield (gate := gate._replace(sites=(gate.sites[0] + len(way), *gate.sites[1:])))
        counts[gate.sites[0] : gate.sites[-1] + 1] = gate.after
        yield from map(swap, way[::-1])


def _split(matrix: np.ndarray, bond: int) -> tuple[np.ndarray, np.ndarray]:
    """An isometry, and the rest, of at most that rank."""
    try:
        left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # The slower routine converges where this one does not.
        left, sizes, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    kept = min(bond, max(1, int((sizes > 1e-15 * sizes[0]).sum())))
    return left[:, :kept], sizes[:kept, None] * right[:kept]


@dataclasses.dataclass(frozen=True)
class Chain:
    """Tensors (bond, level, bond), of which all but the ``centre`` are isometries.

    ``known`` keeps the partial inner products from both ends, since a gate changes few of them.
    """

    cores: list[np.ndarray]
    centre: int
    bond: int
    known: tuple[list[_Environment], list[_Environment]]

    @staticmethod
    def of(terms: Terms, bond: int) -> "Chain":
        """The start, whole. Terms that agree from some site on share one column from there."""
        classes, tails = np.zeros(len(terms.weights), int), []
        for levels in terms.levels[::-1]:
            width = classes.max() + 1
            codes, classes = np.unique(levels * width + classes, return_inverse=True)
            tails.append((codes, width))
        rest, cores = np.bincount(classes, terms.weights)[None], []
        for count, (codes, width) in zip(terms.counts, tails[::-1], strict=True):
            block = np.zeros((len(rest), count * width))
            block[:, codes] = rest
            core, rest = _split(block.reshape(-1, width), width)
            cores.append(core.reshape(len(block), count, -1))
        cores[-1] = cores[-1] * rest
        return Chain(cores, len(cores) - 1, bond, ([], []))

    def after(self, gate: Gate) -> "Chain":
        """This chain after a gate on one site or on two neighbours."""
        cores, low, high = list(self.cores), gate.sites[0], gate.sites[-1]
        for k in range(self.centre, low):
            basis, rest = np.linalg.qr(cores[k].reshape(-1, cores[k].shape[2]))
            cores[k : k + 2] = (
                basis.reshape(*cores[k].shape[:2], -1),
                np.tensordot(rest, cores[k + 1], 1),
            )
        for k in range(self.centre, high, -1):
            basis, rest = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
            cores[k - 1 : k + 1] = cores[k - 1] @ rest.T, basis.T.reshape(-1, *cores[k].shape[1:])
        block = gate.matrices[0].T @ self._joined(cores, gate.sites)
        if high == low:
            cores[low] = block
        else:
            basis, rest = _split(block.reshape(len(block) * gate.after[0], -1), self.bond)
            cores[low : high + 1] = (
                basis.reshape(len(block), gate.after[0], -1),
                rest.reshape(len(rest), gate.after[1], -1),
            )
        return dataclasses.replace(self, cores=cores, centre=high)

    @staticmethod
    def _joined(cores: list[np.ndarray], sites: tuple[int, ...]) -> np.ndarray:
        block = np.tensordot(cores[sites[0]], cores[sites[1]], 1) if sites[1:] else cores[sites[0]]
        return block.reshape(len(block), -1, block.shape[-1])

    def _beside(self, dual: "Chain", sites: range) -> np.ndarray:
        known, product = self.known[sites.step < 0], np.ones((1, 1))
        for k, site in enumerate(sites):
            own, other = self.cores[site], dual.cores[site]
            if k == len(known) or known[k][0] is not own or known[k][1] is not other:
                first, second = (own.T, other.T) if sites.step < 0 else (own, other)
                product = np.tensordot(first, np.tensordot(product, second, 1), ((0, 1), (0, 1)))
                known[k:] = [(own, other, product)]
            product = known[k][2]
        return product

    def around(self, dual: "Chain", sites: tuple[int, ...]) -> np.ndarray:
        """The inner product with another chain, with the levels of some sites left open."""
        left = self._beside(dual, range(sites[0]))
        right = self._beside(dual, range(len(self.cores) - 1, sites[-1], -1))
        other = np.tensordot(left, self._joined(dual.cores, sites), 1) @ right.T
        return np.tensordot(self._joined(self.cores, sites), other, ((0, 2), (0, 2)))

    def unit(self) -> "Chain":
        """The number 1, with one level on each site."""
        return dataclasses.replace(self, cores=[np.ones((1, 1, 1))] * len(self.cores))
