"""Weights that are known only by the size of their strings."""

from collections.abc import Sequence
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...checks import is_traced
from ...kernels.backend import Backend
from ...observables.scale import Scaled
from ...observables.store import Factors, Store
from ...paulis.levels import Levels
from ...paulis.strings import String


def _refuse() -> NoReturn:
    raise ValueError(
        "under random pairings only the size of a string is followed exactly: observe "
        "SizeDistribution, TotalWeight or ShadowEigenvalue, or use sample_strings for the sites"
    )


class SizeWeights(Store):
    """The weight of strings with 0, 1, ..., ``sites`` non-identity sites, from `all_to_all`."""

    values: Array
    exponent: Any
    dimension: int = eqx.field(static=True)
    time: int = eqx.field(static=True)

    backend = Backend()

    @property
    def sites(self) -> int:
        return self.values.shape[-1] - 1

    @property
    def q(self) -> int:
        return self.dimension

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that the weights take."""
        return self.values.size * self.dtype.itemsize

    @property
    def is_batch(self) -> bool:
        """Whether this holds the results of a ``vmap``."""
        return self.values.ndim != 1

    def _total(self) -> Array:
        return self.values.sum()

    def _sizes(self) -> Array:
        return self.values

    def _product(self, factors: Factors) -> Scaled:
        if is_traced(factors) or len(factors) < self.sites:
            _refuse()
        table = np.array(list(factors.values()))
        first, other = table[0, :2]
        if (
            np.iscomplexobj(table)
            or first != 1
            or other <= 0
            or (table[:, 0] != 1).any()
            or (table[:, 1:] != other).any()
        ):
            _refuse()
        powers = (np.arange(self.sites + 1) * np.log2(other)).astype(self.dtype)
        there = self.values > 0
        top = jnp.floor(jnp.where(there, powers, powers.min()).max())
        return Scaled((self.values * jnp.exp2(jnp.where(there, powers - top, 0))).sum(), top)

    def binary_projection(self) -> "SizeWeights":
        return self

    def _site_marginals(self) -> Array:
        _refuse()

    def _single_sites(self) -> Scaled:
        _refuse()

    def _marginal(self, sites: tuple[int, ...]) -> Array:
        _refuse()

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        _refuse()

    def _end(self, *, right: bool) -> Array:
        _refuse()

    def _distance(self, form: Levels) -> Array:
        _refuse()
