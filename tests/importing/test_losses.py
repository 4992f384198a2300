import warnings

import cirq
import given
import numpy as np
import pytest
import sympy
from cases import assert_close
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, XXPlusYYGate, efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import amplitude_damping_error

import jaxspread as js
from jaxspread.losses import moments, single_copy

ANSATZ = efficient_su2(4, reps=2, entanglement="linear")
ENERGY = "Z0 Z1 + Z1 Z2 + Z2 Z3 + 0.5 X0"
SUM = {"X0 Z2": 0.5, "Y1": -1.2, "Z0": 0.7, "Z1 Z2": 0.3}


def damped(circuit):
    noisy = circuit.copy_empty_like()
    for item in circuit.data:
        noisy.append(item)
        for qubit in item.qubits * (item.name == "cx"):
            noisy.append(amplitude_damping_error(0.1), [qubit])
    return noisy


def assert_moments(found, expected, tol=1e-11):
    assert_close([found.mean, found.variance, *found.gradient_variance], np.hstack(expected), tol)


@pytest.mark.parametrize("method", ["exact", "mps"])
@pytest.mark.parametrize(
    ("circuit", "observable", "expected"),
    [
        (ANSATZ, "Z0", [0.1787109375, 0.1591796875, 0.033203125, 0.0283203125]),
        (ANSATZ, "Z3", [0.0787353515625, 0.0343017578125, 0.0113525390625, 0.0318603515625]),
        (ANSATZ, ENERGY, [0.245849609375, 0.141845703125, 0.0411376953125, 0.1251831054688]),
        (
            damped(ANSATZ),
            ENERGY,
            [0.1155435989987, 0.0578437005394, 0.0168876095325, 0.0461107523828],
        ),
    ],
)
def test_reference_values(circuit, observable, expected, method):
    bond = {"bond": 400} if method == "mps" else {}
    found = js.loss_moments(
        js.from_circuit(circuit), observable, gradients=True, method=method, **bond
    )
    assert_close(
        [found.mean, found.variance, *found.gradient_variance[[0, 4, 9]]], [0, *expected], 1e-12
    )
    assert found.parameters == tuple(x.name for x in circuit.parameters)


@pytest.mark.parametrize("seed", range(8))
def test_random_circuits_against_qiskit(seed):
    random = np.random.default_rng(seed)
    circuit = given.random_circuit(random, 3 + seed % 2, cliffords=seed > 4, noisy=seed % 3 > 0)
    state, operator = ["0", "+1r0"][seed % 2], given.observable(SUM, circuit.num_qubits)
    expected = given.qiskit_moments(circuit, operator, state)
    for options in ({}, {"bond": 400}):
        found = js.loss_moments(
            js.from_circuit(circuit), operator, state, gradients=True, **options
        )
        assert_moments(found, expected)


@pytest.mark.parametrize("seed", [1, 5])
def test_the_engine_gives_large_circuits_the_same_moments(seed, monkeypatch):
    circuit = given.random_circuit(np.random.default_rng(seed), 3, 1, cliffords=seed > 4)
    monkeypatch.setattr(moments, "_SMALL", 0)
    monkeypatch.setattr(single_copy, "_MOST_TERMS", 16)
    monkeypatch.setattr(single_copy, "_MOST_WORK", 0)
    found = js.loss_moments(js.from_circuit(circuit), SUM, "+", gradients=True)
    assert_moments(found, given.qiskit_moments(circuit, given.observable(SUM, 3), "+"))


def test_gates_with_other_periods_several_angles_and_definitions():
    a, b = Parameter("a"), Parameter("b")
    twice = QuantumCircuit(2)
    twice.ry(a / 2, 1), twice.cx(0, 1), twice.ry(-a / 2, 1), twice.rx(b, 0)
    evolution = PauliEvolutionGate(SparsePauliOp("XYZ"), a / 2)
    for add in (
        lambda c: (c.crx(a, 2, 0), c.rz(0.3 - 2 * b, 1)),
        lambda c: c.u(a, 0.4, b, 1),
        lambda c: c.r(a, b, 2),
        lambda c: c.append(XXPlusYYGate(a, b), [2, 0]),
        lambda c: c.append(twice.to_gate(), [2, 1]),
        lambda c: (c.append(evolution, [1, 2, 0]), c.ccx(2, 0, 1), c.cp(b, 0, 1)),
    ):
        circuit = given.random_circuit(np.random.default_rng(0), 3, 0, noisy=False)
        add(circuit), circuit.h(0), circuit.cx(1, 2)
        with warnings.catch_warnings(action="ignore"):  # From SciPy, within Qiskit.
            expected = given.qiskit_moments(
                circuit, given.observable(SUM, 3), points=9, period=4 * np.pi
            )
        assert_moments(js.loss_moments(js.from_circuit(circuit), SUM, gradients=True), expected)


def test_against_cirq():
    (a, b), (p, q, r) = sympy.symbols("b a"), cirq.GridQubit.rect(1, 3, 4, 2)
    part = cirq.FrozenCircuit(cirq.T(p), cirq.CNOT(p, q), cirq.H(p), cirq.amplitude_damp(0.2)(q))
    circuit = cirq.Circuit(
        cirq.CircuitOperation(part, repetitions=2).with_qubits(r, p),
        (cirq.X ** (a / np.pi))(q).with_tags("free"),
        cirq.TOFFOLI(r, q, p),
        cirq.depolarize(0.1, 2)(r, q),
        cirq.FSimGate(b, 0.3)(q, p),
        cirq.phase_damp(0.3)(p),
        cirq.Y(p) ** 0.4,
    )
    operator = 0.5 * cirq.X(p) * cirq.Z(r) - cirq.Z(q) + cirq.Z(p) + 2

    def loss(point):
        fixed = cirq.resolve_parameters(circuit, dict(zip((a, b), point, strict=True)))
        simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
        rho = simulator.simulate(fixed).final_density_matrix
        return np.trace(rho @ operator.matrix([p, q, r])).real

    found = js.loss_moments(js.from_circuit(circuit + cirq.measure(p, q)), operator, gradients=True)
    assert found.parameters == ("b", "a")
    assert_moments(found, given.moments(loss, 2, 5))


def test_against_sampled_qiskit_circuits():
    circuit, random = efficient_su2(5, reps=2, entanglement="circular"), np.random.default_rng(0)
    operator = given.observable({"Z0 Z1": 1, "X3": 0.5}, 5)
    points = random.uniform(0, 2 * np.pi, (1500, circuit.num_parameters))
    squares = np.array(
        [
            Statevector(circuit.assign_parameters(x)).expectation_value(operator).real ** 2
            for x in points
        ]
    )
    found = js.loss_moments(js.from_circuit(circuit), operator)
    assert abs(found.variance - squares.mean()) < 4 * squares.std() / len(points) ** 0.5


@pytest.mark.parametrize("source", [ANSATZ, damped(ANSATZ)], ids=["weights", "cross terms"])
def test_sampled_errors_cover_the_truth(source):
    circuit = js.from_circuit(source)
    exact, misses = js.loss_moments(circuit, ENERGY, gradients=True), []
    for key in range(20):
        found = js.loss_moments(circuit, ENERGY, gradients=True, samples=8000, key=key)
        there = exact.gradient_variance > 1e-12
        misses += [(found.variance - exact.variance) / found.variance_error]
        misses += list(
            (
                (found.gradient_variance - exact.gradient_variance)
                / np.maximum(found.gradient_variance_error, 1e-30)
            )[there]
        )
    assert 0.88 < np.mean(np.abs(misses) < 2) < 0.995 and np.mean(np.abs(misses) > 4) < 1 / 200


def test_truncation_errors_cover_the_truth():
    circuit = js.from_circuit(efficient_su2(10, reps=5, entanglement="pairwise"))
    exact = js.loss_moments(circuit, "Z5", gradients=True)
    with pytest.warns(js.AccuracyWarning, match="at bond 6"):
        rough = js.loss_moments(circuit, "Z5", gradients=True, bond=6)
    for found in (rough, js.loss_moments(circuit, "Z5", gradients=True, method="mps")):
        assert 0 < abs(found.variance - exact.variance) < found.variance_error
        assert (
            abs(found.gradient_variance - exact.gradient_variance) < found.gradient_variance_error
        ).all()


def test_large_circuits_choose_a_method_and_the_methods_agree():
    chain = js.from_circuit(efficient_su2(50, reps=5, entanglement="pairwise"))
    found, drawn = (
        js.loss_moments(chain, "Z24 Z25"),
        js.loss_moments(chain, "Z24 Z25", samples=400_000),
    )
    assert found.method == "mps" and abs(found.variance - drawn.variance) < 4 * drawn.variance_error
    scattered = QuantumCircuit(40)
    for k, angle in enumerate(ParameterVector("t", 400)):
        scattered.ry(angle, k % 40), scattered.cz(k % 40, (k + 1 + 7 * (k // 40) % 39) % 40)
    assert js.loss_moments(js.from_circuit(scattered), "Z3").method == "sampling"
    with pytest.warns(js.AccuracyWarning, match="paths count"):
        js.loss_moments(chain, "Z24 Z25", samples=100)


def test_constants_idle_qubits_and_random_states():
    circuit = QuantumCircuit(100)
    circuit.ry(Parameter("a"), 50)
    found = js.loss_moments(
        js.from_circuit(circuit), {"I": 3, "Z7": 2, "Z50 Z7": 4}, gradients=True
    )
    assert_moments(found, [5, 8, [8]])
    assert_moments(
        js.loss_moments(js.from_circuit(circuit), "Z50", "?", gradients=True), [0, 1 / 3, [1 / 3]]
    )
    assert_moments(js.loss_moments(js.from_circuit(circuit), "I", gradients=True), [1, 0, [0]])


def test_it_saves_repeats_and_plots(tmp_path):
    found = js.loss_moments(js.from_circuit(damped(ANSATZ)), ENERGY, "+", gradients=True)
    found.save(tmp_path / "loss.nc"), found.save(tmp_path / "loss.csv")
    saved = js.load(tmp_path / "loss.nc")
    assert saved["name"][9] == "θ[9]" and (saved["qubit"][9], saved["depth"][9]) == (1, 2)
    assert_close(js.repeat(saved).gradient_variance, found.gradient_variance)
    assert (
        js.plot.gradient_variance(saved).collections[1].get_array().max()
        == found.gradient_variance.max()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observable": {"Z0": 1j}}, "Hermitian"),
        ({"observable": "Z9"}, "out of range"),
        ({"method": "exact", "bond": 8}, "bond is for"),
        ({"method": "quick"}, "must be one of"),
        ({"state": "01"}, "2 sites"),
        ({"circuit": js.brickwork(js.Haar(), 4)}, "MeanSquare"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        js.loss_moments(**{"circuit": js.from_circuit(ANSATZ), "observable": "Z0"} | arguments)
