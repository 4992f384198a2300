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
    """How to apply some gates, or None if these levels allow no way.

    The second run lies as far from the first as it can. One layer needs at most two exchanges.
    """

    def run_from(start: int) -> range:
        stops = range(start + 1, len(levels) + 1)
        return range(
            start, next((k for k in stops if math.prod(levels[start:k]) % devices == 0), 0)
        )

    lead = run_from(0)
    if lead and not any(min(gate) in lead for gate in sites):
        return Trades((lead, lead), [list(range(len(sites)))])
    for start in sorted(range(len(lead), len(levels)), key=lambda k: abs(2 * k - len(levels))):
        other = run_from(start)
        if lead and other and not any(min(g) in lead and max(g) in other for g in sites):
            return Trades((lead, other), alternations(sites, len(levels), (lead, other)))
    return None


def _traded(
    block: Array, levels: Sequence[int], splits: Sequence[range], devices: int, *, back: bool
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


def apply(
    local: Callable[[Array, Gates], Sequence[Array]], mesh: Mesh, state: Array, gates: Gates
) -> tuple[Array, Array]:
    """`Backend.apply` with ``local`` on each device, and an exchange between its blocks."""
    trades = plan_trades(gates.levels, gates.sites, mesh.size)
    assert trades is not None, "the plan has checked this"
    problems = trades.local(gates.levels, gates.sites, mesh.size)

    def on_device(block: Array, entries: Array) -> tuple[Array, Array]:
        shape, parts = block.shape, []
        for k, (chosen, (levels, sites)) in enumerate(zip(trades.blocks, problems, strict=True)):
            if chosen:
                own = Gates(tuple(levels), sites, entries[gates.places(chosen)])
                block, marginals = local(block, own)
                parts.append(marginals)
            if k % 2 or k + 1 < len(problems):
                block = _traded(block, gates.levels, trades.splits, mesh.size, back=k % 2 == 1)
        return block.reshape(shape), jnp.concatenate(parts)[None]

    state, marginals = over_rows(on_device, mesh, ROWS, EVERYWHERE)(state, gates.entries)
    order = [g for block in trades.blocks for g in block]
    return state, gates.in_order(marginals.sum(0), order) if marginals.size else marginals.ravel()
