"""Clocks and memory gauges."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

GIB = 2**30


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best(function: Callable[[], Any], budget: float = 3.0) -> float:
    """The shortest of up to seven calls; it stops repeating once ``budget`` seconds are spent."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < budget:
        times.append(timed(function)[0])
    return min(times)


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    jax.config.update("jax_enable_x64", True)
    result = function(*arguments)
    if stats := jax.devices()[0].memory_stats():
        return result, stats["peak_bytes_in_use"] / GIB
    if sys.platform == "linux":  # getrusage would count the parent's peak too.
        return result, int(
            Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
        ) / 2**20
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / GIB


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result of a call in a new process, and that process's peak memory in GiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def say(text: str) -> None:
    """One line of results."""
    print(f"  {text}", flush=True)
