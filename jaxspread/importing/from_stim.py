"""Stim's circuits."""

import functools
from collections.abc import Sequence

import numpy as np
import stim

from ..ensembles.operations import Operation, transfer_matrix
from ..paulis.labels import commutation_phases
from .listing import CONDITION, RESET, WIDE_CHANNEL, Entry, Listing, extend, refuse, where

_IGNORED = {"DETECTOR", "OBSERVABLE_INCLUDE", "QUBIT_COORDS", "SHIFT_COORDS", "TICK", "MPAD"}
_IGNORED |= {"I_ERROR", "II_ERROR"}


def _pauli_channel(name: str, chances: Sequence[float]) -> Operation:
    """From the probability of each error but the identity, in the order of the labels."""
    signs = np.real(commutation_phases(2))
    signs = signs if len(chances) == 3 else np.kron(signs, signs)
    return Operation(
        name, np.diag(1 - np.asarray(chances) @ (1 - signs[1:]))[None], is_channel=True
    )


@functools.lru_cache(1024)
def _operation(name: str, arguments: tuple[float, ...]) -> Operation | None:
    if stim.gate_data(name).is_unitary:
        # Stim's matrices are in single precision, but a Clifford gate's entries are whole.
        return Operation(
            name,
            np.rint(
                transfer_matrix(
                    np.array([stim.Tableau.from_named_gate(name).to_unitary_matrix(endian="big")])
                )[None]
            ),
        )
    if name in ("DEPOLARIZE1", "DEPOLARIZE2"):
        count = 4 ** int(name[-1]) - 1
        return _pauli_channel(name, [arguments[0] / count] * count)
    if name in ("X_ERROR", "Y_ERROR", "Z_ERROR"):
        return _pauli_channel(name, [arguments[0] * (name[0] == letter) for letter in "XYZ"])
    return _pauli_channel(name, arguments) if name.startswith("PAULI_CHANNEL") else None


def _instruction(item: stim.CircuitInstruction, position: tuple[int, ...]) -> list[Entry]:
    name, gate, targets = item.name, stim.gate_data(item.name), item.targets_copy()
    qubits = tuple(x.qubit_value for x in targets if x.qubit_value is not None)
    shown, arguments = where(name, qubits, position), tuple(item.gate_args_copy())
    if any(x.is_measurement_record_target or x.is_sweep_bit_target for x in targets):
        refuse(shown, *CONDITION)
    if gate.produces_measurements and not name.startswith("HERALDED"):
        return [Entry("measurement", qubits, (), position)]
    if gate.is_reset:
        refuse(shown, *RESET)
    if name.startswith("SPP"):
        return _entries(stim.Circuit(str(item)).decomposed(), position)
    if name == "E":
        labels = dict.fromkeys(qubits, 0)
        for target in targets:
            labels[target.value] ^= "IXYZ".index(target.pauli_type)
        if len(labels) > 2:
            refuse(shown, *WIDE_CHANNEL)
        error = np.arange(1, 4 ** len(labels)) == np.polyval(list(labels.values()), 4)
        return (
            [Entry(_pauli_channel(name, list(arguments[0] * error)), tuple(labels), (), position)]
            if labels
            else []
        )
    if (operation := _operation(name, arguments)) is None:
        refuse(shown, "noise that depends on a classical record", "write it as a PAULI_CHANNEL")
    legs = operation.legs
    return [
        Entry(operation, qubits[k : k + legs], (), position) for k in range(0, len(qubits), legs)
    ]


def _entries(circuit: stim.Circuit, position: tuple[int, ...]) -> list[Entry]:
    entries: list[Entry] = []
    for count in range(len(circuit)):
        item, at = circuit[count], (*position, count)
        if isinstance(item, stim.CircuitRepeatBlock):
            extend(entries, _entries(item.body_copy(), at), item.repeat_count)
        elif item.name not in _IGNORED:
            extend(entries, _instruction(item, at))
    return entries


def read(circuit: stim.Circuit) -> Listing:
    """Qubits keep their numbers, and plots use their ``QUBIT_COORDS``."""
    entries, places = _entries(circuit, ()), circuit.get_final_qubit_coordinates()
    return Listing(entries, 0, positions={k: (x[0], x[1]) for k, x in places.items() if len(x) > 1})
