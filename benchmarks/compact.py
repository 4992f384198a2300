"""The compact method: speed, reach, gradients and drift."""

import math
from typing import Any

import jax
import numpy as np

import jaxspread as js

from . import peers
from .dense import agree
from .measure import GIB, alone, best, say, timed

ALPHA = 0.6


def _compact_layer(
    sites: int, odd: int, dtype: str
) -> tuple[np.ndarray, list[np.ndarray], list[int]]:
    levels = [
        js.Levels.full(2) if site == sites // 2 else js.Levels.binary(2) for site in range(sites)
    ]
    matrices = [
        np.asarray(js.Poisson(ALPHA).between(levels[i], levels[j]), dtype)
        for i, j in peers.ring_pairs(sites, odd)
    ]
    counts = [site.count for site in levels]
    return np.random.default_rng(0).random(math.prod(counts), dtype), matrices, counts


def layer() -> None:
    """one compact layer, in ns per entry"""
    for dtype in ("float64", "float32"):
        for odd in (0, 1):
            state, matrices, counts = _compact_layer(26, odd, dtype)
            ours, result = peers.our_layer(state, matrices, counts, odd)
            times = {}
            for count in (2, 3):
                times[count], theirs = peers.numpy_layer(
                    state, peers.fused(matrices, count), 1 + odd
                )
                agree(result, theirs)
            fastest, unit = min(times.values()), 1e9 / state.size
            say(
                f"L = 26, {dtype}, {('even', 'odd')[odd]}: ours {ours * unit:.2f}, NumPy with "
                f"fused gates {fastest * unit:.2f}, ratio {fastest / ours:.1f}"
            )
    costs = {}
    for sites in (24, 26, 28):
        state, matrices, counts = _compact_layer(sites, 1, "float64")
        costs[sites] = peers.our_layer(state, matrices, counts, 1)[0] * 1e9 / state.size
    say(
        ", ".join(f"L = {sites}: {cost:.2f}" for sites, cost in costs.items())
        + f"; ratio {costs[28] / costs[24]:.2f}"
    )


def _numpy_job(sites: int, steps: int) -> np.ndarray:
    """Dense, with the axes left rotated by one site in each layer, which costs one transpose."""
    matrix, half = np.asarray(js.Poisson(ALPHA).transition()), sites // 2
    x, spare, rows = np.zeros(4**sites), np.empty(4**sites), []
    x[4 ** (sites - 1 - half)] = 1
    ones = np.ones(4**half)
    for time in range(1, steps + 1):
        np.copyto(spare.reshape(-1, 4), x.reshape(4, -1).T)
        x, spare = peers.numpy_products(spare, x, [matrix] * half)
        square = x.reshape(4**half, -1)
        sums = [
            part.reshape(4**k, 4, -1).sum((0, 2))
            for part in (square @ ones, ones @ square)
            for k in range(half)
        ]
        rows.append(np.roll(np.array(sums) @ [0, 2, 2, 0], time))
    return np.array(rows)


def whole_job() -> None:
    """L = 14, 20 layers, the OTOC at each step, against dense NumPy"""

    def job() -> jax.Array:
        return js.evolve(js.brickwork(js.Poisson(ALPHA), 14), "X7", 20, observe=js.OTOC())["otoc"]

    first, ours = timed(job)
    later, (peer, theirs) = best(job), timed(lambda: _numpy_job(14, 20))
    # NumPy's sums over 4^7 rows are not pairwise, so they lose more digits than its layers do.
    np.testing.assert_allclose(ours[1:], theirs, rtol=0, atol=1e-12)
    say(
        f"ours {later * 1e3:.1f} ms (first call {first:.2f} s), NumPy {peer:.0f} s, ratio "
        f"{peer / later:,.0f}; OTOCs differ by {abs(ours[1:] - theirs).max():.0e}"
    )


def _reach(q: int, shape: Any, dtype: str, steps: int) -> str:
    gates = js.Poisson(0.3, q)
    circuit = js.brickwork(gates, shape) if isinstance(shape, int) else js.grid(gates, shape)
    arguments = (circuit, f"X{circuit.sites // 2}", steps)
    if not js.plan(*arguments, dtype=dtype).fits:
        return "does not fit"
    seconds, run = timed(
        lambda: js.evolve(*arguments, dtype=dtype, observe=[js.OTOC(), js.TotalWeight()])
    )
    error, lowest = abs(np.asarray(run["total_weight"], float) - 1).max(), run["otoc"][-1].min()
    return (
        f"{seconds:.0f} s, weight off by {error:.0e}, least final OTOC {lowest:.3f}, state "
        f"{run.weights.nbytes / GIB:.2f} GiB"
    )


def reach() -> None:
    """large runs until they are scrambled, with Poisson(0.3) gates, compilation included"""
    for q, shape, dtype, steps in (
        (2, 28, "float64", 36),
        (2, 30, "float32", 38),
        (3, 24, "float64", 24),
        (2, (5, 5), "float64", 28),
    ):
        result, peak = alone(_reach, q, shape, dtype, steps)
        say(f"q = {q}, sites {shape}, {dtype}, {steps} layers: {result}, peak {peak:.2f} GiB")


def _gradient(steps: int, kernel: str, differentiate: bool) -> float:
    def otoc(alpha: Any) -> jax.Array:
        return js.evolve(
            js.brickwork(js.Poisson(alpha), 22), "X11", steps, observe=js.OTOC(), kernel=kernel
        )["otoc"][:, 0].sum()

    program = jax.jit(jax.grad(otoc) if differentiate else otoc).lower(0.9).compile()
    return timed(lambda: program(0.9))[0]


def gradient() -> None:
    """the gradient of the summed OTOC at L = 22 (a state of 64 MiB)"""
    forward, _ = alone(_gradient, 200, "xla", False)
    say(f"200 layers forward with XLA: {forward:.1f} s")
    for steps, kernel in ((200, "auto"), (200, "xla"), (50, "auto")):
        seconds, peak = alone(_gradient, steps, kernel, True)
        ratio = f" ({seconds / forward:.1f}x)" if steps == 200 else ""
        say(f"{steps} layers, kernel {kernel}: {seconds:.1f} s{ratio}, peak {peak:.2f} GiB")


def drift() -> None:
    """how far the total weight strays from 1 in 10,000 layers"""
    for method, sites in (("compact", 16), ("dense", 8)):
        for dtype in ("float64", "float32"):
            run = js.evolve(
                js.brickwork(js.Poisson(ALPHA), sites),
                "X1",
                10_000,
                method=method,
                dtype=dtype,
                observe=js.TotalWeight(),
            )
            say(
                f"{method}, L = {sites}, {dtype}: "
                f"{abs(np.asarray(run['total_weight'], float) - 1).max():.0e}"
            )
