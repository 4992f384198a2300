"""Given gates: stacking them, and checking that they are unitary."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import Problem, is_traced, not_finite, parameter
from .base import probability_problems
from .foreign import matrix_of
from .spectrum import local_dimension


def square_stack(gates: Any, size: str) -> Array:
    """One square matrix or several, as a complex array with three axes."""
    matrices = matrix_of(gates)
    try:
        matrices = (jnp if is_traced(matrices) else np).asarray(matrices)
    except ValueError:
        raise ValueError("the gates of one stack must all have the same shape") from None
    if matrices.ndim not in (2, 3) or matrices.shape[-1] != matrices.shape[-2] or not matrices.size:
        raise ValueError(
            f"a gate is a {size} matrix, and a stack has shape (n, {size.replace(' x', ',')}); "
            f"got shape {matrices.shape}. Named gates are in js.gates"
        )
    if matrices.dtype.kind in "iuf":
        matrices = matrices + 0j
    return parameter("the gate", matrices.reshape(-1, *matrices.shape[-2:]), 3, complex_ok=True)


def unitary_stack(gates: Any) -> tuple[Array, int]:
    """One gate or several as an array of shape ``(n, q^2, q^2)``, and q."""
    stack = square_stack(gates, "q^2 x q^2")
    return stack, local_dimension(stack.shape[-1], "rows")


def unitarity_error(matrices: Any) -> Any:
    """The largest entry of ``|U† U - 1|`` in a stack."""
    with jax.default_matmul_precision("highest"):
        product = matrices.conj().mT @ matrices
    return abs(product - np.eye(matrices.shape[-1])[None]).max()


def stack_problems(unitaries: Any, weights: Any) -> list[Problem]:
    """The checks on a weighted stack of gates. The bound admits gates made in float32."""
    error = unitarity_error(unitaries)
    figure = "" if is_traced(error) else f" (U†U - 1 reaches {error:.2g})"
    return [
        (not_finite(unitaries), "the gate must be finite, not NaN or infinite"),
        (error > 1e-5, f"the gate is not unitary{figure}; js.nearest_unitary mends rounding"),
        *probability_problems("weights", weights),
    ]


def polished(unitaries: Array) -> Array:
    """One Newton step towards the unitary group, so that rounded gates still conserve weight."""
    cube = jnp.einsum(
        "nij,nkj,nkl->nil", unitaries, unitaries.conj(), unitaries, precision="highest"
    )
    return (3 * unitaries - cube) / 2


def nearest_unitary(matrix: Any) -> np.ndarray:
    """The unitary closest to ``matrix``: the unitary factor of its polar decomposition.

    >>> js.nearest_unitary([[0.0, 1.001], [0.999, 0.0]]).real.round(12) + 0.0
    array([[0., 1.],
           [1., 0.]])
    """
    left, _, right = np.linalg.svd(np.asarray(matrix_of(matrix), complex))
    return left @ right


def draw(key: Array, unitaries: Array, weights: Array, n: int) -> Array:
    """``n`` gates of a stack, each chosen with its weight."""
    return unitaries[jax.random.choice(key, len(weights), (n,), p=weights)]
