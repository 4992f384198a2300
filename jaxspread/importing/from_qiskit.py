"""Qiskit's circuits, with the channels that Aer puts into them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import numpy as np
import qiskit
from qiskit.circuit import Gate, Instruction, Parameter, ParameterExpression, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Kraus, Operator

from ..ensembles.operations import Operation, transfer_matrix, with_free_angles
from .listing import (
    CONDITION,
    RESET,
    WIDE_CHANNEL,
    Entry,
    Listing,
    extend,
    joined,
    naming,
    refuse,
    require_count,
    where,
)

Angle = Any
"""A number or an expression in parameters. Qiskit gives its classes for those no types."""

_STANDARD = {
    name: cast(Callable[..., Gate], x.base_class)
    for name, x in get_standard_gate_name_mapping().items()
    if isinstance(x, Gate)
}
_CHANNELS = "kraus", "quantum_channel", "superop", "qerror", "pauli_lindblad_error"
_CONDITIONS = "if_else", "while_loop", "switch_case", "break_loop", "continue_loop", "store"


def _free(values: Sequence[Angle]) -> list[Angle]:
    each = (sorted(x.parameters, key=str) for x in values if isinstance(x, ParameterExpression))
    return list(dict.fromkeys(parameter for listed in each for parameter in listed))


def _linear(value: Angle, free: list[Angle]) -> tuple[int | None, float, float]:
    """An angle as the index of its parameter, the factor on that, and an offset."""
    if isinstance(value, Parameter):
        return free.index(value), 1.0, 0.0
    if not isinstance(value, ParameterExpression) or not value.parameters:
        return None, 0.0, float(value)
    parameter, *others = value.parameters
    slope = value.gradient(parameter)
    if others or getattr(slope, "parameters", ()):
        raise ValueError(
            f"its angle {value} is not a multiple of one parameter; give it one of its own"
        )
    return free.index(parameter), complex(slope).real, float(value.bind({parameter: 0}))


def _alone(operation: Instruction) -> QuantumCircuit:
    circuit = QuantumCircuit(operation.num_qubits, operation.num_clbits)
    circuit.append(operation, circuit.qubits, circuit.clbits)
    return circuit


class _Reader:
    """In a file, gates with equal names and angles are equal. Then ``by_name`` reads each once."""

    def __init__(self, *, by_name: bool) -> None:
        self.by_name = by_name
        self.operations: dict[Hashable, Operation] = {}
        self.bodies: dict[Hashable, list[Entry]] = {}
        self.lengths: dict[str, int] = {}
        self.notes: dict[str, None] = {}

    def circuit(
        self, circuit: QuantumCircuit, qubits: Sequence[int], position: tuple[int, ...]
    ) -> list[Entry]:
        """The entries of a circuit that stands on some qubits, at some position of the source."""
        numbers, entries = dict(zip(circuit.qubits, qubits, strict=True)), []
        for count, item in enumerate(circuit.data):
            on, at = tuple(map(numbers.__getitem__, item.qubits)), (*position, count)
            with naming(item.name, on, at):
                extend(entries, self.instruction(item.operation, on, at))
        return entries

    def standard(self, gate: Gate) -> tuple[Operation, list[Angle]]:
        """One of Qiskit's own gates, and its free parameters."""
        free, make = _free(gate.params), _STANDARD[gate.name]
        angles = tuple(_linear(value, free) for value in gate.params)

        def unitary(point: Sequence[float]) -> np.ndarray:
            return make(*(b if k is None else a * point[k] + b for k, a, b in angles)).to_matrix()

        if (key := (gate.name, angles)) not in self.operations:
            scales = [[a or 1.0 for k, a, _ in angles if k == axis] for axis in range(len(free))]
            self.operations[key] = (
                with_free_angles(gate.name, unitary, scales)
                if free
                else self.fixed(gate.name, [gate.to_matrix()])
            )
        return self.operations[key], free

    def fixed(self, name: str, kraus: Sequence[np.ndarray]) -> Operation:
        """Equal gates and channels become one object."""
        if (key := (name, np.shape(kraus), np.asarray(kraus).tobytes())) not in self.operations:
            self.operations[key] = Operation(
                name, transfer_matrix(kraus)[None], is_channel=len(kraus) > 1
            )
        return self.operations[key]

    def instruction(
        self, item: Instruction, qubits: tuple[int, ...], position: tuple[int, ...]
    ) -> list[Entry]:
        """Qiskit's matrices have the last qubit as their slower index."""
        name, narrow = item.name, len(qubits) <= 2
        if name in _CONDITIONS or getattr(item, "condition", None):
            refuse(where(name, qubits, position), *CONDITION)
        if name in ("reset", "initialize"):
            refuse(where(name, qubits, position), *RESET)
        if name in ("barrier", "measure", "roerror"):
            return [Entry("barrier" if name == "barrier" else "measurement", qubits, (), position)]
        if name == "delay" or name.startswith("save_") or not qubits:
            self.notes |= (
                {"Delays were dropped, and add no noise.": None} if name == "delay" else {}
            )
            return []
        if narrow and name in _STANDARD and getattr(item, "base_class", None) is _STANDARD[name]:
            operation, free = self.standard(item)  # pyright: ignore[reportArgumentType]
            return [Entry(operation, qubits[::-1], tuple(x.name for x in free), position)]
        if name in _CHANNELS:
            if not narrow:
                refuse(where(name, qubits, position), *WIDE_CHANNEL)
            return [Entry(self.fixed(name, Kraus(item).data), qubits[::-1], (), position)]  # pyright: ignore[reportArgumentType]
        if name in ("for_loop", "box"):
            return self.loop(item, qubits, position)
        free = _free(getattr(item, "params", ()))
        if not self.by_name or free:
            return self.composite(item, qubits, position)
        require_count(self.length(item))
        if (key := (name, *item.params)) not in self.bodies:
            found = self.composite(item, qubits, position)
            inner = (x._replace(position=x.position[len(position) :]) for x in found)
            self.bodies[key] = [
                x._replace(qubits=tuple(map(qubits.index, x.qubits))) for x in inner
            ]
        return [entry.placed(qubits, position) for entry in self.bodies[key]]

    def length(self, item: Instruction) -> int:
        """The number of gates in a file's definition, found without writing it out."""
        if item.name not in self.lengths:
            body = None if item.name in _STANDARD else getattr(item, "definition", None)
            self.lengths[item.name] = (
                sum(self.length(x.operation) for x in body.data) if body else 1
            )
        return self.lengths[item.name]

    def loop(
        self, item: Instruction, qubits: tuple[int, ...], position: tuple[int, ...]
    ) -> list[Entry]:
        """A loop whose body may use its counter, or a box."""
        values, counter, body = (
            item.params if item.name == "for_loop" else ([0], None, item.params[0])
        )
        entries: list[Entry] = []
        if counter is None or counter not in body.parameters:
            extend(entries, self.circuit(body, qubits, position), len(values))
            return entries
        require_count(len(body) * len(values))
        for value in values:
            extend(
                entries, self.circuit(body.assign_parameters({counter: value}), qubits, position)
            )
        return entries

    def composite(
        self, item: Instruction, qubits: tuple[int, ...], position: tuple[int, ...]
    ) -> list[Entry]:
        """Any other gate. One on up to two qubits stays whole, unless its angles are apart."""
        whole = len(qubits) <= 2 and (isinstance(item, Gate) or not isinstance(item, Instruction))
        free = _free(getattr(item, "params", ()))
        try:
            if whole and not free and (hasattr(item, "__array__") or not isinstance(item, Gate)):
                return [
                    Entry(
                        self.fixed(item.name, [np.asarray(Operator(item).data)]),
                        qubits[::-1],
                        (),
                        position,
                    )
                ]
            body = getattr(item, "definition", None)
            if body is None:
                body = qiskit.transpile(_alone(item), basis_gates=["u", "cx"], optimization_level=0)
        except QiskitError:
            refuse(
                where(item.name, qubits, position),
                "opaque, with no matrix and no definition",
                "define it, or remove it",
            )
        entries = self.circuit(body, qubits, position)
        names = [name for entry in entries for name in entry.parameters]
        if not whole or (free and len(set(names)) == len(names)):
            return entries
        if not free:
            return [Entry(joined(item.name, entries, qubits), qubits, (), position)]

        def unitary(point: Sequence[float]) -> np.ndarray:
            bound = body.assign_parameters(dict(zip(free, point, strict=True)), strict=False)
            return np.asarray(Operator(bound).data)

        angles = [_linear(x, free) for x in item.params if isinstance(x, ParameterExpression)]
        scales = [[a or 1.0 for k, a, _ in angles if k == axis] for axis in range(len(free))]
        operation = with_free_angles(item.name, unitary, scales)
        return [Entry(operation, qubits[::-1], tuple(x.name for x in free), position)]


def read(circuit: QuantumCircuit, *, by_name: bool = False) -> Listing:
    """Qubits are numbered as in ``circuit.qubits``."""
    reader = _Reader(by_name=by_name)
    entries = reader.circuit(circuit, range(circuit.num_qubits), ())
    return Listing(
        entries, circuit.num_qubits, [x.name for x in circuit.parameters], list(reader.notes)
    )
