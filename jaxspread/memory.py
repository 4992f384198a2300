"""How much memory a device offers, and how to say an amount."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


def format_bytes(count: int) -> str:
    """An amount of memory in words, however large.

    >>> format_bytes(8 * 4**20), format_bytes(8 * 4**2048)
    ('8 TiB', '2^4099 bytes')
    """
    if count >= 1024 ** len(_UNITS):
        return f"2^{math.log2(count):.0f} bytes"
    power = max(int(count).bit_length() - 1, 0) // 10
    return f"{round(count / 1024**power, 1):g} {_UNITS[power]}"


def _container_limits() -> list[int]:
    """The limits on this process's control group and on its ancestors, versions 1 and 2."""
    groups = {""}
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        lines = []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            path = Path(name.lstrip("/"))
            groups |= {str(path), *map(str, path.parents)}
    limits = []
    for group in groups:
        for file in (f"./{group}/memory.max", f"memory/{group}/memory.limit_in_bytes"):
            try:
                limits.append(int((_CGROUPS / file).read_text()))
            except (OSError, ValueError):  # No such controller, or the word "max".
                continue
    return limits


def default_device() -> Any:
    """The device on which JAX puts a new array."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def memory_limit(device: Any = None) -> int:
    """Bytes that a run may use on ``device``. JAXSPREAD_MEMORY_LIMIT, in bytes, overrides it."""
    override = os.environ.get("JAXSPREAD_MEMORY_LIMIT")
    if override:
        try:
            return int(float(override))
        except (ValueError, OverflowError):
            raise ValueError(
                f"JAXSPREAD_MEMORY_LIMIT must be a number of bytes such as 8e9, got {override!r}"
            ) from None
    device = device or default_device()
    if device.platform != "cpu" and "bytes_limit" in (stats := device.memory_stats() or {}):
        return stats["bytes_limit"]
    return min([psutil.virtual_memory().total, *_container_limits()])


def require_memory(needed: int, what: str, way_out: str) -> None:
    """Raise MemoryError if ``needed`` bytes cannot fit on the default device."""
    limit = memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} needs {format_bytes(needed)} but the limit is {format_bytes(limit)}; {way_out}"
        )
