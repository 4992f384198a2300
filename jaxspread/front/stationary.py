"""The steady state of the hierarchy, and the drift and spread of the end in it."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..checks import Problem, enforce
from ..ensembles.base import Ensemble
from ..kernels import native
from .hierarchy import AHEAD, BEHIND, bulk, layer_change, runs
from .krylov import Operator, bicgstab
from .process import (
    cannot_grow,
    is_all_but_swap,
    is_dual_unitary,
    mostly_swaps,
    onset,
    rates_of,
    total_rate,
    weak_rates,
)

COPIES = 64
"""Densities alive at once during a solve and its gradient."""

_NOT_CONVERGED = (
    "the solve for the stationary front did not converge: these gates mostly swap sites and "
    "rarely grow an operator, so the sites behind its end take too long to settle; use order 2 "
    "or 0, or follow the front with sample_strings"
)


class Front(NamedTuple):
    """The stationary front at one order. ``diffusion`` is None unless it was asked for."""

    density: Array
    velocity: Array
    diffusion: Array | None
    failed: Array
    trivial: Array
    frozen: Array
    swap: Array
    dual: Array

    def problems(self, profile: bool = False) -> list[Problem]:
        """Why v_B and D, or else the ``profile`` behind the end, would mean nothing."""
        return [
            (
                (self.frozen | self.trivial) if profile else (self.frozen & ~self.swap),
                "the front has no unique steady state: these gates move operators but never grow "
                "them (identity, SWAP, or a mix of the two); use evolve to follow one operator",
            ),
            (self.failed if profile else self.failed & ~self.dual, _NOT_CONVERGED),
        ]


def _rescale(rows: Array, scale: Array, extra: Array | float = 0.0) -> Array:
    """The sum of the two rows changes only at the slow ``scale`` of the rates, so its equations
    are divided by that. Their difference is fast, and its equations are left as they are."""
    slow = (rows[AHEAD] + rows[BEHIND]) / scale + extra
    fast = (rows[AHEAD] - rows[BEHIND]) / 2
    return jnp.stack([slow + fast, slow - fast]) / 2


@functools.partial(jax.jit, static_argnames=("q", "order", "use_native"))
def _solve(
    rates: Array, scale: Array, q: int, order: int, target: Array, use_native: bool
) -> tuple[Array, Array]:
    """Solve with (1 - layer), rescaled, and made regular by a term in the density's sum."""
    change, anchor = layer_change(rates, q, order), bulk(q, order, rates.dtype)

    def apply(density: Array) -> Array:
        swap = (density - density[::-1]) / 2
        return _rescale(-change(density), scale, anchor * density.sum()) + swap

    def solve(matrix: Operator, target: Array, transposed: bool = False) -> tuple[Array, Array]:
        if not use_native:
            return bicgstab(matrix, target)
        return jax.lax.platform_dependent(
            target,
            cpu=lambda b: native.front_solve(rates, scale, b, 1 / q**2, transposed),
            default=lambda b: bicgstab(matrix, b),
        )

    def adjoint(matrix: Operator, target: Array) -> tuple[Array, Array]:
        value, failed = solve(matrix, target, transposed=True)
        return enforce(value, [(failed, _NOT_CONVERGED)]), failed

    return jax.lax.custom_linear_solve(apply, target, solve, adjoint, has_aux=True)


def solve_rates(
    rates: Array, q: int, order: int, diffusion: bool, use_native: bool
) -> tuple[Array, Array, Array | None, Array]:
    """The density, v_B, D and a flag for failure, for rates that can grow an operator.

    Averaged over two successive layers, the end moves by +1 if it advances in both, by -1 if it
    falls back in both, and otherwise not at all. Both events are as rare as the rates are small,
    so their mean (v_B) and their summed autocovariance (D) involve no cancellation.
    """
    # A scale of 2 treats both rows alike, which keeps the structure of gates that mostly swap.
    scale = jax.lax.stop_gradient(jnp.where(mostly_swaps(rates), 2, total_rate(rates)))
    anchor = bulk(q, order, rates.dtype)
    # A target of zero ends a solve at once.
    hopeless = is_all_but_swap(rates) & (order > 2)
    target = jnp.where(hopeless, 0, jnp.stack([anchor, anchor]) / 2)
    density, failed = _solve(rates, scale, q, order, target, use_native)
    density, failed = jnp.nan_to_num(density), failed | hopeless
    forward, backward = runs(rates, density, q)
    velocity = forward - backward
    if not diffusion:
        return density, velocity, None, failed
    only = jnp.eye(2, dtype=rates.dtype)[:, :, None]
    change = layer_change(rates, q, order)
    ahead, behind = jax.vmap(lambda mask: mask * change(mask * density))(only)
    source = _rescale(ahead - behind - velocity * density, scale)
    later, failed_too = _solve(rates, scale, q, order, source, use_native)
    then_forward, then_backward = runs(rates, jnp.nan_to_num(later), q)
    spread = forward + backward - velocity**2 + 2 * (then_forward - then_backward)
    spread -= jax.lax.stop_gradient(jnp.minimum(spread, 0))  # Rounding, where D is exactly 0.
    return density, velocity, spread, failed | failed_too


@eqx.filter_jit
def _usable_rates(gates: Ensemble, side: str) -> tuple[Array, ...]:
    """Rates that the solve can take, the factor on its results, and three flags for `Front`."""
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
    return usable, jnp.where(trivial, rate / tiny, 1), trivial, frozen, swap


@eqx.filter_jit
def _front(
    prepared: tuple[Array, ...], q: int, order: int, diffusion: bool, use_native: bool
) -> Front:
    rates, factor, trivial, frozen, swap = prepared
    density, velocity, spread, failed = solve_rates(rates, q, order, diffusion, use_native)
    dual = is_dual_unitary(rates) | swap

    def settled(value: Array, limit: float) -> Array:
        """Dual-unitary gates reach the limit exactly. Their derivative still needs the solve."""
        exact = limit + (value - jax.lax.stop_gradient(value))
        return jnp.where(swap, limit, jnp.where(dual, exact, value * factor))

    spread = None if spread is None else settled(spread, 0.0)
    return Front(density, settled(velocity, 1.0), spread, failed, trivial, frozen, swap, dual)


def solve_front(gates: Ensemble, order: int, side: str, diffusion: bool, use_native: bool) -> Front:
    """`solve_rates` for any gates. Those that cannot grow an operator are flagged, not solved."""
    return _front(_usable_rates(gates, side), gates.q, order, diffusion, use_native)
