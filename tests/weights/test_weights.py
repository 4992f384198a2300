import numpy as np
import pytest
import reference
from cases import COMPLEX_PHASES, assert_close

import jaxspread as js

CASES = {
    "dense": (js.Poisson(0.7), 6, "dense", 3),
    "compact": (js.Poisson(0.7), 7, "compact", 2),
    "qutrits": (js.FixedSpectrum(COMPLEX_PHASES), 4, "compact", 2),
    "unevolved": (js.Poisson(0.7), 5, "compact", 0),
}


@pytest.fixture(params=CASES, scope="module")
def state(request):
    gates, sites, method, steps = CASES[request.param]
    operator = {"X2": 0.6, "Z0 Z2": 0.7, "I": 0.2}
    weights = js.evolve(
        js.brickwork(gates, sites, "open"), operator, steps, method=method, observe=[]
    ).weights
    return weights, np.asarray(weights.to_dense()).reshape((gates.q**2,) * sites)


def test_ends_and_sizes(state):
    weights, dense = state
    busy, sites = np.indices(dense.shape).reshape(dense.ndim, -1) > 0, dense.ndim
    rho = dense.ravel() * busy.any(0)
    assert_close(weights.left_end(), np.bincount(busy.argmax(0), rho, sites))
    assert_close(weights.right_end(), np.bincount(sites - 1 - busy[::-1].argmax(0), rho, sites))
    assert_close(weights.size_distribution(), np.bincount(busy.sum(0), dense.ravel()))
    assert_close(weights.total(), 1)


def test_marginals(state):
    weights, dense = state
    axes = list(range(dense.ndim))
    assert_close(weights.site_marginals(), [np.einsum(dense, axes, [site]) for site in axes])
    for sites in ([1], [3, 0], [2, axes[-1], 1]):
        assert_close(weights.marginal(sites), np.einsum(dense, axes, sites))
    with pytest.raises(ValueError, match="distinct"):
        weights.marginal([1, 1])


def test_binary_projection_and_distance(state):
    weights, dense = state
    even = np.eye(weights.q**2)
    even[1:, 1:] = 1 / (weights.q**2 - 1)
    projected = dense
    for site in range(dense.ndim):
        projected = reference.apply_gate(projected, even, [site])
    assert_close(weights.binary_projection().to_dense(), projected.ravel())
    assert_close(weights.binary_distance(), np.linalg.norm(dense - projected))


def test_single_strings_and_the_largest(state):
    weights, dense = state
    x, z = (1, 3) if weights.q == 2 else (3, 1)
    assert_close(weights["X1 Z2"], dense[(0, x, z) + (0,) * (dense.ndim - 3)])
    assert_close(weights[f"X{dense.ndim - 1}"], dense.ravel()[x])
    largest = weights.largest(12)
    assert_close([w for _, w in largest], np.sort(dense[dense > 0])[::-1][:12])
    assert_close([w for _, w in largest], [weights[name] for name, _ in largest])
    assert len(dict(largest)) == len(largest) and largest[0][0] in repr(weights)


def test_an_otoc_with_a_string_as_its_probe(state):
    weights, dense = state
    q = weights.q
    probe = np.kron(*reference.paulis(q)[[1, 3] if q == 2 else [3, 1]])
    norms = [(abs(p @ probe - probe @ p) ** 2).sum() / (2 * q * q) for p in reference.strings(q, 2)]
    pair = np.einsum(dense, list(range(dense.ndim)), [0, 2])
    assert_close(js.OTOC("X0 Z2")(weights), pair.ravel() @ norms)


def test_from_dense(state):
    weights, dense = state
    assert_close(js.Weights.from_dense(dense.ravel(), weights.q).right_end(), weights.right_end())
    with pytest.raises(ValueError, match="entries"):
        js.Weights.from_dense(np.ones(5))


def test_a_placed_otoc_far_ahead_of_the_front_keeps_its_digits_in_float32():
    chain, observe = js.brickwork(js.Poisson(0.95), 12, "open"), {"far": js.OTOC("Z11")}
    run = js.evolve(chain, "X1", 10, observe=observe, dtype="float32")
    expected = js.evolve(chain, "X1", 10)["otoc"][-1, 11]
    assert 0 < expected < 1e-8
    np.testing.assert_allclose(run["far"][-1], expected, rtol=1e-4)
