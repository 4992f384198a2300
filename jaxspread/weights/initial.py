"""The weights of an operator before any layer."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..paulis.levels import Levels
from ..paulis.parsing import String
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

    @property
    def levels(self) -> tuple[Levels, ...]:
        """One level for the identity, and one for each label that some string has on the site."""
        present: dict[int, set[int]] = {}
        for string in self.strings:
            for site, label in string:
                present.setdefault(site, {0}).add(label)
        levels = [Levels.identity(self.q)] * self.sites
        for site, labels in present.items():
            levels[site] = Levels.of(self.q, (a if a in labels else None for a in range(self.q**2)))
        return tuple(levels)

    def to_weights(self, dtype: np.dtype) -> Weights:
        """The operator as a small tensor."""
        layout = Layout.balanced(self.levels)
        rows, columns, _ = zip(*map(layout.locate, self.strings), strict=True)
        values = jnp.zeros(layout.shape, dtype).at[np.array(rows), np.array(columns)]
        return Weights(values.set(jnp.asarray(self.weights, dtype)), layout)
