"""A matrix-free linear solve with implicit derivatives of every order.

This is BiCGStab with restarts from the true residual. It is written out because the solvers of
Lineax and JAX take several times as long to compile, and GMRES keeps tens of vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Operator = Callable[[Array], Array]

STEPS, RESTARTS = 400, 8
# Bounds on the residual, in rounding errors: the one to aim at, to stop at, and to fail above.
AIM, ACCEPT, FAIL = 16, 256, 2048


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    overlap: Array
    step: Array


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum()


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def _improve(apply: Operator, x: Array, shadow: Array, goal: Array) -> Array:
    """Iterate from x, whose residual is ``shadow``, until the squared residual is below goal."""

    def unfinished(now: _Iterate) -> Array:
        return (_dot(now.residual, now.residual) > goal) & (now.overlap != 0) & (now.step < STEPS)

    def iterate(now: _Iterate) -> _Iterate:
        image = apply(now.direction)
        length = _ratio(now.overlap, _dot(shadow, image))
        half = now.residual - length * image
        turned = apply(half)
        damping = _ratio(_dot(turned, half), _dot(turned, turned))
        residual = half - damping * turned
        overlap = _dot(shadow, residual)
        memory = _ratio(overlap * length, now.overlap * damping)
        return _Iterate(
            now.x + length * now.direction + damping * half,
            residual,
            residual + memory * (now.direction - damping * image),
            overlap,
            now.step + 1,
        )

    start = _Iterate(x, shadow, shadow, _dot(shadow, shadow), jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, iterate, start).x


def bicgstab(apply: Operator, target: Array) -> tuple[Array, Array]:
    """The x with ``apply(x) = target``, and whether the solve failed."""
    eps = float(jnp.finfo(target.dtype).eps)
    size = abs(target).max()
    unit = target / jnp.where(size > 0, size, 1)
    norm = _dot(unit, unit)

    def within(x: Array, residual: Array, errors: float) -> Array:
        return _dot(residual, residual) <= (errors * eps) ** 2 * (norm + _dot(x, x))

    def restart(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x = _improve(apply, *state[:2], (AIM * eps) ** 2 * norm)
        return x, unit - apply(x), state[2] + 1

    x, residual, _ = jax.lax.while_loop(
        lambda state: ~within(*state[:2], ACCEPT) & (state[2] < RESTARTS),
        restart,
        (jnp.zeros_like(unit), unit, jnp.zeros((), int)),
    )
    # A huge solution marks a singular system, whatever its residual.
    return x * size, ~(within(x, residual, FAIL) & (_dot(x, x) * eps**1.5 <= norm))
