"""What every reader makes of its source: a flat list of operations, in the laboratory's order."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, NoReturn

import numpy as np

from ..ensembles.operations import ROUNDING, Operation

MOST_OPERATIONS = 1_000_000
"""With repeats and subcircuits written out."""

RESET = "a reset", "remove it, and give the first state as a js.ProductState"
CONDITION = "a classical condition", "write it as a controlled gate, or remove it"
WIDE_CHANNEL = "a channel on more than two qubits", "give channels on one or two"


class Entry(NamedTuple):
    """An operation with its qubits and the names of its free angles.

    ``position`` counts the instructions of the source, and those within a subcircuit after that.
    """

    operation: Operation | Literal["barrier", "measurement"]
    qubits: tuple[int, ...]
    parameters: tuple[str, ...]
    position: tuple[int, ...]

    def placed(self, qubits: Sequence[int], position: tuple[int, ...]) -> "Entry":
        """This entry of a subcircuit, where that stands."""
        inner = tuple(qubits[k] for k in self.qubits)
        return Entry(self.operation, inner, self.parameters, position + self.position)

    def __str__(self) -> str:
        return where(str(self.operation), self.qubits, self.position)


class Listing(NamedTuple):
    """``declared`` counts the source's qubits, and ``parameters`` has its names in its order."""

    entries: list[Entry]
    declared: int
    parameters: Sequence[str] = ()
    notes: Sequence[str] = ()
    coordinates: Sequence[tuple[int, int]] | None = None
    positions: dict[int, tuple[float, float]] | None = None


class Refusal(ValueError):
    """An error that already names its instruction."""


def where(name: str, qubits: Sequence[object], position: tuple[int, ...]) -> str:
    """An instruction in words."""
    on = f" on qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits[:6]))}" if qubits else ""
    return f"{name}{on} (instruction {'.'.join(map(str, position))})"


def refuse(instruction: str, what: str, way_out: str) -> NoReturn:
    """For an instruction that has no meaning for the mean of two copies."""
    raise Refusal(f"cannot import {instruction}: it is {what}; {way_out}")


@contextlib.contextmanager
def naming(name: str, qubits: Sequence[object], position: tuple[int, ...]) -> Iterator[None]:
    """Add the instruction to an error about its numbers."""
    try:
        yield
    except Refusal:
        raise
    except ValueError as error:
        raise Refusal(f"cannot import {where(name, qubits, position)}: {error}") from None


def require_count(count: int) -> None:
    """Refuse a list of this length before it is made."""
    if count > MOST_OPERATIONS:
        raise Refusal(
            f"with its repeats written out, this circuit has more than {MOST_OPERATIONS:,} "
            "operations; import the part that repeats, and give evolve more steps than it "
            "has layers"
        )


def extend(entries: list[Entry], body: list[Entry], repeats: int = 1) -> None:
    """Add a body so many times."""
    require_count(len(entries) + len(body) * repeats)
    entries += body * repeats if body else []


def joined(name: str, entries: Sequence[Entry], qubits: tuple[int, ...]) -> Operation:
    """One fixed gate from its parts."""
    size = 4 ** len(qubits)
    matrix = np.eye(size).reshape(*[4] * len(qubits), size)
    for operation, on, *_ in entries:
        if isinstance(operation, Operation):
            legs, count = [qubits.index(qubit) for qubit in on], len(on)
            part = operation.factors[0].reshape([4] * 2 * count)
            matrix = np.moveaxis(
                np.tensordot(part, matrix, (range(count, 2 * count), legs)), range(count), legs
            )
    return Operation(name, np.where(abs(matrix) > ROUNDING, matrix, 0).reshape(1, size, size))
