"""Other ways to apply a layer, and ours, each timed in the same way."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspread.kernels.backend import Backend
from jaxspread.kernels.sequence import Gates

from .measure import best, timed


def ring_pairs(sites: int, odd: int) -> tuple[tuple[int, int], ...]:
    """The gates of an even (0) or an odd (1) layer."""
    return tuple((i, (i + 1) % sites) for i in range(odd, sites, 2))


def numpy_products(
    x: np.ndarray, spare: np.ndarray, matrices: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """NumPy's best form: each product also moves its sites to the back."""
    for matrix in matrices:
        np.matmul(x.reshape(len(matrix), -1).T, matrix, out=spare.reshape(-1, len(matrix)))
        x, spare = spare, x
    return x, spare


def numpy_layer(
    state: np.ndarray, matrices: Sequence[np.ndarray], shift: int
) -> tuple[float, np.ndarray]:
    """Seconds and result. The transposes that an odd layer needs (``shift`` > 1) are not timed."""
    x, spare = numpy_products(state.reshape(shift, -1).T.flatten(), np.empty_like(state), matrices)
    result = x.reshape(-1, shift).T.flatten()
    return best(lambda: numpy_products(x, spare, matrices)), result


def fused(matrices: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    """Neighbouring gates as one matrix, ``count`` at a time."""
    return [
        functools.reduce(np.kron, matrices[k : k + count]) for k in range(0, len(matrices), count)
    ]


def _in_place(function: Any, state: np.ndarray) -> tuple[float, np.ndarray]:
    rows = 2 ** (state.size.bit_length() // 2) if state.size % 2 == 0 else math.isqrt(state.size)
    small = state.reshape(rows, -1)
    # The state is allocated as evolve allocates it.
    tables = (np.arange(rows), np.arange(small.shape[1]), np.ones(rows), np.ones(small.shape[1]))
    held = [jax.jit(lambda x: Backend.choose().spread(x, *tables))(small).block_until_ready()]
    program = jax.jit(function, donate_argnums=0).lower(held[0]).compile()

    def step() -> jax.Array:
        held[0] = program(held[0])
        return held[0]

    first, _ = timed(step)
    result = np.array(held[0]).ravel()
    return min(first, best(step)) if first < 10 else first, result


def our_layer(
    state: np.ndarray,
    matrices: Sequence[np.ndarray],
    levels: Sequence[int],
    odd: int,
    kernel: str = "auto",
) -> tuple[float, np.ndarray]:
    """jaxspread's kernel."""
    backend, pairs = Backend.choose(kernel), ring_pairs(len(levels), odd)
    gates = Gates(tuple(levels), pairs, np.concatenate([np.ravel(x) for x in matrices]))
    return _in_place(lambda x: backend.apply(x, gates, jnp.zeros((), x.dtype))[0], state)


def einsum_layer(
    state: np.ndarray, matrix: np.ndarray, sites: int, odd: int
) -> tuple[float, np.ndarray]:
    """One jnp.einsum per gate, jitted."""
    n = math.isqrt(len(matrix))

    def layer(x: jax.Array) -> jax.Array:
        shape = x.shape
        for i, j in ring_pairs(sites, odd):
            if j:
                x = jnp.einsum(
                    "lar,ap->lpr", x.reshape(n**i, n * n, -1), matrix, precision="highest"
                )
            else:
                x = jnp.einsum(
                    "bma,abpq->qmp",
                    x.reshape(n, -1, n),
                    matrix.reshape(n, n, n, n),
                    precision="highest",
                )
        return x.reshape(shape)

    return _in_place(layer, state)


def one_pass(state: np.ndarray) -> float:
    """The limit: scale the array in place."""
    return _in_place(lambda x: x * 1.000001, state)[0]


def qsim_layers(matrix: np.ndarray, sites: int, layers: int) -> tuple[float, np.ndarray]:
    """Layers of 4-qubit gates in complex64, on an X at site 1. qsim takes any matrix."""
    import cirq
    import qsimcirq

    qubits = cirq.LineQubit.range(2 * sites)
    gate = cirq.MatrixGate(matrix.T.astype(complex), unitary_check=False)
    circuit = cirq.Circuit(cirq.I.on_each(qubits), cirq.X(qubits[3]))
    for time in range(1, layers + 1):
        circuit.append(
            gate(*qubits[2 * i : 2 * i + 2], *qubits[2 * j : 2 * j + 2])
            for i, j in ring_pairs(sites, time % 2)
        )
    options = qsimcirq.QSimOptions(
        cpu_threads=os.cpu_count() or 1, max_fused_gate_size=4, denormals_are_zeros=True
    )
    seconds, (_, vector, _) = timed(
        lambda: qsimcirq.QSimSimulator(options).simulate_into_1d_array(circuit)
    )
    return seconds, vector.view(np.complex64).real
