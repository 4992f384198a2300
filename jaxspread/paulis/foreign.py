"""Operators from Qiskit, Cirq, Stim and OpenFermion, read by their public attributes."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import comes_from
from .printed import Term, qiskit_term


def _text(factors: Iterable[tuple[int | str, Any]]) -> str:
    return " ".join([f"{letter}{site}" for site, letter in factors if letter != "I"]) or "I"


def _cirq_site(qubit: Any) -> int | str:
    if getattr(qubit, "x", -1) >= 0 and not hasattr(qubit, "y"):
        return qubit.x
    if hasattr(qubit, "row"):
        return f"({qubit.row},{qubit.col})"
    raise ValueError(
        f"the qubit {qubit} has no site number; use cirq.LineQubit from 0, or cirq.GridQubit on "
        "a js.grid or js.sycamore"
    )


def _cirq_terms(operator: Any) -> list[Term] | None:
    if hasattr(operator, "pauli_mask"):
        letters = ("IXYZ"[label] for label in operator.pauli_mask)
        return [(_text(enumerate(letters)), operator.coefficient)]
    if hasattr(operator, "coefficient") and hasattr(operator, "items"):
        factors = ((_cirq_site(qubit), letter) for qubit, letter in operator.items())
        return [(_text(factors), operator.coefficient)]
    if hasattr(operator, "from_pauli_strings"):
        return [term for string in operator for term in _cirq_terms(string) or ()]
    return None


def foreign_terms(operator: Any) -> list[Term] | None:
    """The terms of another library's operator, each on the qubits that it names there."""
    if comes_from(operator, "qiskit"):
        if hasattr(operator, "to_label"):
            return [qiskit_term(operator.to_label())]
        if hasattr(operator, "paulis"):
            x, z = operator.paulis.x, operator.paulis.z
            words = [[f"{letter}{site} " for letter in "XZY"] for site in range(x.shape[1])]
            table = np.array([["", *site] for site in words], object)
            rows = table[np.arange(len(words))[None, :], x + 2 * z].tolist()
            values = (operator.coeffs * (-1j) ** operator.paulis.phase).tolist()
            return [("".join(row) or "I", c) for row, c in zip(rows, values, strict=True)]
    if comes_from(operator, "cirq"):
        return _cirq_terms(operator)
    if comes_from(operator, "stim") and hasattr(operator, "sign"):
        return [(_text(enumerate("IXYZ"[label] for label in operator)), operator.sign)]
    if comes_from(operator, "openfermion") and "Z" in getattr(operator, "actions", ()):
        return [(_text(factors), value) for factors, value in operator.terms.items()]
    return None
