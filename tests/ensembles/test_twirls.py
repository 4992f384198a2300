import cirq
import jax
import numpy as np
import pytest
import reference
import scipy.linalg
from cases import assert_close, unitary

import jaxspread as js


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("twirl", [js.LocalTwirl, js.PauliTwirl])
def test_transition_matches_sampled_unitaries(twirl, q):
    gates = twirl(
        [unitary(q), scipy.linalg.fractional_matrix_power(unitary(q, 1), 0.3)], [0.2, 0.8]
    )
    rows = [0, 1, q * q, q**4 - 1]
    sampled = reference.transitions(gates.sample(jax.random.key(0), 4000), q, rows)
    assert reference.sigmas(sampled, np.asarray(gates.transition())[rows]) < 5


def test_a_large_stack_is_averaged_whole():
    stack = np.asarray(js.Poisson(0.5, 3).sample(jax.random.key(0), 170))
    assert_close(js.PauliTwirl(stack).transition(), reference.transitions(stack, 3).mean(0))
    assert_close(js.LocalTwirl(stack).binary_transition(), js.PauliTwirl(stack).binary_transition())


def image(gate, string, pair=(0, 1)):
    circuit = js.Circuit(len(string), [[(js.PauliTwirl(gate), *pair)]])
    name, weight = js.evolve(circuit, string, 1, observe=[]).weights.largest(1)[0]
    assert weight == pytest.approx(1)
    return name


def test_cnot_moves_strings():
    assert [image(js.gates.CNOT, s) for s in ("XI", "IX", "IZ")] == ["X0 X1", "X1", "Z0 Z1"]


def test_the_first_leg_goes_on_the_first_site_of_a_pair():
    assert image(js.gates.CNOT, "IIIX", (3, 1)) == "X1 X3"
    assert image(js.gates.CNOT, "IXII", (3, 1)) == "X1"


def test_a_clifford_gate_acts_in_the_heisenberg_picture():
    hadamard, phase = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.diag([1, 1j])
    gate = js.gates.CNOT @ np.kron(phase @ hadamard, np.eye(2))
    moved = gate.conj().T @ np.kron([[0, 1], [1, 0]], np.eye(2)) @ gate
    assert abs(np.trace(moved @ np.kron([[0, -1j], [1j, 0]], [[0, 1], [1, 0]]))) == pytest.approx(4)
    assert image(gate, "XI") == "Y0 X1" != image(gate.conj().T, "XI")


def test_named_gates_are_cirqs():
    for name in ("CZ", "CNOT", "SWAP", "ISWAP", "SQRT_ISWAP"):
        assert_close(getattr(js.gates, name), cirq.unitary(getattr(cirq, name)))
        assert_close(js.PauliTwirl(getattr(cirq, name)).unitaries[0], getattr(js.gates, name))
    assert_close(js.gates.fsim(0.3, 0.8), cirq.unitary(cirq.FSimGate(0.3, 0.8)))
    generator = sum(
        x * np.kron(p, p) for x, p in zip((0.1, 0.5, 0.9), reference.paulis(2)[1:], strict=True)
    )
    assert_close(js.gates.canonical(0.1, 0.5, 0.9), scipy.linalg.expm(1j * generator))


@pytest.mark.parametrize("twirl", [js.LocalTwirl, js.PauliTwirl, js.FromSamples])
def test_derivatives_in_the_angles(twirl):
    transition = jax.jit(lambda x: twirl(js.gates.fsim(x, 2 * x)).transition())
    assert_close(jax.jacfwd(transition)(0.4), reference.slope(transition, 0.4), 1e-9)


def test_the_sampling_error_matches_the_scatter_between_samples():
    draws = np.asarray(js.Poisson(0.6).sample(jax.random.key(0), 60 * 200)).reshape(60, 200, 4, 4)
    estimate = jax.vmap(lambda u: js.FromSamples(u).estimate(lambda g: js.butterfly_velocity(g, 2)))
    values, errors = jax.jit(estimate)(draws)
    assert 0.75 < values.std() / errors.mean() < 1.3
    assert reference.sigmas(values, 0.41698613) < 4


@pytest.mark.parametrize(
    ("gate", "cause"),
    [
        (np.ones((4, 4)), "not unitary"),
        (np.eye(3), "q\\^2 rows"),
        (np.eye(4)[:3], "shape"),
        ("cz", "js.gates"),
    ],
)
def test_refusals(gate, cause):
    with pytest.raises(ValueError, match=cause):
        js.LocalTwirl(gate)
