"""How sites lie along the chain, and the scale in which each level is stored."""

import dataclasses
import functools
import math

import numpy as np

from ...paulis.levels import Levels


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Position p holds site ``(first + p) % sites``, with ``levels[p]``.

    Truncation minimises a 2-norm, but results are sums, so the scale of each level decides what
    is lost. A binary site stores its non-identity weight times ``stretch``, and other levels are
    scaled to give evenly shared weight that same norm.
    """

    levels: tuple[Levels, ...]
    first: int
    stretch: float

    @property
    def q(self) -> int:
        """The dimension of each site."""
        return self.levels[0].q

    @property
    def sites(self) -> int:
        """The length of the chain."""
        return len(self.levels)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The site at each position."""
        return (self.first + np.arange(self.sites)) % self.sites

    @functools.cached_property
    def kinds(self) -> dict[int, Levels]:
        """The levels by their count, which tells them apart."""
        return {levels.count: levels for levels in set(self.levels)}

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of levels at each position."""
        return np.array([levels.count for levels in self.levels])

    @property
    def depth(self) -> int:
        """The most levels of any site. All are padded to this."""
        return max(self.kinds)

    def position(self, site: int) -> int:
        """Where a site lies."""
        return (site - self.first) % self.sites

    def metric(self, levels: Levels) -> np.ndarray:
        """The factor on each level's weight."""
        return np.append(1.0, self.stretch * np.sqrt((self.q**2 - 1) / levels.sizes[1:]))

    def dual(self, levels: Levels) -> np.ndarray:
        """Rows: the functions of the stored levels in which an observable is run backwards.

        An observable that spreads looks, in the basis of commutation phases, like an operator that
        spreads. So that basis takes the metric of the weights. The plain reciprocal metric would
        give the constant function a norm that grows exponentially with the length.
        """
        metric, others = self.metric(levels), self.q**2 - 1
        if self.stretch < 1:  # The transition is symmetric in such a metric.
            return np.eye(levels.count)
        phases = np.ones((levels.count,) * 2)
        phases[1:, 1:] = self.q * (np.diag(1 / levels.sizes[1:]) - 1 / others) - 1 / others
        weighted = levels.diagonal.count  # Cross terms mix with nothing.
        phases[weighted:], phases[:, weighted:] = 0, 0
        phases[weighted:, weighted:] = self.q * np.diag(1 / levels.sizes[weighted:])
        return phases / np.outer(metric, metric)

    def by_position(self, table: dict[int, np.ndarray], *padded: int) -> np.ndarray:
        """``table[count]`` for each position, with these axes filled up with zeros."""
        each = {
            count: np.pad(
                a, [(0, self.depth - n if k in padded else 0) for k, n in enumerate(a.shape)]
            )
            for count, a in table.items()
        }
        counts = sorted(each)
        return np.stack([each[n] for n in counts])[np.searchsorted(counts, self.counts)]

    def readout(self, projected: bool = False) -> np.ndarray:
        """``readout[p, level, label]``: the weight of a label for each stored number."""
        binary = Levels.binary(self.q)
        return self.by_position(
            {
                count: (levels.to(binary) @ binary.averages() if projected else levels.averages())[
                    :, : self.q**2
                ]
                / self.metric(levels)[:, None]
                for count, levels in self.kinds.items()
            },
            0,
        )

    def duals(self, inverse: bool = False) -> np.ndarray:
        """`dual` at each position, or its inverse."""
        change = np.linalg.inv if inverse else np.asarray
        return self.by_position({n: change(self.dual(x)) for n, x in self.kinds.items()}, 0, 1)

    def conversion(self, old: Levels, position: int) -> np.ndarray:
        """The matrix from plain weights in other levels to the stored numbers at a position."""
        new = self.levels[position]
        return np.pad(
            old.to(new) * self.metric(new)[None, :], ((0, 0), (0, self.depth - new.count))
        )


def operator_stretch(q: int) -> float:
    """The stretch at which an empty site and a scrambled one have equal norms."""
    return math.sqrt((q * q + 1) / (q * q - 1))


def state_stretch(q: int) -> float:
    """The stretch at which the transition is symmetric. It suits sums that small strings lead."""
    return 1 / math.sqrt(q * q - 1)
