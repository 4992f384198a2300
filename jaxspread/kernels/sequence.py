"""Gates in the order of their application, with their matrices in one shared vector."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .planner import Sites


class Gates(NamedTuple):
    """The matrix for ``sites[g]`` begins at ``table[starts[g]]``: row = before, column = after."""

    levels: tuple[int, ...]
    sites: Sites
    table: Any
    starts: Any

    @property
    def sizes(self) -> np.ndarray:
        """The rows of each matrix."""
        return np.array([math.prod(self.levels[k] for k in gate) for gate in self.sites], np.int64)

    def pick(self, chosen: Sequence[int]) -> "Gates":
        """Some of the gates, in the order given."""
        sites = tuple(self.sites[g] for g in chosen)
        return self._replace(sites=sites, starts=self.starts[np.array(chosen, int)])

    def matrices(self) -> list[Any]:
        """Each matrix on its own."""
        return [
            jax.lax.dynamic_slice_in_dim(self.table, self.starts[g], n * n).reshape(n, n)
            for g, n in enumerate(self.sizes.tolist())
        ]

    def places(self) -> Any:
        """Where the entries of all matrices lie in the table."""
        owner, within = ragged(self.sizes**2)
        return self.starts[owner] + within

    def entries(self) -> Any:
        """All matrices, one after another."""
        return self.table[self.places()]

    def in_order(self, values: Any, order: Sequence[int]) -> Any:
        """A value for each row of each matrix, from such values for the gates in ``order``."""
        sizes, order = self.sizes, list(order)
        begins = np.zeros(len(sizes), np.int64)
        begins[order] = np.cumsum(sizes[order]) - sizes[order]
        owner, within = ragged(sizes)
        return values[begins[owner] + within]


def ragged(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the entries of runs with these lengths: which run each is in, and where in it."""
    owner = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return owner, (np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]).astype(np.int32)
