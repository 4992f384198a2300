"""The steady state of the hierarchy, and the drift and spread of the end in it."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import Problem
from ..ensembles.base import Ensemble
from .hierarchy import AHEAD, BEHIND, bulk, change, runs
from .krylov import solve_linear
from .process import cannot_grow, onset, rates_of, total_rate, weak_rates

COPIES = 110
"""Densities alive at once during a solve and its gradient."""


class Front(NamedTuple):
    """The stationary front at one order. ``diffusion`` is None unless it was asked for."""

    density: Array
    velocity: Array
    diffusion: Array | None
    failed: Array
    trivial: Array
    frozen: Array
    swap: Array

    def problems(self, profile: bool = False) -> list[Problem]:
        """Why v_B and D, or else the ``profile`` behind the end, would mean nothing."""
        return [
            (
                (self.frozen | self.trivial) if profile else (self.frozen & ~self.swap),
                "the front has no unique steady state: these gates move operators but never grow "
                "them (identity, SWAP, or a mix of the two); use evolve to follow one operator",
            ),
            (
                self.failed,
                "the solve for the stationary front did not converge, as happens very close to "
                "gates that never grow operators; lower the order, or switch on float64",
            ),
        ]


def _system(rates: Array, scale: Array, q: int, order: int) -> tuple[Callable[..., Array], ...]:
    """(1 - layer), made regular by the normalisation and well conditioned by scaling.

    The sum of the two rows changes only at the slow ``scale`` of the rates, so its equations are
    divided by that. Their difference is fast, and its equations are left as they are.
    """
    anchor = bulk(q, order, rates.dtype)

    def rescale(rows: Array, extra: Array | float = 0.0) -> Array:
        slow = (rows[AHEAD] + rows[BEHIND]) / scale + extra
        fast = (rows[AHEAD] - rows[BEHIND]) / 2
        return jnp.stack([slow + fast, slow - fast]) / 2

    def apply(density: Array) -> Array:
        swap = (density - density[::-1]) / 2
        return rescale(-change(rates, density, q), anchor * density.sum()) + swap

    return apply, rescale


def solve_rates(rates: Array, q: int, order: int, diffusion: bool) -> tuple[Array, Array, Array | None, Array]:
    """The density, v_B, D and a flag for failure, for rates that can grow an operator.

    Averaged over two successive layers, the end moves by +1 if it advances in both, by -1 if it
    falls back in both, and otherwise not at all. Both events are as rare as the rates are small,
    so their mean (v_B) and their summed autocovariance (D) involve no cancellation.
    """
    scale = jax.lax.stop_gradient(total_rate(rates))
    apply, rescale = _system(rates, scale, q, order)
    anchor = bulk(q, order, rates.dtype)
    density, failed = solve_linear(apply, jnp.stack([anchor, anchor]) / 2)
    forward, backward = runs(rates, density, q)
    velocity = forward - backward
    if not diffusion:
        return density, velocity, None, failed
    only = jnp.eye(2, dtype=rates.dtype)[:, :, None]
    ahead, behind = jax.vmap(lambda mask: mask * change(rates, mask * density, q))(only)
    later, failed_too = solve_linear(apply, rescale(ahead - behind - velocity * density))
    then_forward, then_backward = runs(rates, later, q)
    spread = forward + backward - velocity**2 + 2 * (then_forward - then_backward)
    spread -= jax.lax.stop_gradient(jnp.minimum(spread, 0))  # Rounding, where D is exactly 0.
    return density, velocity, spread, failed | failed_too


@eqx.filter_jit
def solve_front(gates: Ensemble, order: int, side: str, diffusion: bool) -> Front:
    """`solve_rates` for any gates. Those that cannot grow an operator are flagged, not solved."""
    rates = rates_of(gates.binary_transition(), side)
    rate = total_rate(rates)
    tiny = jnp.finfo(rates.dtype).eps ** 2
    trivial = rate < tiny
    frozen = cannot_grow(rates) & ~trivial
    swap = frozen & (rate > 1 - 8 * jnp.finfo(rates.dtype).eps)

    # Close to zero, v_B and D are the total rate times a function of the rates' direction.
    direction = jnp.where(rate > 0, jax.lax.stop_gradient(rates), onset(gates, side))
    direction = jnp.where(cannot_grow(direction), weak_rates(gates.q), direction)
    stand_in = tiny * direction / total_rate(direction)
    usable = jnp.where(trivial | frozen, stand_in, rates).astype(rates.dtype)
    density, velocity, spread, failed = solve_rates(usable, gates.q, order, diffusion)
    factor = jnp.where(trivial, rate / tiny, 1)
    velocity = jnp.where(swap, 1, velocity * factor) + 0
    spread = None if spread is None else jnp.where(swap, 0, spread * factor) + 0
    return Front(density, velocity, spread, failed, trivial, frozen, swap)
