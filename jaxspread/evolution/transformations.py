"""Which of JAX's transformations surround a call, so that its memory can be planned."""

import math
from typing import Any

import jax
from jax.core import Tracer


def transformations(tree: Any) -> tuple[bool, int]:
    """Whether a reverse-mode derivative is being taken, and how many copies are evolved.

    A ``vmap`` multiplies the copies, and a forward derivative adds one for each direction.
    ``jit`` hides all of these.
    """
    gradient, sizes, forward = False, {}, False
    waiting = jax.tree.leaves(tree)
    while waiting:
        if not isinstance(leaf := waiting.pop(), Tracer):
            continue
        gradient |= "Linearize" in type(leaf).__name__
        axis = getattr(leaf, "batch_dim", None)
        inner = getattr(leaf, "primal", getattr(leaf, "val", None))
        if isinstance(axis, int) and inner is not None:
            sizes[id(getattr(leaf, "_trace", None))] = inner.shape[axis]
        if "JVP" in type(leaf).__name__:
            forward = True
            waiting.append(getattr(leaf, "tangent", None))
        waiting.append(inner)
    return gradient, max(1, math.prod(sizes.values())) + forward
