import jax
import numpy as np
import pytest
import reference
from cases import LOPSIDED, assert_close

import jaxspread as js

SKEWED = js.FromBinaryTransition(LOPSIDED)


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
    with pytest.raises(ValueError, match="no Pauli symmetry"):
        js.sample_strings(js.brickwork(js.ChargeConserving(), 8), "X0", 2, key=0)
    with pytest.raises(ValueError, match="not a chain"):
        float(js.sample_strings(js.sycamore(js.Haar()), "X0", 20, 10, key=0).velocity)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_batch_of_keys_is_refused_with_the_way_out(make):
    with pytest.raises(ValueError, match="loop over the keys"):
        js.sample_strings(js.brickwork(js.Haar(), 4), "X1", 2, key=jax.random.split(make(0), 3))
