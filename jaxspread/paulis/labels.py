"""The q^2 Pauli labels of one site.

For q = 2 the labels 0..3 are I, X, Y, Z. Otherwise label ``x * q + z`` is ``X^x Z^z``.
"""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

_QUBIT_POWERS = ((0, 0), (1, 0), (1, 1), (0, 1))


def powers(q: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of X and of Z in each label."""
    x, z = np.array(_QUBIT_POWERS).T if q == 2 else np.divmod(np.arange(q * q), q)
    return x, z


def label_of(x: int, z: int, q: int) -> int:
    """The label of ``X^x Z^z``."""
    return _QUBIT_POWERS.index((x % 2, z % 2)) if q == 2 else x % q * q + z % q


def inverses(q: int) -> np.ndarray:
    """The label of each label's inverse."""
    return np.array([label_of(-x, -z, q) for x, z in zip(*powers(q), strict=True)])


def commutation_phases(q: int, labels: np.ndarray | slice = slice(None)) -> np.ndarray:
    """``phase[a, b]`` in ``P_a P_b = phase P_b P_a``, for each a in ``labels``."""
    x, z = powers(q)
    turns = (np.outer(z[labels], x) - np.outer(x[labels], z)) % q
    return (1.0 - 2.0 * turns).astype(complex) if q == 2 else np.exp(2j * np.pi * turns / q)


def pauli_matrices(q: int = 2) -> np.ndarray:
    """The matrices of all labels, of shape ``(q^2, q, q)``.

    >>> pauli_matrices()[3].real
    array([[ 1.,  0.],
           [ 0., -1.]])
    """
    if q == 2:
        return np.array(
            [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]
        )
    m = np.arange(q)
    clock = np.exp(2j * np.pi * m / q)
    return np.array([np.roll(np.diag(clock**z), x, axis=0) for x in m for z in m])


@functools.cache
def label_pairs(q: int) -> tuple[tuple[int, int], ...]:
    """The labels of the two copies in each element of `two_copy_basis`. Equal ones come first."""
    labels = range(q * q)
    return (*zip(labels, labels, strict=True), *itertools.permutations(labels, 2))


@functools.cache
def two_copy_basis(q: int) -> np.ndarray:
    """Orthonormal matrices ``E[k, a, b]`` in which ``<gamma_a conj(gamma_b)>`` has real parts.

    Gates on qubits are real matrices on the labels, so the real part of that mean evolves alone.
    For larger q the matrices are Hermitian.
    """
    basis = np.zeros((q**4, q * q, q * q), float if q == 2 else complex)
    for k, (a, b) in enumerate(label_pairs(q)):
        if q == 2 or a == b:
            basis[k, a, b] = -1 if a > b else 1
        else:
            basis[k, a, b], basis[k, b, a] = (1 + 1j) / 2, (1 - 1j) / 2
    return basis


def string_name(labels: Iterable[tuple[int, int]], q: int) -> str:
    """Text for a string given as (site, label) pairs; the parser reads it back."""
    words = []
    for site, label in labels:
        if q == 2:
            words += [f"{'IXYZ'[label]}{site}"] if label else []
            continue
        for letter, power in zip("XZ", divmod(label, q), strict=True):
            words += [f"{letter}{site}" + (f"^{power}" if power > 1 else "")] if power else []
    return " ".join(words) or "I"
