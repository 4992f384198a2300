"""The values of a run's observables."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import Values
from .base import Observables
from .store import Store

Records = dict[str, Values]
"""The value of each observable, with time as the first axis."""


def observe(observables: Observables, weights: Store) -> Records:
    """One row of records."""
    return {name: jnp.asarray(function(weights))[None] for name, function in observables.items()}


def _join(parts: Sequence[Records], rows: tuple[int, ...] | None, xp: Values) -> Records:
    whole = {name: xp.concatenate([part[name] for part in parts]) for name in parts[0]}
    return whole if rows is None else {k: v[np.array(rows, int)] for k, v in whole.items()}


_join_compiled = jax.jit(_join, static_argnums=(1, 2))


def joined(
    parts: Sequence[Records], rows: Sequence[int] | None = None, *, traced: bool = False
) -> Records:
    """The records of successive times as one, or only some ``rows`` of that.

    Unless they are ``traced``, this is done on the host, so that a new depth compiles nothing.
    """
    parts, picks = [part for part in parts if part], None if rows is None else tuple(rows)
    if len(parts) <= 1 and picks is None or not parts:
        return parts[0] if parts else {}
    return _join_compiled(parts, picks, jnp) if traced else _join(parts, picks, np)
