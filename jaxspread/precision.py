"""The precision of parameters and runs, also in other processes."""

import os
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

_SENT = "_pickled_in_float64"
_forked = False


def _note_fork() -> None:
    """JAX has no public way to tell whether it has started its threads, which a fork loses."""
    global _forked
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked = bool(getattr(bridge, "_backends", False))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def default_float() -> np.dtype:
    """float64 if the user has switched it on, else float32.

    Every calculation begins by asking this, so a forked process is refused here.
    """
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had started, and would hang; start workers with "
            "multiprocessing.get_context('spawn')"
        )
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def float_type(dtype: Any) -> np.dtype:
    """The precision of a run. None follows JAX's own switch."""
    if dtype is None:
        return default_float()
    try:
        found = np.dtype(dtype)
    except TypeError:
        found = None
    if found is None or found not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    if found.itemsize > default_float().itemsize:
        raise ValueError(
            "float64 is switched off in JAX: call jax.config.update('jax_enable_x64', True) "
            "first, or ask for float32"
        )
    return found


class _Pickled(np.ndarray):
    """The values of a JAX array on their way to another process, or stranded in one."""


def _packed(leaf: Any) -> Any:
    known = isinstance(leaf, Array) and not isinstance(leaf, Tracer)
    wide = known and leaf.dtype in (np.float64, np.complex128) and len(leaf.devices()) == 1
    return np.asarray(leaf).view(_Pickled) if wide else leaf


def _unpacked(leaf: Any) -> Any:
    usable = isinstance(leaf, _Pickled) and not _forked and default_float() == np.float64
    return jax.device_put(np.asarray(leaf)) if usable else leaf


class KeepsPrecision(eqx.Module):
    """Remembers float64, and keeps its digits, when unpickled in a process that has it off.

    JAX would round in silence. An error while unpickling would make a pool of workers hang,
    so `require_precision` raises it at the first use.
    """

    def __getstate__(self) -> dict[str, Any]:
        packed = {name: _packed(value) for name, value in vars(self).items()}
        return packed | ({_SENT: True} if default_float() == np.float64 else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: _unpacked(value) for name, value in state.items()})
        if not _forked and default_float() == np.float64:
            vars(self).pop(_SENT, None)


def require_float64_if_sent(part: Any) -> None:
    """Refuse float64 values from another process, if this one would round them."""
    if default_float() == np.float32 and _SENT in getattr(part, "__dict__", ()):
        raise ValueError(
            f"this {type(part).__name__} was made in float64, which is off in this process; call "
            "jax.config.update('jax_enable_x64', True) in each worker, or set JAX_ENABLE_X64=1 "
            "before the workers start"
        )


def require_precision(part: Any) -> None:
    """Refuse parameters of another precision than JAX now computes in.

    From float32 parameters, results would have the type float64 and seven right digits, and lose
    weight in each layer.
    """
    require_float64_if_sent(part)
    types = {leaf.dtype for leaf in jax.tree.leaves(part) if isinstance(leaf, Array)}
    if default_float() == np.float64 and types & {np.dtype("float32"), np.dtype("complex64")}:
        raise ValueError(
            f"this {type(part).__name__} holds float32 parameters, but float64 is on; make it "
            "again, after jax.config.update('jax_enable_x64', True)"
        )
