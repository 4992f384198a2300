"""Cirq's circuits."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NoReturn

import cirq
import numpy as np
import sympy

from ..ensembles.operations import Operation, transfer_matrix, with_free_angles
from .listing import CONDITION, RESET, WIDE_CHANNEL, Entry, Listing, extend, naming, refuse, where


def _expressions(value: object) -> Iterator[sympy.Expr]:
    """The symbolic angles of a gate, from the data that Cirq would save of it."""
    if isinstance(value, sympy.Expr):
        yield value
    elif isinstance(value, cirq.Gate):
        saved = getattr(value, "_json_dict_", None)
        yield from _expressions(list((saved() if saved else vars(value)).values()))
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _expressions(part)


def _scales(gate: cirq.Gate, name: str) -> list[float]:
    found = []
    for angle in _expressions(gate):
        if name in map(str, angle.free_symbols):
            symbol, *others = angle.free_symbols
            if others or not (slope := angle.diff(symbol)).is_number:
                raise ValueError(
                    "its angle is not a multiple of one parameter; give it one of its own"
                )
            found.append(float(slope))
    return found or [1.0]


def _operation(gate: cirq.Gate) -> Operation | None:
    """For a gate whose symbols, if any, are named 0, 1 and so on. None if it has no matrices."""
    name, names = type(gate).__name__.strip("_"), sorted(cirq.parameter_names(gate), key=int)
    if names:

        def unitary(point: Sequence[float]) -> np.ndarray:
            matrix = cirq.unitary(
                cirq.resolve_parameters(gate, dict(zip(names, point, strict=True))), None
            )
            if matrix is None:
                raise ValueError("it has a free parameter, but is no unitary gate; give a number")
            return matrix

        return with_free_angles(name, unitary, [_scales(gate, x) for x in names])
    kraus = cirq.kraus(gate, None)
    return (
        None
        if kraus is None
        else Operation(name, transfer_matrix(kraus)[None], is_channel=len(kraus) > 1)
    )


class _Reader:
    def __init__(self, numbers: Mapping[cirq.Qid, int]) -> None:
        self.numbers, self.remembered = numbers, functools.cache(_operation)

    def operations(self, items: Iterable[cirq.Operation], position: tuple[int, ...]) -> list[Entry]:
        """The entries of some operations, at some position of the source."""
        entries: list[Entry] = []
        for count, item in enumerate(items):
            item, at = item.untagged, (*position, count)
            with naming(type(item.gate or item).__name__, item.qubits, at):
                extend(entries, self.instruction(item, at))
        return entries

    def instruction(self, item: cirq.Operation, position: tuple[int, ...]) -> list[Entry]:
        """One operation, or all that it stands for."""
        gate, qubits = item.gate, tuple(map(self.numbers.__getitem__, item.qubits))

        def refuse_as(what: str, way_out: str) -> NoReturn:
            refuse(where(f"{gate or item!s:.40}", item.qubits, position), what, way_out)

        if isinstance(item, cirq.CircuitOperation):
            if item.repeat_until or not isinstance(count := item.repetitions, int | np.integer):
                refuse_as(*CONDITION)
            once = item.replace(repetitions=1 if count >= 0 else -1, repetition_ids=None)
            entries: list[Entry] = []
            extend(
                entries,
                self.operations(once.mapped_circuit().all_operations(), position),
                abs(int(count)),
            )
            return entries
        if item.classical_controls:
            refuse_as(*CONDITION)
        if isinstance(gate, cirq.ResetChannel):
            refuse_as(*RESET)
        if isinstance(gate, cirq.MeasurementGate | cirq.PauliMeasurementGate):
            return [Entry("measurement", qubits, (), position)]
        if not qubits:
            return []
        if gate is not None and len(qubits) <= 2:
            names = sorted(cirq.parameter_names(gate))
            plain: cirq.ParamDictType = {name: sympy.Symbol(str(k)) for k, name in enumerate(names)}
            gate = cirq.resolve_parameters(gate, plain, recursive=False) if names else gate
            try:
                hash(gate)
            except TypeError:
                operation = _operation(gate)
            else:
                operation = self.remembered(gate)
            if operation is not None:
                return [Entry(operation, qubits, tuple(names), position)]
        if (parts := cirq.decompose_once(item, None)) is not None and set(item.qubits).issuperset(
            qubit for part in parts for qubit in part.qubits
        ):
            return self.operations(parts, position)
        if cirq.has_kraus(item) and not cirq.has_unitary(item):
            refuse_as(*WIDE_CHANNEL)
        refuse_as("a gate that Cirq cannot decompose", "write it with gates on one or two qubits")


def read(circuit: cirq.AbstractCircuit) -> Listing:
    """A ``LineQubit`` keeps its number. Others are numbered in Cirq's order, and a ``GridQubit``
    keeps its coordinates too. Parameters are in the order of their gates."""
    qubits = sorted(circuit.all_qubits())
    if wide := [qubit for qubit in qubits if qubit.dimension != 2]:
        raise ValueError(f"from_circuit is for qubits, and {wide[0]} is none; build a js.Circuit")
    line = [x.x for x in qubits if isinstance(x, cirq.LineQubit) and x.x >= 0]
    grid = [(x.row, x.col) for x in qubits if isinstance(x, cirq.GridQubit)]
    numbers = dict(
        zip(qubits, line if len(line) == len(qubits) else range(len(qubits)), strict=True)
    )
    entries = _Reader(numbers).operations(circuit.all_operations(), ())
    if len(grid) == len(qubits):
        places = {k: (float(column), float(row)) for k, (row, column) in enumerate(grid)}
        return Listing(entries, 0, coordinates=grid, positions=places)
    order = f"Sites 0, 1, ... are {', '.join(map(str, qubits))}."
    return Listing(entries, 0, notes=[order] * (len(line) < len(qubits)))
