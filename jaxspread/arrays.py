"""Code that serves both NumPy and JAX. Work on NumPy arrays compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

Values = Any
"""An array of NumPy's or of JAX's, for code that takes both. Their stubs share no usable type."""


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is a JAX array, and else NumPy."""
    others = [tree for tree in trees if type(tree) is not np.ndarray]
    return jnp if others and any(isinstance(x, jax.Array) for x in jax.tree.leaves(others)) else np


def is_staging() -> bool:
    """Whether a ``jit`` or a loop is being traced, so that even constants become tracers."""
    return isinstance(jax.device_put(np.float32(0)), Tracer)


def matmul(a: Any, b: Any) -> Any:
    """A product of matrices, or of stacks of them, in full precision on every device."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def constant_in(value: Any) -> Any:
    """``value``, with no derivative."""
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value))
    return jax.lax.stop_gradient(value) if traced else value


def leading(value: Any, like: Any) -> Any:
    """``value`` with axes added at its end, so that it broadcasts over those of ``like``."""
    return value.reshape(value.shape + (1,) * (like.ndim - value.ndim))


def trailing(table: Any, like: Any) -> Any:
    """``table`` with axes added at its front, so that it broadcasts over those of ``like``."""
    return table.reshape((1,) * (like.ndim - table.ndim) + table.shape)
