"""Which levels each site needs at each time, and when the state changes shape."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ...circuits.circuit import Circuit
from ...circuits.reach import layer_levels
from ...kernels.planner import Sites
from ...kernels.sharded import plan_trades
from ...paulis.levels import Levels, Row, joined
from ..problem import Stage
from .layout import Layout, entry_count

_HOPELESS = 2**64  # No machine holds this many entries, so only the size matters.


class Shapes(NamedTuple):
    """What a new shape of the state costs.

    It takes about as long as a layer on ``cost`` entries. If an endless run would never have more
    than ``shared`` entries, a short one takes the same shapes, and so the same programs.
    """

    cost: int
    shared: int


def _needs(
    circuit: Circuit, levels: Row, start: int, stop: int, *, binary: bool, most: float = math.inf
) -> list[Stage]:
    """For each layer, the fewest levels that hold its input and its output exactly.

    It is empty if some layer needs more than ``most`` entries.
    """
    needs: list[Stage] = []
    seen: dict[tuple[int, Row], int] = {}
    for time, (read, after) in zip(
        range(start, stop), layer_levels(circuit, levels, start, binary=binary), strict=False
    ):
        first = seen.setdefault((time % circuit.period, levels), len(needs))
        if first < len(needs):  # From here on the levels repeat.
            return [*needs, Stage(joined(*(need.levels for need in needs[first:])), time, stop)]
        needs.append(Stage(joined(read, levels := after), time, time + 1))
        if most < math.inf and entry_count(needs[-1].levels) > most:
            return []
    return needs


def _merge(needs: list[Stage], budget: int) -> list[Stage]:
    """Give earlier layers the shape of later ones while that is cheaper than a new shape."""
    stages, waste = [needs[-1]], 0
    if entry_count(needs[-1].levels) > _HOPELESS:
        return needs[-1:]
    for need in reversed(needs[:-1]):
        levels, _, stop = stages[-1]
        waste += (entry_count(levels) - entry_count(need.levels)) * (need.stop - need.start)
        if waste <= budget and joined(levels, need.levels) == levels:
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
        if all(plan_trades(layout.counts, sites, devices) for sites in layers):
            return tuple(row)
    raise ValueError(
        f"{devices} devices cannot divide this state, whose sites have "
        f"{sorted(set(Layout(levels, 0).counts))} levels: the device count must divide the levels "
        "of the first few sites, and again those of a few others. Use fewer devices or more sites; "
        "a power of 2 suits qubits and the compact method"
    )


def dense_stages(circuit: Circuit, initial: Row, start: int, stop: int) -> list[Stage]:
    """One stage, in which every label has a level of its own."""
    symmetric, absent = circuit.is_pauli_symmetric, set(circuit.absent)

    def levels(site: int) -> Levels:
        if site in absent and initial[site].count == 1:
            return Levels.identity(circuit.q)
        crossed = initial[site].has_cross or not symmetric
        return (Levels.two_copy if crossed else Levels.full)(circuit.q)

    return [Stage(tuple(map(levels, range(circuit.sites))), start, stop)]


def fewest_stages(
    circuit: Circuit, initial: Row, start: int, stop: int, shapes: Shapes, *, binary: bool
) -> list[Stage]:
    """Stages that grow with the light cone. There is always at least one."""
    needs = []
    if shapes.shared and stop > start:
        needs = _needs(circuit, initial, start, 2**62, binary=binary, most=shapes.shared)
    needs = needs or _needs(circuit, initial, start, stop, binary=binary)
    stages = _merge(needs or [Stage(initial, start, stop)], shapes.cost)
    return [x._replace(stop=min(x.stop, stop)) for x in stages if x.start < stop or stop == start]


def shared_stage(circuit: Circuit, stages: Sequence[Stage], devices: int) -> Stage:
    """One shape throughout, so that a state on several devices is never dealt out again."""
    levels = joined(*(stage.levels for stage in stages))
    return Stage(_shardable(circuit, levels, devices), stages[0].start, stages[-1].stop)


def with_small_stage(
    circuit: Circuit, initial: Row, stages: list[Stage], most: int, *, binary: bool
) -> list[Stage]:
    """The stages, with a first one for the layers that need at most so many entries."""
    start, stop = stages[0].start, stages[0].stop
    needs = _needs(circuit, initial, start, stop - 1, binary=binary)
    small = list(itertools.takewhile(lambda need: entry_count(need.levels) <= most, needs))
    if not small or entry_count(levels := joined(*(need.levels for need in small))) > most:
        return stages
    return [
        Stage(levels, start, small[-1].stop),
        stages[0]._replace(start=small[-1].stop),
        *stages[1:],
    ]
