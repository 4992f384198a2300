"""How much memory a device offers, and how to say an amount."""

import functools
import math
import os
import re
import socket
import subprocess
import time
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils

from .devices import default_device

UNKNOWN = 2**50
"""The limit for a device that does not tell its memory: more than any device has."""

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


def _slurm_limits() -> list[int]:
    """Slurm states a node's allowance in MiB, whether or not a control group enforces it."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    amounts = number("MEM_PER_NODE"), number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return [2**20 * amount for amount in amounts if amount]  # Zero stands for the whole node.


def _processes_on_this_host() -> int:
    """How many processes of this job share the host, as their launcher tells them."""
    for name in ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "LOCAL_WORLD_SIZE"):
        if (text := os.environ.get(name, "")).isdigit():
            return max(1, int(text))
    # Such as "4(x2),3": four tasks on each of two nodes, and three on the next.
    groups = re.findall(
        r"([0-9]+)(?:\(x([0-9]+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")
    )
    counts = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    node = os.environ.get("SLURM_NODEID", "")
    return counts[int(node)] if node.isdigit() and int(node) < len(counts) else 1


@functools.lru_cache(1)
def _machine_limit(*_: Any) -> int:
    """Reading these takes as long as a small run, so the arguments only say when to read again."""
    return min([psutil.virtual_memory().total, *_container_limits()])


def _host_limit() -> int:
    limits = [_machine_limit(_CGROUPS, time.monotonic() // 2), *_slurm_limits()]
    return min(limits) // _processes_on_this_host()


@functools.cache
def sharing_processes(devices: tuple[Any, ...]) -> int:
    """Processes of one run on one host that no launcher has announced. Every host must call."""
    if len({device.process_index for device in devices}) < max(2, jax.process_count()):
        return 1
    with jax.ensure_compile_time_eval():
        mine = np.uint32(zlib.crc32(socket.gethostname().encode()))
        hosts = np.asarray(multihost_utils.process_allgather(mine))
    # The fullest host decides, so that all of them accept the run or none does.
    return -(-int(np.unique(hosts, return_counts=True)[1].max()) // _processes_on_this_host())


@functools.cache
def _card_memory(device: Any) -> int:
    """The size of an NVIDIA card whose allocator keeps no statistics, or 0 if it is unknown."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    try:
        number = device.local_hardware_id
        card = visible[number].strip() if visible[0] else number
        query = ["--query-gpu=memory.total", "--format=csv,noheader,nounits", f"--id={card}"]
        return 2**20 * int(subprocess.check_output(["nvidia-smi", *query], timeout=10))
    except Exception:  # No such program, no such card, or an answer that is no number.
        return 0


def memory_limit(device: Any = None) -> int:
    """Bytes that a run may use on ``device``: on a card, those that nothing holds yet.

    JAXSPREAD_MEMORY_LIMIT, in bytes, overrides it.
    """
    override = os.environ.get("JAXSPREAD_MEMORY_LIMIT")
    if override:
        try:
            return int(float(override))
        except (ValueError, OverflowError):
            raise ValueError(
                f"JAXSPREAD_MEMORY_LIMIT must be a number of bytes such as 8e9, got {override!r}"
            ) from None
    device = device or default_device()
    if device.platform == "cpu":
        return _host_limit()
    try:
        stats = device.memory_stats() or {}
    except jax.errors.JaxRuntimeError:  # A device that is only compiled for has no statistics.
        stats = {}
    limit = stats.get("bytes_limit") or _card_memory(device)
    if not limit:
        warnings.warn(
            f"this {device.device_kind} does not report its memory, so nothing is checked against "
            "it; set JAXSPREAD_MEMORY_LIMIT to its size in bytes",
            RuntimeWarning,
            stacklevel=2,
        )
    return max(0, limit - stats.get("bytes_in_use", 0)) if limit else UNKNOWN


def require_memory(needed: int, what: str, way_out: str) -> None:
    """Raise MemoryError if ``needed`` bytes cannot fit on the default device."""
    limit = memory_limit()
    if needed > limit:
        raise MemoryError(
            f"{what} needs {format_bytes(needed)} but the limit is {format_bytes(limit)}; {way_out}"
        )
