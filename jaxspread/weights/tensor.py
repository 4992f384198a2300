"""The weights of all Pauli strings."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from ..checks import enforce, integer, is_traced, not_finite, on_host, parameter
from ..kernels.backend import Backend
from ..memory import format_bytes, require_memory
from ..paulis.labels import string_name
from ..paulis.levels import Levels
from ..paulis.parsing import parse_string
from . import reductions
from .layout import Layout, entry_count
from .regroup import binary_distance, regroup

_compiled = eqx.filter_jit


class Weights(eqx.Module):
    """The weight ``<|gamma_p|^2>`` of every Pauli string p, however it is stored.

    No query but `to_dense` expands a compact state. ``time`` counts the layers applied so far;
    it is not set in the weights that an observable sees during a run.

    >>> weights = js.evolve(js.brickwork(js.Haar(), 4), "X1", steps=1).weights
    >>> round(float(weights["Z1 Y2"]) * 15, 9), float(weights["Z0"])
    (1.0, 0.0)
    """

    values: Float[Array, "rows columns"]
    layout: Layout = eqx.field(static=True)
    backend: Backend = eqx.field(static=True, default=Backend())
    time: int = eqx.field(static=True, default=0)

    @staticmethod
    def from_dense(values: Any, q: int = 2, time: int = 0) -> "Weights":
        """Weights from a flat array of all ``q^(2 sites)`` strings, as `to_dense` gives."""
        array, q = parameter("the weights", values, 1), integer("q", q, 2)
        sites = round(math.log(max(array.size, 1), q * q))
        if sites < 1 or q ** (2 * sites) != array.size:
            raise ValueError(f"dense weights need {q * q}^sites entries, got {array.size}")
        host = on_host(array)
        wrong = not_finite(host) | (host < -1e-6).any() | (host.sum() <= 0)
        array = enforce(array, [(wrong, "weights must be finite, not negative and not all zero")])
        layout = Layout.balanced([Levels.full(q)] * sites)
        return Weights(array.reshape(layout.shape), layout, time=integer("time", time, 0))

    @property
    def levels(self) -> tuple[Levels, ...]:
        """How each site's labels are grouped."""
        return self.layout.levels

    @property
    def sites(self) -> int:
        """The number of sites."""
        return len(self.levels)

    @property
    def q(self) -> int:
        """The dimension of each site."""
        return self.levels[0].q

    @property
    def dtype(self) -> np.dtype:
        """The precision."""
        return np.dtype(self.values.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that the weights take, over all devices."""
        return math.prod(self.values.shape) * self.dtype.itemsize

    def __getitem__(self, string: str) -> Array:
        """The weight of one string."""
        row, column, share = self.layout.locate(parse_string(string, self.sites, self.q))
        rows = _compiled(reductions.rows_of)(self.values, np.array([row], np.int32), self.backend)
        return rows[0, column] * share

    @_compiled
    def total(self) -> Array:
        """The sum of all weights: 1 without noise, and the echo with it."""
        return self.backend.margins(self.values)[0].sum()

    @_compiled
    def site_marginals(self) -> Float[Array, "sites labels"]:
        """The weight of each label on each site."""
        return reductions.site_marginals(self.values, self.layout, self.backend)

    def marginal(self, sites: int | Sequence[int]) -> Array:
        """The joint weights of the labels on some sites, with one axis of length q^2 for each."""
        chosen = tuple(
            integer("a site", site, 0) for site in np.atleast_1d(np.array(sites, object))
        )
        if len(set(chosen)) != len(chosen) or max(chosen, default=0) >= self.sites:
            raise ValueError(f"sites must be distinct and from 0 to {self.sites - 1}, got {chosen}")
        needed = 2 * self.dtype.itemsize * self.q ** (2 * len(chosen))
        require_memory(needed, f"a marginal on {len(chosen)} sites", "choose fewer sites")
        return _compiled(reductions.joint_marginal)(self.values, self.layout, chosen)

    def mean_of_product(self, factors: Mapping[int, Any]) -> Array:
        """``Re sum_p rho_p prod_site factors[site][label of p on site]``, for NumPy factors."""
        tables = {site: np.asarray(factor) for site, factor in factors.items()}
        for site, table in tables.items():
            if not 0 <= site < self.sites or table.shape != (self.q**2,):
                raise ValueError(f"give {self.q**2} factors for sites from 0 to {self.sites - 1}")
        return reductions.product_mean(self.values, self.layout, tables)

    @_compiled
    def right_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose highest non-identity site is each site."""
        return reductions.end_density(self.values, self.layout, self.backend, right=True)

    @_compiled
    def left_end(self) -> Float[Array, " sites"]:
        """The weight of strings whose lowest non-identity site is each site."""
        return reductions.end_density(self.values, self.layout, self.backend, right=False)

    @_compiled
    def size_distribution(self) -> Array:
        """The weight of strings with 0, 1, ..., ``sites`` non-identity sites."""
        return reductions.size_distribution(self.values, self.layout)

    @_compiled
    def binary_distance(self) -> Array:
        """The 2-norm, over all strings, of the weights minus their `binary_projection`."""
        return binary_distance(self.values, self.layout, self.backend)

    def binary_projection(self) -> "Weights":
        """These weights with the non-identity labels of each site evened out."""
        return self.with_levels([levels.projected() for levels in self.levels])

    def with_levels(self, levels: Sequence[Levels]) -> "Weights":
        """These weights stored with other levels. Labels that come to share one are evened out."""
        entries, backend = entry_count(levels), self.backend
        require_memory(
            entries * self.dtype.itemsize // backend.devices,
            f"expanding the weights of {self.sites} sites",
            "marginal, largest and indexing by string work without expanding",
        )
        layout = Layout.balanced(levels, backend.devices if entries % backend.devices == 0 else 1)
        values = _compiled(regroup)(self.values, self.layout, layout, backend, backend)
        kept = backend if entries % backend.devices == 0 else Backend()
        return Weights(values, layout, kept, self.time)

    def to_dense(self) -> Float[Array, " strings"]:
        """All ``q^(2 sites)`` weights, flat, with site 0 as the slowest index."""
        full = (Levels.full(self.q),) * self.sites
        return (self if self.levels == full else self.with_levels(full)).values.ravel()

    def largest(self, count: int = 10) -> list[tuple[str, float]]:
        """Up to ``count`` strings of non-zero weight, heaviest first, with their weights."""
        count = integer("count", count, 1)
        if is_traced(self) or self.values.ndim != 2:
            raise ValueError(
                "largest returns text, so it needs one run, outside jit, grad and vmap"
            )
        found = _compiled(reductions.largest_entries)(self.values, self.layout, self.backend, count)
        strings = (
            (name, weight)
            for weight, row, column in zip(*(np.asarray(a).tolist() for a in found), strict=True)
            if weight > 0
            for name in self._names(row * self.layout.shape[1] + column)
        )
        return list(itertools.islice(strings, count))

    def _names(self, entry: int) -> Iterator[str]:
        choices = []
        for site in reversed(self.layout.active):
            entry, level = divmod(entry, self.levels[site].count)
            choices.append([(site, a) for a, g in enumerate(self.levels[site].group) if g == level])
        return (string_name(string, self.q) for string in itertools.product(*choices[::-1]))

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):
            return f"Weights({self.values!r})"
        head = (
            f"Weights: {self.sites} sites, q = {self.q}, t = {self.time}, {self.dtype}, "
            f"{format_bytes(self.nbytes)}"
        )
        # On several hosts a query is collective, and printing must not be.
        if is_traced(self) or self.values.ndim != 2 or self.backend.mesh is not None:
            return head
        return "\n".join([head, *(f"  {weight:.6f}  {name}" for name, weight in self.largest(5))])
