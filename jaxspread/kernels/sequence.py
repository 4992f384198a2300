"""Gates in the order of their application, as every kernel takes them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Values, namespace
from .planner import Sites, is_layer


class Gates(NamedTuple):
    """Gate g acts on the axes ``sites[g]`` of a state whose axes have the lengths ``levels``.

    ``entries`` holds the matrices one after another, each with row = before and column = after.
    """

    levels: tuple[int, ...]
    sites: Sites
    entries: Values

    @property
    def sizes(self) -> np.ndarray:
        """The rows of each matrix."""
        return gate_sizes(self.levels, self.sites)

    @property
    def is_layer(self) -> bool:
        """Whether no two gates share a site."""
        return is_layer(self.sites)

    def places(self, chosen: Sequence[int]) -> np.ndarray:
        """Where the matrices of some gates lie among the entries."""
        lengths, picked = self.sizes**2, np.array(chosen, int)
        return runs((np.cumsum(lengths) - lengths)[picked], lengths[picked])

    def pick(self, chosen: Sequence[int]) -> "Gates":
        """Some of the gates, in the order given."""
        sites = tuple(self.sites[g] for g in chosen)
        return Gates(self.levels, sites, self.entries[self.places(chosen)])

    def times(self, factor: Values) -> "Gates":
        """These gates, with a factor on the whole state taken into the first."""
        length = int(self.sizes[0]) ** 2
        parts = self.entries[:length] * factor, self.entries[length:]
        return self._replace(entries=namespace(parts).concatenate(parts))

    def in_order(self, marginals: Values, order: Sequence[int]) -> Values:
        """A value for each row of each matrix, from such values for the gates in ``order``."""
        sizes, order = self.sizes, list(order)
        begins = np.zeros(len(sizes), np.int64)
        begins[order] = np.cumsum(sizes[order]) - sizes[order]
        return marginals[runs(begins, sizes)]


def gate_sizes(levels: Sequence[int], sites: Sites) -> np.ndarray:
    """The rows of each gate's matrix."""
    return np.array([math.prod(levels[k] for k in gate) for gate in sites], np.int64)


def runs(starts: Values, lengths: np.ndarray) -> Values:
    """The ranges from each start, of these lengths, one after another."""
    owner = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    within = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
    return starts[owner] + within.astype(np.int32)
