"""The levels that the sites of a circuit come to need."""

import functools
from collections.abc import Callable, Iterator, Sequence

from ..ensembles.base import remembered_needs
from ..paulis.levels import Levels, Row, joined
from .circuit import Circuit


def _gate_needs(circuit: Circuit, *, binary: bool) -> Callable[..., tuple[Row, Row]]:
    ensembles, two = circuit.ensembles, Levels.binary(circuit.q)
    rule = functools.cache(lambda index: remembered_needs(ensembles[index]))

    @functools.cache
    def needs(index: int, *levels: Levels) -> tuple[Row, Row]:
        if all(site.count == 1 for site in levels):
            return levels, levels
        return ((two,) * len(levels), (two,) * len(levels)) if binary else rule(index)(*levels)

    return needs


def layer_levels(
    circuit: Circuit, levels: Row, time: int, *, binary: bool = False
) -> Iterator[tuple[Row, Row]]:
    """For each layer from ``time`` on, the levels that it reads and those that it leaves."""
    needs, bonds = _gate_needs(circuit, binary=binary), circuit.bonds
    damped = (
        None if circuit.noise is None or binary else functools.cache(circuit.noise.levels_after)
    )
    while True:
        read, after = list(levels), list(levels)
        for index, *sites in bonds[time % len(bonds)]:
            found = needs(index, *map(levels.__getitem__, sites))
            for site, before, later in zip(sites, *found, strict=True):
                read[site], after[site] = before, later
        levels, time = tuple(after if damped is None else map(damped, after)), time + 1
        yield tuple(read), levels


def lasting_levels(circuit: Circuit, start: Sequence[Levels]) -> Row:
    """For each site, levels that hold its start, binary weights, and all that follows them."""
    needs, binary = _gate_needs(circuit, binary=False), Levels.binary(circuit.q)
    levels, before = list(joined(start, [binary] * circuit.sites)), None
    gates = {gate for layer in circuit.bonds for gate in layer}
    while levels != before:
        before = list(levels)
        for index, *sites in gates:
            after = needs(index, *(levels[site] for site in sites))[1]
            for site, later in zip(sites, after, strict=True):
                levels[site] |= later
        if circuit.noise is not None:
            levels = list(map(circuit.noise.levels_after, levels))
    return tuple(levels)


def levels_at(circuit: Circuit, levels: Row, start: int, stop: int) -> Row:
    """The levels at time ``stop``, from those at ``start``."""
    rows, seen = [levels], {}
    for time, (_, after) in zip(
        range(start, stop), layer_levels(circuit, levels, start), strict=False
    ):
        first = seen.setdefault((time % circuit.period, rows[-1]), time)
        if first < time:  # From here on the levels repeat.
            return rows[first - start + (stop - first) % (time - first)]
        rows.append(after)
    return rows[-1]
