"""The values of a run's observables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..checks import is_traced
from .base import Observables
from .store import Store

Records = dict[str, Any]
"""The value of each observable, with time as the first axis."""


class Outcome(NamedTuple):
    """What a method returns. ``errors`` is None if it is exact."""

    weights: Any
    records: Records
    errors: Records | None = None


def observe(observables: Observables, weights: Store) -> Records:
    """One row of records."""
    return {name: jnp.asarray(function(weights))[None] for name, function in observables.items()}


def joined(records: Sequence[Any]) -> Any:
    """Records of successive times, joined on the host where they can be: that compiles nothing."""
    xp: Any = jnp if is_traced(records) else np
    return {name: xp.concatenate([part[name] for part in records]) for name in records[0]}
