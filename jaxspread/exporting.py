"""Programs for ``jax.export``, which can hold neither a host callback nor a C++ kernel."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

portable = jax.make_user_context(False)
"""True while a program is traced for export. JAX keys its caches by it."""


def export(
    function: Callable[..., Any], *arguments: Any, platforms: Sequence[str] | None = None
) -> jax.export.Exported:
    """``function`` for arguments of these shapes, as a program that needs only JAX to run.

    It uses XLA for everything. It cannot raise, so it checks neither its parameters nor that the
    front's solve converged: try the range that you need with ``function`` itself first.

    >>> program = js.export(lambda alpha: js.butterfly_velocity(js.Poisson(alpha), 2), 0.6)
    >>> round(float(program.call(0.6)), 6)
    0.416986
    """
    with portable(True):
        return jax.export.export(jax.jit(function), platforms=platforms)(*arguments)
