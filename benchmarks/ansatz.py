"""Imported circuits: reading them, and the variances of a loss against sampling with Qiskit."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Pauli, Statevector

import jaxspread as js

from .measure import alone, say, timed

DRAWS = 400


def _moments(qubits: int, *, gradients: bool = True) -> tuple[float, float, float]:
    """The seconds from Qiskit's object to the result, the variance, and its error."""
    source, middle = efficient_su2(qubits, reps=8, entanglement="pairwise"), f"Z{qubits // 2}"
    seconds, found = timed(
        lambda: js.loss_moments(js.from_circuit(source), middle, gradients=gradients)
    )
    return seconds, found.variance, found.variance_error


def losses() -> None:
    """efficient_su2 with 8 pairwise repetitions, and Z in the middle"""
    (seconds, variance, error), _ = alone(_moments, 50)
    say(
        f"50 qubits with all derivatives, in a new process: {seconds:.1f} s, "
        f"to {error / variance:.2%}"
    )
    source, random = efficient_su2(12, reps=8, entanglement="pairwise"), np.random.default_rng(0)

    def square(angles: np.ndarray) -> float:
        return (
            Statevector(source.assign_parameters(angles)).expectation_value(Pauli("Z"), [6]).real
            ** 2
        )

    points = random.uniform(0, 2 * np.pi, (DRAWS, source.num_parameters))
    peer, squares = timed(lambda: np.array(list(map(square, points))))
    seconds, variance, _ = _moments(12, gradients=False)
    if abs(squares.mean() - variance) > 5 * squares.std() / DRAWS**0.5:
        raise SystemExit("Qiskit's samples disagree with the exact variance")
    needed = (100 * squares.std() / variance) ** 2
    peer *= needed / DRAWS
    say(
        f"12 qubits, the variance alone: exact in {seconds:.1f} s; for 1% Qiskit needs "
        f"{needed:,.0f} draws, or {peer:.0f} s at the rate of {DRAWS}; ratio {peer / seconds:.0f}"
    )


def reading() -> None:
    """from_circuit on Qiskit's object, where half the gates have distinct angles"""
    random = np.random.default_rng(0)
    for count in (10_000, 40_000):
        source = QuantumCircuit(30)
        for qubit in random.integers(29, size=count // 2).tolist():
            source.rx(random.random(), qubit)
            source.cx(qubit, qubit + 1)
        say(f"{count:,} gates: {timed(lambda x=source: js.from_circuit(x))[0]:.2f} s")
