"""The slowest decaying mode of a linear map that never grows a vector, by Arnoldi's method.

ARPACK cannot run within ``jit``, and would return the eigenvalue 1 once for each conserved
quantity. Here the first vector has no part that is conserved. Rounding brings such parts back, so
an eigenvalue counts only if the first vector has a share in it (Cullum and Willoughby's test).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import matmul

Map = Callable[[Array], Array]

_RESTARTS = 30
_MOST_REPEATS = 256
_SHRINKING = 0.02  # A step repeats the map until the slowest mode is down to about this.


class Mode(NamedTuple):
    """The size of the eigenvalue, and the real and imaginary part of its eigenvector as rows."""

    size: Array
    vector: Array
    failed: Array


def _unit(vector: Array) -> tuple[Array, Array]:
    """A vector of norm 1, and the norm that it had. Rounding error becomes zero."""
    norm = jnp.sqrt(matmul(vector, vector))
    norm = jnp.where(norm > 16 * np.finfo(vector.dtype).eps, norm, 0)
    return vector / jnp.where(norm > 0, norm, np.inf), norm


def _ritz(hessenberg: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The size of the leading eigenvalue, its vector in the basis, and its relative residual."""
    used = np.arange(len(hessenberg) - 1) < steps
    values, vectors = jnp.linalg.eig(hessenberg[:-1] * (used[:, None] & used[None, :]))
    eps, first = np.finfo(hessenberg.dtype).eps, jnp.eye(len(values), dtype=values.dtype)[0]
    shares = jnp.nan_to_num(abs(jnp.linalg.solve(vectors, first)), nan=1.0)
    sizes = jnp.where((shares > eps**0.75) & (abs(values - 1) > 64 * eps), abs(values), 0)
    vector = vectors[:, sizes.argmax()]
    residual = abs(hessenberg[steps, steps - 1] * vector[steps - 1])
    return sizes.max(), vector, residual / jnp.maximum(sizes.max(), eps**0.5)


def slowest_mode(apply: Map, start: Array, vectors: int) -> Mode:
    """The largest eigenvalue of ``apply`` other than 1, with a basis of so many ``vectors``.

    It is 1 if there is no other.
    """
    tolerance = float(np.finfo(start.dtype).eps) ** 0.6

    def repeated(vector: Array, count: Array | int) -> Array:
        return jax.lax.fori_loop(0, count, lambda _, x: apply(x), vector)

    def decaying(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Take out what is conserved at the first and the last step, and watch the rest shrink."""
        after, filtering = apply(state[0]), (k == 0) | (k == 5)
        vector, norm = _unit(jnp.where(filtering, state[0] - after, after))
        return vector, jnp.where(filtering, state[1], norm)

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, hessenberg, steps, repeats = state[:4]

        def orthogonalise(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            row = k % (steps + 1)  # Twice through the basis, since once loses digits.
            overlap = matmul(basis[row], both[0])
            return both[0] - overlap * basis[row], both[1].at[row, steps].add(overlap)

        both = repeated(basis[steps], repeats), hessenberg
        vector, hessenberg = jax.lax.fori_loop(0, 2 * steps + 2, orthogonalise, both)
        vector, norm = _unit(vector)
        hessenberg = hessenberg.at[steps + 1, steps].set(norm)
        return (
            basis.at[steps + 1].set(vector),
            hessenberg,
            steps + 1,
            repeats,
            *_ritz(hessenberg, steps + 1),
        )

    def attempt(state: tuple[Mode, Array]) -> tuple[Mode, Array]:
        first, factor = jax.lax.fori_loop(0, 6, decaying, _unit(state[0].vector.sum(0)))
        factor = jnp.clip(factor, _SHRINKING, _SHRINKING ** (1 / _MOST_REPEATS))
        repeats = jnp.rint(math.log(_SHRINKING) / jnp.log(factor)).astype(np.int32)
        basis = jnp.zeros((vectors + 1, len(start)), start.dtype).at[0].set(first)
        hessenberg = jnp.zeros((vectors + 1, vectors), start.dtype)
        unknown = 0 * factor, jnp.zeros(vectors, np.result_type(start.dtype, 1j)), 1 + factor
        basis, _, _, _, size, vector, residual = jax.lax.while_loop(
            lambda x: (x[2] < vectors) & (x[-1] > tolerance),
            extend,
            (basis, hessenberg, jnp.zeros((), np.int32), repeats, *unknown),
        )
        parts = matmul(jnp.pad(jnp.stack([vector.real, vector.imag]), ((0, 0), (0, 1))), basis)
        return Mode(size ** (1 / repeats.astype(size.dtype)), parts, residual > tolerance), state[
            1
        ] + 1

    first = Mode(jnp.zeros((), start.dtype), jnp.stack([start, 0 * start]), jnp.array(True))
    found = jax.lax.while_loop(
        lambda x: x[0].failed & (x[1] < _RESTARTS), attempt, (first, jnp.array(0))
    )[0]
    start = _unit(start)[0]
    return found._replace(size=jnp.where(_unit(start - apply(start))[1] > 0, found.size, 1))
