"""The weights of an operator before any layer."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..paulis.levels import Levels
from ..paulis.strings import String
from .layout import Layout
from .tensor import Weights


class Operator(eqx.Module):
    """A few strings and their weights."""

    weights: Array
    strings: tuple[String, ...] = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    q: int = eqx.field(static=True)

    @property
    def time(self) -> int:
        """No layer has acted yet."""
        return 0

    def factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The string, the site and the label of every factor but the identities."""
        flat = itertools.chain.from_iterable(itertools.chain.from_iterable(self.strings))
        sites, labels = np.fromiter(flat, np.int64).reshape(-1, 2).T
        lengths = np.fromiter(map(len, self.strings), np.int64)
        return np.repeat(np.arange(len(lengths)), lengths), sites, labels

    @property
    def levels(self) -> tuple[Levels, ...]:
        """One level for the identity, and one for each label that some string has on the site."""
        present: dict[int, set[int]] = {}
        for site, label in set(itertools.chain.from_iterable(self.strings)):
            present.setdefault(site, {0}).add(label)
        levels = [Levels.identity(self.q)] * self.sites
        for site, labels in present.items():
            levels[site] = Levels.of(self.q, (a if a in labels else None for a in range(self.q**2)))
        return tuple(levels)

    def positions(self, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each string."""
        strings, sites, labels = self.factors()
        index = np.zeros((2, len(self.strings)), np.int64)
        for half, members in enumerate(layout.halves):
            for site in members:
                levels, here = layout.levels[site], sites == site
                index[half] *= levels.count
                index[half, strings[here]] += np.array(levels.group)[labels[here]]
        return index[0], index[1]

    def to_weights(self, dtype: np.dtype) -> Weights:
        """The operator as a small tensor."""
        layout = Layout.balanced(self.levels)
        values = jnp.zeros(layout.shape, dtype).at[self.positions(layout)]
        return Weights(values.set(jnp.asarray(self.weights, dtype)), layout)
