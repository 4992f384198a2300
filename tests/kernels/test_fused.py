import math

import jax
import numpy as np
import pytest
import reference
from cases import seeded
from hypothesis import given
from hypothesis import strategies as st

import jaxspread as js
from jaxspread.kernels import host, native, planner
from jaxspread.kernels.backend import Backend
from jaxspread.kernels.sequence import Gates


def in_place(values, gates, marginals, build):
    return host.prepare(values, gates, build, marginals=marginals)()


def random_gates(seed, near, entries):
    """A state, gates that keep the total, and what plain NumPy makes of them."""
    random = np.random.default_rng(seed)
    pool, levels = [[2], [2, 2, 3], [4], [2, 3, 4], [3, 6]][seed % 5], [2, 2]
    while math.prod(levels) * max(pool) <= entries:
        levels.append(int(random.choice(pool)))
    sites = []
    for time in range(random.integers(1, 9)):
        order = np.roll(range(len(levels)), time) if near else random.permutation(len(levels))
        pairs = (order[k : k + 2][:: random.choice([1, -1])] for k in range(0, len(order), 2))
        sites += [tuple(pair.tolist()) for pair in pairs if not sites or random.random() < 0.9]
    state = expected = random.random(levels)
    matrices, marginals = [], []
    for gate in sites:
        size, kind = math.prod(levels[site] for site in gate), random.integers(3)
        matrix = random.dirichlet(np.ones(size), size)
        if kind:
            uniform = (np.eye(size - 1) + 1 / (size - 1)) / 2
            matrix = np.eye(size)
            matrix[1:, 1:] = uniform if kind == 2 else random.dirichlet(np.ones(size - 1), size - 1)
        if kind == 1 and seed % 2:  # Sectors that do not mix.
            matrix *= np.equal.outer(*[random.integers(3, size=size)] * 2)
            matrix /= matrix.sum(1, keepdims=True)
        expected = reference.apply_gate(expected, matrix, gate)
        marginals.append(np.moveaxis(expected, gate, range(len(gate))).reshape(size, -1).sum(1))
        matrices.append(matrix.ravel())
    gates = Gates(tuple(levels), tuple(sites), np.concatenate(matrices))
    return state.reshape(4, -1), gates, (expected.reshape(4, -1), np.concatenate(marginals))


def assert_agree(found, expected, tol):
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol * theirs.max())


@pytest.mark.parametrize("seed", range(30))
def test_the_native_blocks_match_numpy(seed):
    state, gates, expected = random_gates(seed, seed % 3, 2 ** (6 + seed % 13))
    for build in native.instruction_sets():
        for dtype, tol in ((np.float64, 1e-13), (np.float32, 2e-6)):
            values = host.allocate(state.shape, dtype)
            values[:] = state
            assert_agree((values, in_place(values, gates, True, build)), expected, tol)


@pytest.mark.parametrize("layers", [1, 6])
@pytest.mark.parametrize(("stay", "hop"), [(0.5, 0.125), (0.25, 0.25), (0.0, 0.75)])
def test_binary_gates_that_treat_their_sites_alike_match_numpy(stay, hop, layers):
    both, random = 1 - stay - hop, np.random.default_rng(0)
    sites = tuple(pair for t in range(layers) for pair in reference.brick_pairs(14, t, True))
    matrices = [
        [[1, 0, 0, 0], [0, stay, hop, both], [0, hop, stay, both], [0, one, one, 1 - 2 * one]]
        for one in random.uniform(0.1, 0.4, len(sites))
    ]
    state = expected = random.random((2,) * 14) ** 40
    for gate, matrix in zip(sites, matrices, strict=True):
        expected = reference.apply_gate(expected, np.array(matrix), gate)
    gates = Gates((2,) * 14, sites, np.ravel(matrices))
    for build in native.instruction_sets():
        values = host.allocate((4, 2**12), np.float64)
        values[:] = state.reshape(4, -1)
        in_place(values, gates, False, build)
        np.testing.assert_allclose(values.ravel(), expected.ravel(), rtol=1e-13)


@pytest.mark.parametrize("gates", [js.Poisson(0.6, 3), js.Brownian(0.3, 3)])
def test_invariant_qutrit_gates_match_numpy(gates):
    matrix, sites = np.asarray(gates.transition()), ((0, 1), (3, 2), (1, 2), (4, 0))
    state = expected = np.random.default_rng(0).random((9,) * 5)
    for gate in sites:
        expected = reference.apply_gate(expected, matrix, gate)
    for build in native.instruction_sets():
        values = state.reshape(81, -1).copy()
        in_place(values, Gates((9,) * 5, sites, np.tile(matrix.ravel(), 4)), False, build)
        np.testing.assert_allclose(values.ravel(), expected.ravel(), rtol=1e-14)


@pytest.mark.parametrize(("rows", "columns"), [(2, 1), (4, 1), (1, 2), (2, 2), (1, 1)])
def test_a_state_grows_in_place(rows, columns):
    random = np.random.default_rng(rows)
    room = host.allocate((2**22,), np.float64)
    values = room[: 2**20].reshape(2**10, -1)
    values[:] = random.random(values.shape)
    down = np.arange(2**10).reshape(4, 1, -1).repeat(rows, 1).ravel()
    across = np.arange(2**10).repeat(columns)
    shares = random.random(len(down)), random.random(len(across))
    expected = values[down][:, across] * np.outer(*shares)
    found = host.spread(values, [down, across, *shares], "portable", room)
    assert np.shares_memory(found, room)
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("seed", "kernel", "devices"),
    [
        (0, "xla", 1),
        (1, "xla", 1),
        (3, "xla", 1),
        (7, "xla", 1),
        (6, "native", 1),
        (5, "xla", 4),
        (11, "native", 2),
    ],
)
def test_blocks_under_jit_match_numpy(seed, kernel, devices):
    state, gates, expected = random_gates(seed, True, 2**20 if seed == 0 else 2**14)
    backend = Backend.choose(kernel, jax.devices()[:devices])

    @jax.jit
    def fused(state, table):
        return backend.apply(state, gates._replace(entries=table), state[0, 0], marginals=True)

    assert_agree(fused(state, gates.entries), expected, 1e-13)


@pytest.mark.parametrize("seed", range(12))
def test_the_passes_of_a_plain_xla_run_match_numpy(seed):
    state, gates, expected = random_gates(seed, seed % 3, 2**11)
    backend = Backend(platform="gpu", card="H100") if seed % 2 else Backend()
    assert_agree(backend.prepare(gates, marginals=True)(state), expected, 1e-13)


@pytest.mark.parametrize("seed", range(10))
def test_the_native_derivative_matches_differences(seed):
    state, gates, results = random_gates(seed, seed % 3, 2 ** (8 + seed))
    random, build = np.random.default_rng(seed), native.instruction_sets()
    cotangents = [random.normal(size=x.shape) for x in results]
    change, moves = random.normal(size=state.shape), []
    for size in gates.sizes:  # The rows of each matrix must keep their sums.
        move = random.normal(size=(size, size))
        moves.append((move - move.mean(1, keepdims=True)).ravel())

    def loss(x):
        values = state + x * change
        moved = gates._replace(entries=gates.entries + x * np.concatenate(moves))
        marginals = in_place(values, moved, True, "portable")
        return (values * cotangents[0]).sum() + marginals @ cotangents[1]

    slopes = jax.jit(
        lambda *x: native.pull(
            x[0], gates._replace(entries=x[1]), *x[2:], build[-1 - seed % len(build)]
        )
    )(state, gates.entries, *cotangents)
    found = (slopes[0] * change).sum() + slopes[1] @ np.concatenate(moves)
    assert found == pytest.approx(reference.slope(loss, 0.0, 1e-5), rel=1e-7)


@seeded
@given(
    st.lists(
        st.lists(st.integers(0, 7), min_size=1, max_size=2, unique=True).map(tuple), max_size=30
    ),
    st.integers(2, 6),
)
def test_a_cut_keeps_the_order_of_the_gates_on_each_site(gates, width):
    blocks = planner.cut(tuple(gates), 8, lambda held: len(held) <= width, 3)
    order = [g for block in blocks for g in block]
    for site in range(8):
        assert [g for g in order if site in gates[g]] == [
            g for g, x in enumerate(gates) if site in x
        ]
    assert all(len({site for g in block for site in gates[g]}) <= width for block in blocks)


def test_a_brickwork_takes_few_passes():
    def ring(sites, layers):
        return tuple(pair for t in range(layers) for pair in reference.brick_pairs(sites, t, True))

    assert (native.blocks_of((2,) * 26, ring(26, 40))[1] == 2).sum() < 0.6 * 40
    levels = (2,) * 14 + (3,) + (2,) * 13
    passes = planner.xla_passes(levels, ring(28, 40), 64, few=True)
    assert len(planner.xla_passes(levels, ring(28, 40), 64)) <= len(passes) <= 2.6 * 40
    assert len({(x.batch, math.prod(levels[site] for site in x.sites)) for x in passes}) <= 3


def test_direct_calls_check_their_arguments():
    values, gates = np.ones((2, 2)), Gates((2, 2), ((0, 1),), np.eye(4).ravel())
    with pytest.raises(ValueError, match="multiply to the size"):
        in_place(np.ones((2, 4)), gates, False, "portable")
    with pytest.raises(ValueError, match="twice"):
        in_place(values, gates._replace(sites=((1, 1),)), False, "portable")
    with pytest.raises(ValueError, match="out of range"):
        host.spread(values, [np.array([2])] * 2 + [np.ones(1)] * 2, "portable")
