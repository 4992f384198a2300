"""The commands info and selftest."""

import importlib.metadata
import platform
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..circuits.lattices import brickwork, grid
from ..circuits.noise import Depolarizing
from ..ensembles.poisson import Poisson
from ..ensembles.twirls import LocalTwirl
from ..evolution.evolve import evolve
from ..evolution.plan import plan
from ..front.transport import butterfly_velocity
from ..gates import SQRT_ISWAP
from ..kernels import native
from ..kernels.backend import Backend
from ..memory import format_bytes, memory_limit
from ..observables.operators import OTOC, BinaryDistance, RightEnd, TotalWeight
from ..version import __version__
from .commands import Info, Selftest
from .outputs import find_device

_TOLERANCE = {"float64": 1e-11, "float32": 2e-5}


def run_info(flags: Info) -> None:
    others = (
        f"{name} {importlib.metadata.version(name)}"
        for name in ("jax", "jaxlib", "equinox", "numpy")
    )
    print(f"jaxspread {__version__}, Python {platform.python_version()}, {', '.join(others)}")
    for device in jax.local_devices():
        print(
            f"device {device.platform}:{device.id}: {device.device_kind}, "
            f"{format_bytes(memory_limit(device))}"
        )
    builds = native.instruction_sets()
    note = (
        f"native builds for this CPU: {', '.join(builds)}"
        if builds
        else "the C++ one was not built at install, or does not load"
    )
    print(f"kernel: {Backend.choose().kernel} ({note})")


def _records(make: Callable[[], Any], method: str, dtype: str, kernel: str) -> np.ndarray:
    observe = [OTOC(), RightEnd(), BinaryDistance()]
    run = evolve(make(), "X3 Z4", 8, method=method, dtype=dtype, kernel=kernel, observe=observe)
    return np.concatenate([np.ravel(run[name]) for name in run])


def _gradients(kernel: str) -> np.ndarray:
    def otoc(alpha: Any) -> Any:
        return evolve(brickwork(Poisson(alpha), 8), "X4", 4, kernel=kernel)["otoc"][-1, 6]

    return np.array(
        [jax.grad(otoc)(0.6), *jax.value_and_grad(lambda a: butterfly_velocity(Poisson(a)))(0.6)]
    )


def run_selftest(flags: Selftest) -> int:
    device, cpu, failures = find_device(flags.device), find_device("cpu"), []

    def check(name: str, dtype: str, compute: Callable[[bool], Any]) -> None:
        with jax.default_device(cpu):
            expected = compute(False)
        with jax.default_device(device):
            error = abs(compute(True) - expected).max()
        failures.append(not error <= _TOLERANCE[dtype])
        print(
            f"{'FAILED' if failures[-1] else 'ok':<7}{name}, {dtype}: largest difference "
            f"{error:.1e}"
        )

    print(f"Testing {device.device_kind}")
    cases = [
        ("dense ring", lambda: brickwork(Poisson(0.6), 8), "dense", "float64"),
        ("dense ring", lambda: brickwork(Poisson(0.6), 8), "dense", "float32"),
        (
            "compact qutrits",
            lambda: brickwork(Poisson(0.6, 3), 11, "open"),
            "compact",
            "float64",
        ),
        (
            "noisy grid",
            lambda: grid(LocalTwirl(SQRT_ISWAP), (3, 4), noise=Depolarizing(0.01)),
            "compact",
            "float32",
        ),
    ]
    for name, make, method, dtype in cases:
        check(
            name,
            dtype,
            lambda on, m=make, k=method, d=dtype: _records(
                m, k, d if on else "float64", "auto" if on else "xla"
            ),
        )
    check("gradients", "float64", lambda on: _gradients("auto" if on else "xla"))

    def large(on_device: bool) -> np.ndarray:
        options: dict[str, Any] = (
            {"method": "dense", "dtype": "float32"} if on_device else {"kernel": "xla"}
        )
        run = evolve(
            brickwork(Poisson(0.6), 16),
            "Z0 X9 Z15",
            2,
            observe=[OTOC(), TotalWeight()],
            **options,
        )
        return np.concatenate(
            [np.ravel(run["otoc"]), run["total_weight"], [run.weights["Z0 Y8 Y15"]]]
        )

    with jax.default_device(device):
        cost = plan(brickwork(Poisson(0.6), 16), "X0", 2, method="dense", dtype="float32")
    if flags.quick or cost.peak_bytes > 0.8 * cost.limit_bytes:
        print(f"skipped 2^32 entries, which need {format_bytes(cost.peak_bytes)}")
    else:
        check("2^32 entries", "float32", large)
    return int(any(failures))
