import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import COMPLEX_PHASES, assert_close, assert_same_records, everything, unitary

import jaxspread as js
from jaxspread.methods.exact import method

POISSON, TWIRL, PAULI = js.Poisson(0.7), js.LocalTwirl(unitary(2)), js.PauliTwirl(unitary(2))
RING = js.brickwork(POISSON, 8)
CIRCUITS = {
    "ring": RING,
    "open": js.brickwork(
        js.Brownian(0.3), 7, "open", noise=js.Depolarizing(np.linspace(0, 0.1, 7))
    ),
    "complex qutrits": js.brickwork(js.FixedSpectrum(COMPLEX_PHASES), 5, "open"),
    "ququarts": js.brickwork(js.Poisson(0.8, 4), 4),
    "grid": js.grid(TWIRL, (2, 4), noise=js.Depolarizing(0.02)),
    "dephased": js.brickwork(POISSON, 6, noise=js.PauliChannel([0, 0.01, 0.1])),
    "mixed": js.Circuit(
        7,
        [
            [(PAULI, 3, 0), (TWIRL, 1, 2)],
            [(js.Haar(), 0, 5), (POISSON, 4, 3)],
            [(js.Mixture([TWIRL, POISSON]), 2, 3)],
        ],
    ),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_compact_equals_dense(name):
    operator = {"X3": 0.6, "Z0 Z3": 0.8j}
    dense, compact = (
        js.evolve(CIRCUITS[name], operator, 6, method=m, observe=everything())
        for m in ("dense", "auto")
    )
    assert (dense.method, compact.method) == ("dense", "compact")
    assert dense.weights.values.size == dense.circuit.q ** (2 * dense.circuit.sites)
    assert_same_records(dense, compact)
    assert_close(compact.weights.to_dense(), dense.weights.to_dense())


@pytest.mark.parametrize("name", ["ring", "mixed", "grid"])
@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_a_new_shape_at_every_layer_changes_nothing(name, kernel, monkeypatch):
    dense = js.evolve(CIRCUITS[name], "Y0 X3", 5, method="dense")
    for cost in ("_COMPILE_COST", "_HOST_COST", "_SHARED"):
        monkeypatch.setattr(method, cost, 0)
    assert len(js.plan(CIRCUITS[name], "Y0 X3", 5).stages) > 1
    run = js.evolve(CIRCUITS[name], "Y0 X3", 5, kernel=kernel)
    assert run.kernel == kernel
    assert_same_records(dense, run)


def test_the_sizes_of_a_large_state_are_those_of_its_strings():
    run = js.evolve(js.brickwork(js.Haar(), 22), "X11", 12, observe=js.SizeDistribution(), every=12)
    sizes, weights = np.bitwise_count(np.arange(2**22)), np.ravel(run.weights.values)
    assert_close(run["size_distribution"][-1], [weights[sizes == k].sum() for k in range(23)])


def test_dense_matches_a_plain_contraction():
    state, w = np.zeros((4,) * 6), np.asarray(PAULI.transition())
    state[0, 0, 2, 0, 0, 3] = 1
    for time in (1, 2, 3):
        for pair in reference.brick_pairs(6, time, ring=True):
            state = reference.apply_gate(state, w, pair)
    assert_close(
        js.evolve(js.brickwork(PAULI, 6), "IIYIIZ", 3, method="dense").weights.to_dense(),
        state.ravel(),
    )


def test_binary_has_exact_ends_but_not_the_exact_otoc():
    exact, binary = (
        js.evolve(RING, "X4", 4, method=m, observe=everything()) for m in ("compact", "binary")
    )
    assert_close(binary["right_end"], exact["right_end"])
    assert_close(binary["otoc"], binary["occupation"] * 4 / 3)
    assert abs(binary["otoc"] - exact["otoc"])[1].max() > 0.1


@pytest.mark.parametrize(
    "methods", [("dense", "compact"), ("compact", "dense"), ("compact", "compact")]
)
def test_a_continued_run_goes_on_with_the_next_layer(methods):
    first = js.evolve(RING, "X4", 3, method=methods[0])
    before = np.array(first.weights.values)
    second = js.evolve(RING, first.weights, 2, method=methods[1])
    assert_close(second["otoc"], js.evolve(RING, "X4", 5)["otoc"][3:])
    assert second.times.tolist() == [3, 4, 5]
    assert_close(first.weights.values, before, 0)


@pytest.mark.parametrize("method", ["dense", "compact", "binary"])
def test_edge_cases(method):
    assert_close(js.evolve(RING, " x4 ", 0, method=method)["occupation"], np.eye(8)[4:5])
    identity = js.evolve(RING, "IIIIIIII", 3, method=method, observe=everything())
    assert_close(
        [identity.weights["I"], identity["otoc"].max(), identity["right_end"].max()], [1, 0, 0]
    )
    pair = js.evolve(js.brickwork(js.Haar(), 2), "XI", 2, method=method)
    assert_close(pair.weights.to_dense(), [0] + [1 / 15] * 15)


def test_the_light_cone_alone_costs_memory():
    run = js.evolve(js.brickwork(POISSON, 2048), "X1024", 5, observe=everything())
    assert run.weights.values.size == 3 * 2**9
    assert_close(run["otoc"][:, 1018:1030], js.evolve(js.brickwork(POISSON, 12), "X6", 5)["otoc"])
    with pytest.raises(MemoryError, match="without expanding"):
        run.weights.to_dense()
    assert js.plan(js.brickwork(TWIRL, 24), "XYZ" * 8, 5).entries == 2**24


def test_float32_keeps_its_total_over_a_long_run():
    run = js.evolve(js.brickwork(js.Poisson(0.6), 12), "X6", 400, dtype="float32")
    assert run["otoc"].dtype == np.float32
    assert_close(run["total_weight"], 1, 1e-5)


def test_own_observables():
    class Scaled(js.Observable):
        factor: jax.Array

        def __call__(self, weights):
            return self.factor * weights["X4"]

    def pair(weights):
        return weights.marginal([3, 4])

    run = js.evolve(RING, "X4", 3, observe=[Scaled(jnp.array(2.0)), pair])
    assert_close(run["scaled"][jnp.array([0, 3])], [2, 2 * run.weights["X4"]])
    assert run.to_xarray()["pair"].shape == (4, 4, 4)


def last_otoc(alpha, steps=5, **options):
    return js.evolve(js.brickwork(js.Poisson(alpha), 6), "X2", steps, **options)["otoc"][-1, 5]


@pytest.mark.parametrize(
    ("method", "kernel", "steps"),
    [("dense", "native", 3), ("compact", "xla", 4), ("compact", "native", 27)],
)
def test_derivatives(method, kernel, steps):
    otoc = jax.jit(lambda a: last_otoc(a, steps, method=method, kernel=kernel))
    expected = reference.slope(otoc, 0.9, 2e-4)
    assert_close([jax.grad(otoc)(0.9), jax.jacfwd(otoc)(0.9)], expected, 1e-8)


def test_every_observable_has_a_gradient_without_jit():
    def total(x):
        run = js.evolve(
            js.brickwork(js.Poisson(x), 4), {"X1": x, "Z2": 0.5}, 2, observe=everything()
        )
        return sum((run[name] ** 2).sum() for name in run)

    assert_close(jax.grad(total)(0.6), reference.slope(total, 0.6), 1e-8)


def test_vmap_and_jit_return_whole_runs():
    runs = jax.jit(jax.vmap(lambda a: js.evolve(js.brickwork(js.Poisson(a), 6), "X2", 5)))(
        jnp.array([0.0, 0.6])
    )
    assert_close(runs["otoc"][:, -1, 5], [last_otoc(0.0), last_otoc(0.6)])


def test_a_traced_parameter_is_checked():
    with pytest.raises(ValueError, match="alpha"):
        jax.grad(last_otoc)(1.5)
    with pytest.raises(Exception, match="alpha must be"):
        jax.jit(last_otoc)(1.5).block_until_ready()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps": -1}, "steps"),
        ({"steps": 1.5}, "steps"),
        ({"method": "fast"}, "method"),
        ({"kernel": "cuda"}, "kernel"),
        ({"dtype": "float16"}, "dtype"),
        ({"observe": [js.OTOC("Q")]}, "probe"),
        ({"observe": [js.OTOC("X"), js.OTOC("Z")]}, "two observables"),
        ({"observe": [js.Occupation]}, "observe needs"),
        ({"checkpoint_every": 2}, "folder"),
        ({"devices": 99}, "99 devices"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        js.evolve(RING, "X0", **{"steps": 1} | options)
