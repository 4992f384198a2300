"""The matrix-product state: against quimb, at a thousand sites, and its gradient."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxspread as js

from .measure import best, say, timed
from .quimb_peer import quimb_otoc
from .release import HEAD, both, python

GATES = 0.6


def _run(sites: int, steps: int, bond: int, alpha: Any = GATES) -> js.Run:
    chain = js.brickwork(js.Poisson(alpha), sites, "open")
    return js.evolve(chain, f"X{sites // 2}", steps, method="mps", bond=bond, observe=js.OTOC())


def against_quimb() -> None:
    """320 sites, 150 layers, the OTOC at each step; ours with its error estimate"""
    from threadpoolctl import threadpool_limits

    truth = np.delete(_run(320, 150, 64)["otoc"][1:], 160, 1)
    transition = np.asarray(js.Poisson(GATES).binary_transition())
    quimb_otoc(transition, 20, 10, 8, True)  # It compiles too.
    for bond in (24, 32):
        first, run = timed(lambda bond=bond: _run(320, 150, bond))
        ours = best(lambda bond=bond: _run(320, 150, bond), 6)
        with threadpool_limits(1):  # Its matrices are too small to gain from more.
            peer, theirs = timed(lambda bond=bond: quimb_otoc(transition, 320, 150, bond, True))
        errors = (abs(np.delete(x, 160, 1) - truth).max() for x in (run["otoc"][1:], theirs))
        say(
            f"bond {bond}: ours {ours:.2f} s (first call {first:.1f} s), quimb {peer:.1f} s, ratio "
            f"{peer / ours:.1f}; errors {' and '.join(f'{e:.0e}' for e in errors)}, estimate "
            f"{run.errors['otoc'].max():.0e}"
        )


def area() -> None:
    """L sites through L layers at bond 16, per gate in the light cone"""
    for sites in (250, 500, 1000):
        _run(sites, 1, 16)
        seconds, run = timed(lambda sites=sites: _run(sites, sites, 16))
        gates = sum(min(t, sites // 2) for t in range(1, sites + 1))
        say(
            f"L = {sites}: {seconds:.1f} s, {seconds / gates * 1e6:.0f} us per gate, error "
            f"estimate {run.errors['otoc'].max():.0e}"
        )


def gradient() -> None:
    """200 sites, 100 layers, bond 32: the gradient of an OTOC summed over time, under jit"""

    def summed(alpha: Any) -> tuple[jax.Array, Any]:
        run = _run(200, 100, 32, alpha)
        return run["otoc"][:, 130].sum(), run.errors

    programs = jax.jit(summed), jax.jit(jax.value_and_grad(summed, has_aux=True))
    compiled = [program.lower(GATES).compile() for program in programs]
    # In turns, so that a busy host slows both alike.
    times = [[timed(lambda p=p: p(GATES))[0] for p in compiled] for _ in range(7)]
    forward, both = np.min(times, 0)
    say(f"forward {forward:.2f} s, with the gradient {both:.2f} s, ratio {both / forward:.1f}")


def _call(sites: int, steps: int, bond: int) -> str:
    chain = f'js.brickwork(js.Poisson({GATES}), {sites}, "open"), "X{sites // 2}", {steps}'
    return f'js.evolve({chain}, method="mps", bond={bond}, observe=js.OTOC())'


def long_chain() -> None:
    """600 sites through 400 layers at bond 16, with the error estimate, in a new process"""
    old, new = both(f"timed(lambda: {_call(600, 400, 16)})")
    say(f"{old:.1f} s, now {new:.1f} s, ratio {old / new:.1f}")


def side_by_side() -> None:
    """100 sites through 60 layers at bond 64: a job for each core, against one alone"""
    code = f"{HEAD}\n{_call(100, 1, 64)}\nprint(timed(lambda: {_call(100, 60, 64)}))"
    for name, released in (("release", True), ("now", False)):

        def job(_: int, released: bool = released) -> float:
            return float(python(released, "-c", code)[1])

        alone = job(0)
        with ThreadPoolExecutor(cores := os.cpu_count() or 1) as pool:
            together = max(pool.map(job, range(cores)))
        say(
            f"{name}: {alone:.2f} s alone, {together:.2f} s side by side, "
            f"ratio {together / alone:.1f}"
        )
