"""Powers of two that are carried beside an array, so that a decaying echo cannot underflow."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..arrays import Values, leading, namespace


def _bits(dtype: Any) -> tuple[str, int, int]:
    """The integer type of the same width, the length of the mantissa, and the exponent's bias."""
    info = jnp.finfo(dtype)
    return f"int{info.bits}", info.nmant, info.maxexp - 1


def power_of_two(exponent: Array, dtype: Any) -> Array:
    """``2^exponent`` exactly, for a whole exponent, which is clipped to the range of ``dtype``."""
    integer, mantissa, bias = _bits(dtype)
    biased = jnp.clip(jax.lax.stop_gradient(exponent), 1 - bias, bias).astype(integer) + bias
    return jax.lax.bitcast_convert_type(biased << mantissa, jnp.finfo(dtype).dtype)


class Scaled(NamedTuple):
    """``value * 2^exponent``. The exponent is whole, and may have the first axes of the value.

    None stands for 0, where no scale can arise.
    """

    value: Values
    exponent: Values = None

    def shifted(self, exponent: Values) -> "Scaled":
        """These numbers times a further ``2^exponent``."""
        if exponent is None or self.exponent is None:
            return Scaled(self.value, self.exponent if exponent is None else exponent)
        return Scaled(self.value, self.exponent + leading(exponent, self.exponent))

    def plain(self) -> Array:
        """The numbers themselves, which may underflow."""
        value, exponent = self
        if exponent is None:
            return value
        if namespace(value, exponent) is np:
            with np.errstate(over="ignore"):
                return np.ldexp(value, leading(np.asarray(exponent).astype(np.int32), value))
        exponent = leading(jnp.asarray(exponent), value)
        half = jnp.floor(exponent / 2)  # The whole factor may be out of range.
        return value * power_of_two(half, value.dtype) * power_of_two(exponent - half, value.dtype)

    def log(self) -> Array:
        """Their natural logarithms."""
        with np.errstate(divide="ignore", invalid="ignore"):
            plain = namespace(self.value).log(self.value)
        if self.exponent is None:
            return plain
        return plain + math.log(2) * leading(self.exponent, plain)


def magnitude(value: Array) -> Array:
    """The whole exponent e with ``|value| / 2^e`` from 1/2 to 1, or 0 for zero."""
    integer, mantissa, bias = _bits(value.dtype)
    biased = jax.lax.bitcast_convert_type(abs(jax.lax.stop_gradient(value)), integer) >> mantissa
    return jnp.where(biased > 0, biased - bias + 1, 0).astype(value.dtype)


def normalised(array: Array) -> Scaled:
    """An array whose largest entry is of order one, and the exponent that was taken out of it."""
    exponent = magnitude(abs(array).max())
    return Scaled(array * power_of_two(-exponent, array.dtype), exponent)


def low_total(dtype: Any) -> float:
    """Below this total weight, entries or their squares may soon vanish."""
    return float(np.finfo(dtype).tiny) ** 0.25


def shortfall(total: Array) -> Array:
    """The `magnitude` of a total weight that is below `low_total`, else 0."""
    return jnp.where(total < low_total(total.dtype), magnitude(total), 0)
