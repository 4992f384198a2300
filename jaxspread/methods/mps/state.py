"""The weights that a run with ``method="mps"`` ends with."""

import dataclasses
import itertools
import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...checks import AccuracyWarning, integer, is_traced
from ...kernels.backend import Backend
from ...memory import format_bytes
from ...observables.scale import Scaled
from ...paulis.labels import string_name
from ...paulis.levels import Levels
from .adjoint import Past, differentiable
from .chain import Chain
from .contractions import Contraction
from .geometry import Geometry
from .queries import ChainStore, relative
from .search import heaviest


@eqx.filter_jit
def _contract(contraction: Contraction, chain: Chain) -> Scaled:
    return contraction(chain)


class MatrixProduct(ChainStore):
    """The weights of all strings as a matrix-product state. `Store` has the queries.

    ``coarse`` holds the same run at a smaller bond. The difference between a query here and there
    estimates its error.

    >>> circuit = js.brickwork(js.Poisson(0.6), 100, "open")
    >>> weights = js.evolve(circuit, "X50", 20, method="mps", bond=16).weights
    >>> bool(abs(weights.right_end() - weights.coarse.right_end()).max() < 1e-4)
    True
    """

    chain: Chain
    companion: Chain
    exponent: Any
    unit: Array
    identity: Any
    past: Past | None
    line: Geometry = eqx.field(static=True)
    reached: tuple[bool, ...] = eqx.field(static=True)
    reverse: bool = eqx.field(static=True)
    time: int = eqx.field(static=True)
    projected: bool = eqx.field(static=True)
    backend: Backend = eqx.field(static=True, default=Backend())

    @property
    def bond(self) -> int:
        """The size of every bond."""
        return self.chain.cores.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.chain.cores.dtype)

    @property
    def nbytes(self) -> int:
        """The memory that the weights and their coarse twin take."""
        return (self.chain.cores.size + self.companion.cores.size) * self.dtype.itemsize

    @property
    def levels(self) -> tuple[Levels, ...]:
        """How each site's labels are grouped."""
        stored = (self.line.levels[self.line.position(site)] for site in range(self.sites))
        return tuple(
            (levels.projected() if self.projected else levels)
            if reached
            else Levels.identity(self.q)
            for levels, reached in zip(stored, self.reached, strict=True)
        )

    @property
    def is_batch(self) -> bool:
        """Whether this holds the results of a ``vmap``."""
        return self.chain.cores.ndim != 4

    @property
    def coarse(self) -> "MatrixProduct":
        """The weights from the run with the smaller bond."""
        return dataclasses.replace(self, chain=self.companion, past=None)

    @property
    def chains(self) -> tuple[Chain, Chain]:
        """Both chains at their true scale. The store itself reads them in units of ``2^unit``."""
        shift = self.exponent - self.unit
        fine, coarse = (
            x._replace(exponent=x.exponent + shift) for x in (self.chain, self.companion)
        )
        return fine, coarse

    def _contracted(self, contraction: Contraction) -> Scaled:
        result = _contract(contraction, jax.lax.stop_gradient(self.chain))
        if self.past is not None:
            (result,) = differentiable([result], [contraction], self.past, each_time=False)
        return relative(contraction, result, self.unit)

    def largest(self, count: int = 10) -> list[tuple[str, float]]:
        """Up to ``count`` strings of non-zero weight, heaviest first, with their weights.

        It warns if the weight is spread so widely that the search may have missed heavier ones.
        """
        count = integer("count", count, 1)
        if is_traced(self) or self.is_batch:
            raise ValueError(
                "largest returns text, so it needs one run, outside jit, grad and vmap"
            )
        chain: Any = jax.device_get(self.chains[0])
        geometry, readout = self.line, self.line.readout(self.projected)
        if self.projected:  # Any one label stands for all that are not the identity.
            chain = chain._replace(
                cores=np.einsum("psab,psl->plab", chain.cores, readout[:, :, :2])
            )
        shares = np.ones((self.sites, 2)) if self.projected else readout.max(2)
        entries, logarithms, certain = heaviest(chain, shares, count)
        if not certain:
            warnings.warn(
                "the weight is spread over so many strings that heavier ones than these may exist; "
                "ask for single strings or marginals instead",
                AccuracyWarning,
                stacklevel=2,
            )
        groups = [levels.group for levels in self.levels]
        strings = (
            (string_name(string, self.q), float(np.exp2(logarithm)))
            for entry, logarithm in zip(
                np.roll(entries, geometry.first, 1), logarithms, strict=True
            )
            for string in itertools.product(
                *(
                    [(s, a) for a, g in enumerate(groups[s]) if g == entry[s]]
                    for s in np.flatnonzero(entry).tolist()
                )
            )
        )
        return list(itertools.islice(strings, count))

    def __repr__(self) -> str:
        if not hasattr(self.chain.cores, "dtype"):
            return f"MatrixProduct({self.chain!r})"
        return (
            f"MatrixProduct: {self.sites} sites, q = {self.q}, t = {self.time}, bond {self.bond}, "
            f"{self.dtype}, {format_bytes(self.nbytes)}"
        )
