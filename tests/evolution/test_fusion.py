import jax
import numpy as np
import pytest
import reference
from cases import assert_close, assert_same_records, unitary

import jaxspread as js
from jaxspread.methods.exact import fusion

TWIRL = js.LocalTwirl(unitary(2))


@pytest.fixture
def fusing(monkeypatch):
    """Call it to fuse layers however small the state is."""
    return lambda: monkeypatch.setitem(fusion._FUSED_ENTRIES, "cpu", 2)


def random_circuit(random):
    pool = [
        js.Poisson(random.random()),
        TWIRL,
        js.Haar(),
        js.Orthogonal(),
        js.PauliTwirl(unitary(2)),
    ]
    pool, sites = pool[: random.integers(1, 6)], int(random.integers(4, 9))
    orders = (
        random.permutation(sites)[: random.integers(2, sites + 1)]
        for _ in range(random.integers(1, 5))
    )
    pairs = [[order[k : k + 2] for k in range(0, len(order), 2)] for order in orders]
    return js.Circuit(
        sites,
        [
            [(pool[random.integers(len(pool))] if len(x) == 2 else js.Haar(), *x) for x in row]
            for row in pairs
        ],
    )


@pytest.mark.parametrize("seed", range(16))
def test_fused_runs_equal_unfused_ones(seed, fusing):
    random = np.random.default_rng(seed)
    arguments = random_circuit(random), {"X1": 0.6, "Z0 Y3": 0.8}, int(random.integers(2, 120))
    method = "dense" if seed % 4 == 0 else "compact"
    plain = js.evolve(*arguments, method=method)
    fusing()
    fused = js.evolve(*arguments, method=method)
    assert_same_records(plain, fused)
    assert_close(plain.weights.values, fused.weights.values)


@pytest.mark.parametrize(("kernel", "devices"), [("xla", 1), ("native", 1), ("xla", 4)])
def test_fused_programs_and_their_gradients(kernel, devices, fusing):
    def arguments(alpha):
        return js.brickwork([js.Poisson(alpha), TWIRL] * 7, 14), "X3", 23

    def otoc(alpha, **options):
        return js.evolve(*arguments(alpha), **options)["otoc"][:, 9].sum()

    expected, options = (
        (otoc(0.8), reference.slope(otoc, 0.8, 5e-4)),
        {"kernel": kernel, "devices": devices},
    )
    fusing()
    assert js.plan(*arguments(0.8), gradient=True, **options).fused_passes
    assert_close(jax.jit(jax.value_and_grad(lambda a: otoc(a, **options)))(0.8), expected, 1e-8)
    assert_close(otoc(0.8, **options), expected[0], 1e-11)


def test_forward_second_and_batched_derivatives_of_the_native_blocks(fusing):
    def otoc(alpha):
        return js.evolve(js.brickwork(js.Poisson(alpha), 8), "X3", 5, observe=js.OTOC())["otoc"][
            -1, 6
        ]

    def derivatives(x):
        return (
            jax.jacfwd(otoc)(x),
            jax.jacfwd(jax.jacfwd(otoc))(x),
            jax.vmap(jax.grad(otoc))(x[None])[0],
            jax.hessian(otoc)(x),
            jax.grad(jax.grad(otoc))(x),
            jax.grad(jax.jacfwd(otoc))(x),
        )

    first, second = (
        reference.slope(otoc, 0.7),
        reference.slope(lambda x: reference.slope(otoc, x), 0.7),
    )
    fusing()
    assert_close(jax.jit(derivatives)(0.7), [first, second, first, second, second, second], 1e-7)


def test_a_users_observable_sees_every_step(fusing):
    fusing()
    ring = js.brickwork(js.Poisson(0.6), 8)
    run = js.evolve(
        ring, "X4", 19, observe={"own": lambda weights: (weights.to_dense() ** 2).sum()}
    )
    finals = (js.evolve(ring, "X4", t).weights.to_dense() for t in (1, 17, 19))
    assert_close(run["own"][np.array([1, 17, 19])], [(np.asarray(x) ** 2).sum() for x in finals])


@pytest.mark.parametrize(
    ("q", "operator", "count"), [(2, "Y1", 3), (3, "X1", 5), (3, "X1 Z1^2", 5), (5, "Z1", 9)]
)
def test_a_starting_site_has_the_fewest_levels(q, operator, count):
    circuit = js.brickwork(js.FixedSpectrum(np.random.default_rng(q).normal(size=q * q)), 3, "open")
    compact, dense = (
        js.evolve(circuit, operator, 4, method=m).weights for m in ("compact", "dense")
    )
    assert [site.count for site in compact.levels] == [2, count, 2]
    assert_close(compact.to_dense(), dense.to_dense())
