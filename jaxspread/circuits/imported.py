"""A circuit from another library, which has a beginning and an end."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
from jax import Array

from ..paulis.sites import SiteNames
from .circuit import Circuit

Angles = tuple[tuple[tuple[int, ...], ...], ...]
"""For each gate of each layer, the numbers of its parameters, in the order of its steps."""


class ImportedCircuit(Circuit):
    """What `from_circuit` returns. Its layers are in the order in which an operator meets them,
    which is the reverse of the laboratory's. A state meets them in the laboratory's order.

    ``parameters`` has the names of the free angles, and ``notes`` says what was left out. Qubits
    that the source declares but never uses are ``absent``; an operator may still begin on them.
    """

    parameters: tuple[str, ...] = eqx.field(static=True, default=())
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    angles: Angles = eqx.field(static=True, default=())
    declared: int = eqx.field(static=True, default=0)
    marks: Array | None = None

    def __init__(
        self,
        sites: int,
        layers: Any,
        *details: Any,
        parameters: Sequence[str] = (),
        notes: Sequence[str] = (),
        angles: Sequence[Sequence[Sequence[int]]] = (),
        declared: int = 0,
        **more: Any,
    ) -> None:
        super().__init__(sites, layers, *details, **more)
        self.parameters, self.notes, self.declared = tuple(parameters), tuple(notes), declared
        self.angles, self.marks = tuple(tuple(map(tuple, layer)) for layer in angles), None

    @property
    def operator_sites(self) -> SiteNames:
        undeclared = frozenset(site for site in self.absent if site >= self.declared)
        return dataclasses.replace(self.site_names, absent=undeclared)

    def whole(self, steps: int | None) -> int:
        return self.period if steps is None else super().whole(steps)

    def on_states(self) -> Circuit:
        return super().on_states()._changed(bonds=self.bonds[::-1])

    def with_marks(self, marks: Array) -> Self:
        """Each marked angle's gate becomes itself plus its mark times its squared derivative."""
        return self._changed(marks=marks)

    def __repr__(self) -> str:
        steps = [x for layer in self.layers for block, *_ in layer for x, _ in block.steps]
        channels = sum(operation.is_channel for operation in steps)
        head = (
            f"Imported circuit: {len(self.qubits)} qubits, {len(steps) - channels:,} gates, "
            f"{channels:,} channels, {len(self.parameters):,} parameters, {self.period:,} layers"
        )
        return "\n  ".join([head, *self.notes])
