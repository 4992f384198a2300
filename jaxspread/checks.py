"""Argument checks that work on concrete values and on traced ones."""

import contextlib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from .exporting import portable
from .precision import default_float

T = TypeVar("T")

Problem = tuple[Any, str]
"""A flag that is true if something is wrong, and the message for that case."""


class AccuracyWarning(UserWarning):
    """A result was computed, but means less than it seems to."""


def warn(message: str) -> None:
    """An `AccuracyWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxspread."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def quietly() -> warnings.catch_warnings:
    """A context without any `AccuracyWarning`, for results that only serve to find an error."""
    return warnings.catch_warnings(action="ignore", category=AccuracyWarning)


def is_traced(tree: Any) -> bool:
    """Whether ``jit``, ``grad`` or ``vmap`` is tracing any leaf."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def comes_from(value: Any, *packages: str) -> bool:
    """Whether the class of ``value``, or one of its bases, is from one of these packages."""
    return any(str(kind.__module__).partition(".")[0] in packages for kind in type(value).__mro__)


def is_built_in(kind: Any) -> bool:
    """Whether a class or a function is part of this package."""
    return str(getattr(kind, "__module__", "")).startswith("jaxspread.")


def known(flag: Any) -> bool | None:
    """The value of a flag, or None while it has none (under ``jit`` or ``vmap``)."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return None


def enforce(value: T, problems: Iterable[Problem]) -> T:
    """Raise ValueError for a known problem; tie the others to ``value``, to raise at run time.

    A run-time check is a host callback, which cannot be compiled for an absent device. So it is
    attached only for the platforms of this process.
    """
    pending = []
    for flag, message in problems:
        wrong = known(flag)
        if wrong:
            raise ValueError(message)
        if wrong is None:
            pending.append((flag, message))
    if not pending or portable.value:
        return value
    arrays, rest = eqx.partition(value, eqx.is_array)
    flags = jnp.stack([flag for flag, _ in pending])

    def checked(arrays: Any, flags: Array) -> Any:
        for k, (_, message) in enumerate(pending):
            arrays = eqx.error_if(arrays, flags[k], message)
        return arrays

    if jax.default_backend() != "cpu":
        return eqx.combine(checked(arrays, flags), rest)
    arrays = jax.lax.platform_dependent(arrays, flags, cpu=checked, default=lambda x, _: x)
    return eqx.combine(arrays, rest)


def forget_failed_checks() -> None:
    """Keep JAX from printing, at exit, the error of a run-time check that has been handled.

    It waits there for the last program with a callback on each device, so each gets a new one.
    """
    for device in jax.local_devices():
        jax.jit(lambda x: jax.debug.callback(lambda _: None, x))(jax.device_put(0, device))


def integer(name: str, value: Any, minimum: int) -> int:
    """``value`` as an int, if it is a whole number of at least ``minimum``."""
    if isinstance(value, np.ndarray | Array) and not is_traced(value) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        hint = " (it sets a shape, so it cannot be traced)" if is_traced(value) else ""
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}{hint}")
    return int(value)


def choice(name: str, value: Any, options: Sequence[str]) -> str:
    """``value``, if it is one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def parameter(name: str, value: Any, ndim: int | None = 0, *, complex_ok: bool = False) -> Array:
    """``value`` as a floating-point array of the default precision, with its rank checked."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be numeric, got {value!r:.80}")
    if array.dtype.kind == "c" and not complex_ok:
        raise ValueError(f"{name} must be real, got a complex value")
    if ndim is not None and array.ndim != ndim:
        wanted = "one number (use jax.vmap or js.sweep for many)" if ndim == 0 else f"{ndim}-d"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}")
    array = array.astype(np.result_type(default_float(), 1j if array.dtype.kind == "c" else 1.0))
    if is_traced(array):
        return jnp.asarray(array)
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def on_host(tree: T) -> T:
    """NumPy copies of the concrete arrays in ``tree``: checks on those compile nothing."""

    def fetch(leaf: Any) -> Any:
        return np.asarray(leaf) if isinstance(leaf, Array) and not is_traced(leaf) else leaf

    return jax.tree.map(fetch, tree)


def not_finite(value: Any) -> Any:
    """Whether any entry is NaN or infinite."""
    return ~(abs(value) < np.inf).all()


def shown(value: Any) -> str:
    """The tail of a message that quotes a value, if there is one to quote."""
    return "" if is_traced(value) else f", got {np.array2string(np.asarray(value), threshold=8)}"


def slack(value: Any) -> float:
    """How far rounding may carry ``value`` beyond a bound of order one."""
    return 8 * float(np.finfo(value.dtype).eps)


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a check that failed inside a compiled program into the ValueError it stands for."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _, found, message = str(error).rpartition("EquinoxRuntimeError: ")
        if not found:
            raise
        forget_failed_checks()
        raise ValueError(message.splitlines()[0]) from None
