"""Where work runs, and what suits each device. docs/gpu.md states the rule."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from numpy.typing import DTypeLike

from .arrays import is_staging
from .checks import integer

Device = Any
"""A ``jax.Device``, which type checkers cannot read, or a description of an absent one."""

P = ParamSpec("P")
T = TypeVar("T")

# These do float64 at half the speed of float32. Other cards do it 32 to 64 times slower.
_FULL_RATE_FLOAT64 = r"\b(?:G?[PV]100S?|A100|A800|A30|H100|H800|G?H200|G?B[12]00|MI[0-9]{3}[AX]?)\b"


def default_device() -> Device:
    """The device on which JAX puts a new array."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def read_devices(devices: Any) -> list[Device] | None:
    """A user's count or list of devices, as a list."""
    if devices is None:
        return None
    if isinstance(devices, int | np.integer):
        if integer("devices", devices, 1) > jax.device_count():
            raise ValueError(f"{devices} devices were asked for, but JAX has {jax.device_count()}")
        return jax.devices()[:devices]
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    known = all(hasattr(device, "platform") for device in listed)
    if not listed or not known or len(set(listed)) < len(listed):
        raise ValueError("devices must be a count, or a list of distinct ones from jax.devices()")
    return listed


def holders(array: object) -> list[Device] | None:
    """The devices that hold an array, if that is known."""
    known = isinstance(array, jax.Array) and not isinstance(array, Tracer)
    return list(array.devices()) if known else None  # pyright: ignore[reportAttributeAccessIssue]


def _host_beside_card() -> Device | None:
    """The CPU, if JAX's first device is an accelerator and JAX has the CPU too."""
    try:
        return None if jax.default_backend() == "cpu" else jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return None


def spare_host() -> Device | None:
    """The CPU, if work that is quicker there should leave the default device for it.

    It stays if the user has named a device, or is compiling one program for a device.
    """
    named = jax.config.jax_default_device is not None  # pyright: ignore[reportAttributeAccessIssue]
    host = None if named else _host_beside_card()
    return None if host is None or is_staging() else host


def move_traced(tree: T, device: Device) -> T:
    """Commit what ``grad`` or ``vmap`` follows to a device, so that the way back runs there too."""
    return jax.tree.map(lambda x: jax.device_put(x, device) if isinstance(x, Tracer) else x, tree)


def prefers_host(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function of thousands of tiny steps on the `spare_host`.

    Its results are committed to no device, so they mix with arrays on any.
    """

    @functools.wraps(function)
    def placed(*arguments: P.args, **keywords: P.kwargs) -> T:
        if (host := spare_host()) is None:
            return function(*arguments, **keywords)
        with jax.default_device(host):
            result = function(*move_traced(arguments, host), **move_traced(keywords, host))
        return move_traced(result, default_device())

    return placed


def block_rows(card: str, dtype: DTypeLike) -> int:
    """The most rows of a block on a card. A pass with n rows does n / itemsize operations a byte.

    At 64 rows that is 16 in float32 and 8 in float64, which cards keep up with unless they are
    slow in float64. A T4 does 0.8, and an unknown card is taken to be like it.

    >>> from jaxspread.devices import block_rows
    >>> block_rows("NVIDIA H100 80GB HBM3", "float64"), block_rows("Tesla T4", "float64")
    (64, 16)
    """
    return 64 if np.dtype(dtype) == np.float32 or re.search(_FULL_RATE_FLOAT64, card) else 16
