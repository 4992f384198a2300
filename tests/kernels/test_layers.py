import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import assert_close

import jaxspread as js
from jaxspread.kernels import native, xla
from jaxspread.kernels.sequence import Gates

BUILDS = native.instruction_sets()


def as_gates(matrices, levels, sites):
    return Gates(tuple(levels), sites, jnp.concatenate([matrix.ravel() for matrix in matrices]))


def native_layer(state, matrices, levels, sites, build):
    gates = as_gates(matrices, levels, sites)
    return native.apply(state, gates, build, state[0], marginals=False)[0]


def test_the_native_kernel_is_installed():
    assert BUILDS[:1] == ("portable",)


def random_layer(seed):
    random = np.random.default_rng(seed)
    pool = [[2], [4], [2, 2, 4], [1, 2, 3, 4, 9]][seed % 4]
    levels, budget = [], 2 ** random.integers(4, 21)
    while len(levels) < 2 or math.prod(levels) * max(pool) <= budget:
        levels.append(int(random.choice(pool)))
    order = (
        np.roll(np.arange(len(levels)), -(seed % 2))
        if seed % 3
        else random.permutation(len(levels))
    )
    sites = [tuple(order[k : k + 2].tolist()) for k in range(0, len(order), 2)]
    sites = tuple(sites[:1] + [gate for gate in sites[1:] if random.random() < 0.85])
    matrices = []
    for gate in sites:
        size = math.prod(levels[site] for site in gate)
        matrix, kind = random.dirichlet(np.ones(size), size), random.integers(4)
        if kind:
            matrix[0], matrix[:, 0], matrix[0, 0] = 0, 0, 1
        if size == 16 and kind > 1:
            matrix = np.array(js.Poisson(0.7).transition())
            matrix[:, 1:] *= random.random(15) if kind == 3 else 1
        matrices.append(matrix)
    return random.random(levels), matrices, levels, sites


@pytest.mark.parametrize("seed", range(36))
def test_all_kernels_match_numpy(seed):
    state, matrices, levels, sites = random_layer(seed)
    expected = state
    for matrix, gate in zip(matrices, sites, strict=True):
        expected = reference.apply_gate(expected, matrix, gate)

    @jax.jit
    def kernels(x, w):
        results = [native_layer(x, w, levels, sites, build) for build in BUILDS]
        settings = xla.Settings(64, gpu=True) if seed % 2 else xla.Settings(16, gpu=False)
        return [*results, xla.apply(x, as_gates(w, levels, sites), settings, marginals=False)[0]]

    for dtype, tol in ((np.float64, 1e-13), (np.float32, 1e-5)):
        for result in kernels(state.ravel().astype(dtype), [m.astype(dtype) for m in matrices]):
            assert result.dtype == dtype
            assert abs(np.asarray(result) - expected.ravel()).max() < tol * expected.max()


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("change", ["none", "damped columns", "one entry"])
def test_invariant_gates_and_their_near_misses(q, change):
    random = np.random.default_rng(q)
    levels, sites = (q * q,) * 6, ((1, 2), (3, 4), (5, 0))
    matrix = np.array(js.FixedSpectrum(random.normal(size=q * q), q=q).transition())
    if change == "damped columns":
        matrix[:, 1:] *= random.random(q**4 - 1)
    matrix[5, 12] += 1e-11 * (change == "one entry")
    state = expected = random.random(levels)
    for gate in sites:
        expected = reference.apply_gate(expected, matrix, gate)
    for build in BUILDS:
        for dtype, tol in ((np.float64, 1e-14), (np.float32, 1e-5)):
            start, matrices = jnp.asarray(state.ravel(), dtype), [jnp.asarray(matrix, dtype)] * 3
            assert_close(native_layer(start, matrices, levels, sites, build), expected.ravel(), tol)


@pytest.mark.parametrize("shape", [(1, 1), (3, 700), (37, 259), (600, 512)])
@pytest.mark.parametrize("build", BUILDS)
def test_margins(shape, build):
    for dtype, tol in ((np.float64, 1e-14), (np.float32, 3e-7)):
        state = np.random.default_rng(0).random(shape).astype(dtype)
        rows, columns = native.margins(jnp.asarray(state), build)
        np.testing.assert_allclose(rows, state.sum(1, float), rtol=tol)
        np.testing.assert_allclose(columns, state.sum(0, float), rtol=tol)


@pytest.mark.parametrize(
    ("levels", "sites", "size", "cause"),
    [
        ((4, 8), ((0, 1),), 16, "multiply to the size"),
        ((4, -4), ((0, 1),), 16, "at least one level"),
        ((2**62, 2**62), ((0, 1),), 16, "overflows"),
        ((4, 4), ((0, 2),), 16, "out of range"),
        ((4, 4), ((1, 1),), 16, "twice"),
        ((4, 4), ((0, 1),), 4, "matrices do not match"),
    ],
)
def test_the_native_kernel_checks_its_arguments(levels, sites, size, cause):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
        result = jax.ShapeDtypeStruct((16,), float)
        wiring = native._wiring(Gates(levels, sites, None), "portable")
        call = native._target("jaxspread_layer", result)
        call(jnp.ones(16), jnp.eye(size).ravel(), jnp.ones(1), **wiring).block_until_ready()


def test_the_other_native_calls_check_their_arguments():
    one, index = jnp.ones(1), jnp.ones(1, np.int32)
    calls = {
        "precision": lambda: native_layer(
            jnp.ones(4), [jnp.eye(4, dtype="float32")], [4], ((0,),), "portable"
        ),
        "float32 or float64": lambda: native.margins(jnp.ones((2, 2), int), "portable"),
        "out of range": lambda: native.spread(jnp.ones((1, 1)), index, index, one, one),
        "even": lambda: native.front_solve(jnp.eye(4), one[0], jnp.ones((2, 2)), 0.25, False),
        "do not match": lambda: native.front_solve(
            jnp.eye(3), one[0], jnp.ones((2, 4)), 0.25, False
        ),
    }
    for cause, call in calls.items():
        with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
            jax.block_until_ready(call())


def test_calls_from_several_threads():
    def otoc(alpha):
        return np.asarray(
            js.evolve(js.brickwork(js.Poisson(alpha), 10), "X5", 4, method="dense")["otoc"]
        )

    alphas = np.linspace(0.1, 0.9, 16)
    expected = list(map(otoc, alphas))
    with ThreadPoolExecutor(8) as pool:
        assert_close(list(pool.map(otoc, alphas)), expected, 0)


def test_without_the_library_xla_takes_over(monkeypatch):
    monkeypatch.setattr(native, "instruction_sets", tuple)
    ring = js.brickwork(js.Haar(), 4)
    assert js.evolve(ring, "X0", 1).kernel == "xla"
    with pytest.raises(ValueError, match="compiler"):
        js.evolve(ring, "X0", 1, kernel="native")
