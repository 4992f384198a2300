"""The compact method: speed, reach and drift."""

import math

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


_ZEROS = js.ProductState("0")
_LARGE = {
    "ring of 30 qubits, float32": lambda: js.evolve(
        js.brickwork(js.Poisson(0.3), 30), "X15", 38, dtype="float32"
    ),
    "ring of 18 qubits, real gates": lambda: js.evolve(js.brickwork(js.Orthogonal(), 18), "X9", 24),
    "chain of 11 qubits, conserved charge": lambda: js.evolve(
        js.brickwork(js.ChargeConserving(), 11, "open"), "Z5", 12
    ),
    "purity of 28 qubits, Poisson gates": lambda: js.evolve(
        js.brickwork(js.Poisson(0.6), 28), _ZEROS, 12, observe=js.Purity(range(14))
    ),
    "XEB of 5 x 5 noisy qubits": lambda: js.evolve(
        js.grid(js.LocalTwirl(js.gates.CZ), (5, 5), noise=js.Depolarizing(0.01)),
        _ZEROS,
        20,
        observe=js.XEB(),
    ),
}


def _reach(name: str) -> str:
    seconds, run = timed(_LARGE[name])
    return f"{run.steps} layers, {seconds:.0f} s, state {run.weights.nbytes / GIB:.2f} GiB"


def reach() -> None:
    """large runs, each in a new process"""
    for name in _LARGE:
        result, peak = alone(_reach, name)
        say(f"{name}: {result}, peak {peak:.2f} GiB")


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
