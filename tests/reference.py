"""Plain NumPy versions of the physics. Nothing here imports jaxspread."""

import functools
import itertools

import numpy as np


def paulis(q):
    if q == 2:
        return np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])])
    shift = np.eye(q, k=-1) + np.eye(q, k=q - 1)
    clock = np.diag(np.exp(2j * np.pi * np.arange(q) / q))
    power = np.linalg.matrix_power
    return np.array([power(shift, x) @ power(clock, z) for x in range(q) for z in range(q)])


def strings(q, sites):
    return np.array(
        [functools.reduce(np.kron, s) for s in itertools.product(paulis(q), repeat=sites)]
    )


def transitions(unitaries, q, rows=slice(None)):
    """|tr(U† P_a U P_p†)|^2 / q^4 for each unitary."""
    basis, u = strings(q, 2), np.asarray(unitaries)[:, None]
    moved = u.conj().swapaxes(-1, -2) @ basis[rows] @ u
    return abs(moved.reshape(*moved.shape[:2], -1) @ basis.conj().reshape(q**4, -1).T / q**2) ** 2


def moments(unitaries):
    u = np.asarray(unitaries)
    first, second = np.trace(u, axis1=1, axis2=2), np.trace(u @ u, axis1=1, axis2=2)
    return np.stack(
        [abs(first) ** 2, abs(second) ** 2, abs(first) ** 4, first**2 * second.conj()], 1
    )


def sigmas(samples, exact):
    """The largest distance of a sample mean from ``exact``, in standard errors."""
    samples = np.asarray(samples)
    error = samples.std(0) / np.sqrt(len(samples))
    return (abs(samples.mean(0) - np.asarray(exact)) / (error + 1e-11)).max()


def apply_gate(array, matrix, axes):
    """``matrix[before, after]`` on some axes of a tensor."""
    moved = np.moveaxis(array, axes, range(-len(axes), 0))
    flat = moved.reshape(*moved.shape[: -len(axes)], -1) @ matrix
    return np.moveaxis(flat.reshape(moved.shape), range(-len(axes), 0), axes)


def brick_pairs(sites, time, ring):
    """The pairs of layer ``time`` = 1, 2, ...."""
    return [(i, (i + 1) % sites) for i in range(time % 2, sites if ring else sites - 1, 2)]


def embed(gates, pair, sites, q):
    """A stack of gates on one or two sites as matrices on the whole chain."""
    order = [*pair, *(s for s in range(sites) if s not in pair)]
    whole = np.kron(gates, np.eye(q ** (sites - len(pair)))[None]).reshape(-1, *(q,) * (2 * sites))
    back = np.argsort(order) + 1
    return whole.transpose(0, *back, *(back + sites)).reshape(-1, q**sites, q**sites)


def slope(function, x, step=1e-3):
    """A fourth-order central difference."""
    values = [np.asarray(function(x + k * step)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)


def qubit_operator(terms):
    """The matrix of a sum such as {"IXZ": 0.6}."""
    letters = dict(zip("IXYZ", paulis(2), strict=True))
    return sum(c * functools.reduce(np.kron, map(letters.get, text)) for text, c in terms.items())
