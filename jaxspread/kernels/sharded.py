"""One state over several devices. Each device holds a block of the rows, so of the first sites."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .planner import Sites, alternations
from .sequence import Gates

AXIS = "state"
ROWS, EVERYWHERE = PartitionSpec(AXIS), PartitionSpec()

LocalLayer = Callable[[Array, Sequence[Array], Sequence[int], Sites], Array]


class Exchange(NamedTuple):
    """Sites before ``lead`` are split over the devices. To reach the gates in ``remote``, the
    devices trade that split for one of the sites from ``start`` up to ``stop``."""

    lead: int
    remote: tuple[int, ...]
    start: int
    stop: int


def plan_exchange(levels: Sequence[int], sites: Sites, devices: int) -> Exchange | None:
    """How to apply a layer with at most two exchanges, or None if these levels allow no way."""
    count = len(levels)
    lead = next((k for k in range(count + 1) if math.prod(levels[:k]) % devices == 0), None)
    if lead is None:
        return None
    remote = tuple(g for g, gate in enumerate(sites) if min(gate) < lead)
    if not remote:
        return Exchange(lead, remote, lead, lead)
    busy = {site for g in remote for site in sites[g]}
    start = lead
    for site in range(lead, count):
        if site in busy:
            start = site + 1
        elif math.prod(levels[start : site + 1]) % devices == 0:
            return Exchange(lead, remote, start, site + 1)
    return None


def local_problems(
    levels: Sequence[int], sites: Sites, devices: int
) -> tuple[Exchange, list[tuple[list[int], list[int], Sites]]]:
    """The gates, levels and sites that one device sees before the exchange and after it."""
    exchange = plan_exchange(levels, sites, devices)
    assert exchange is not None, "the plan has checked this"
    lead, remote, start, stop = exchange
    local = [g for g in range(len(sites)) if g not in remote]
    parts = (local, range(lead)), (list(remote), range(start, stop))
    return exchange, [
        (gates, *_merged(levels, tuple(sites[g] for g in gates), split, devices))
        for gates, split in parts
    ]


def _merged(
    levels: Sequence[int], sites: Sites, split: range, devices: int
) -> tuple[list[int], Sites]:
    """The levels and gates on one device, whose share of the sites ``split`` is one idle axis."""
    low, high = split.start, split.stop
    merged = [*levels[:low], math.prod(levels[low:high]) // devices, *levels[high:]]
    return merged, tuple(
        tuple(s if s < low else s - (high - low - 1) for s in gate) for gate in sites
    )


class Trades(NamedTuple):
    """Blocks of gates, for which the devices split one of two runs of sites in turn."""

    splits: tuple[range, range]
    blocks: list[list[int]]

    def local(
        self, levels: Sequence[int], sites: Sites, devices: int
    ) -> list[tuple[list[int], Sites]]:
        """The levels and gates that one device sees of each block."""
        return [
            _merged(levels, tuple(sites[g] for g in block), self.splits[k % 2], devices)
            for k, block in enumerate(self.blocks)
        ]


def plan_trades(levels: Sequence[int], sites: Sites, devices: int) -> Trades | None:
    """How to apply several layers. The second run lies as far from the first as it can."""

    def run_from(start: int) -> range:
        stops = range(start + 1, len(levels) + 1)
        return range(
            start, next((k for k in stops if math.prod(levels[start:k]) % devices == 0), 0)
        )

    lead = run_from(0)
    for start in sorted(range(len(lead), len(levels)), key=lambda k: abs(2 * k - len(levels))):
        other = run_from(start)
        if lead and other and not any(min(g) in lead and max(g) in other for g in sites):
            return Trades((lead, other), alternations(sites, len(levels), (lead, other)))
    return None


def _traded(
    block: Array, levels: Sequence[int], splits: Sequence[range], devices: int, back: bool
) -> Array:
    """One all-to-all, from the first split of sites to the second, or ``back``."""
    cuts = 0, splits[0].stop, splits[1].start, splits[1].stop
    sizes = [math.prod(levels[a:b]) for a, b in itertools.pairwise(cuts)]
    sizes[2 * back] //= devices
    axes = (0, 2) if back else (2, 0)
    return jax.lax.all_to_all(block.reshape(*sizes, -1), AXIS, *axes, tiled=True)


def over_rows(function: Callable[..., Any], mesh: Mesh, *inputs: PartitionSpec) -> Any:
    """``function`` on each device's block; its results are stacked along their first axis."""
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=ROWS, check_vma=False)


def layer(
    apply: LocalLayer,
    mesh: Mesh,
    state: Array,
    matrices: Sequence[Array],
    levels: Sequence[int],
    sites: Sites,
) -> Array:
    """Apply a layer with ``apply`` on each device, and at most two all-to-all exchanges."""
    (lead, remote, start, stop), problems = local_problems(levels, sites, mesh.size)
    splits = range(lead), range(start, stop)

    def on_device(block: Array, matrices: list[Array]) -> Array:
        def part(array: Array, gates: list[int], levels: list[int], sites: Sites) -> Array:
            return apply(array, [matrices[g] for g in gates], levels, sites) if gates else array

        shape = block.shape
        block = part(block, *problems[0])
        if remote:
            block = part(_traded(block, levels, splits, mesh.size, False), *problems[1])
            block = _traded(block, levels, splits, mesh.size, True)
        return block.reshape(shape)

    return over_rows(on_device, mesh, ROWS, EVERYWHERE)(state, list(matrices))


def fused(
    apply: Callable[[Array, Gates], tuple[Array, Array]], mesh: Mesh, state: Array, gates: Gates
) -> tuple[Array, Array]:
    """`Backend.fused` with ``apply`` on each device, and an exchange between its blocks."""
    trades = plan_trades(gates.levels, gates.sites, mesh.size)
    assert trades is not None, "the plan has checked this"
    problems = trades.local(gates.levels, gates.sites, mesh.size)

    def on_device(block: Array, table: Array, starts: Array) -> tuple[Array, Array]:
        shape, parts = block.shape, []
        for k, (chosen, (levels, sites)) in enumerate(zip(trades.blocks, problems, strict=True)):
            if chosen:
                own = gates._replace(table=table, starts=starts).pick(chosen)
                block, marginals = apply(block, own._replace(levels=tuple(levels), sites=sites))
                parts.append(marginals)
            if k % 2 or k + 1 < len(problems):
                block = _traded(block, gates.levels, trades.splits, mesh.size, k % 2 == 1)
        return block.reshape(shape), jnp.concatenate(parts)[None]

    program = over_rows(on_device, mesh, ROWS, EVERYWHERE, EVERYWHERE)
    state, marginals = program(state, gates.table, gates.starts)
    order = [g for block in trades.blocks for g in block]
    return state, gates.in_order(marginals.sum(0), order) if marginals.size else marginals.ravel()
