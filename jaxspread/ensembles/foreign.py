"""Gates from Qiskit, Cirq, Stim and QuTiP, read by their public attributes without an import."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import comes_from

_IDLE = ("barrier", "delay")


def check_legs(legs: Sequence[int], what: str) -> None:
    """Refuse an object that acts on anything but two equal sites."""
    if len(legs) != 2 or legs[0] != legs[1]:
        raise ValueError(
            f"{what} acts on sites of dimensions {tuple(legs)}, but a gate needs two equal "
            "sites; to regroup them into two, pass its matrix as an array"
        )


def swap_legs(matrix: np.ndarray) -> np.ndarray:
    """A two-site matrix with its Kronecker factors exchanged."""
    q = math.isqrt(len(matrix))
    return matrix.reshape(q, q, q, q).transpose(1, 0, 3, 2).reshape(matrix.shape)


def _qiskit_circuit(circuit: Any) -> np.ndarray:
    """The matrix of a circuit on one or two qubits, in Qiskit's order."""
    total = np.eye(2**circuit.num_qubits) * np.exp(1j * float(circuit.global_phase))
    for step in circuit.data:
        if step.operation.name in _IDLE:
            continue
        matrix = _qiskit_matrix(step.operation)
        where = [circuit.find_bit(qubit).index for qubit in step.qubits]
        if len(where) < circuit.num_qubits:
            spare = np.eye(len(total) // len(matrix))
            matrix = np.kron(matrix, spare) if where == [1] else np.kron(spare, matrix)
        total = (swap_legs(matrix) if where == [1, 0] else matrix) @ total
    return total


def _qiskit_matrix(gate: Any) -> np.ndarray:
    if hasattr(gate, "find_bit"):
        return _qiskit_circuit(gate)
    try:
        return np.asarray(gate.to_matrix())
    except Exception:  # Qiskit's own error, for a gate that is known only as a circuit.
        if getattr(gate, "definition", None) is None:
            raise
    return _qiskit_circuit(gate.definition)


def _legs_and_reader(gate: Any) -> tuple[Sequence[int] | None, Any]:
    if comes_from(gate, "qiskit"):
        legs = gate.input_dims() if hasattr(gate, "input_dims") else (2,) * gate.num_qubits
        return legs, lambda: swap_legs(_qiskit_matrix(gate))
    if comes_from(gate, "stim") or hasattr(gate, "to_unitary_matrix"):
        tableau = gate.to_tableau() if hasattr(gate, "to_tableau") else gate
        return (2,) * len(tableau), lambda: tableau.to_unitary_matrix(endian="big")
    if comes_from(gate, "qutip"):
        return gate.dims[1], gate.full
    if hasattr(gate, "_qid_shape_"):
        return gate._qid_shape_(), lambda: gate._unitary_()
    count = gate._num_qubits_() if hasattr(gate, "_num_qubits_") else None
    return count and (2,) * count, lambda: gate._unitary_()


def matrix_of(gate: Any) -> Any:
    """The matrix of another library's gate, with its qubit 0 as the first Kronecker factor.

    Lists are converted entry by entry, and anything else is returned as it is.
    """
    if isinstance(gate, list | tuple):
        return [matrix_of(entry) for entry in gate]
    if not comes_from(gate, "qiskit", "cirq", "stim", "qutip") and not hasattr(gate, "_unitary_"):
        return gate
    name = f"this {type(gate).__name__}"
    missing = ValueError(
        f"{name} offers no unitary matrix; give its parameters values and remove any "
        "measurement, or pass qiskit.quantum_info.Operator(gate) or cirq.unitary(gate)"
    )
    try:
        legs, read = _legs_and_reader(gate)
    except Exception as error:  # Each library has errors of its own.
        raise missing from error
    if legs is not None:
        check_legs(legs, name)
    try:
        matrix = read()
    except Exception as error:
        raise missing from error
    if matrix is None or matrix is NotImplemented:
        raise missing
    return matrix
