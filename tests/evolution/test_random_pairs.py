import itertools

import jax
import numpy as np
import pytest
import reference
from cases import LOPSIDED, assert_close, assert_same_records

import jaxspread as js


@pytest.mark.parametrize("sites", [4, 5])
def test_against_the_mean_over_all_pairings(sites):
    state, size = np.zeros((2,) * sites), np.indices((2,) * sites).sum(0)
    state[(1, 1) + (0,) * (sites - 2)] = 1
    for _ in range(3):
        outcomes = [
            reference.apply_gate(
                reference.apply_gate(state, LOPSIDED, order[:2]), LOPSIDED, order[2:4]
            )
            for order in itertools.permutations(range(sites))
        ]
        state = np.mean(outcomes, 0) * (1 - 0.4 / 3) ** (2 * size)
    circuit = js.all_to_all(js.FromBinaryTransition(LOPSIDED), sites, js.Depolarizing(0.1))
    run = js.evolve(circuit, "X0 Z1", 3, observe=[js.SizeDistribution(), js.ShadowEigenvalue()])
    assert_close(run["size_distribution"][-1], np.bincount(size.ravel(), state.ravel()))
    assert_close(run["shadow_eigenvalue"][-1], (state * 3.0**-size).sum())


def test_a_thousand_sites_scramble_to_a_binomial():
    from scipy.stats import binom

    run = js.evolve(js.all_to_all(js.Haar(), 1000), "X0", 70)
    assert_close(run["size_distribution"][1, :3], [0, 0.4, 0.6])
    assert_close(run["size_distribution"][-1], binom.pmf(np.arange(1001), 1000, 0.75), 1e-10)


def test_gradients_continuing_and_files(tmp_path):
    def size(alpha):
        return js.evolve(js.all_to_all(js.Poisson(alpha), 30), "X0", 5)["size_distribution"][
            -1
        ] @ np.arange(31)

    assert_close(jax.grad(size)(0.6), reference.slope(size, 0.6), 1e-8)
    circuit = js.all_to_all(js.Poisson(0.6), 30)
    later = js.evolve(circuit, js.evolve(circuit, "X0", 2).weights, 3)
    assert_close(later["size_distribution"][-1] @ np.arange(31), size(0.6))
    later.save(tmp_path / "run.nc")
    assert_same_records(later, js.repeat(tmp_path / "run.nc"))


def test_refusals_point_to_monte_carlo():
    for gates, observe in ((js.Haar(), js.OTOC()), (js.Orthogonal(), None)):
        with pytest.raises(ValueError, match="sample_strings"):
            js.evolve(js.all_to_all(gates, 10), "X0", 2, observe=observe)
