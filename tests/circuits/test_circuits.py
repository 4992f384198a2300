import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close

import jaxspread as js

HAAR = js.Haar()


def pairs(circuit):
    return [[gate[1:] for gate in layer] for layer in circuit.layers]


def test_brickwork_layers():
    assert pairs(js.brickwork(HAAR, 4)) == [[(1, 2), (3, 0)], [(0, 1), (2, 3)]]
    assert pairs(js.brickwork(HAAR, 5, "open")) == [[(1, 2), (3, 4)], [(0, 1), (2, 3)]]
    assert pairs(js.brickwork(HAAR, 4, "open", start="even")) == [[(0, 1), (2, 3)], [(1, 2)]]


def test_a_grid_has_each_bond_once():
    bonds = sorted(sum(pairs(js.grid(HAAR, (4, 5))), []))
    assert bonds == sorted(
        [(s, s + 1) for s in range(20) if s % 5 < 4] + [(s, s + 5) for s in range(15)]
    )
    assert pairs(js.grid(HAAR, (1, 5))) == pairs(js.brickwork(HAAR, 5, "open"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: js.brickwork(HAAR, 7), "even number"),
        (lambda: js.brickwork(HAAR, 1, "open"), "at least 2"),
        (lambda: js.brickwork(HAAR, 4, "ring"), "boundary"),
        (lambda: js.brickwork(0.6, 4), "ensemble"),
        (lambda: js.grid(HAAR, (2, 2, 2)), "rows, columns"),
        (lambda: js.Circuit(4, [[(HAAR, 0, 1), (HAAR, 1, 2)]]), "site 1 is used twice"),
        (lambda: js.Circuit(4, [[(HAAR, 2, 2)]]), "twice"),
        (lambda: js.Circuit(4, [[(HAAR, 0, 4)]]), "out of range"),
        (lambda: js.Circuit(4, [[(HAAR, 0, -1)]]), "at least 0"),
        (lambda: js.Circuit(4, [[(HAAR, 0, 1)], [(js.Haar(3), 1, 2)]]), "same q"),
        (lambda: js.Circuit(4, [(HAAR, 0, 1)]), "triples"),
        (lambda: js.Circuit(4, []), "no gates"),
        (lambda: js.Depolarizing(1.5), "probability"),
        (lambda: js.PauliChannel([0.5, 0.5, 0.5]), "at most 1"),
        (lambda: js.brickwork(HAAR, 4, noise=0.1), "channel"),
        (lambda: js.brickwork(HAAR, 4, noise=js.Depolarizing([0.1, 0.2])), "each of 4 sites"),
        (lambda: js.brickwork(js.Haar(3), 4, noise=js.PauliChannel([0, 0, 0.1])), "shape"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


@pytest.mark.parametrize("q", [2, 3])
def test_noise_factors_match_the_kraus_sum(q):
    p = reference.paulis(q)
    random = np.random.default_rng(0).dirichlet(np.ones(q * q))
    even = np.array([0.9] + [0.1 / (q * q - 1)] * (q * q - 1))
    for noise, chances in ((js.PauliChannel(random[1:]), random), (js.Depolarizing(0.1), even)):
        after = sum(c * k.conj().T @ p @ k for c, k in zip(chances, p, strict=True))
        assert_close(noise.survival(q)[0], (abs(after) ** 2).sum((1, 2)) / q)


def test_each_bond_and_the_noise_have_their_own_gradient():
    @jax.jit
    def otoc(x):
        layers = [[(js.Poisson(x[0]), 0, 1), (js.Brownian(x[1]), 3, 2)], [(js.Poisson(x[2]), 1, 2)]]
        return js.evolve(js.Circuit(4, layers, js.Depolarizing(x[3])), "X1", 4)["otoc"][-1, 3]

    x = jnp.array([0.6, 0.4, 0.3, 0.05])
    expected = [reference.slope(lambda t, e=e: otoc(x + t * e), 0.0, 1e-4) for e in np.eye(4)]
    assert_close(jax.grad(otoc)(x), expected, 1e-9)
    assert min(map(abs, expected)) > 1e-3
