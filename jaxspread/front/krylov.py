"""A matrix-free linear solve with implicit derivatives of every order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax
from jax import Array

Operator = Callable[[Array], Array]


def _solve(apply: Operator, target: Array) -> tuple[Array, Array]:
    eps = float(jnp.finfo(target.dtype).eps)
    size = abs(target).max()
    unit = target / jnp.where(size > 0, size, 1)
    operator = lineax.FunctionLinearOperator(apply, jax.eval_shape(lambda: unit), closure_convert=False)
    solver = lineax.GMRES(rtol=200 * eps, atol=200 * eps, restart=min(20, unit.size), max_steps=50)
    value = lineax.linear_solve(operator, unit, solver, throw=False).value
    failed = ~(abs(apply(value) - unit).max() <= 1e4 * eps)
    return value * size, failed


def solve_linear(apply: Operator, target: Array) -> tuple[Array, Array]:
    """The x with ``apply(x) = target``, and whether the solve failed."""
    return jax.lax.custom_linear_solve(apply, target, _solve, _solve, has_aux=True)
