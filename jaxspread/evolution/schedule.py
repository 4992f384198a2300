"""Which levels each site needs at each time, and when the state changes shape."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

from ..circuits.circuit import Circuit
from ..kernels.sharded import plan_exchange
from ..kernels.xla import Sites
from ..paulis.levels import Levels
from ..weights.layout import Layout, entry_count

Row = tuple[Levels, ...]

# Each shape costs a compilation, which takes about as long as a layer on this many entries.
_COMPILE_COST, _GPU_COMPILE_COST = 2**26, 2**38

_HOPELESS = 2**64  # No machine holds this many entries, so only the size matters.


class Stage(NamedTuple):
    """The layers that take a run from time ``start`` to ``stop``, in one shape."""

    levels: Row
    start: int
    stop: int


def _join(a: Row, b: Row) -> Row:
    return tuple(x if x is y else x | y for x, y in zip(a, b, strict=True))


def _needs(circuit: Circuit, levels: Row, start: int, stop: int, binary: bool) -> list[Stage]:
    """For each layer, the fewest levels that hold its input and its output exactly."""

    @functools.cache
    def gate(index: int, left: Levels, right: Levels) -> tuple[Levels, ...]:
        gates = circuit.ensembles[index]
        if left.count == right.count == 1:
            return left, right, left, right
        if binary:
            return (Levels.binary(gates.q),) * 4
        return gates.levels_read(left), gates.levels_read(right), *gates.levels_after(left, right)

    needs: list[Stage] = []
    seen: dict[tuple[int, Row], int] = {}
    for time in range(start, stop):
        phase = time % circuit.period
        first = seen.setdefault((phase, levels), len(needs))
        if first < len(needs):  # From here on the levels repeat.
            cycle = functools.reduce(_join, (need.levels for need in needs[first:]))
            return [*needs, Stage(cycle, time, stop)]
        read, after = list(levels), list(levels)
        for index, i, j in circuit.bonds[phase]:
            read[i], read[j], after[i], after[j] = gate(index, levels[i], levels[j])
        if circuit.noise is not None and not binary:
            after = map(circuit.noise.levels_after, after)
        levels = tuple(after)
        needs.append(Stage(_join(tuple(read), levels), time, time + 1))
    return needs


def _merge(needs: list[Stage], budget: int) -> list[Stage]:
    """Give earlier layers the shape of later ones while that is cheaper than compiling."""
    stages, waste = [needs[-1]], 0
    if entry_count(needs[-1].levels) > _HOPELESS:
        return needs[-1:]
    for need in reversed(needs[:-1]):
        levels, _, stop = stages[-1]
        waste += (entry_count(levels) - entry_count(need.levels)) * (need.stop - need.start)
        if waste <= budget and _join(levels, need.levels) == levels:
            stages[-1] = Stage(levels, need.start, stop)
        else:
            stages.append(need)
            waste = 0
    return stages[::-1]


def layer_sites(circuit: Circuit, layout: Layout, phase: int) -> tuple[list[int | None], Sites]:
    """The ensemble and the sites of each operation in a layer; None marks noise on an idle site.

    A site with one level is the identity throughout its stage, so its gate meets only II.
    """
    active = set(layout.active)
    gates = [gate for gate in circuit.bonds[phase] if active.issuperset(gate[1:])]
    busy = {site for gate in gates for site in gate[1:]}
    idle = sorted(active - busy) if circuit.noise is not None else []
    sites = tuple(gate[1:] for gate in gates) + tuple((site,) for site in idle)
    return [*(gate[0] for gate in gates), *(None for _ in idle)], sites


def as_axes(layout: Layout, sites: Sites) -> Sites:
    """Site numbers as positions among the active sites, which is what a kernel sees."""
    position = {site: k for k, site in enumerate(layout.active)}
    return tuple(tuple(position[site] for site in gate) for gate in sites)


def _shardable(circuit: Circuit, levels: Row, devices: int) -> Row:
    """``levels``, with sites outside the light cone added until the devices can share them."""
    row = list(levels)
    spare = [site for site, here in enumerate(row) if here.count == 1][:64]
    for site in [None, *spare]:
        if site is not None:
            row[site] = Levels.binary(circuit.q)
        layout = Layout(tuple(row), 0)
        layers = (
            as_axes(layout, layer_sites(circuit, layout, k)[1]) for k in range(circuit.period)
        )
        if all(plan_exchange(layout.counts, sites, devices) for sites in layers):
            return tuple(row)
    raise ValueError(
        f"{devices} devices cannot divide this state, whose sites have "
        f"{sorted(set(Layout(levels, 0).counts))} levels: the device count must divide the levels "
        "of the first few sites, and again those of a few others. Use fewer devices or more sites; "
        "a power of 2 suits qubits and the compact method"
    )


def schedule(
    circuit: Circuit,
    initial: Sequence[Levels],
    start: int,
    steps: int,
    method: str,
    devices: int,
    platform: str,
) -> list[Stage]:
    """The stages of a run. There is always at least one."""
    stop = start + steps
    if method == "dense":
        stages = [Stage((Levels.full(circuit.q),) * circuit.sites, start, stop)]
    else:
        binary = method == "binary"
        levels = tuple(site.projected() if binary else site for site in initial)
        needs = _needs(circuit, levels, start, stop, binary) or [Stage(levels, start, stop)]
        stages = _merge(needs, _COMPILE_COST if platform == "cpu" else _GPU_COMPILE_COST)
    if devices == 1:
        return stages
    # One shape throughout, so that the state never has to be dealt out again.
    levels = functools.reduce(_join, (stage.levels for stage in stages))
    return [Stage(_shardable(circuit, levels, devices), start, stop)]
