"""Two copies of a few qubits in plain NumPy, with every cross term. Nothing here imports jaxspread.

A state is ``<g_a g_b>`` with an axis of 16 for each site, which holds the labels of both copies.
"""

import functools
import itertools

import numpy as np
import reference

PAULIS, PAIRS = reference.paulis(2), reference.strings(2, 2)
Z_ROTATIONS = np.array([np.diag([1, np.exp(2j * np.pi * k / 5)]) for k in range(5)])
_CYCLE = np.array([[1, -1j], [1, 1j]]) / np.sqrt(2)
CLIFFORDS = np.array([np.linalg.matrix_power(_CYCLE, k) @ p for k in range(3) for p in PAULIS])
"""Twelve gates that form a 2-design."""


def _transfer(u, basis):
    return np.einsum("aij,pji->ap", u.conj().T @ basis @ u, basis).real / len(u)


def _by_site(both):
    """From the order (copy, site) to (site, copy), before and after."""
    return both.reshape([4] * 8).transpose(0, 2, 1, 3, 4, 6, 5, 7).reshape(256, 256)


def fixed(u):
    return _by_site(np.kron(*[_transfer(u, PAIRS)] * 2))


def between(local_gates, u):
    """The mean map of u between independent draws from a set of one-qubit gates."""
    site = np.mean([np.kron(*[_transfer(v, PAULIS)] * 2) for v in local_gates], 0)
    return np.kron(site, site) @ fixed(u) @ np.kron(site, site)


@functools.cache
def _permutations():
    """The 24 permutations of four factors, as vectors, and the inverse of their overlaps."""
    eye = np.eye(256).reshape([4] * 8)
    vectors = [eye.transpose(*p, 4, 5, 6, 7).ravel() for p in itertools.permutations(range(4))]
    return np.array(vectors), np.linalg.inv(np.array(vectors) @ np.array(vectors).T)


def invariant(u):
    """The mean map of V u V† over Haar's V; of a Haar gate if u is None."""
    if u is None:
        scrambled = (np.eye(16) - np.diag(np.arange(16) == 0)).ravel() / 15**0.5
        return _by_site(np.outer(scrambled, scrambled) + np.diag(np.arange(256) == 0))
    vectors, inverse = _permutations()
    four = functools.reduce(np.kron, [u.conj().T, u, u.conj().T, u]).ravel()
    mean = (vectors.T @ inverse @ (vectors @ four)).reshape([4] * 8)
    both = np.einsum(
        "ikIKjlJL,ajk,pli,bJK,rLI->abpr", mean, PAIRS, PAIRS, PAIRS, PAIRS, optimize=True
    )
    return _by_site(both.real / 16)


def _first(start):
    if isinstance(start, str):
        axes = {"0": [1, 0, 0, 1], "1": [1, 0, 0, -1], "+": [1, 1, 0, 0], "r": [1, 0, 1, 0]}
        return functools.reduce(np.multiply.outer, [np.kron(axes[x], axes[x]) * 1.0 for x in start])
    state = np.zeros([16] * len(next(iter(start))))
    for (a, x), (b, y) in itertools.product(start.items(), repeat=2):
        state[tuple(4 * "IXYZ".index(s) + "IXYZ".index(t) for s, t in zip(a, b, strict=True))] += (
            x * y
        )
    return state


def _observe(name, weights):
    labels = np.indices(weights.shape)
    occupied, sites = labels > 0, range(weights.ndim)
    ends = np.where(occupied, np.arange(weights.ndim).reshape(-1, *[1] * weights.ndim), -1).max(0)
    diagonal = weights[np.isin(labels, (0, 3)).all(0)].sum()
    return {
        "otoc": lambda: [2 * weights[labels[k] > 1].sum() for k in sites],
        "placed": lambda: 2 * weights[np.isin(labels[0], (1, 2)) != (labels[3] > 1)].sum(),
        "right": lambda: [weights[ends == k].sum() for k in sites],
        "sizes": lambda: np.bincount(occupied.sum(0).ravel(), weights.ravel()),
        "echo": weights.sum,
        "own": lambda: weights[labels[2] == 2].sum() ** 2,
        "purity": lambda: weights[:, 0, :, 0].sum() / 4,
        "collision": lambda: diagonal,
        "xeb": lambda: diagonal - 1,
        "fidelity": lambda: weights.sum() / 2**weights.ndim,
    }[name]()


def pauli_noise(p):
    """The transfer matrix of X, Y and Z errors with these probabilities."""
    return np.diag(np.append(1, 1 - 2 * (np.sum(p) - np.asarray(p))))


def damping(gamma):
    kraus = np.diag([1, np.sqrt(1 - gamma)]), np.sqrt(gamma) * np.eye(2, k=1)
    return sum(_transfer(k, PAULIS) for k in kraus)


def record(name, gate, layers, channels, start, steps, gate_error=0):
    """An observable at each time. ``channels`` has the transfer matrix of each site's noise."""
    state, rows, one_copy = _first(start), [], name in ("xeb", "fidelity")
    kept = np.diag(np.append(1, np.full(15, 1 - 16 * gate_error / 15)))
    gate = _by_site(np.kron(kept, np.eye(16) if one_copy else kept)) @ gate
    both = [np.kron(x, np.eye(4) if one_copy else x) for x in channels]
    if isinstance(start, str):
        gate, both = gate.T, [x.T for x in both]
    for time in range(steps + 1):
        rows.append(_observe(name, state[np.ix_(*[[0, 5, 10, 15]] * state.ndim)]))
        for pair in layers[time % len(layers)]:
            state = reference.apply_gate(state, gate, pair)
        for site, channel in enumerate(both):
            state = reference.apply_gate(state, channel, [site])
    return np.array(rows)
