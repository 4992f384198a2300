"""The hierarchy with each step of the end weighed by e^k forward and e^-k back, in NumPy.

The leading eigenvalue of one layer is ``e^Lambda(k)``. Densities have the shape that `hierarchy`
describes. All of this is in float64.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts at the first use.

from ..paulis.levels import Levels
from .hierarchy import AHEAD, BEHIND, bulk, scrambled_row
from .process import mirrored

_DENSE = 100  # Up to this many entries, the whole matrix is diagonalised.
_BLOCK_ROWS = 16


class Mode(NamedTuple):
    """Lambda(k), its slope, which is the mean velocity under that weight, and both eigenvectors."""

    tilt: float
    growth: float
    velocity: float
    density: np.ndarray
    value: np.ndarray


class Tilted:
    """One layer at one order, for a transition between the levels of two sites."""

    def __init__(self, transition: np.ndarray, levels: Levels, order: int) -> None:
        self.transition, self.levels, self.order = transition, levels, order
        self.count, self.site = levels.count, bulk(levels, 1, float)
        self.gates = [transition] + [mirrored(transition)] * (order // 2)
        each = 2 if len(transition) ** 2 <= _BLOCK_ROWS else 1
        starts = range(0, len(self.gates), each)
        self.blocks = [functools.reduce(np.kron, self.gates[k : k + each]) for k in starts]
        self.guess = [np.stack([scrambled_row(levels, order, float, np)] * 2)] * 2
        self.guess[1] = np.ones_like(self.guess[0])

    def _paired(self, density: np.ndarray) -> np.ndarray:
        """(left, right, behind): the two sites of the end's gate, and those behind it."""
        n, pairs = self.count, np.zeros((self.count, self.count, self.count**self.order))
        pairs[1:, 0] = density[AHEAD].reshape(n - 1, -1)
        pairs[:, 1:] = np.outer(density[BEHIND], self.site).reshape(n - 1, n, -1).swapaxes(0, 1)
        return pairs

    def _paired_values(self, value: np.ndarray) -> np.ndarray:
        """What each outcome of the gates is worth, given the worth of each entry of a density."""
        n, pairs = self.count, np.zeros((self.count, self.count, self.count**self.order))
        pairs[1:, 0] = value[BEHIND].reshape(n - 1, -1)
        pairs[:, 1:] = np.repeat(value[AHEAD], n).reshape(n - 1, n, -1).swapaxes(0, 1)
        return pairs

    def _step(self, rows: np.ndarray, weights: np.ndarray, *, back: bool) -> np.ndarray:
        """A density one layer later, or the values one layer earlier."""
        n = self.count
        pairs = self._paired_values(rows * weights) if back else self._paired(rows)
        for block in self.blocks:  # Each product moves one axis to the back.
            pairs = pairs.reshape(len(block), -1).T @ (block.T if back else block)
        pairs = pairs.reshape(n, n, -1)
        alone, both = pairs[1:, 0].ravel(), pairs[:, 1:].swapaxes(0, 1).reshape(-1, n)
        if back:
            return np.stack([alone, both @ self.site])
        return np.stack([both @ np.ones(n), alone]) * weights

    def _leading(self, weights: np.ndarray, *, back: bool) -> np.ndarray:
        """Weak gates have eigenvalues near both 1 and -1, which two layers bring together."""
        guess, step = self.guess[back], functools.partial(self._step, weights=weights, back=back)
        if guess.size <= _DENSE:
            units = np.eye(guess.size).reshape(-1, *guess.shape)
            values, vectors = scipy.linalg.eig(np.array([step(x).ravel() for x in units]).T)[:2]
            vector = vectors[:, np.real(values).argmax()]
        else:
            twice = lambda x: step(step(x.reshape(guess.shape))).ravel()  # noqa: E731
            operator = scipy.sparse.linalg.LinearOperator((guess.size,) * 2, twice, dtype=float)  # pyright: ignore
            vector = scipy.sparse.linalg.eigs(operator, 1, v0=guess.ravel(), ncv=16, tol=1e-14)[1]  # pyright: ignore
        vector = (vector / vector.sum()).real.reshape(guess.shape)
        self.guess[back] = vector
        return vector

    @staticmethod
    def _weights(tilt: float) -> np.ndarray:
        return np.exp([[tilt - abs(tilt)], [-tilt - abs(tilt)]])

    def mode(self, tilt: float) -> Mode:
        """The leading mode at ``k = tilt``."""
        weights = self._weights(tilt)
        density, value = (self._leading(weights, back=back) for back in (False, True))
        flows = (value * self._step(density, weights, back=False)).sum(1)
        growth = np.log(flows.sum() / (value * density).sum()) + abs(tilt)
        return Mode(tilt, growth, (flows[AHEAD] - flows[BEHIND]) / flows.sum(), density, value)

    def slopes(self, mode: Mode) -> np.ndarray:
        """The derivative of Lambda by each entry of the transition."""
        size, found = len(self.transition), []
        later = [self._paired_values(mode.value * self._weights(mode.tilt))]
        for gate in self.gates[:0:-1]:
            later.append(gate @ later[-1].reshape(-1, size).T)
        pairs = self._paired(mode.density)
        for gate, values in zip(self.gates, later[::-1], strict=True):
            found.append(pairs.reshape(size, -1) @ values.reshape(-1, size))
            pairs = pairs.reshape(size, -1).T @ gate
        total = found[0] + sum(map(mirrored, found[1:]))
        return total / (found[0] * self.transition).sum()

    @functools.cached_property
    def _lower(self) -> "Tilted":
        return Tilted(self.transition, self.levels, 2 if self.count > 2 else min(self.order - 2, 4))

    def at_velocity(self, velocity: float, low: float, high: float) -> Mode:
        """The mode with this velocity, or the nearest with a tilt from ``low`` to ``high``."""
        mode = functools.cache(self.mode)

        def miss(tilt: float) -> float:
            return mode(tilt).velocity - velocity

        if self.order > 2:  # A low order gives the tilt and the curvature nearly right.
            tilt = self._lower.at_velocity(velocity, low, high).tilt
            above, below = (self._lower.mode(tilt + step).velocity for step in (1e-4, -1e-4))
            curvature = (above - below) / 2e-4
            for _ in range(6):
                step = -miss(tilt) / max(curvature, 1e-13)
                better = float(np.clip(tilt + np.clip(step, -1, 1), low, high))
                if abs(better - tilt) < 1e-9 or abs(miss(tilt)) < 1e-13:
                    return mode(tilt)
                curvature, tilt = (miss(better) - miss(tilt)) / (better - tilt), better
        if miss(low) >= 0 or miss(high) <= 0:
            return mode(low if miss(low) >= 0 else high)
        return mode(float(scipy.optimize.brentq(miss, low, high, xtol=1e-10)))  # pyright: ignore
