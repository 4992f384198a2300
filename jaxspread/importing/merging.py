"""From a list of operations to layers of blocks.

Each operation on one qubit joins a neighbouring one on two, and so do successive operations on one
pair. A run then takes one pass where it would take several, and never stores the cross terms that
one operation makes and the next erases.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

from ..circuits.imported import ImportedCircuit
from ..circuits.lattices import site_count
from ..ensembles.blocks import Block
from .listing import Entry, Listing, refuse

_LONGEST = 64  # Operations in a block.


class _Group(NamedTuple):
    qubits: tuple[int, ...]
    layer: int
    entries: list[Entry]


def _without_measurements(entries: Sequence[Entry]) -> tuple[list[Entry], set[int]]:
    """The other entries, and the qubits that are measured. Each parameter must be in one gate."""
    measured: dict[int, Entry] = {}
    owners: dict[str, Entry] = {}
    kept = []
    for entry in entries:
        if entry.operation == "measurement":
            measured.update({x: entry for x in entry.qubits if x not in measured})
            continue
        kept.append(entry)
        if measured and entry.operation != "barrier":
            for qubit in measured.keys() & entry.qubits:
                refuse(
                    str(measured[qubit]),
                    f"in the middle of the circuit, since {entry} follows it",
                    "remove it, or write it as a channel that dephases the qubit",
                )
        for name in entry.parameters:
            if name in owners:
                refuse(
                    str(entry),
                    f"the second gate with the parameter {name}, after {owners[name]}",
                    "each angle is drawn on its own, so give each gate its own parameter, or "
                    "a number",
                )
            owners[name] = entry
    return kept, set(measured)


def _groups(entries: Sequence[Entry]) -> list[_Group]:
    groups: list[_Group] = []
    latest: dict[int, _Group] = {}
    waiting: dict[int, list[Entry]] = collections.defaultdict(list)
    depth: dict[int, int] = collections.defaultdict(int)

    def begin(qubits: tuple[int, ...], more: list[Entry]) -> None:
        before = [entry for qubit in qubits for entry in waiting.pop(qubit, ())]
        groups.append(group := _Group(qubits, max(map(depth.__getitem__, qubits)), before + more))
        for qubit in qubits:
            latest[qubit], depth[qubit] = group, group.layer + 1

    for entry in entries:
        qubits = entry.qubits
        if entry.operation == "barrier":
            depth.update(dict.fromkeys(qubits, max(map(depth.__getitem__, qubits), default=0)))
        elif len(qubits) == 1:
            waiting[qubits[0]].append(entry)
            if len(waiting[qubits[0]]) == _LONGEST:
                begin(qubits, [])
        elif (
            (group := latest.get(qubits[0])) is latest.get(qubits[1], ())
            and group
            and (
                len(group.entries) < _LONGEST
                and depth[qubits[0]] == depth[qubits[1]] == group.layer + 1
            )
        ):
            group.entries.extend([*waiting.pop(qubits[0], ()), *waiting.pop(qubits[1], ()), entry])
        else:
            begin(qubits, [entry])
    for qubit in list(waiting):
        if qubit in latest:
            latest[qubit].entries.extend(waiting[qubit])
        else:
            begin((qubit,), [])
    return groups


def merged(listing: Listing, *, twirl: bool) -> ImportedCircuit:
    """The circuit of a listing. With ``twirl``, each operation is twirled before any are merged."""
    entries, measured = _without_measurements(listing.entries)
    groups, block = _groups(entries), functools.cache(Block)
    if not groups:
        raise ValueError("the circuit has no gates, so there is nothing to evolve")
    twirled = functools.cache(functools.partial(dataclasses.replace, twirled=True))
    names = dict.fromkeys(
        [*listing.parameters, *(x for entry in entries for x in entry.parameters)]
    )
    numbers, depth = {name: k for k, name in enumerate(names)}, 1 + max(x.layer for x in groups)
    layers, angles = [[] for _ in range(depth)], [[] for _ in range(depth)]
    for qubits, layer, members in groups:
        steps = tuple(
            (twirled(x.operation) if twirl else x.operation, tuple(map(qubits.index, x.qubits)))
            for x in members[::-1]
        )
        layers[-1 - layer].append((block(steps), *qubits))
        angles[-1 - layer].append([numbers[name] for x in members[::-1] for name in x.parameters])
    used = measured.union(*(group.qubits for group in groups))
    sites = site_count(max(2, listing.declared, max(used) + 1))
    notes = [f"The final measurements of {len(measured)} qubit(s) were dropped."] * bool(measured)
    notes += ["Each gate and channel stands between random Paulis."] * twirl
    placed = listing.positions if used.issubset(listing.positions or ()) else None
    return ImportedCircuit(
        sites,
        layers,
        positions=placed and {qubit: placed[qubit] for qubit in used},
        absent=set(range(sites)) - used,
        coordinates=listing.coordinates,
        parameters=list(names),
        notes=[*listing.notes, *notes],
        angles=angles,
        declared=listing.declared,
    )
