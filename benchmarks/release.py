"""Runs the same code on this checkout and on release 0.2.0, each in a new process."""

import functools
import json
import os
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from typing import Any

COMMIT = "352ee1f"
ROOT = Path(__file__).parents[1]

HEAD = """
import json, time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jaxspread as js
js.evolve, jax.devices()

def timed(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start

def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20
"""


@functools.cache
def _release() -> Path:
    """The release, built from this repository's history."""
    source, built = (ROOT / "output" / f"{COMMIT}{suffix}" for suffix in ("-source", ""))
    if not built.exists():
        source.mkdir(parents=True, exist_ok=True)
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        install = ["pip", "install", "--quiet", "--no-deps", "--target", built, source]
        subprocess.run([sys.executable, "-m", *install], check=True, capture_output=True)
    return built


def python(released: bool, *arguments: str, **variables: str) -> tuple[float, str]:
    """The seconds and the output of one process. -S keeps an editable install out of its path."""
    path = os.pathsep.join([str(_release() if released else ROOT), sysconfig.get_path("purelib")])
    start, environment = time.perf_counter(), os.environ | variables | {"PYTHONPATH": path}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    command = [sys.executable, "-S", "-P", *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode and "Traceback" in done.stderr:
        raise SystemExit(done.stderr)
    return time.perf_counter() - start, done.stdout


def both(expression: str, setup: str = "", repeats: int = 1) -> list[Any]:
    """The least value of an expression over some processes, for the release and for this code."""
    code = f"{HEAD}\n{setup}\nprint(json.dumps({expression}))"
    runs = [
        [json.loads(python(old, "-c", code)[1]) for old in (True, False)] for _ in range(repeats)
    ]
    return [min(column) for column in zip(*runs, strict=True)]
