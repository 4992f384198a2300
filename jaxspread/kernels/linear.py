"""Gives a native call the derivatives of its XLA twin."""

from collections.abc import Callable
from typing import Any

import jax


def native_on_cpu(native: Callable[..., Any], xla: Callable[..., Any], *arguments: Any) -> Any:
    """Evaluate ``native`` on a CPU and ``xla`` elsewhere; differentiate ``xla`` everywhere."""

    @jax.custom_jvp
    def call(*values: Any) -> Any:
        return jax.lax.platform_dependent(*values, cpu=native, default=xla)

    @call.defjvp
    def _(values: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return call(*values), jax.jvp(xla, values, tangents)[1]

    return call(*arguments)
