"""The dense method against its peers."""

import numpy as np

import jaxspread as js

from . import peers
from .measure import GIB, alone, best, say

SIZES = ((2, 12), (2, 14), (3, 8))


def agree(ours: np.ndarray, theirs: np.ndarray) -> None:
    """Stop if a peer computed something else."""
    if not abs(ours - theirs).max() <= 100 * np.finfo(ours.dtype).eps * abs(ours).max():
        raise SystemExit("the results of two implementations differ")


def _qsim_seconds(matrix: np.ndarray, sites: int) -> float:
    """The mean of even and odd layers, as a difference that cancels qsim's set-up."""
    runs = 3 if sites <= 12 else 1
    short, long = (
        min((peers.qsim_layers(matrix, sites, n) for _ in range(runs)), key=lambda r: r[0])
        for n in (1, 5)
    )
    ours = js.evolve(js.brickwork(js.Poisson(0.6), sites), "X1", 5, dtype="float32", observe=[])
    agree(np.asarray(ours.weights.to_dense()), long[1])
    return (long[0] - short[0]) / 4


def _in_a_run(q: int, sites: int, dtype: str) -> float:
    """Seconds per layer where layers are fused, as a difference that cancels the set-up."""
    ring, options = js.brickwork(js.Poisson(0.6, q), sites), {"method": "dense", "dtype": dtype}
    short, long = (
        best(lambda n=n: js.evolve(ring, "X1", n, observe=[], **options)) for n in (0, 12)
    )
    return (long - short) / 12


def layers() -> None:
    """one dense layer, in ns per entry"""
    say(
        "q  L  dtype    layer   ours   NumPy  einsum    qsim  one pass  best peer / ours  "
        "ours / pass  in a run  best peer / that"
    )
    for q, sites in SIZES:
        for dtype in ("float64", "float32"):
            matrix = np.asarray(js.Poisson(0.6, q).transition(), dtype)
            state, matrices = (
                np.random.default_rng(0).random(q ** (2 * sites), dtype),
                [matrix] * (sites // 2),
            )
            qsim = [_qsim_seconds(matrix, sites)] if (q, dtype) == (2, "float32") else []
            fused = _in_a_run(q, sites, dtype)
            limit, unit = peers.one_pass(state), 1e9 / state.size
            for odd in (0, 1):
                ours, result = peers.our_layer(state, matrices, [q * q] * sites, odd)
                others = []
                for peer, arguments in (
                    (peers.numpy_layer, (matrices, q ** (2 * odd))),
                    (peers.einsum_layer, (matrix, sites, odd)),
                ):
                    seconds, theirs = peer(state, *arguments)
                    agree(result, theirs)
                    others.append(seconds)
                    del theirs
                columns = "".join(f"{t * unit:8.2f}" for t in (ours, *others, *qsim)).ljust(32)
                ratios = f"{min(others + qsim) / ours:18.1f}{ours / limit:13.1f}"
                ratios += f"{fused * unit:10.2f}{min(others + qsim) / fused:18.1f}"
                say(
                    f"{q} {sites:2}  {dtype}  "
                    f"{('even', 'odd')[odd]:4}{columns}{limit * unit:10.2f}{ratios}"
                )


def _dense_run(q: int, sites: int, observe: list[js.Observable]) -> js.Run:
    return js.evolve(
        js.brickwork(js.Poisson(0.6, q), sites), "X1", 8, method="dense", observe=observe
    )


def _state_size(q: int, sites: int) -> float:
    return _dense_run(q, sites, [js.OTOC()]).weights.values.block_until_ready().nbytes / GIB


def recording() -> None:
    """8 dense layers in float64: the cost of the OTOC at each step, and peak memory"""
    for q, sites in SIZES:
        times = []
        for observe in ([], [js.OTOC()]):
            _dense_run(q, sites, observe).weights.values.block_until_ready()
            times.append(best(lambda o=observe, q=q, n=sites: _dense_run(q, n, o), 12))
        state, peak = alone(_state_size, q, sites)
        say(
            f"q = {q}, L = {sites}: OTOC adds {times[1] / times[0] - 1:.0%}; state "
            f"{state:.2f} GiB, peak {peak:.2f} GiB"
        )
