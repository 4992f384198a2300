"""v_B under a plain ``jax.grad`` on a CPU, where the values are known and nothing need compile.

The derivative by the transition comes from one more solve, of the transposed system, and from
complex steps through the same NumPy code that gives the value.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from ..arrays import constant_in
from ..checks import is_traced
from ..ensembles.base import Ensemble
from ..kernels import host
from ..paulis.levels import Levels
from .hierarchy import bulk, layer_change, runs
from .process import form_transition, rates_of
from .stationary import Front, front_in_xla, front_of, rescale, runs_on_host, time_scale

_STEP = 1e-100


def _slopes(
    transition: np.ndarray, front: Front, levels: Levels, side: str, order: int
) -> np.ndarray | None:
    def velocity(rates: np.ndarray, density: np.ndarray) -> Any:
        return np.subtract(*runs(rates, density, levels))

    rates, density = rates_of(transition.astype(float), side), np.asarray(front.density, complex)
    # v_B is linear in the density, and reads no more than the first site behind the end.
    units = np.eye(4 if order else 2).reshape(-1, 2, 2 if order else 1)
    by_density = np.repeat([velocity(rates, unit) for unit in units], density.size // len(units))
    scale, shape = time_scale(rates, levels), density.shape
    adjoint, failed = host.front_solve(
        rates, scale, by_density.reshape(shape), bulk(levels, 1, float), order, True
    )
    slopes = np.zeros(transition.shape)
    for place in zip(*np.nonzero(np.pad(1 - np.eye(3), ((1, 0), (1, 0)))), strict=True):
        stepped = transition.astype(complex)
        stepped[place] += 1j * _STEP
        moved = rates_of(stepped, side)
        change = rescale(layer_change(moved, levels, order)(density), scale)
        slopes[place] = (velocity(moved, density) + (adjoint * change).sum()).imag / _STEP
    return None if failed else slopes.astype(transition.dtype)


def eager_velocity(gates: Ensemble, order: int, side: str) -> Array | None:
    """v_B with its derivatives, or None where this route does not apply."""
    if not is_traced(gates) or not gates.keeps_binary or not runs_on_host():
        return None
    if any(is_traced(constant_in(leaf)) for leaf in jax.tree.leaves(gates)):
        return None
    if is_traced(fixed := constant_in(transition := form_transition(gates))):
        return None
    settings = gates.form, side, order, False, True
    with np.errstate(all="ignore"):
        front = front_of(np.asarray(fixed), None, *settings)
    if front.failed or front.trivial or front.frozen or front.dual:
        return None
    front.warn_if_inaccurate(gates.form)
    slopes = _slopes(np.asarray(fixed), front, gates.form, side, order)
    velocity = jax.custom_jvp(lambda _: jax.device_put(front.velocity))

    @velocity.defjvp
    def _(values: Any, tangents: Any) -> Any:
        if is_traced(values) or slopes is None:  # A higher derivative, or an error to raise.
            return jax.jvp(lambda x: front_in_xla(x, None, *settings).velocity, values, tangents)
        return velocity(*values), jax.lax.dot_general(
            tangents[0], slopes, (((0, 1), (0, 1)), ((), ()))
        )

    return velocity(transition)
