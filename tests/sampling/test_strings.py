import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import LOPSIDED, assert_close
from jax.extend.random import threefry_2x32

import jaxspread as js
from jaxspread.sampling.bits import random_words

SKEWED = js.FromBinaryTransition(LOPSIDED)


def test_the_generator_is_threefry():
    key, counts = (
        jnp.array([12345, 2**32 - 7], np.uint32),
        np.array([9] * 6 + list(range(6)), np.uint32),
    )
    x, y = threefry_2x32(key, counts).reshape(2, 6)
    assert (random_words(key, jnp.array(9), (2, 3)).ravel() == x ^ y).all()


@pytest.mark.parametrize(
    "circuit",
    [
        js.brickwork(js.Poisson(0.6, 3), 10),
        js.grid(js.LocalTwirl(js.gates.CZ), (3, 4)),
        js.Circuit(6, [[(SKEWED, 3, 0), (js.Haar(), 1, 2)], [(SKEWED, 2, 3)], [(js.Haar(), 5, 3)]]),
    ],
)
def test_means_match_exact_evolution(circuit):
    operator, samples = {"X3": 0.6, "Z1 Z2": 0.8}, 100_001
    found = js.sample_strings(circuit, operator, 8, samples, key=jax.random.key(0))
    exact = js.evolve(
        circuit,
        operator,
        8,
        method="binary",
        observe=[js.OTOC(), js.Occupation(), js.RightEnd(), js.LeftEnd()],
    )
    for name in exact:
        assert (abs(found[name] - exact[name]) <= 4.5 * found[f"{name}_error"] + 1e-12).all(), name
    assert_close(found.right_end.sum(1), 1)


def test_velocity_and_diffusion_match_the_hierarchy_with_honest_errors():
    gates = js.Poisson(0.7)
    runs = [
        js.sample_strings(js.brickwork(gates, 100), "X50", 48, 4000, key=seed) for seed in range(40)
    ]
    for name, exact in zip(("velocity", "diffusion"), js.front_transport(gates), strict=False):
        values = np.array([run[name] for run in runs])
        assert reference.sigmas(values, exact) < 4
        assert 0.7 < values.std() / np.mean([run[f"{name}_error"] for run in runs]) < 1.4


def test_seeds_and_limits():
    ring = js.brickwork(js.Haar(), 8)
    first, again, other = (
        js.sample_strings(ring, "X6", 6, 500, key=jax.random.key(k)) for k in (1, 1, 2)
    )
    assert (first.otoc == again.otoc).all() and (first.otoc != other.otoc).any()
    with pytest.raises(ValueError, match="longer chain"):
        float(first.velocity)
    with pytest.raises(ValueError, match="stay binary"):
        js.sample_strings(js.brickwork(js.PauliTwirl(js.gates.CZ), 8), "X0", 2, key=0)
    with pytest.raises(ValueError, match="noise"):
        js.sample_strings(js.brickwork(js.Haar(), 8, noise=js.Depolarizing(0.1)), "X0", 2, key=0)
