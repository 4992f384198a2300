"""What can be asked of the weights, however they are held."""

import abc
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..checks import integer, is_traced
from ..memory import require_memory
from ..paulis.parsing import parse_string
from ..paulis.strings import String
from .scale import scaled

Factors = Mapping[int, Any]
"""For some sites, one number for each label."""


class Store(eqx.Module):
    """The weight ``<|gamma_p|^2>`` of every Pauli string p. Observables are written on this.

    The weights are the stored numbers times ``2^exponent``, or those numbers themselves if the
    exponent is None. A subclass gives the sums of its stored numbers; the checks and the scale
    are here. ``time`` counts the layers applied so far; it is not set in the weights that an
    observable sees during a run.
    """

    exponent: eqx.AbstractVar[Any]
    time: eqx.AbstractVar[int]

    @property
    @abc.abstractmethod
    def sites(self) -> int:
        """The number of sites."""

    @property
    @abc.abstractmethod
    def q(self) -> int:
        """The dimension of each site."""

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype:
        """The precision."""

    @abc.abstractmethod
    def binary_projection(self) -> "Store":
        """These weights with the non-identity labels of each site evened out."""

    @abc.abstractmethod
    def _total(self) -> Array: ...

    @abc.abstractmethod
    def _site_marginals(self) -> Array: ...

    @abc.abstractmethod
    def _marginal(self, sites: tuple[int, ...]) -> Array: ...

    @abc.abstractmethod
    def _product(self, factors: Factors) -> tuple[Array, Array | None]:
        """The sum, and a further exponent for it."""

    @abc.abstractmethod
    def _end(self, right: bool) -> Array: ...

    @abc.abstractmethod
    def _sizes(self) -> Array: ...

    @abc.abstractmethod
    def _binary_distance(self) -> Array: ...

    def _weight(self, string: String) -> Array:
        labels, each = dict(string), np.eye(self.q**2)
        return self.mean_of_product({site: each[labels.get(site, 0)] for site in range(self.sites)})

    def __getitem__(self, string: Any) -> Array:
        """The weight of one string."""
        return self._weight(parse_string(string, self.sites, self.q))

    def unscaled(self) -> Self:
        """These weights up to a common factor. Their ratios hold where they would underflow."""
        if self.exponent is None:
            return self
        return eqx.tree_at(lambda weights: weights.exponent, self, jnp.zeros_like(self.exponent))

    def total(self) -> Array:
        """The sum of all weights: 1 without noise, and the echo with it."""
        return scaled(self._total(), self.exponent)

    def log_total(self) -> Array:
        """The natural logarithm of `total`, which stays finite where that underflows."""
        return jnp.log(self._total()) + math.log(2) * (
            0 if self.exponent is None else self.exponent
        )

    def site_marginals(self) -> Float[Array, "sites labels"]:
        """The weight of each label on each site."""
        return scaled(self._site_marginals(), self.exponent)

    def marginal(self, sites: int | Sequence[int]) -> Array:
        """The joint weights of the labels on some sites, with one axis of length q^2 for each."""
        chosen = tuple(
            integer("a site", site, 0) for site in np.atleast_1d(np.array(sites, object))
        )
        if len(set(chosen)) != len(chosen) or max(chosen, default=0) >= self.sites:
            raise ValueError(f"sites must be distinct and from 0 to {self.sites - 1}, got {chosen}")
        needed = 2 * self.dtype.itemsize * self.q ** (2 * len(chosen))
        require_memory(needed, f"a marginal on {len(chosen)} sites", "choose fewer sites")
        return scaled(self._marginal(chosen), self.exponent)

    def _product_and_exponent(self, factors: Factors) -> tuple[Array, Array | None]:
        tables = {s: (jnp if is_traced(f) else np).asarray(f) for s, f in factors.items()}
        for site, table in tables.items():
            if not 0 <= site < self.sites or table.shape != (self.q**2,):
                raise ValueError(f"give {self.q**2} factors for sites from 0 to {self.sites - 1}")
        value, more = self._product(tables)
        if more is None or self.exponent is None:
            return value, self.exponent if more is None else more
        return value, self.exponent + more

    def mean_of_product(self, factors: Factors) -> Array:
        """``Re sum_p rho_p prod_site factors[site][label of p on site]``."""
        return scaled(*self._product_and_exponent(factors))

    def right_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose highest non-identity site is each site."""
        return scaled(self._end(True), self.exponent)

    def left_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose lowest non-identity site is each site."""
        return scaled(self._end(False), self.exponent)

    def size_distribution(self) -> Array:
        """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""
        return scaled(self._sizes(), self.exponent)

    def binary_distance(self) -> Array:
        """The 2-norm, over all strings, of the weights minus their `binary_projection`."""
        return scaled(self._binary_distance(), self.exponent)
