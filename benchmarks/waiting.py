"""First calls, changed arguments and commands, against the release."""

import tempfile

from .measure import say
from .release import both, python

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
_CALLS = {
    "first evolve, 14 qubits and 20 layers": ("timed(run)", _RING),
    "the same again": ("min(timed(run) for _ in range(30))", _RING),
    "ten other depths, sites and letters": (f"timed(lambda: {_OTHERS})", _RING + "timed(run)"),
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
            # The release has no matrix-product run to leave out.
            words = line.split() + ["--distance", "0"] * ("validate" in line and not released)
            return python(released, "-m", "jaxspread", *words, JAXSPREAD_CACHE=folder)[0]

        for line in ("--help", "--version", "evolve --bogus"):
            _say(line, *(min(seconds(line, old) for _ in range(3)) for old in (True, False)))
        for name in ("front", "validate"):
            seconds(f"{name} --alpha 0.5", False)
            lines = [f"{name} --alpha {alpha}" for alpha in (0.6, 0.7)]
            _say(name, *(min(seconds(line, old) for line in lines) for old in (True, False)))
