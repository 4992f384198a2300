"""What can be asked of the weights, however they are held."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import namespace, trailing
from ..checks import integer, is_traced
from ..memory import require_memory
from ..paulis.levels import Levels
from ..paulis.parsing import parse_string
from ..paulis.strings import String
from ..precision import KeepsPrecision
from .scale import Scaled

Factors = Mapping[int, Any]
"""For some sites, one number for each label."""


class Store(KeepsPrecision):
    """The weight ``<|gamma_p|^2>`` of every Pauli string p. Observables are written on this.

    The weights are the stored numbers times ``2^exponent``, or those numbers themselves if the
    exponent is None. A subclass gives the sums of its stored numbers; the checks and the scale
    are here. ``time`` counts the layers applied so far; it is not set in the weights that an
    observable sees during a run.
    """

    exponent: eqx.AbstractVar[Any]
    time: eqx.AbstractVar[int]

    @property
    def absent(self) -> tuple[int, ...]:
        """The site numbers that are no qubits, where that matters: in the weights of a state."""
        return ()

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
    def _product(self, factors: Factors) -> Scaled: ...

    @abc.abstractmethod
    def _single_sites(self) -> Scaled: ...

    @abc.abstractmethod
    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled: ...

    @abc.abstractmethod
    def _end(self, *, right: bool) -> Array: ...

    @abc.abstractmethod
    def _sizes(self) -> Array: ...

    @abc.abstractmethod
    def _distance(self, form: Levels) -> Array: ...

    def _weight(self, string: String) -> Array:
        labels, each = dict(string), np.eye(self.q**2)
        return self.mean_of_product({site: each[labels.get(site, 0)] for site in range(self.sites)})

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        """The sum against one product minus that against another, on the same sites.

        A subclass leaves out the strings on which they agree, whose weight may be far larger.
        """
        return Scaled(self._product(first).plain() - self._product(second).plain())

    def _cuts(self) -> Scaled:
        ends, unit = self._end(right=True), self._single_sites()[0][..., :1, 0]
        inside = unit + namespace(ends).cumsum(ends[..., :-1], -1)
        return Scaled(inside * trailing(float(self.q) ** -np.arange(1, self.sites), inside))

    def _finish(self, found: Scaled, *, log: bool = False) -> Array:
        found = Scaled(*found).shifted(self.exponent)
        return found.log() if log else found.plain()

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
        return Scaled(self._total(), self.exponent).plain()

    def log_total(self) -> Array:
        """The natural logarithm of `total`, which stays finite where that underflows."""
        return Scaled(self._total(), self.exponent).log()

    def site_marginals(self) -> Float[Array, "sites labels"]:
        """The weight of each label on each site."""
        return Scaled(self._site_marginals(), self.exponent).plain()

    def marginal(self, sites: int | Sequence[int]) -> Array:
        """The joint weights of the labels on some sites, with one axis of length q^2 for each."""
        chosen = tuple(
            integer("a site", site, 0) for site in np.atleast_1d(np.array(sites, object))
        )
        if len(set(chosen)) != len(chosen) or max(chosen, default=0) >= self.sites:
            raise ValueError(f"sites must be distinct and from 0 to {self.sites - 1}, got {chosen}")
        needed = 2 * self.dtype.itemsize * self.q ** (2 * len(chosen))
        require_memory(needed, f"a marginal on {len(chosen)} sites", "choose fewer sites")
        return Scaled(self._marginal(chosen), self.exponent).plain()

    def mean_of_product(self, factors: Factors, *, log: bool = False) -> Array:
        """``Re sum_p rho_p prod_site factors[site][label of p on site]``, or its logarithm."""
        tables = {s: (jnp if is_traced(f) else np).asarray(f) for s, f in factors.items()}
        for site, table in tables.items():
            if not 0 <= site < self.sites or table.shape != (self.q**2,):
                raise ValueError(f"give {self.q**2} factors for sites from 0 to {self.sites - 1}")
        return self._finish(self._product(tables), log=log)

    def difference_of_products(self, first: Factors, second: Factors) -> Array:
        """`mean_of_product` of ``first`` minus that of ``second``, with no loss of digits.

        Both give NumPy's factors for the same sites.
        """
        return self._finish(self._difference(first, second))

    def single_site_weights(self) -> Float[Array, "sites labels"]:
        """The weight of the string that has one label on one site, and the identity elsewhere."""
        return self._finish(self._single_sites())

    def overlap(self, strings: Sequence[String], factors: Any) -> Array:
        """The sum of each factor times the weight of its string, given as (site, label) pairs."""
        return self._finish(self._overlap(strings, factors))

    def cuts(self, *, log: bool = False) -> Array:
        """For k = 1 to ``sites - 1``: q^-k times the weight of strings within the first k sites."""
        return self._finish(self._cuts(), log=log)

    def right_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose highest non-identity site is each site."""
        return Scaled(self._end(right=True), self.exponent).plain()

    def left_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose lowest non-identity site is each site."""
        return Scaled(self._end(right=False), self.exponent).plain()

    def size_distribution(self) -> Array:
        """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""
        return Scaled(self._sizes(), self.exponent).plain()

    def binary_distance(self) -> Array:
        """The 2-norm, over all strings, of the weights minus their `binary_projection`."""
        return self.form_distance(Levels.binary(self.q))

    def form_distance(self, form: Levels) -> Array:
        """The 2-norm of the weights minus their mean over each level of ``form``, on every site."""
        if form.q != self.q or form.has_cross or min(form.group) < 0:
            raise ValueError(f"a form gives each of the {self.q**2} labels a level, got {form}")
        return Scaled(self._distance(form), self.exponent).plain()
