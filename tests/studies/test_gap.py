import functools
import itertools

import jax
import numpy as np
import pytest
import reference
from cases import assert_close, unitary

import jaxspread as js


def one_by_one(gates, edges, sites):
    return js.Circuit(sites, [[(gates, *edge)] for edge in edges])


def dense_gap(circuit):
    """From the whole matrix on all 4^L weights."""
    size = 4**circuit.sites
    rows = []
    for state in np.eye(size).reshape(size, *[4] * circuit.sites):
        for layer in circuit.layers:
            for gates, *pair in layer:
                state = reference.apply_gate(state, transition(gates), pair)
            for site in range(circuit.sites * (circuit.noise is not None)):
                factors = np.asarray(circuit.noise.survival(2))[0]
                state = np.moveaxis(np.moveaxis(state, site, -1) * factors, -1, site)
        rows.append(state.ravel())
    values = np.linalg.eigvals(np.array(rows))
    return 1 - abs(values[abs(values - 1) > 1e-9]).max()


_TRANSITIONS = {}


def transition(gates):
    if id(gates) not in _TRANSITIONS:
        _TRANSITIONS[id(gates)] = gates, np.asarray(gates.transition())
    return _TRANSITIONS[id(gates)][1]


@pytest.mark.parametrize(
    ("circuit", "eigenvalue"),
    [
        (js.brickwork(js.Haar(), 14, "open"), (0.8 * np.cos(np.pi / 14)) ** 2),
        (js.staircase(js.Haar(3), 7), (0.6 * np.cos(np.pi / 7)) ** 2),
        (js.brickwork(js.Haar(), 12), (0.8 * np.cos(np.pi / 12)) ** 4),
        (js.brickwork(js.Poisson(0.6), 10), 0.49181067),
        (js.brickwork(js.Haar(), 2), 0),
        (js.brickwork(js.Poisson(1.0), 4), 1),
        # Two chains of 3 and 4 qubits, with a site number that is no qubit.
        (js.from_coupling_map(js.Haar(), [(0, 1), (1, 2), (4, 5), (5, 6), (6, 7)]), 0.32),
    ],
)
def test_closed_forms(circuit, eigenvalue):
    assert_close(1 - js.spectral_gap(circuit), eigenvalue, 1e-8)


def test_a_published_gap():
    edges = [(0, 1), (3, 2), (3, 4), (2, 1), (0, 3), (0, 2)]
    assert_close(1 - js.spectral_gap(one_by_one(js.Haar(), edges, 5)), 0.251152, 1e-6)


@pytest.mark.parametrize(
    "circuit",
    [
        js.brickwork(js.Orthogonal(), 4, "open"),
        js.brickwork(js.PauliTwirl(js.gates.fsim(1.0, 0.3)), 4, "open"),
        js.brickwork(js.PauliTwirl(unitary(2)), 4, noise=js.PauliChannel([0, 0.02, 0.1])),
        js.staircase(js.LocalTwirl(js.gates.fsim(1.4, 2.8)), 4, "periodic"),
    ],
    ids=["parity", "conserved", "noisy", "complex"],
)
def test_against_the_whole_matrix(circuit):
    assert_close(js.spectral_gap(circuit), dense_gap(circuit), 1e-8)


def test_random_pairings_against_their_mean():
    state, gates = np.zeros((16, 16)), np.asarray(js.Poisson(0.5).binary_transition())
    for order in itertools.permutations(range(4)):
        step = np.kron(gates, gates).reshape([2] * 8).transpose(*order, *(4 + k for k in order))
        state += step.reshape(16, 16) / 24
    sizes = np.equal.outer(np.bitwise_count(np.arange(16)), np.arange(5))
    values = np.sort(abs(np.linalg.eigvals((sizes / sizes.sum(0)).T @ state @ sizes)))
    assert_close(1 - js.spectral_gap(js.all_to_all(js.Poisson(0.5), 4)), values[-3], 1e-10)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: js.spectral_gap(js.brickwork(js.Poisson(x), 8, noise=js.Depolarizing(x / 50))),
        lambda x: js.spectral_gap(
            js.staircase(js.LocalTwirl(js.gates.fsim(x + 0.8, 2.8)), 4, "periodic")
        ),
        lambda x: js.decay_time(js.Poisson(x), sites=6),
        lambda x: js.design_error(js.brickwork(js.LocalTwirl(js.gates.fsim(x, 1)), 4), 5)[-1],
    ],
    ids=["gap", "complex gap", "decay", "design"],
)
def test_gradients_against_finite_differences(function):
    slope = (function(0.6 + 1e-4) - function(0.6 - 1e-4)) / 2e-4
    assert_close(jax.grad(function)(0.6) / slope, 1, 1e-5)


def test_decay_times():
    assert_close(np.exp(-1 / js.decay_time(js.Poisson(0.9), 12)), 0.72753429, 1e-8)
    assert js.decay_time(js.Haar()) == 0 and js.decay_time(js.Poisson(1.0), 4) == np.inf
    gates = js.OrthogonalInvariant(js.gates.rotations(0.3, 0.7))
    run = js.evolve(js.brickwork(gates, 4), "X1", 40, observe=js.FormDistance(gates))
    factor = (run["form_distance"][-1] / run["form_distance"][-3]) ** 0.5
    assert_close(np.exp(-1 / js.decay_time(gates, 4)), factor, 2e-3)
    assert js.decay_time(gates, 4) < js.relaxation_time(gates)
    with pytest.raises(ValueError, match="do not relax"):
        js.decay_time(js.PauliTwirl(unitary(2)))


def test_a_published_design_error():
    edges = [(0, 1), (2, 3), (4, 5), (6, 5), (3, 4), (1, 2), (0, 2), (1, 5)]
    assert_close(js.design_error(one_by_one(js.Haar(), edges, 7), 8)[-1], 2.905088, 1e-6)


def test_the_design_error_bounds_the_collision_and_falls_at_the_gap():
    chain = js.brickwork(js.Haar(), 6, "open")
    errors = js.design_error(chain, 40)
    collision = js.evolve(chain, js.ProductState.random(), 40)["collision"]
    assert (collision[2:] / (2 * 64 / 65) - 1 <= errors[2:] * (1 + 1e-6)).all()
    assert_close(errors[-1] / errors[-3], 1 - js.spectral_gap(chain), 1e-5)


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (js.brickwork(js.Poisson(0.6), 4), "even out their sites"),
        (js.brickwork(js.Haar(3), 4), "for qubits"),
        (js.brickwork(js.Haar(), 4, noise=js.Depolarizing(0.1)), "no noise"),
        (js.brickwork(js.Haar(), 16), "up to 14 qubits"),
    ],
)
def test_design_refusals(circuit, message):
    with pytest.raises(ValueError, match=message):
        js.design_error(circuit, 3)


def test_a_gap_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="fewer sites"):
        js.spectral_gap(js.sycamore(js.Haar()))


def test_they_are_swept_saved_repeated_and_optimised(tmp_path):
    tension = functools.partial(js.membrane_tension, velocity=[0.0, 0.2])
    table = js.sweep(
        js.Poisson,
        {"alpha": [0.3, 0.6]},
        [tension, "entanglement_velocity"],
        order=6,
        gradient=True,
    )
    js.save(table, tmp_path / "rates.nc")
    assert_close(
        js.repeat(tmp_path / "rates.nc")["membrane_tension"][:, 0],
        table["entanglement_velocity"],
        1e-9,
    )
    gaps = js.sweep(
        lambda alpha: js.brickwork(js.Poisson(alpha), 10, "open"),
        {"alpha": [0.0, 0.6]},
        "spectral_gap",
    )
    assert_close(1 - gaps["spectral_gap"], [(0.8 * np.cos(np.pi / 10)) ** 2, 0.70320125], 1e-8)
    best = js.optimize(
        js.Poisson, {"alpha": 0.4}, "entanglement_velocity", target=0.2104581, order=8
    )
    assert_close(best.parameters["alpha"], 0.6, 1e-6)
    with pytest.raises(ValueError, match="functools.partial"):
        js.sweep(js.Poisson, {"alpha": [0.3]}, "front_rate")
