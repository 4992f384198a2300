import pickle
import sys

import cirq
import given
import numpy as np
import pytest
import stim
import sympy
from cases import assert_close
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import DensityMatrix, Operator, Pauli, SuperOp, partial_trace
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

import jaxspread as js
from jaxspread.cli import main

STRINGS = ["".join("IXYZ"[k] for k in labels) for labels in np.ndindex(4, 4, 4)]
MATRICES = np.array([Pauli(text[::-1]).to_matrix() for text in STRINGS])


def fixed(seed, **options):
    circuit = given.random_circuit(np.random.default_rng(seed), 3, 2, **options)
    return circuit.assign_parameters([0.4, 1.1])


def transfer(circuit):
    """R[a, p], from Qiskit's own superoperator."""
    channel = SuperOp(circuit)
    images = np.array([DensityMatrix(p).evolve(channel).data for p in MATRICES])
    return np.einsum("aij,pji->ap", MATRICES, images).real / 8


@pytest.mark.parametrize("method", ["compact", "dense", "mps"])
@pytest.mark.parametrize("seed", range(2))
def test_an_operator_meets_the_last_gate_first_and_a_state_the_first(seed, method):
    source = fixed(seed)
    matrix, circuit = transfer(source), js.from_circuit(source)
    image = 0.6 * matrix[STRINGS.index("XIZ")] + 0.8 * matrix[STRINGS.index("IYI")]
    run = js.evolve(circuit, "0.6 X0 Z2 + 0.8 Y1", method=method, observe=js.TotalWeight())
    assert_close(run.weights.to_dense(), image**2)
    rho = DensityMatrix.from_label("r+0").evolve(source)
    energy = given.observable({"Z0": 1, "X1 Y2": 0.5}, 3)
    observe = [js.Purity([0, 2]), js.Collision(), js.MeanSquare(energy)]
    run = js.evolve(circuit, js.ProductState("0+r"), method=method, observe=observe)
    expected = (
        partial_trace(rho, [1]).purity(),
        8 * (rho.probabilities() ** 2).sum(),
        rho.expectation_value(energy) ** 2,
    )
    assert_close([run[name][-1] for name in run], np.real(expected))


def test_the_fidelity_and_the_xeb_compare_with_the_circuit_without_its_channels():
    source = fixed(3)
    ideal = source.copy_empty_like()
    for item in (x for x in source.data if isinstance(x.operation, Gate)):
        ideal.append(item)
    noisy, pure = (DensityMatrix.from_label("000").evolve(x) for x in (source, ideal))
    run = js.evolve(
        js.from_circuit(source), js.ProductState("0"), observe=[js.Fidelity(), js.XEB()]
    )
    assert_close(run["fidelity"][-1], np.trace(noisy.data @ pure.data).real)
    assert_close(run["xeb"][-1], 8 * noisy.probabilities() @ pure.probabilities() - 1)


@pytest.mark.parametrize("start", ["X0 Z2", js.ProductState("0+r"), js.ProductState(np.eye(2) / 2)])
def test_the_twirl_is_that_of_each_gate_and_can_be_sampled(start):
    source, weights = fixed(0), np.eye(64)
    source.append(amplitude_damping_error(0.4), [1])
    for item in source.data:
        alone = source.copy_empty_like()
        alone.append(item)
        weights = transfer(alone) ** 2 @ weights
    if isinstance(start, str):
        expected = weights[STRINGS.index("XIZ")]
    else:
        rho = DensityMatrix.from_label("r+0").data if start.letters else np.eye(8) / 8
        expected = weights @ np.einsum("aij,ji->a", MATRICES, rho).real ** 2
    circuit = js.from_circuit(source, twirl="pauli")
    sizes = np.bincount([3 - text.count("I") for text in STRINGS], expected)
    assert_close(
        js.evolve(circuit, start, observe=js.SizeDistribution())["size_distribution"][-1], sizes
    )
    found = js.sample_strings(circuit, start, samples=64_000, key=0)
    assert (abs(found.size_distribution[-1] - sizes) <= 4 * found.size_distribution_error[-1]).all()
    with pytest.raises(ValueError, match="twirl='pauli'"):
        js.sample_strings(js.from_circuit(source), start, key=0)


@pytest.mark.parametrize("seed", range(4))
def test_against_stim(seed):
    random, source = np.random.default_rng(seed), stim.Circuit()
    gates = [x for x in stim.gate_data().values() if x.is_unitary and not x.takes_pauli_targets]
    for gate in random.choice(gates, 30):
        source.append(gate.name, (3 * random.permutation(4))[: 1 + gate.is_two_qubit_gate])
    source = source * 3 + stim.Circuit("TICK\nSPP X0*Y3*Z9\nH 6")
    image = stim.PauliString("X__Z______").before(source)
    circuit = js.from_circuit(source + stim.Circuit("M 0 3\nDETECTOR rec[-1]"))
    assert circuit.qubits == [0, 3, 6, 9] and "measurements of 2 qubit(s) were dropped" in repr(
        circuit
    )
    weights = js.evolve(circuit, "X0 Z3").weights
    assert_close(weights[image * image.sign], 1)
    assert js.sample_strings(circuit, "X0 Z3", samples=10, key=0).mean_size[-1] == image.weight


def test_stims_noise_against_its_sampler():
    source = stim.Circuit("""
        H 0
        CX 0 1
        DEPOLARIZE2(0.05) 0 1
        PAULI_CHANNEL_2(0.01, 0, 0.03, 0, 0, 0.02, 0, 0, 0, 0, 0, 0, 0.04, 0, 0) 1 0
        CX 1 2
        DEPOLARIZE1(0.04) 0 2
        PAULI_CHANNEL_1(0.01, 0.02, 0.06) 1
        E(0.07) Z0 X2
        Y_ERROR(0.03) 2
    """)
    for text in ("X0*X1*X2", "Z0*Z1", "Z1*Z2"):
        shots = (source + stim.Circuit(f"MPP {text}")).compile_sampler(seed=0).sample(10**6)
        assert (
            abs(js.loss_moments(js.from_circuit(source), text).mean - (1 - 2 * shots.mean())) < 4e-3
        )


def test_cirqs_qubits_keep_their_numbers():
    a, b = cirq.LineQubit(7), cirq.LineQubit(2)
    circuit = js.from_circuit(cirq.Circuit(cirq.H(a), cirq.CNOT(a, b)))
    assert circuit.qubits == [2, 7]
    assert_close(js.evolve(circuit, cirq.Z(b)).weights["Z2 X7"], 1)
    assert_close(js.evolve(circuit, js.ProductState("0"))["collision"][-1], 2)
    named = js.from_circuit(cirq.Circuit(cirq.CZ(cirq.q("b"), cirq.q("a"))))
    assert "are a, b" in repr(named)


def test_unused_qubits_cost_nothing_and_levels_are_few():
    wide = QuantumCircuit(156).compose(efficient_su2(4, reps=2), [40, 41, 150, 3])
    circuit = js.from_circuit(wide)
    assert js.plan(circuit, "Z41").entries <= 4**4 >= js.plan(circuit, js.ProductState("0")).entries
    assert_close(js.evolve(circuit, "X9", method="dense").weights["X9"], 1)
    assert not any(site.has_cross for site in js.evolve(circuit, "Z41").weights.levels)


def test_loops_and_boxes():
    looped, plain = QuantumCircuit(2), QuantumCircuit(2)
    with looped.for_loop(range(3)) as count:
        looped.rx(0.3 * count, 0), looped.cx(0, 1)
    with looped.for_loop(range(2)), looped.box():
        looped.ry(0.2, 1), looped.barrier(), looped.cx(1, 0)
    for k in range(3):
        plain.rx(0.3 * k, 0), plain.cx(0, 1)
    for _ in range(2):
        plain.ry(0.2, 1), plain.cx(1, 0)
    first, second = (
        js.evolve(js.from_circuit(x), "Y0").weights.to_dense() for x in (looped, plain)
    )
    assert_close(first, second)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
def test_openqasm_files(dumps, encoding, tmp_path):
    source = QuantumCircuit(3)
    source.sx(0), source.ecr(0, 1), source.rzz(0.3, 2, 1), source.cswap(1, 2, 0), source.ecr(2, 0)
    path = tmp_path / "circuit.QASM"
    path.write_text(dumps(source.measure_all(inplace=False)), encoding, newline="\r\n")
    unitary = Operator(source).data
    image = unitary.conj().T @ MATRICES[STRINGS.index("ZIY")] @ unitary
    expected = (np.einsum("aij,ji->a", MATRICES, image).real / 8) ** 2
    assert_close(js.evolve(js.from_circuit(path), "Z0 Y2").weights.to_dense(), expected)


ANSATZ = """OPENQASM 3.0;
include "stdgates.inc";
input float[64] theta;
input angle alpha;
qubit[2] q;
ry(theta) q[0];
cx q[0], q[1];
rx(2 * alpha) q[1];
"""


def test_the_commands(tmp_path, capsys):
    (path := tmp_path / "ansatz.qasm").write_text(ANSATZ)
    files = ["--out", str(tmp_path / "loss.nc"), "--plot", str(tmp_path / "figure.png")]
    assert main(["loss", "--circuit", str(path), "--observable", "Z1", "--gradients", *files]) == 0
    saved = js.load(tmp_path / "loss.nc")
    assert saved["name"].values.tolist() == ["theta", "alpha"]
    assert_close(saved["gradient_variance"], [0.25, 1])
    for command in ("evolve", "sample"):
        assert main([command, "--circuit", str(path), "--twirl", "pauli", *files]) == 0
    assert "imported circuit: 2 qubits, 3 gates" in capsys.readouterr().out
    assert main(["evolve", "--circuit", str(path), "--noise", "0.1"]) == 2
    assert "leave --noise out" in capsys.readouterr().err


def test_runs_are_saved_resumed_and_sent(tmp_path):
    circuit = js.from_circuit(fixed(1))
    whole = js.evolve(circuit, "X1")
    whole.save(tmp_path / "run.nc")
    js.evolve(circuit, "X1", 2, checkpoint=tmp_path / "saved")
    resumed = js.evolve(js.from_circuit(fixed(1)), "X1", checkpoint=tmp_path / "saved")
    for run in (
        js.repeat(tmp_path / "run.nc"),
        resumed,
        js.evolve(pickle.loads(pickle.dumps(circuit)), "X1"),
    ):
        assert_close(run["otoc_normalized"], whole["otoc_normalized"])


def qiskit_with(add):
    circuit = QuantumCircuit(3, 1)
    circuit.h(0), add(circuit)
    return circuit


def conditioned(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(1)


A, QUBITS = Parameter("a"), cirq.LineQubit.range(3)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            qiskit_with(lambda c: (c.rx(A, 0), c.rz(A, 2))),
            r"rz on qubit 2 \(instruction 2\).*parameter a",
        ),
        (
            qiskit_with(lambda c: (c.measure(0, 0), c.cx(1, 0))),
            r"measurement on qubit 0 \(instruction 1\).*middle",
        ),
        (qiskit_with(lambda c: c.reset(1)), r"reset on qubit 1 \(instruction 1\).*ProductState"),
        (qiskit_with(conditioned), "classical condition"),
        (qiskit_with(lambda c: c.rx(A * A, 0)), "rx on qubit 0.*multiple of one parameter"),
        (qiskit_with(lambda c: c.append(Gate("secret", 1, []), [2])), "secret on qubit 2.*opaque"),
        (qiskit_with(lambda c: c.append(depolarizing_error(0.1, 3), [0, 1, 2])), "more than two"),
        (QuantumCircuit(2), "no gates"),
        (cirq.Circuit(cirq.reset(QUBITS[1])), "reset"),
        (
            cirq.Circuit(
                cirq.measure(QUBITS[0], key="m"), cirq.X(QUBITS[1]).with_classical_controls("m")
            ),
            "condition",
        ),
        (cirq.Circuit(cirq.rx(sympy.Symbol("t")).on_each(QUBITS)), "parameter t"),
        (
            cirq.Circuit(cirq.CircuitOperation(cirq.FrozenCircuit(cirq.H(QUBITS[0])), 10**9)),
            "1,000,000",
        ),
        (stim.Circuit("H 0\nMR 0\nH 0"), "middle"),
        (stim.Circuit("R 0\nH 0"), r"R on qubit 0 \(instruction 0\).*reset"),
        (stim.Circuit("M 0\nCX rec[-1] 1"), "classical condition"),
        (stim.Circuit("HERALDED_ERASE(0.1) 0"), "classical record"),
        (stim.Circuit("REPEAT 100000 {\nREPEAT 100000 {\nH 0\n}\n}"), "1,000,000"),
        (3, "takes a circuit"),
        ("no such file.qasm", "cannot read"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(ValueError, match=message):
        js.from_circuit(source)


DOUBLING = "".join(f"gate g{k + 1} a,b,c {{ g{k} a,b,c; g{k} b,c,a; }}\n" for k in range(40))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.qasm", "OPENQASM 2.0; qreg q[2]; nonsense q;", "as OpenQASM.*nonsense"),
        ("a.qasm", "OPENQASM 3.0; qubit[2] q; h q[0", "as OpenQASM"),
        ("a.qasm", "OPENQASM 2.0; qreg q[99999999999];", "up to"),
        (
            "a.qasm",
            f"OPENQASM 2.0; qreg q[3]; gate g0 a,b,c {{ CX a,b; }} {DOUBLING} g40 q[0],q[1],q[2];",
            "1,000,000",
        ),
        ("a.stim", "NONSENSE 0", "as Stim"),
        ("a.stim", "H 0\n" * 2**21 + "H 0", "larger than 8 MiB"),
        ("a.txt", "H 0", "cannot tell the format"),
    ],
    ids=range(7),
)
def test_bad_files(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        js.from_circuit(tmp_path / name)


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    (tmp_path / "a.qasm").write_text(ANSATZ)
    monkeypatch.setitem(sys.modules, "qiskit_qasm3_import", None)
    with pytest.raises(ImportError, match=r"jaxspread\[qiskit\]"):
        js.from_circuit(tmp_path / "a.qasm")
