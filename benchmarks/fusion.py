"""Long exact runs against the release, and against what the machine can do."""

import math

import numpy as np

import jaxspread as js

from . import peers
from .measure import best, say
from .release import both

_OTHERS = {
    "24 qutrits": ("js.brickwork(js.Poisson(0.6, 3), 24)", "X12", 40),
    "open chain of 26": ('js.brickwork(js.Poisson(0.6), 26, "open")', "X13", 40),
    "noisy ring of 24": (
        "js.brickwork(js.Poisson(0.6), 24, noise=js.Depolarizing(0.01))",
        "X12",
        40,
    ),
    "5 x 5 grid": ("js.grid(js.Poisson(0.6), (5, 5))", "X12", 28),
}


def _compare(name: str, call: str, setup: str = "") -> None:
    (old, before), (new, after) = both(f"(timed(lambda: {call}), peak())", setup)
    say(
        f"{name}: {old:.1f} s, now {new:.1f} s, ratio {old / new:.1f}; "
        f"peak {before:.2f}, now {after:.2f} GiB"
    )


def rings() -> None:
    """compact rings in float64, in a new process"""

    def ring(sites: int, steps: int, observe: str, noise: str = "None") -> str:
        circuit = f"js.brickwork(js.Poisson(0.6), {sites}, noise={noise})"
        return f'js.evolve({circuit}, "X{sites // 2}", {steps}, observe=[js.OTOC(), {observe}]'

    for sites, steps in ((26, 40), (26, 60), (28, 40), (28, 60)):
        _compare(f"L = {sites}, {steps} layers, OTOC", ring(sites, steps, "") + ")")
    sparse = (
        'options = {"every": 10} if hasattr(js, "METHODS") else {}  # The release has no every.'
    )
    for sites in (26, 28):
        noisy = ring(sites, 40, "", "js.Depolarizing(0.01)") + ", **options)"
        _compare(f"L = {sites}, 40 noisy layers, every=10", noisy, sparse)
    for name in ("RightEnd", "LeftEnd", "SizeDistribution"):
        _compare(f"L = 26, 40 layers, OTOC and {name}", ring(26, 40, f"js.{name}()") + ")")


def others() -> None:
    """other circuits in float64, with the OTOC at each step"""
    for name, (circuit, operator, steps) in _OTHERS.items():
        _compare(name, f'js.evolve({circuit}, "{operator}", {steps}, observe=js.OTOC())')


def gradient() -> None:
    """the gradient of the summed OTOC at L = 22, after compilation"""
    for steps in (200, 50):
        run = f'js.evolve(js.brickwork(js.Poisson(a), 22), "X11", {steps}, observe=js.OTOC())'
        setup = (
            f'program = jax.jit(jax.grad(lambda a: {run}["otoc"][:, 0].sum())).lower(0.9).compile()'
        )
        _compare(f"{steps} layers", "program(0.9)", setup)


def _per_entry_and_gate(gates: js.Ensemble, sites: int, dtype: str) -> tuple[float, float]:
    """Nanoseconds in a scrambled ring, and the passes for each gate."""
    ring = js.brickwork(gates, sites)
    start = js.evolve(ring, "X0", sites, observe=[], dtype=dtype).weights
    short, long = (best(lambda n=n: js.evolve(ring, start, n, observe=[]), 5) for n in (0, 40))
    passes = js.plan(ring, start, 40, observe=[]).fused_passes or math.nan
    return (long - short) * 1e9 / start.values.size / (20 * sites), 2 * passes / sites


def limits() -> None:
    """ns per entry and gate, beside the time that the passes alone and the arithmetic alone need"""
    for dtype in ("float64", "float32"):
        matrix = np.ones((3072, 3072), dtype)
        product = best(lambda m=matrix: m @ m) * 1e9 / 3072**3
        sweep = peers.one_pass(np.ones(2**26, dtype)) * 1e9 / 2**26
        say(f"{dtype}: one pass {sweep:.2f} ns per entry, one multiply-add {product:.4f} ns")
        for name, gates, sites, products in (
            ("binary", js.Haar(), 26, 7 / 4),
            ("real", js.Orthogonal(), 16, 32 / 9),
        ):
            ours, passes = _per_entry_and_gate(gates, sites, dtype)
            arithmetic = product * products
            say(
                f"  {name} levels: {ours:.3f}; memory {sweep * passes:.3f}, "
                f"arithmetic {arithmetic:.3f}"
            )
