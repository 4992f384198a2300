"""One run on a chain, with all that is needed to repeat it."""

from typing import Any

import equinox as eqx
from jax import Array

from .chain import Chain, Kind, Sweep, Tables
from .geometry import Geometry
from .native import swept
from .routing import Route


class Interval(eqx.Module):
    """``route`` is None for a run of no layers. ``identity`` is the weight of the identity string
    if there is noise, and ``maps`` made ``chain`` from the end of the interval before.
    ``snapshots`` are the chains that the run kept for a derivative, if any."""

    chain: Any
    tables: Tables
    route: Route | None
    identity: Any
    maps: Any
    geometry: Geometry = eqx.field(static=True)
    kinds: tuple[Kind, ...] = eqx.field(static=True)
    single_counts: tuple[int, ...] = eqx.field(static=True)
    build: str | None = eqx.field(static=True)
    snapshots: Chain | None = None

    def swept(self, chain: Chain, program: Sweep) -> tuple[Chain, Array]:
        """A chain after one sweep of this run's gates, and the weight that it discarded."""
        return swept(chain, program, self.tables, self.kinds, self.identity, self.build)
