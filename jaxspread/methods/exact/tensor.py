"""The weights of all Pauli strings."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...checks import enforce, integer, is_traced, not_finite, on_host, parameter
from ...kernels.backend import Backend
from ...memory import format_bytes, require_memory
from ...observables.scale import Scaled, magnitude
from ...observables.store import Factors, Store
from ...paulis.labels import string_name
from ...paulis.levels import Levels
from ...paulis.strings import String
from . import reductions
from .layout import Layout, entry_count
from .regroup import form_distance, regroup

_compiled = eqx.filter_jit


def overlap(
    values: Any, layout: Layout, backend: Backend, strings: Sequence[String], factors: Any
) -> Any:
    """`Store.overlap` for one state, or for a NumPy stack of them."""
    rows, columns, shares = map(np.array, zip(*map(layout.locate, strings), strict=True))
    found = reductions.entries(values, rows, columns, backend)
    return (found * (factors * shares).astype(values.dtype)).sum(-1)


class Weights(Store):
    """The weights of all strings as one exact array. `Store` has the queries.

    No query but `to_dense` expands a compact state.

    >>> weights = js.evolve(js.brickwork(js.Haar(), 4), "X1", steps=1).weights
    >>> round(float(weights["Z1 Y2"]) * 15, 9), float(weights["Z0"])
    (1.0, 0.0)
    """

    values: Any
    layout: Layout = eqx.field(static=True)
    backend: Backend = eqx.field(static=True)
    time: int = eqx.field(static=True)
    exponent: Any

    def __init__(
        self,
        values: Any,
        layout: Layout,
        backend: Backend | None = None,
        time: int = 0,
        exponent: Any = None,
    ) -> None:
        self.values, self.layout, self.backend = values, layout, backend or Backend()
        self.time, self.exponent = time, exponent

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
    def matrix(self) -> Any:
        """``values`` in the shape of the layout. On a card they are kept in another one."""
        shape = self.layout.shape
        return self.values if self.values.shape == shape else self.values.reshape(shape)

    @property
    def levels(self) -> tuple[Levels, ...]:
        """How each site's labels are grouped."""
        return self.layout.levels

    @property
    def sites(self) -> int:
        return len(self.levels)

    @property
    def q(self) -> int:
        return self.levels[0].q

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.values.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that the weights take, over all devices."""
        return math.prod(self.values.shape) * self.dtype.itemsize

    @property
    def is_batch(self) -> bool:
        """Whether this holds the results of a ``vmap``."""
        return self.values.ndim != 2

    def _weight(self, string: String) -> Array:
        row, column, share = self.layout.locate(string)
        rows = _compiled(reductions.rows_of)(self.matrix, np.array([row], np.int32), self.backend)
        return Scaled(rows[0, column] * share, self.exponent).plain()

    @property
    def _diagonal(self) -> tuple[Array, Layout, Backend]:
        """The weights alone, without cross terms, as the reductions take them."""
        values, layout = self.layout.strip(jnp.asarray(self.matrix)), self.layout.diagonal
        if layout is self.layout:
            return values, layout, self.backend
        return self.backend.replicate(values), layout, Backend(platform=self.backend.platform)

    @_compiled
    def _total(self) -> Array:
        values, _, backend = self._diagonal
        return backend.margins(values)[0].sum()

    @_compiled
    def _site_marginals(self) -> Array:
        return reductions.by_label(reductions.site_sums(*self._diagonal), self.layout.diagonal)

    @_compiled
    def _single_sites(self) -> Scaled:
        return Scaled(reductions.single_sites(*self._diagonal))

    @_compiled
    def _marginal(self, sites: tuple[int, ...]) -> Array:
        return reductions.joint_marginal(*self._diagonal[:2], sites)

    def _product(self, factors: Factors) -> Scaled:
        return Scaled(reductions.product_mean(*self._diagonal[:2], factors))

    def _difference(self, first: Factors, second: Factors) -> Scaled:
        return Scaled(reductions.product_difference(*self._diagonal[:2], first, second))

    def _overlap(self, strings: Sequence[String], factors: Any) -> Scaled:
        return Scaled(overlap(self.matrix, self.layout, self.backend, strings, factors))

    @_compiled
    def _end(self, *, right: bool) -> Array:
        return reductions.end_density(*self._diagonal, right)

    @_compiled
    def _sizes(self) -> Array:
        return reductions.size_distribution(*self._diagonal[:2])

    @_compiled
    def _distance(self, form: Levels) -> Array:
        return form_distance(*self._diagonal, form)

    def astype(self, dtype: np.dtype) -> "Weights":
        """These weights in another precision. Their scale is taken out before any is rounded."""
        values, exponent = self.values, self.exponent
        if exponent is not None and dtype.itemsize < self.dtype.itemsize:
            shift = magnitude(self._total())
            values, exponent = Scaled(values, -shift).plain(), exponent + shift
        exponent = None if exponent is None else exponent.astype(dtype)
        return Weights(values.astype(dtype), self.layout, self.backend, self.time, exponent)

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
        values = _compiled(regroup)(self.matrix, self.layout, layout, backend, backend)
        kept = backend if entries % backend.devices == 0 else Backend()
        return Weights(values, layout, kept, self.time, self.exponent)

    def to_dense(self) -> Float[Array, " strings"]:
        """All ``q^(2 sites)`` weights, flat, with site 0 as the slowest index."""
        full = (Levels.full(self.q),) * self.sites
        values = (self if self.levels == full else self.with_levels(full)).values
        return Scaled(values.ravel(), self.exponent).plain()

    def largest(self, count: int = 10) -> list[tuple[str, float]]:
        """Up to ``count`` strings of non-zero weight, heaviest first, with their weights."""
        count = integer("count", count, 1)
        if is_traced(self) or self.is_batch:
            raise ValueError(
                "largest returns text, so it needs one run, outside jit, grad and vmap"
            )
        values, layout, backend = self._diagonal
        found = _compiled(reductions.largest_entries)(values, layout, backend, count)
        exponent = 0 if self.exponent is None else int(self.exponent)
        strings = (
            (name, math.ldexp(weight, exponent))
            for weight, row, column in zip(*(np.asarray(a).tolist() for a in found), strict=True)
            if weight > 0
            for name in _names(layout, row * layout.shape[1] + column)
        )
        return list(itertools.islice(strings, count))

    def __repr__(self) -> str:
        if not hasattr(self.values, "dtype"):
            return f"Weights({self.values!r})"
        head = (
            f"Weights: {self.sites} sites, q = {self.q}, t = {self.time}, {self.dtype}, "
            f"{format_bytes(self.nbytes)}"
        )
        # On several hosts a query is collective, and printing must not be.
        if is_traced(self) or self.is_batch or self.backend.mesh is not None:
            return head
        return "\n".join(
            [
                head,
                *(
                    f"  {weight:{'.6f' if weight > 1e-4 else '.2e'}}  {name}"
                    for name, weight in self.largest(5)
                ),
            ]
        )


def _names(layout: Layout, entry: int) -> Iterator[str]:
    """The strings that share one entry."""
    choices, q = [], layout.levels[0].q
    for site in reversed(layout.active):
        entry, level = divmod(entry, layout.levels[site].count)
        choices.append([(site, a) for a, g in enumerate(layout.levels[site].group) if g == level])
    return (string_name(string, q) for string in itertools.product(*choices[::-1]))
