"""The hierarchy at high order, and sweeps against SciPy."""

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

import jaxspread as js

from .measure import alone, best, say, timed


def _seconds(order: int) -> float:
    function = jax.value_and_grad(lambda alpha: js.butterfly_velocity(js.Poisson(alpha), order))
    program = jax.jit(function).lower(0.6).compile()
    return best(lambda: program(0.6), 5)


def orders() -> None:
    """v_B with its gradient, by order"""
    previous = None
    for order in range(12, 21, 2):
        seconds, peak = alone(_seconds, order)
        growth = f" ({seconds / previous:.1f}x)" if previous else ""
        say(f"order {order}: {seconds:.3f} s{growth}, peak {peak:.2f} GiB")
        previous = seconds
    times = []
    for q in (2, 100):
        js.butterfly_velocity(js.Poisson(0.6, q), 14)
        times.append(best(lambda q=q: js.butterfly_velocity(js.Poisson(0.6, q), 14)))
    say(f"order 14, time at q = 100 over that at q = 2: {times[1] / times[0]:.2f}")


def scipy_velocity(transition: np.ndarray, order: int) -> float:
    """The same hierarchy, matrix-free, with gates fused in pairs, solved by SciPy's GMRES."""
    size, site = 2**order, np.array([0.25, 0.75])
    blocks = (
        [transition[1:, 1:]]
        + [np.kron(transition, transition)] * (order // 4)
        + [transition] * (order // 2 % 2)
    )
    anchor = np.full(2 * size, 1 / (2 * size))

    def apply(density: np.ndarray) -> np.ndarray:
        partner = np.outer(density[size:], site).ravel()
        x = np.concatenate([partner[:size], density[:size], partner[size:]])
        for block in blocks:
            x = x.reshape(len(block), -1).T @ block
        x = x.reshape(3, size // 2, 2)
        layer = np.concatenate([(x[::2, :, 0] + x[::2, :, 1]).ravel(), x[1].ravel()])
        return density - layer + anchor * density.sum()

    density, failed = gmres(
        LinearOperator((2 * size,) * 2, apply, dtype=float), anchor, rtol=1e-12, restart=60
    )
    if failed:
        raise SystemExit("SciPy's GMRES did not converge")
    return 1 - 2 * density[size:].sum()


def sweep() -> None:
    """1,000 values of v_B and its derivative at order 10, with the time to compile"""
    alphas, step = np.linspace(0.01, 0.99, 1000), 1e-4
    ours, table = timed(
        lambda: js.sweep(js.Poisson, {"alpha": alphas}, gradient=True, order=10, progress=False)
    )
    transition = jax.vmap(jax.vmap(lambda alpha: js.Poisson(alpha).binary_transition()))
    transitions = np.asarray(transition(np.add.outer(alphas, [-step, 0, step])))
    peer, values = timed(
        lambda: np.array([[scipy_velocity(t, 10) for t in row] for row in transitions])
    )
    np.testing.assert_allclose(table["butterfly_velocity"], values[:, 1], atol=1e-9)
    np.testing.assert_allclose(
        table["d_butterfly_velocity_d_alpha"], (values[:, 2] - values[:, 0]) / (2 * step), atol=1e-5
    )
    say(f"ours {ours:.1f} s, SciPy {peer:.1f} s, ratio {peer / ours:.1f}")


def _rate_seconds(name: str) -> float:
    quantity, more = getattr(js, name), [0.2] * (name != "entanglement_velocity")
    jax.block_until_ready(jax.numpy.ones(1))
    return timed(lambda: jax.value_and_grad(lambda a: quantity(js.Poisson(a), *more))(0.6))[0]


def rates() -> None:
    """the first value and gradient of each rate, in a new process; gaps and designs"""
    for name in ("front_rate", "membrane_tension", "entanglement_velocity"):
        say(f"{name}: {alone(_rate_seconds, name)[0]:.2f} s")
    seconds, gap = timed(lambda: js.spectral_gap(js.brickwork(js.Haar(), 24, "open")))
    np.testing.assert_allclose(1 - gap, (0.8 * np.cos(np.pi / 24)) ** 2, atol=1e-9)
    say(f"spectral_gap of 24 qubits: {seconds:.0f} s")
    say(f"decay_time on 16 qubits: {timed(lambda: js.decay_time(js.Poisson(0.6)))[0]:.1f} s")
    seconds = timed(lambda: js.design_error(js.brickwork(js.Haar(), 12), 20))[0]
    say(f"design_error of 12 qubits and 20 layers: {seconds:.1f} s")
