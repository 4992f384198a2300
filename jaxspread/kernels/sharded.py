"""One state over several devices. Each device holds a block of the rows, so of the first sites."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from .xla import Sites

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

    def merge(gates: Sequence[int], low: int, high: int) -> tuple[list[int], list[int], Sites]:
        merged = [*levels[:low], math.prod(levels[low:high]) // devices, *levels[high:]]
        moved = tuple(
            tuple(s if s < low else s - (high - low - 1) for s in sites[g]) for g in gates
        )
        return list(gates), merged, moved

    local = [g for g in range(len(sites)) if g not in remote]
    return exchange, [merge(local, 0, lead), merge(remote, start, stop)]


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
    sizes = [math.prod(levels[a:b]) for a, b in ((0, lead), (lead, start), (start, stop))]

    def on_device(block: Array, matrices: list[Array]) -> Array:
        def part(array: Array, gates: list[int], levels: list[int], sites: Sites) -> Array:
            return apply(array, [matrices[g] for g in gates], levels, sites) if gates else array

        shape = block.shape
        block = part(block, *problems[0])
        if remote:
            block = block.reshape(sizes[0] // mesh.size, *sizes[1:], -1)
            block = jax.lax.all_to_all(block, AXIS, 2, 0, tiled=True)
            block = jax.lax.all_to_all(part(block, *problems[1]), AXIS, 0, 2, tiled=True)
        return block.reshape(shape)

    return over_rows(on_device, mesh, ROWS, EVERYWHERE)(state, list(matrices))
