"""Gradients of the matrix-product state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close, everything

import jaxspread as js


def scrambled_sum(run):
    return sum((np.cos(np.arange(x.size) + 1.0) * x.ravel()).sum() for x in run.records.values())


def noisy_grid(x, **options):
    circuit = js.grid(js.Poisson(x[0]), (2, 3), noise=js.Depolarizing(x[1] * np.arange(6) / 20))
    observe = [*everything(), js.OTOC("X1 Z3", name="placed")]
    return scrambled_sum(js.evolve(circuit, {"X1": x[2], "I": 1.0}, 5, observe=observe, **options))


def final_weights_of_a_continued_run(x, **options):
    pair = js.brickwork(js.Poisson(x[0], 3), 3, "open")
    weights = js.evolve(
        pair, js.evolve(pair, {"X0": x[1], "Z2": 1}, 1).weights, 2, **options
    ).weights
    weights = js.evolve(pair, weights.binary_projection(), 1, **options).weights
    return weights.mean_of_product({1: jnp.exp(1j * x[2] * np.arange(9))})


@pytest.mark.parametrize("function", [noisy_grid, final_weights_of_a_continued_run])
def test_gradients_equal_those_of_the_exact_method(function):
    x = jnp.array([0.6, 0.3, 0.5])
    assert_close(jax.grad(function)(x, method="mps"), jax.grad(function)(x), 1e-11)


def test_the_reference_derivative_and_haar_gates():
    def otoc(weight, alpha):
        gates = js.Mixture([js.Haar(), js.Poisson(alpha)], jnp.stack([1 - weight, weight]))
        chain = js.brickwork(gates, 100, "open")
        return js.evolve(chain, "X50", 50, method="mps", observe=js.OTOC())["otoc"][50, 70]

    both = jax.jit(jax.value_and_grad(otoc, (0, 1)))
    value, (_, slope) = both(1.0, 0.6)
    assert_close([value, slope], [0.57244884, -3.400433], 1e-6)
    # A jit inside the derivative hides it from the run, which then keeps no snapshots.
    assert_close(jax.grad(jax.jit(otoc), 1)(1.0, 0.6), slope, 1e-12)
    # At Haar all but a few singular values vanish. The difference is one-sided.
    values = [both(k * 1e-3, 0.6)[0] for k in range(4)]
    assert_close(both(0.0, 0.6)[1], [np.dot([-11, 18, -9, 2], values) / 6e-3, 0], 1e-6)


def test_moments_of_the_size_on_a_long_chain():
    def mean(alpha, table):
        chain = js.brickwork(js.Poisson(alpha), 40, "open")
        run = js.evolve(chain, "X20", 12, method="mps", bond=24, observe=js.SizeDistribution())
        return run["size_distribution"][-1] @ table

    square = (np.arange(41) / 10) ** 2
    assert_close(jax.grad(mean)(0.6, square), reference.slope(lambda a: mean(a, square), 0.6), 1e-6)
    with pytest.raises(Exception, match="first 8 moments"):
        jax.grad(mean)(0.6, np.eye(41)[7])


def test_memory_grows_as_the_root_of_the_depth():
    def used(steps):
        def otoc(alpha):
            chain = js.brickwork(js.Poisson(alpha), 20, "open")
            return js.evolve(chain, "X10", steps, method="mps", observe=js.OTOC())["otoc"].sum()

        return jax.jit(jax.grad(otoc)).lower(0.6).compile().memory_analysis().temp_size_in_bytes

    short, long = used(100), used(1600)
    chain = js.brickwork(js.Poisson(0.6), 20, "open")
    assert long <= min(
        4 * short, js.plan(chain, "X10", 1600, method="mps", gradient=True).peak_bytes
    )
