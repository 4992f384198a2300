"""The commands info and selftest."""

import importlib.metadata
import platform
import time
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
from .cards import why_no_card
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
    if jax.default_backend() == "cpu" and (why := why_no_card()):
        print(why)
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

    with jax.default_device(device):
        sites = 12 if flags.quick else _longest_dense_chain()
    circuit, operator = brickwork(Poisson(0.6), sites, "open"), f"Z0 X{sites // 2} Z{sites - 1}"

    def large(on_device: bool) -> np.ndarray:
        options: dict[str, Any] = (
            {"method": "dense", "dtype": "float32"} if on_device else {"kernel": "xla"}
        )
        run = evolve(circuit, operator, 2, observe=[OTOC(), TotalWeight()], **options)
        string = run.weights[f"Z0 Y{sites // 2} Y{sites - 1}"]
        return np.concatenate([np.ravel(run["otoc"]), run["total_weight"], [string]])

    check(f"2^{2 * sites} entries", "float32", large)
    with jax.default_device(device):
        print(_speed_report(min(sites, 14)))
    return int(any(failures))


def _longest_dense_chain() -> int:
    """Up to 16 sites, whose 2^32 entries are more than a 32-bit index can count."""
    for sites in range(16, 8, -1):
        cost = plan(
            brickwork(Poisson(0.6), sites, "open"), "X0", 2, method="dense", dtype="float32"
        )
        if cost.peak_bytes <= 0.8 * cost.limit_bytes:
            return sites
    return 8


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def _speed_report(sites: int) -> str:
    """The time to compile a dense run, and its passes beside plain copies of the same state."""
    chain = brickwork(Poisson(0.6), sites, "open")
    options: dict[str, Any] = {"method": "dense", "dtype": "float32", "observe": []}
    jax.clear_caches()
    first, short, long = (
        _seconds(lambda n=n: evolve(chain, "X0", n, **options)) for n in (8, 8, 24)
    )
    cost = plan(chain, "X0", 24, **options)
    one_pass = max(long - short, 1e-9) / 16 / (cost.fused_passes or np.mean(cost.passes))
    state, copy = (
        jax.numpy.ones((2**sites, 2**sites), np.float32),
        jax.jit(jax.numpy.negative, donate_argnums=0),
    )
    times = []
    for _ in range(4):
        start, state = time.perf_counter(), copy(state).block_until_ready()
        times.append(time.perf_counter() - start)
    speed = 2 * cost.state_bytes / 1e9
    return (
        f"speed  {cost.device}, {cost.kernel} kernel, {format_bytes(cost.state_bytes)} in float32: "
        f"{max(first - short, 0):.1f} s to compile; a pass moves {speed / one_pass:.3g} GB/s, "
        f"{min(times) / one_pass:.0%} of the {speed / min(times):.3g} GB/s of a plain copy"
    )
