"""Which of JAX's transformations surround a call. A run asks this once, as it begins.

Two functions that compute nothing find out: JAX calls their custom rules if they are transformed.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .arrays import is_staging
from .checks import is_traced


class Tracing(NamedTuple):
    """``traced`` is true under any of jit, grad and vmap, and ``staged`` within a jit.

    ``gradient`` marks reverse mode. ``batch`` counts the copies of the state that are evolved.
    """

    traced: bool = False
    staged: bool = False
    gradient: bool = False
    batch: int = 1


def _batch_sizes(arrays: Sequence[Any]) -> list[int]:
    sizes: list[int] = []
    probe = jax.custom_batching.custom_vmap(lambda *_: ())

    @probe.def_vmap
    def _(size: int, batched: Any, *inner: Any) -> Any:
        sizes.append(size)
        return probe(*inner), ()

    probe(*jax.lax.stop_gradient(list(arrays)))
    return sizes


def tracing_of(tree: Any) -> Tracing:
    """The transformations that act on some arguments.

    A ``vmap`` multiplies the copies, and a forward derivative adds one for each direction. A
    ``jit`` inside these hides them, and a lone ``jvp`` inside a ``jit`` counts as a gradient.
    """
    traced = [leaf for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    staged = is_staging()
    if not traced:
        return Tracing(staged, staged)
    batch, modes, directions = math.prod(_batch_sizes(traced)), set(), [1]
    probe = jax.custom_jvp(lambda *_: ())

    @probe.defjvp
    def _(values: Any, tangents: Any) -> Any:
        own, both = _batch_sizes(values), _batch_sizes([*values, *tangents])
        directions.append(math.prod(both) // max(1, math.prod(own)))
        # Reverse mode only records what is done to its tangents, and never batches them.
        modes.add("reverse" if is_traced(tangents) and len(both) == len(own) else "forward")
        return probe(*values), ()

    probe(*(leaf for leaf in traced if jnp.issubdtype(leaf.dtype, jnp.inexact)))
    copies = max(1, batch * max(directions)) + ("forward" in modes)
    return Tracing(True, staged, "reverse" in modes, copies)
