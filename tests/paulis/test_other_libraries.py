"""Gates and operators made by the real packages."""

import cirq
import jax
import numpy as np
import openfermion
import pytest
import stim
from cases import assert_close
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CCXGate, CXGate, RXXGate
from qiskit.quantum_info import Clifford, Operator, Pauli, SparsePauliOp, SuperOp

import jaxspread as js
from jaxspread import cli
from jaxspread.paulis.parsing import operator_text, parse_operator

A, B, C = cirq.LineQubit.range(3)


def terms(operator, sites=4, shape=None):
    strings, weights = parse_operator(
        operator, sites, 2, shape and js.grid(js.Haar(), shape).site_names
    )
    return dict(zip(operator_text(strings, 2), np.round(weights, 12).tolist(), strict=True))


def qiskit_cx():
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    return circuit


@pytest.mark.parametrize(
    "gate",
    [
        CXGate(),
        Operator(CXGate()),
        Clifford(CXGate()),
        qiskit_cx(),
        qiskit_cx().to_gate(),
        [CXGate(), cirq.CNOT],
        cirq.Circuit(cirq.CNOT(A, B)),
        stim.Tableau.from_named_gate("CX"),
    ],
    ids=lambda gate: type(gate).__name__,
)
def test_cnot_takes_x0_to_x0_x1(gate):
    assert_close(js.PauliTwirl(gate).transition()[4, 5], 1, 1e-7)


def test_a_qiskit_circuit_equals_qiskits_own_matrix():
    circuit = QuantumCircuit(2, global_phase=0.3)
    circuit.h(0), circuit.cry(0.7, 1, 0), circuit.barrier(), circuit.t(1), circuit.ecr(0, 1)
    circuit.append(qiskit_cx().to_gate(), [1, 0])
    expected = Operator(circuit).reverse_qargs().data
    assert_close(js.LocalTwirl(circuit).unitaries[0], expected)
    assert_close(js.nearest_unitary(Operator(circuit)), expected)


def test_gates_that_are_refused():
    measured = qiskit_cx()
    measured.measure_all()
    for gate in (measured, RXXGate(Parameter("t")), cirq.measure(A, B), cirq.CNOT**np.nan):
        with pytest.raises(ValueError, match="no unitary matrix|finite"):
            js.LocalTwirl(gate)
    wide = (cirq.QuantumFourierTransformGate(4), cirq.IdentityGate(1, (4,)), Operator(np.eye(16)))
    for gate in (*wide, CCXGate(), SuperOp(np.eye(4))):
        with pytest.raises(ValueError, match="two equal sites"):
            js.LocalTwirl(gate)
    assert js.LocalTwirl(cirq.IdentityGate(2, (3, 3))).q == 3


STRINGS = [
    -1j * cirq.X(A) * cirq.Z(B),
    (0.6 + 0.8j) * cirq.X(A) * cirq.Z(B),
    stim.PauliString("-iXZ__"),
    openfermion.QubitOperator("X0 Z1", 2.5e-3),
    SparsePauliOp("IIZX"),
]
SUMS = [
    0.6 * cirq.X(A) - 0.8j * cirq.Z(B) * cirq.Y(C),
    openfermion.QubitOperator("X0", -0.6) + openfermion.QubitOperator("Z1 Y2", 0.8j),
    SparsePauliOp(["IIIX", "IYZI", "-IIIX", "ZZZZ"], [1, -0.8j, 0.4, 0]),
]


@pytest.mark.parametrize("form", [lambda x: x, str], ids=["object", "text"])
def test_operators(form):
    assert [terms(form(string)) for string in STRINGS] == [{"X0 Z1": 1}] * len(STRINGS)
    assert [terms(form(total)) for total in SUMS] == [{"X0": 0.36, "Z1 Y2": 0.64}] * len(SUMS)


def test_qiskits_objects_are_mirrored_but_its_text_is_not():
    assert terms(Pauli("-iIIZX")) == terms(repr(Pauli("IIZX"))) == {"X0 Z1": 1}
    assert terms(cirq.DensePauliString("XZ")) == {"X0 Z1": 1}
    assert terms(str(Pauli("IIZX"))) == {"Z2 X3": 1}


def test_qubits_without_a_place():
    on_grid = cirq.X(cirq.GridQubit(1, 0))
    assert terms(on_grid, 6, (2, 3)) == {"X3": 1}
    for operator in (on_grid, cirq.X(cirq.NamedQubit("a")), cirq.X(cirq.LineQubit(-1))):
        with pytest.raises(ValueError, match="no site number"):
            terms(operator)
    with pytest.raises(ValueError, match="an operator is"):
        terms(openfermion.FermionOperator("1^ 0"))
    with pytest.raises(ValueError, match="for qubits"):
        parse_operator(Pauli("XZ"), 2, 3)


@pytest.mark.parametrize("text", ["+_XZ_", "-iIXZI", "X 1 Z 2", "X(1)*Z(2)", "1.0 [X1 Z2]", "iXZI"])
def test_printed_forms(text, capsys):
    assert terms(text) == {"X1 Z2": 1}
    assert cli.main(["evolve", "--sites", "4", "--steps", "0", "--operator", text]) == 0
    assert "0.0000 2.0000 0.0000 0.0000" in capsys.readouterr().out


def test_a_signed_i_is_never_the_identity():
    with pytest.raises(ValueError, match="length 2"):
        terms("-iXZ", 3)
    assert terms({"iXZ": 1, "X0 Z1": 1j, "Y0": 2}, 2) == {"X0 Z1": 0.5, "Y0": 0.5}


def test_zero_terms_cost_nothing():
    ring, zeros = js.brickwork(js.Poisson(0.6), 20), {f"Z{i}": 0.0 for i in range(20)}
    assert js.plan(ring, zeros | {"Z10": 1.0}, 30).entries == js.plan(ring, "Z10", 30).entries
    assert jax.jit(lambda c: js.plan(ring, zeros | {"Z10": c}, 30).entries)(1.0) == 3 * 2**19


def test_terms_that_cancel_to_rounding_are_zero():
    cancelling = {"X1": 0.1, "IXII": 0.2, "x1": -0.3}
    with pytest.raises(ValueError, match="zero"):
        terms(cancelling)
    assert terms(cancelling | {"Z0": 1e-30}) == {"Z0": 1}


def test_a_long_sum():
    coefficients = np.random.default_rng(0).normal(size=4**6)
    names = ["".join("IXYZ"[k >> 2 * s & 3] for s in range(6)[::-1]) for k in range(4**6)]
    circuit = js.grid(js.Haar(), np.array([2, 3]))
    weights = js.evolve(circuit, dict(zip(names, coefficients, strict=True)), 0).weights
    assert_close(weights.to_dense(), coefficients**2 / (coefficients**2).sum())
