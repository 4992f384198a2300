"""Damping, the noise of gates and the fidelity, against density matrices and listed pairings."""

import itertools

import jax
import numpy as np
import pytest
from cases import assert_close, assert_same_records, unitary

import jaxspread as js

PAULIS = js.pauli_matrices()
GATES = np.array([unitary(2, 0), unitary(2, 1)])
BONDS = [(1, 2), (0, 1), (1, 2)]


def on(matrix, first):
    return np.kron(np.kron(np.eye(2**first), matrix), np.eye(8 // len(matrix) >> first))


def layers(choices, gamma, error):
    """For each layer, its channels as lists of Kraus operators, in the order that a state meets."""
    errors = [(error / 15) ** 0.5 * np.kron(a, b) for a, b in itertools.product(PAULIS, PAULIS)]
    errors[0] = (1 - error) ** 0.5 * np.eye(4)
    damping = [np.diag([1, (1 - gamma) ** 0.5]), np.array([[0, gamma**0.5], [0, 0]])]
    for choice, (site, _) in zip(choices, BONDS, strict=True):
        yield (
            [on(GATES[choice], site)],
            [on(x, site) for x in errors],
            *([on(x, k) for x in damping] for k in range(3)),
        )


def circuit(gamma, error):
    return js.brickwork(
        js.Noisy(js.GateSet(GATES), error), 3, "open", noise=js.AmplitudeDamping(gamma)
    )


def state_after(*settings):
    rho = np.diag(np.eye(8)[5])
    for channel in itertools.chain(*layers(*settings)):
        rho = sum(k @ rho @ k.conj().T for k in channel)
    return rho


@pytest.mark.parametrize("method", ["compact", "mps"])
def test_a_state_against_density_matrices(method):
    rows = []
    for choices in np.ndindex(2, 2, 2):
        noisy, ideal = state_after(choices, 0.2, 0.1), state_after(choices, 0, 0)
        energy = np.trace(noisy @ (on(PAULIS[3], 0) + on(PAULIS[1], 2)))
        rows.append(
            [
                np.trace(noisy @ noisy),
                np.trace(noisy @ ideal),
                8 * np.diag(noisy) @ np.diag(ideal) - 1,
                energy**2,
            ]
        )
    observe = [js.Purity(range(3)), js.Fidelity(), js.XEB(), js.MeanSquare("Z0 + X2")]
    run = js.evolve(circuit(0.2, 0.1), js.ProductState("101"), 3, method=method, observe=observe)
    assert_close([run[name][-1] for name in run], np.mean(rows, 0).real)


def test_an_operator_against_matrices():
    strings = np.array(
        [np.kron(np.kron(a, b), c) for a, b, c in itertools.product(PAULIS, repeat=3)]
    )
    weights = []
    for choices in np.ndindex(2, 2, 2):
        operator = on(PAULIS[3], 1)
        for gate, error, *damping in layers(choices, 0.2, 0.1):
            for channel in (error, gate, *damping):
                operator = sum(k.conj().T @ operator @ k for k in channel)
        weights.append(np.einsum("aij,ji->a", strings, operator).real ** 2 / 64)
    assert_close(js.evolve(circuit(0.2, 0.1), "Z1", 3).weights.to_dense(), np.mean(weights, 0))


@pytest.mark.parametrize(
    "gates", [js.Haar(), js.Poisson(0.6), js.Noisy(js.ChargeConserving(), 0.1)], ids=repr
)
@pytest.mark.parametrize(
    "start", ["Z1", js.ProductState("+"), js.ProductState(np.eye(2) / 2)], ids=repr
)
def test_few_levels_give_the_dense_result(gates, start):
    chain = js.brickwork(gates, 4, "open", noise=js.AmplitudeDamping([0.1, 0.2, 0, 0.3]))
    assert_same_records(js.evolve(chain, start, 4), js.evolve(chain, start, 4, method="dense"))


def test_gradients_by_both_rates():
    def fidelity(rates):
        chain = js.brickwork(js.Noisy(js.Haar(), rates[0]), 4, noise=js.AmplitudeDamping(rates[1]))
        return js.evolve(chain, js.ProductState("0"), 3, observe=js.Fidelity())["fidelity"][-1]

    point = np.array([0.05, 0.1])
    slopes = [(fidelity(point + h) - fidelity(point - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert_close(jax.grad(fidelity)(point), slopes, 1e-8)


def test_noisy_gates_in_every_method(tmp_path):
    chain = js.brickwork(js.Mixture([js.Noisy(js.Poisson(0.5), 0.2), js.Haar()]), 8, "open")
    exact = js.evolve(chain, "X3", 12)
    assert_same_records(exact, js.evolve(chain, "X3", 12, method="mps"))
    found = js.sample_strings(chain, "X3", 12, key=0, probe="Z")
    assert (abs(found.otoc - exact["otoc"]) <= 5 * found.otoc_error + 1e-14).all()
    exact.save(tmp_path / "run.nc")
    assert_same_records(exact, js.repeat(tmp_path / "run.nc"))


def mean_over_pairings(gates, sites, noise, observe):
    """Two layers of every pairing."""
    found = []
    for first, second in itertools.product(
        {
            frozenset(map(frozenset, zip(p[::2], p[1::2], strict=False)))
            for p in itertools.permutations(range(sites))
        },
        repeat=2,
    ):
        listed = js.Circuit(
            sites, [[(gates, *pair) for pair in layer] for layer in (first, second)], noise
        )
        found.append(js.evolve(listed, js.ProductState("0"), 2, observe=observe).records)
    return jax.tree.map(lambda *x: np.mean(x, 0), *found)


@pytest.mark.parametrize(
    ("gates", "sites", "more"),
    [
        (
            js.Noisy(js.LocalTwirl(js.gates.CZ), 0.1),
            4,
            [js.Collision(), js.XEB(), js.MeanSquare("Z0 Z2")],
        ),
        (js.Poisson(0.6), 3, []),
    ],
)
def test_random_pairings_from_a_state(gates, sites, more, tmp_path):
    noise, observe = (
        js.Depolarizing(0.02),
        [js.Purity(), js.Purity([0, 2], name="region"), js.Fidelity(), *more],
    )
    expected, pairs = (
        mean_over_pairings(gates, sites, noise, observe),
        js.all_to_all(gates, sites, noise),
    )
    js.evolve(pairs, js.ProductState("0"), 1, observe=observe, checkpoint=tmp_path)
    for checkpoint in (None, tmp_path):
        run = js.evolve(pairs, js.ProductState("0"), 2, observe=observe, checkpoint=checkpoint)
        for name in run:
            assert_close(run[name], expected[name])


def test_the_xeb_follows_the_fidelity_only_under_weak_noise():
    def growth(total):
        pairs = js.all_to_all(js.Haar(), 200, js.Depolarizing(total / 200))
        run = js.evolve(pairs, js.ProductState("0"), 40, observe=[js.XEB(), js.Fidelity()])
        ratios = run["xeb"] / run["fidelity"]
        return ratios[-1] / ratios[-11]

    assert (
        abs(growth(0.4) - 1) < 1e-3 and growth(1.5) > 100
    )  # It sets in at ln(5/2) errors a layer.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.AmplitudeDamping(1.2), "probability"),
        (lambda: js.Noisy(js.Haar(), -0.1), "probability"),
        (lambda: js.brickwork(js.Haar(3), 4, noise=js.AmplitudeDamping(0.1)), "for qubits"),
        (lambda: js.butterfly_velocity(js.Noisy(js.Haar(), 0.1)), "no noise"),
        (
            lambda: js.sample_strings(
                js.brickwork(js.Haar(), 4, noise=js.AmplitudeDamping(0.1)), "X0", 2, key=0
            ),
            "cross terms",
        ),
        (
            lambda: js.evolve(js.all_to_all(js.Poisson(0.6), 4), js.ProductState("0"), 2),
            "even number",
        ),
        (lambda: js.evolve(js.all_to_all(js.Haar(), 4), js.ProductState("01+?"), 2), "same on all"),
        (lambda: js.evolve(js.all_to_all(js.Haar(), 2000), js.ProductState("0"), 2), "fewer sites"),
        (lambda: js.evolve(js.brickwork(js.Haar(), 4), "X0"), "give steps"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
