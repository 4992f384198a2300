"""The OTOC of an infinite chain, from the hierarchy's densities in time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import constant_in, namespace
from ..checks import choice, enforce, integer, is_traced, on_host
from ..devices import prefers_host
from ..ensembles.base import Ensemble
from ..paulis.labels import commutation_phases
from ..paulis.levels import Levels
from ..paulis.parsing import parse_probe
from .hierarchy import AHEAD, BEHIND, check_order, excess_by_row, layer_change
from .process import form_transition, front_ensemble, rates_of, scrambles
from .stationary import NOT_SCRAMBLING
from .transport import checked_front

_TILE_TIMES, _TILE_ENTRIES = 32, 2**13


class _Probe(NamedTuple):
    """The rates, the OTOC of each level, and the distances at which that is wanted."""

    rates: Any
    table: Any
    places: Any


@functools.partial(jax.jit, static_argnames=("levels", "order", "delta"))
def _tile(
    probe: _Probe, density: Any, inflow: Any, levels: Levels, order: int, delta: bool
) -> tuple[Array, Array, Array]:
    """Some cells through some layers: their density, what leaves the last, and their OTOC.

    Cell j holds the ends 2 j (row AHEAD) and 2 j + 1, counted in a frame that moves left one site
    each layer. Only an end that advances changes its cell. ``places`` are in that frame.
    """
    change, count = layer_change(probe.rates, levels, order), 2 * len(density)

    def otoc(density: Array, places: Array) -> Array:
        ends = density.reshape(count, levels.count - 1, -1).sum(2)
        beyond = jnp.append(jnp.cumsum(ends.sum(1)[::-1])[::-1], 0)[jnp.clip(places + 1, 0, count)]
        near = [(ends * probe.table[None, 1:]).sum(1, keepdims=True)]
        near += [excess_by_row(density, levels, probe.table).reshape(count, order)] if delta else []
        depth = np.arange(1 + order * delta)[None, :]
        end = places[:, None] + depth
        found = jnp.concatenate(near, 1)[jnp.clip(end, 0, count - 1), depth]
        return beyond + jnp.where((end >= 0) & (end < count), found, 0).sum(1)

    def step(density: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        after = density[:, ::-1] + change(density)
        ahead = jnp.concatenate([given[1][None], after[:-1, AHEAD]])
        found = after[-1, AHEAD], otoc(density, probe.places + given[0])
        return jnp.stack([ahead, after[:, BEHIND]], axis=1), found

    density, found = jax.lax.scan(jax.checkpoint(step), density, (jnp.arange(len(inflow)), inflow))
    return density, *found


def _evolve(probe: _Probe, first: np.ndarray, steps: int, *settings: Any) -> Any:
    """Outside JAX's transformations the tiles have one size, so a new depth compiles nothing."""
    times, cells = _TILE_TIMES, int(np.clip(_TILE_ENTRIES // first.shape[1], 8, 128))
    if is_traced(probe):
        times, cells = steps + 1, steps + 2
    blank, rows = np.zeros((cells, *first.shape), first.dtype), []
    densities = [np.concatenate([first[None], blank[1:]])]
    for time in range(0, steps + 1, times):
        inflow, parts = np.zeros((times, first.shape[1]), first.dtype), []
        densities += [blank] * (min(time + times, steps) // cells + 1 - len(densities))
        for k, density in enumerate(densities):
            moved = probe._replace(places=probe.places + (time - 2 * k * cells))
            densities[k], inflow, part = _tile(moved, density, inflow, *settings)
            parts.append(part)
        rows.append(parts)
    rows = [sum(on_host(parts)) for parts in rows]
    return namespace(rows).concatenate(rows)[: steps + 1]


def _erfc_form(gates: Ensemble, distances: np.ndarray, steps: int, order: int, side: str) -> Any:
    import scipy.special

    front = checked_front(gates, order, side, None, diffusion=True)
    assert front.diffusion is not None
    xp, times = namespace(front.velocity), np.arange(steps + 1)[:, None]
    erfc = scipy.special.erfc if xp is np else jax.scipy.special.erfc
    lag, variance = distances[None, :] - front.velocity * times, front.diffusion * times
    sharp = variance <= 1e-12
    smooth = erfc(lag / xp.sqrt(2 * xp.where(sharp, 1, variance))) / 2
    return xp.where(sharp, xp.where(abs(lag) < 1e-9, 0.5, lag < 0), smooth).astype(
        front.velocity.dtype
    )


@prefers_host
def front_otoc(
    gates: Any,
    distance: Any,
    steps: int,
    order: int = 4,
    *,
    delta: bool = True,
    form: str = "hierarchy",
    side: str = "right",
    origin: int = 0,
    q: int | None = None,
    operator: str = "X",
    probe: str = "Z",
) -> Array:
    """C(s, t) for t = 0 to ``steps``, ``distance`` = s sites from a one-site operator.

    For binary weights, with the density of ends r and N = q^2,
    ``C = sum_{s' >= s} r(s') + (1 + delta) r(s) / (N - 1)``.

    Args:
        distance: A whole number, or a list of them for a result of shape (steps + 1, len).
        order: The even number of sites behind the end that are followed.
        delta: Whether to include delta, the correction from the domain wall.
        form: "erfc" gives ``erfc((s - v_B t) / sqrt(2 D t)) / 2`` instead.
        side: Whether the probe is to the "right" or the "left" of the operator.
        origin: The operator's site in a `brickwork`. Only its parity matters.
        operator: The one-site Pauli that spreads. It matters only if weights are not binary.
        probe: The one-site Pauli that it is probed with, likewise.

    >>> js.front_otoc(js.Poisson(0.6), distance=60, steps=200).shape
    (201,)
    """
    gates, steps = front_ensemble(gates, q), integer("steps", steps, 0)
    choice("side", side, ("right", "left"))
    distances = np.array(
        [min(integer("distance", s, 0), 2**30) for s in np.ravel(distance).tolist()], int
    )
    if choice("form", form, ("hierarchy", "erfc")) == "erfc":
        values = _erfc_form(gates, distances, steps, order, side)
    else:
        levels, labels = gates.form, [parse_probe(text, gates.q) for text in (operator, probe)]
        if 0 in labels:
            raise ValueError("the operator and the probe must not be the identity")
        order = check_order(order, 12 * (steps + 2), levels.count)
        start = (integer("origin", origin, 0) + (side == "left")) % 2
        rates = rates_of(on_host(form_transition(gates)), side)
        if levels.count > 2:
            rates = enforce(rates, [(~scrambles(constant_in(rates), levels), NOT_SCRAMBLING)])
        table = levels.averages() @ (1 - commutation_phases(gates.q, np.array(labels[1:]))[0].real)
        first = np.zeros((2, levels.count - 1, levels.count**order), rates.dtype)
        first[1 - start, levels.group[labels[0]] - 1, 0] = 1
        asked = _Probe(rates, table.astype(rates.dtype), distances + 1 - start)
        values = _evolve(asked, first.reshape(2, -1), steps, levels, order, bool(delta))
    return jax.device_put(values.reshape(steps + 1, *np.shape(distance)))
