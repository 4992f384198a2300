"""Strings with weights, drawn again after each layer. `cpp/walk.cc` holds the twin.

Under noise, the rare strings that are cheap today carry most of tomorrow's weight. A string's cost
counts the gates and the noise that its sites meet, and how far they are from a quiet region.
 Strings are sorted into classes by cost, four to
each doubling. Classes below the mean are drawn more often than their weight asks, and their
strings then weigh that much less. No estimate is biased by this.

The last places of a population are filled before each layer with strings of the exact part
(`small_strings`). Those that stay small are dropped, since the exact part still holds them.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It loads each of its parts at the first use.

ALLOCATION = np.array([2.0, 0.5])
"""A cheap class is favoured by this power of its cost, and the cheap classes share this many
further draws evenly, for each draw by weight."""


class Weighting(NamedTuple):
    """The size up to which strings are exact; the cost of each level; the logarithms of the first
    strings' weights; and those born before each layer, (layer, site, string), with theirs."""

    small: int
    costs: np.ndarray
    first: np.ndarray
    born: np.ndarray
    born_weights: np.ndarray


class Weighed(NamedTuple):
    """The logarithm of each string's weight, and its cost."""

    logarithms: np.ndarray
    costs: np.ndarray

    def shares(self) -> tuple[np.ndarray, float]:
        """Each string's share in the total weight, and the logarithm of that total."""
        total = float(np.asarray(scipy.special.logsumexp(self.logarithms)))
        return np.exp(self.logarithms - max(total, -1e300)), total

    def as_counts(self) -> tuple[np.ndarray, tuple[float, float]]:
        """Whole numbers in proportion to the weights, and a row of `Tallies.scale`."""
        shares, total = self.shares()
        return np.rint(shares * 2**30).astype(np.int32), (total, float(shares @ shares))


def level_costs(
    counts: np.ndarray, layers: list[np.ndarray], survival: np.ndarray, handicaps: np.ndarray
) -> np.ndarray:
    """A whole number for each level of each site, about 16 on average and 0 for the identity."""
    pairs = np.concatenate(layers)[:, :2]
    met = np.maximum(np.bincount(pairs[pairs[:, 1] >= 0].ravel(), minlength=len(counts)), 1)
    occupied = np.ones(counts.sum(), bool)
    occupied[np.cumsum(counts) - counts] = False
    loss = -np.log(np.clip(survival, 1e-3, 1)) + 1e-12
    costs = np.repeat(met / met.mean(), counts) * (0.25 + 0.75 * loss / loss[occupied].mean())
    costs = costs * (1 + handicaps)
    costs /= costs[occupied].mean()
    return np.where(occupied, np.clip(16 * costs, 1, 256), 0).astype(np.int64)


def cost_classes(costs: np.ndarray) -> np.ndarray:
    """Four classes for each doubling: the exponent of the cost as a float, and two more bits."""
    return ((costs + 1).astype(np.float32).view(np.int32) >> 21) - 4 * 127


def favour(shares: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """The chance of drawing each string, over its share in the weight."""
    totals = np.bincount(classes, shares)
    below = np.arange(len(totals)) @ totals - np.arange(len(totals))
    there = totals > 1e-200
    tilted, cheap = (
        totals * there * 2 ** (ALLOCATION[0] * np.maximum(below, 0) / 4),
        there & (below >= 0),
    )
    wanted = tilted / tilted.sum() + ALLOCATION[1] * cheap / max(cheap.sum(), 1)
    return (wanted / wanted.sum() / np.where(there, totals, 1))[classes]


def weigh(
    weighting: Weighting,
    counts: np.ndarray,
    survival: np.ndarray,
    state: np.ndarray,
    logarithms: np.ndarray,
    time: int,
) -> Weighed:
    """The weights after the noise of layer ``time``, without the newborn that stayed small."""
    places = state + (np.cumsum(counts) - counts)[:, None]
    if time:
        newborn = np.arange(len(logarithms)) >= len(logarithms) - weighting.born.shape[2]
        dropped = newborn & ((state > 0).sum(0) <= weighting.small)
        with np.errstate(divide="ignore"):
            logarithms = np.where(dropped, -np.inf, logarithms + np.log(survival)[places].sum(0))
    return Weighed(logarithms, weighting.costs[places].sum(0))


def renew(
    weighting: Weighting,
    state: np.ndarray,
    weighed: Weighed,
    time: int,
    random: np.random.Generator,
) -> tuple[np.ndarray, Weighed]:
    """Systematic resampling, and then the strings that are born before layer ``time``."""
    (shares, total), kept = weighed.shares(), state.shape[1] - weighting.born.shape[2]
    chosen, logarithms = np.arange(kept), np.full(kept, -np.inf)
    if total > -np.inf:
        each = favour(shares, cost_classes(weighed.costs))
        sums = np.cumsum(shares * each)
        chosen = np.searchsorted(sums, (random.random() + chosen) / kept * sums[-1], "right")
        logarithms = total - np.log(kept * each[chosen])
    logarithms = np.concatenate([logarithms, weighting.born_weights[time - 1]])
    return np.hstack([state[:, chosen], weighting.born[time - 1]]), weighed._replace(
        logarithms=logarithms
    )
