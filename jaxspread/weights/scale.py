"""Powers of two that are carried beside an array, so that a decaying echo cannot underflow."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def _bits(dtype: Any) -> tuple[str, int, int]:
    """The integer type of the same width, the length of the mantissa, and the exponent's bias."""
    info = jnp.finfo(dtype)
    return f"int{info.bits}", info.nmant, info.maxexp - 1


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """``2^exponent`` exactly, for a whole exponent, which is clipped to the range of ``dtype``."""
    integer, mantissa, bias = _bits(dtype)
    biased = jnp.clip(jax.lax.stop_gradient(exponent), 1 - bias, bias).astype(integer) + bias
    return jax.lax.bitcast_convert_type(biased << mantissa, jnp.finfo(dtype).dtype)


def scaled(value: Array, exponent: Array | None) -> Array:
    """``value * 2^exponent``. The factor comes in halves, since alone it may be out of range."""
    if exponent is None:
        return value
    half = jnp.floor(exponent / 2)
    return value * power_of_two(half, value.dtype) * power_of_two(exponent - half, value.dtype)


def magnitude(value: Array) -> Array:
    """The whole exponent e with ``|value| / 2^e`` from 1/2 to 1, or 0 for zero."""
    integer, mantissa, bias = _bits(value.dtype)
    biased = jax.lax.bitcast_convert_type(abs(jax.lax.stop_gradient(value)), integer) >> mantissa
    return jnp.where(biased > 0, biased - bias + 1, 0).astype(value.dtype)


def normalised(array: Array) -> tuple[Array, Array]:
    """An array whose largest entry is of order one, and the exponent that was taken out of it."""
    exponent = magnitude(abs(array).max())
    return array * power_of_two(-exponent, array.dtype), exponent


def shortfall(total: Array) -> Array:
    """The `magnitude` of a total weight whose entries or their squares may soon vanish, else 0."""
    return jnp.where(total < jnp.finfo(total.dtype).tiny ** 0.25, magnitude(total), 0)
