"""The steady state of the hierarchy, and the drift and spread of the end in it."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..arrays import constant_in, namespace
from ..checks import Problem, enforce, is_traced, known, on_host, warn
from ..devices import default_device
from ..ensembles.base import Ensemble
from ..kernels import host, native
from ..paulis.levels import Levels
from .convergence import is_slow, warn_if_slow
from .hierarchy import AHEAD, BEHIND, as_levels, bulk, layer_change, order_of, runs, scrambled_row
from .krylov import Operator, bicgstab
from .process import (
    cannot_grow,
    form_transition,
    is_all_but_swap,
    is_dual_unitary,
    mostly_swaps,
    occupation_rates,
    onset,
    rates_of,
    scrambles,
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
NOT_SCRAMBLING = (
    "these gates do not scramble: an operator keeps to a small set of strings, as under Clifford "
    "gates or matchgates, so its front has no scrambled bulk behind it; use evolve or "
    "sample_strings"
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
    confined: Any = False
    rounded: Any = False

    def converges_slowly(self, levels: Levels) -> bool:
        """False while the values are not known."""
        density, velocity, *flags = on_host(
            constant_in((self.density, self.velocity, self.trivial, self.frozen, self.failed))
        )
        return not (is_traced(density) or any(flags)) and bool(is_slow(density, levels, velocity))

    def warn_if_inaccurate(self, levels: Levels) -> None:
        """If the order or the precision is too low for these gates."""
        warn_if_slow(self.converges_slowly(levels), order_of(self.density, levels))
        if known(self.rounded):
            warn(
                f"these gates are so weak that {self.density.dtype} keeps few digits of their "
                "rates, or none; use float64, or stronger gates"
            )

    def problems(self, profile: bool = False) -> list[Problem]:
        """Why v_B and D, or else the ``profile`` behind the end, would mean nothing."""
        frozen, trivial, swap, failed, dual = on_host(
            (self.frozen, self.trivial, self.swap, self.failed, self.dual)
        )
        return [
            (self.confined, NOT_SCRAMBLING),
            (
                (frozen | trivial) if profile else (frozen & ~swap),
                "the front has no unique steady state: these gates move operators but never grow "
                "them (identity, SWAP, or a mix of the two); use evolve to follow one operator",
            ),
            (failed if profile else failed & ~dual, _NOT_CONVERGED),
        ]


def rescale(rows: Array, scale: Array, extra: Array | float = 0.0) -> Array:
    """The sum of the two rows changes only at the slow ``scale`` of the rates, so its equations
    are divided by that. Their difference is fast, and its equations are left as they are."""
    slow = (rows[AHEAD] + rows[BEHIND]) / scale + extra
    fast = (rows[AHEAD] - rows[BEHIND]) / 2
    return namespace(slow).stack([slow + fast, slow - fast]) / 2


@functools.partial(jax.jit, static_argnames=("levels", "order", "use_native"))
def _solve_in_xla(
    rates: Array, scale: Array, levels: Levels, order: int, target: Array, use_native: bool
) -> tuple[Array, Array]:
    change = layer_change(rates, levels, order)
    anchor = scrambled_row(levels, order, rates.dtype, namespace(rates))

    def apply(density: Array) -> Array:
        swap = (density - density[::-1]) / 2
        return rescale(-change(density), scale, anchor * density.sum()) + swap

    def solve(matrix: Operator, target: Array, transposed: bool = False) -> tuple[Array, Array]:
        if not use_native:
            return bicgstab(matrix, target)
        return jax.lax.platform_dependent(
            target,
            cpu=lambda b: native.front_solve(rates, scale, b, bulk(levels, 1, float), transposed),
            default=lambda b: bicgstab(matrix, b),
        )

    def adjoint(matrix: Operator, target: Array) -> tuple[Array, Array]:
        value, failed = solve(matrix, target, transposed=True)
        return enforce(value, [(failed, _NOT_CONVERGED)]), failed

    return jax.lax.custom_linear_solve(apply, target, solve, adjoint, has_aux=True)


def _solve(
    rates: Any, scale: Any, levels: Levels, order: int, target: Any, use_native: bool
) -> tuple[Any, Any]:
    """Solve with (1 - layer), rescaled, and made regular by a term in the density's sum."""
    if isinstance(rates, np.ndarray):
        return host.front_solve(rates, scale, target, bulk(levels, 1, float), order, False)
    return _solve_in_xla(rates, scale, levels, order, target, use_native)


def time_scale(rates: Any, levels: Levels) -> Any:
    """The scale for `rescale`. At 2 both rows are treated alike, which suits gates that swap."""
    coarse = occupation_rates(constant_in(rates), levels)
    return namespace(coarse).where(mostly_swaps(coarse), 2, total_rate(coarse))


def runs_on_host() -> bool:
    """Whether the native solve can be called on NumPy arrays."""
    return bool(native.instruction_sets()) and default_device().platform == "cpu"


def solve_rates(
    rates: Any, q: Levels | int, order: int, diffusion: bool, use_native: bool
) -> tuple[Any, Any, Any, Any]:
    """The density, v_B, D and a flag for failure, for rates that can grow an operator.

    Averaged over two successive layers, the end moves by +1 if it advances in both, by -1 if it
    falls back in both, and otherwise not at all. Both events are as rare as the rates are small,
    so their mean (v_B) and their summed autocovariance (D) involve no cancellation.
    """
    levels, xp = as_levels(q), namespace(rates)
    coarse = occupation_rates(constant_in(rates), levels)
    scale = time_scale(rates, levels)
    anchor = scrambled_row(levels, order, rates.dtype, xp)
    # A target of zero ends a solve at once.
    hopeless = is_all_but_swap(coarse) & (order > 2)
    target = xp.where(hopeless, 0, xp.stack([anchor, anchor]) / 2)
    density, failed = _solve(rates, scale, levels, order, target, use_native)
    density, failed = xp.nan_to_num(density), failed | hopeless
    forward, backward = runs(rates, density, levels)
    velocity = forward - backward
    if not diffusion:
        return density, velocity, None, failed
    only = np.eye(2, dtype=rates.dtype)[:, :, None]
    ahead, behind = only * layer_change(rates, levels, order)(only * density[None])
    source = rescale(ahead - behind - velocity * density, scale)
    later, failed_too = _solve(rates, scale, levels, order, source, use_native)
    then_forward, then_backward = runs(rates, xp.nan_to_num(later), levels)
    spread = forward + backward - velocity**2 + 2 * (then_forward - then_backward)
    spread -= constant_in(xp.minimum(spread, 0))  # Rounding, where D is exactly 0.
    return density, velocity, spread, failed | failed_too


def front_of(
    transition: Any,
    leaving: Any,
    levels: Levels,
    side: str,
    order: int,
    diffusion: bool,
    use_native: bool,
) -> Front:
    """``leaving`` is the direction of the rates at the trivial point, if that may be needed."""
    rates, xp = rates_of(transition, side), namespace(transition)
    coarse, eps = occupation_rates(rates, levels), np.finfo(rates.dtype).eps
    # Only the binary rates are built without cancellation.
    rate, tiny = total_rate(coarse), eps**2
    trivial = rate < (tiny if levels.count == 2 else 8 * eps)
    frozen = cannot_grow(coarse) & ~trivial
    swap = frozen & (rate > 1 - 8 * eps)
    confined = levels.count > 2 and ~(scrambles(constant_in(rates), levels) | trivial | swap)

    # Close to zero, v_B and D are the total rate times a function of the rates' direction.
    direction = (
        constant_in(rates) if leaving is None else xp.where(rate > 0, constant_in(rates), leaving)
    )
    stuck = cannot_grow(occupation_rates(direction, levels)) | (levels.count > 2)
    direction = xp.where(stuck, weak_rates(levels), direction)
    stand_in = tiny * direction / total_rate(occupation_rates(direction, levels))
    usable = xp.where(trivial | frozen | confined, stand_in, rates).astype(rates.dtype)
    factor = xp.where(trivial, rate / tiny * (levels.count == 2), 1)
    density, velocity, spread, failed = solve_rates(usable, levels, order, diffusion, use_native)
    dual = is_dual_unitary(occupation_rates(usable, levels)) | swap

    def settled(value: Any, limit: float) -> Any:
        """Dual-unitary gates reach the limit exactly. Their derivative still needs the solve."""
        exact = limit + (value - constant_in(value))
        return xp.where(swap, limit, xp.where(dual, exact, value * factor)).astype(rates.dtype)

    spread = None if spread is None else settled(spread, 0.0)
    return Front(
        density,
        settled(velocity, 1.0),
        spread,
        failed,
        trivial,
        frozen,
        swap,
        dual,
        confined,
        (levels.count > 2) & ((rate > 0) | (eps > 1e-10)) & (rate < 1e3 * eps),
    )


front_in_xla = eqx.filter_jit(front_of)


def solve_front(gates: Ensemble, order: int, side: str, diffusion: bool, use_native: bool) -> Front:
    """`solve_rates` for any gates. Those that cannot grow an operator are flagged, not solved.

    On a CPU, and outside JAX's transformations, it runs in NumPy and gives NumPy's arrays.
    """
    transition, settings = form_transition(gates), (gates.form, side, order, diffusion, use_native)
    if use_native and not is_traced(transition) and runs_on_host():
        with np.errstate(all="ignore"):
            return front_of(np.asarray(transition), None, *settings)
    fixed = on_host(jax.lax.stop_gradient(transition))
    moving = not is_traced(fixed) and rates_of(fixed, side).any()
    return front_in_xla(
        transition, None if moving or not gates.keeps_binary else onset(gates, side), *settings
    )
