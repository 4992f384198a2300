"""First calls, changed arguments and commands, against the release."""

import tempfile

from .measure import say
from .release import HEAD, both, python

_RING = 'ring = js.brickwork(js.Poisson(0.6), 14)\nrun = lambda: js.evolve(ring, "X7", 20)\n'
_OTHERS = '[js.evolve(ring, "XYZ"[k % 3] + str(k + 1), 11 + 2 * k) for k in range(10)]'
_DISORDER = """
alphas = np.random.default_rng(0).uniform(0.3, 0.9, (40, 7))
circuit = js.Circuit(14, [
    [(js.Poisson(a), i, (i + 1) % 14) for a, i in zip(row, range(t % 2, 14, 2))]
    for t, row in enumerate(alphas)
])
"""
_SLOPE = "jax.grad(lambda a: js.butterfly_velocity(js.Poisson(a)))(0.6)"
_XLA = _RING + 'XLA = "xla"\njs.evolve(ring, "X7", 20, kernel=XLA)'
_GRADIENT = """
def slope(steps):
    ring = lambda alpha: js.brickwork(js.Poisson(alpha), 14)
    return jax.grad(lambda alpha: js.evolve(ring(alpha), "X7", steps)["otoc"][-1, 10])
"""
_INTERRUPTED = """
import os, signal, threading
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
threading.Timer(4, os.kill, (os.getpid(), signal.SIGINT)).start()
start = time.perf_counter()
try:
    {}
except KeyboardInterrupt:
    print(time.perf_counter() - start - 4, flush=True)
    os._exit(0)
"""
_LONG = {
    "exact run": 'js.evolve(js.brickwork(js.Poisson(0.9), 28), "X14", 4000)',
    "chain": 'js.evolve(js.brickwork(js.Haar(), 900), "X9", 4000, method="mps", bond=128)',
    "Monte Carlo": 'js.sample_strings(js.sycamore(js.Haar()), "X9", 400, 10**8, key=0)',
    "front": "js.front_transport(js.Poisson(0.6), 24)",
}
_CALLS = {
    "first evolve, 14 qubits and 20 layers": ("timed(run)", _RING),
    "the same again": ("min(timed(run) for _ in range(30))", _RING),
    "ten other depths, sites and letters": (f"timed(lambda: {_OTHERS})", _RING + "timed(run)"),
    "those ten with the XLA kernel": (
        f"timed(lambda: {_OTHERS.replace('* k)', '* k, kernel=XLA)')})",
        _XLA,
    ),
    "first gradient of a run": ("timed(lambda: slope(20)(0.6))", _GRADIENT),
    "the same gradient again": ("min(timed(lambda: slope(20)(0.6)) for _ in range(9))", _GRADIENT),
    "that of another depth": ("timed(lambda: slope(33)(0.6))", _GRADIENT + "slope(20)(0.6)"),
    "compiling it under jit": ("timed(lambda: jax.jit(slope(20)).lower(0.6).compile())", _GRADIENT),
    "likewise for 201 layers": (
        "timed(lambda: jax.jit(slope(201)).lower(0.6).compile())",
        _GRADIENT,
    ),
    "40 disordered layers": ('timed(lambda: js.evolve(circuit, "X7", 40))', _DISORDER),
    "first butterfly_velocity": ("timed(lambda: js.butterfly_velocity(js.Poisson(0.6)))", ""),
    "first gradient of it": (f"timed(lambda: {_SLOPE})", ""),
    "first domain_wall": ("timed(lambda: js.domain_wall(js.Poisson(0.6)))", ""),
    "front_transport at order 16, again": (
        "min(timed(lambda: js.front_transport(js.Poisson(0.6), 16)) for _ in range(4))",
        "",
    ),
}


def _say(name: str, old: float, new: float) -> None:
    say(f"{name}: {old:.3g} s, now {new:.3g} s, ratio {old / new:.1f}")


def calls() -> None:
    """calls in a new process, after the imports; the best of two"""
    for name, (expression, setup) in _CALLS.items():
        _say(name, *both(expression, setup, 2))


def commands() -> None:
    """whole commands; front and validate after one run with another alpha"""
    with tempfile.TemporaryDirectory() as folder:

        def seconds(line: str, released: bool) -> float:
            words = line.split() + ["--distance", "0"] * ("validate" in line)
            return python(released, "-m", "jaxspread", *words, JAXSPREAD_CACHE=folder)[0]

        for line in ("--help", "--version", "evolve --bogus"):
            _say(line, *(min(seconds(line, old) for _ in range(3)) for old in (True, False)))
        for name in ("front", "validate"):
            seconds(f"{name} --alpha 0.5", False)
            lines = [f"{name} --alpha {alpha}" for alpha in (0.6, 0.7)]
            _say(name, *(min(seconds(line, old) for line in lines) for old in (True, False)))


def interruptions() -> None:
    """the time from Ctrl-C until a long call has stopped"""
    for name, call in _LONG.items():
        say(f"{name}: {float(python(False, '-c', HEAD + _INTERRUPTED.format(call))[1]):.2f} s")
