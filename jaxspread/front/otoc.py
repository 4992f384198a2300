"""The OTOC of an infinite chain, from the hierarchy's densities in time."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from ..checks import choice, integer
from ..ensembles.base import Ensemble
from .hierarchy import AHEAD, BEHIND, check_order, excess_by_row, layer_change
from .process import binary_ensemble, rates_of
from .transport import checked_front


@eqx.filter_jit
def _evolve(
    gates: Ensemble, distances: Array, steps: int, order: int, side: str, delta: bool, start: int
) -> Array:
    rates, n = rates_of(gates.binary_transition(), side), gates.q**2
    change = jax.vmap(layer_change(rates, gates.q, order))

    def otoc(density: Array, time: Array) -> Array:
        # Cell j holds the ends at 2 j - time + start - 1 (row AHEAD) and one site further on.
        ends = jnp.pad(density.sum(2).ravel(), (1, order + 1))
        index = jnp.clip(distances + time + 2 - start, 0, len(ends) - order - 1)
        value = jnp.cumsum(ends[::-1])[::-1][index] + ends[index] / (n - 1)
        if not delta or order == 0:
            return value
        excess = jnp.pad(
            excess_by_row(density, gates.q).reshape(-1, order), ((1, order + 1), (0, 0))
        )
        depth = np.arange(order)[None, :]
        ahead = jnp.clip(distances[:, None] + time + 3 - start + depth, 0, len(ends) - 1)
        return value + n / (n - 1) * excess[ahead, depth].sum(1)

    def step(density: Array, time: Array) -> tuple[Array, Array]:
        after = density[:, ::-1] + change(density)
        moved = jnp.stack([jnp.roll(after[:, AHEAD], 1, axis=0), after[:, BEHIND]], axis=1)
        return moved, otoc(density, time)

    density = jnp.zeros((steps + 2, 2, 2**order), rates.dtype).at[0, 1 - start, 0].set(1)
    return jax.lax.scan(jax.checkpoint(step), density, jnp.arange(steps + 1))[1]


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
) -> Array:
    """C(s, t) for t = 0 to ``steps``, ``distance`` = s sites from a one-site operator.

    With the density of ends r and N = q^2,
    ``C = sum_{s' >= s} r(s') + (1 + delta) r(s) / (N - 1)``.

    Args:
        distance: A whole number, or a list of them for a result of shape (steps + 1, len).
        order: The even number of sites behind the end that are followed.
        delta: Whether to include delta, the correction from the domain wall.
        form: "erfc" gives ``erfc((s - v_B t) / sqrt(2 D t)) / 2`` instead.
        side: Whether the probe is to the "right" or the "left" of the operator.
        origin: The operator's site in a `brickwork`. Only its parity matters.

    >>> js.front_otoc(js.Poisson(0.6), distance=60, steps=200).shape
    (201,)
    """
    gates, steps = binary_ensemble(gates, q), integer("steps", steps, 0)
    choice("side", side, ("right", "left"))
    distances = np.array(
        [min(integer("distance", s, 0), 2**30) for s in np.ravel(distance).tolist()], int
    )
    if choice("form", form, ("hierarchy", "erfc")) == "erfc":
        front = checked_front(gates, order, side, None, diffusion=True)
        assert front.diffusion is not None
        times = np.arange(steps + 1)[:, None]
        lag, variance = distances[None, :] - front.velocity * times, front.diffusion * times
        sharp = variance <= 1e-12
        smooth = erfc(lag / jnp.sqrt(2 * jnp.where(sharp, 1, variance))) / 2
        values = jnp.where(sharp, jnp.where(abs(lag) < 1e-9, 0.5, lag < 0), smooth)
    else:
        order = check_order(order, 12 * (steps + 2))
        start = (integer("origin", origin, 0) + (side == "left")) % 2
        values = _evolve(gates, jnp.asarray(distances), steps, order, side, bool(delta), start)
    return values.reshape(steps + 1, *np.shape(distance))
