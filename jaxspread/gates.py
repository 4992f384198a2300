"""Named two-qubit gates. The left site is the first Kronecker factor, and the control of CNOT."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import parameter
from .paulis.labels import pauli_matrices


def _fixed(middle: Any, corner: Any = 1, first: int = 1) -> np.ndarray:
    gate = np.diag([1, 1, 1, corner]).astype(complex)
    gate[first : first + 2, first : first + 2] = middle
    gate.flags.writeable = False
    return gate


CZ = _fixed(np.eye(2), -1)
CNOT = _fixed([[0, 1], [1, 0]], first=2)
SWAP = _fixed([[0, 1], [1, 0]])
ISWAP = _fixed([[0, 1j], [1j, 0]])
SQRT_ISWAP = _fixed(np.array([[1, 1j], [1j, 1]]) / np.sqrt(2))


def fsim(theta: Any, phi: Any) -> Array:
    """A swap by the angle ``theta`` and a phase ``exp(-i phi)`` on 11, with Cirq's signs.

    >>> bool(np.allclose(js.gates.fsim(-np.pi / 2, 0), js.gates.ISWAP))
    True
    """
    theta, phi = parameter("theta", theta), parameter("phi", phi)
    c, s = jnp.cos(theta), -1j * jnp.sin(theta)
    return jnp.array([[1, 0, 0, 0], [0, c, s, 0], [0, s, c, 0], [0, 0, 0, jnp.exp(-1j * phi)]])


def canonical(a: Any, b: Any, c: Any) -> Array:
    """``exp(i (a XX + b YY + c ZZ))``. Every two-qubit gate is one of these between local gates.

    >>> bool(np.allclose(js.gates.canonical(np.pi / 4, np.pi / 4, 0), js.gates.ISWAP))
    True
    """
    gate = jnp.eye(4) + 0j
    for name, value, pauli in zip("abc", (a, b, c), pauli_matrices()[1:], strict=True):
        angle = parameter(name, value)
        factor = jnp.cos(angle) * np.eye(4) + 1j * jnp.sin(angle) * np.kron(pauli, pauli)
        gate = jnp.matmul(gate, factor, precision="highest")
    return gate


def rotations(a: Any, b: Any) -> Array:
    """Rotations by a and by b on the diagonal. Up to a real basis, that is all of SO(4).

    >>> bool(np.allclose(js.gates.rotations(0, np.pi), np.diag([1, 1, -1, -1])))
    True
    """
    angles = parameter("a", a), parameter("b", b)
    blocks = (jnp.cos(x) * np.eye(2) + jnp.sin(x) * np.array([[0, -1], [1, 0]]) for x in angles)
    return jax.scipy.linalg.block_diag(*blocks)


def z_phases(a: Any, b: Any) -> Array:
    """``exp(i (a ZI + b ZZ))``. Up to a symplectic basis, that is every symplectic gate.

    >>> bool(np.allclose(js.gates.z_phases(np.pi / 2, 0), np.diag([1j, 1j, -1j, -1j])))
    True
    """
    first, both = np.array([[1, 1, -1, -1], [1, -1, -1, 1]])
    return jnp.diag(jnp.exp(1j * (parameter("a", a) * first + parameter("b", b) * both)))
