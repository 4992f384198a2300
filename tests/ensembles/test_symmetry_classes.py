import jax
import numpy as np
import pytest
import reference
from cases import assert_close, assert_same_records, everything, sampled_weights, unitary

import jaxspread as js

J = np.kron([[0, 1], [-1, 0]], np.eye(2))
REAL = js.OrthogonalInvariant(js.gates.rotations(0.7, 1.9))
# The gates; v_B at order 0 if it is known; v_B and D at order 8; the levels.
KNOWN = {
    "O(4)": (js.Orthogonal(), 23 / 39, 0.5887646956, 0.6436412336, 3),
    "SO(4)": (js.Orthogonal(1), 15 / 31, 0.4691268539, 0.5962564601, 3),
    "det -1": (js.Orthogonal(-1), 27 / 43, 0.6273479881, 0.6394882697, 3),
    "Sp": (js.Symplectic(), 7 / 15, 0.4658326736, 0.6095097548, 3),
    "COE": (js.COE(), 153 / 305, 0.5016220045, 0.6257048087, 2),
    "CSE": (js.CSE(), 3 / 11, 0.2686219000, 0.4205335196, 2),
    "real": (REAL, None, 0.4327711049, 0.5749475439, 3),
    "symplectic": (
        js.SymplecticInvariant(js.gates.z_phases(0.7, 1.9)),
        None,
        0.5208285924,
        0.6312862555,
        3,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_front(name):
    gates, lowest, velocity, diffusion, _ = KNOWN[name]
    assert_close(js.front_transport(gates, 8)[:2], [velocity, diffusion], 1e-10)
    assert lowest is None or abs(js.butterfly_velocity(gates, 0) - lowest) < 1e-13


@pytest.mark.parametrize("name", KNOWN)
def test_against_real_gates_and_circuits(name):
    gates, count = KNOWN[name][0], KNOWN[name][-1]
    u = np.asarray(gates.sample(jax.random.key(0), 4000))
    assert_close(u.conj().mT @ u, np.broadcast_to(np.eye(4), u.shape))
    form = J if name in ("Sp", "symplectic", "CSE") else np.eye(4)
    assert_close(form @ u.mT @ form.T, u if name in ("COE", "CSE") else u.conj().mT)
    assert reference.sigmas(reference.transitions(u, 2), gates.transition()) < 5
    chain = js.brickwork(gates, 3, "open")
    weights = js.evolve(chain, "IXI", 3).weights
    drawn = sampled_weights(chain, reference.qubit_operator({"IXI": 1}), 3, 3000)
    assert reference.sigmas(drawn, weights.to_dense()) < 5
    assert weights.levels[0].count == count


def test_compact_equals_dense_in_a_mixed_circuit():
    circuit = js.brickwork(
        [
            js.Mixture([REAL, js.Poisson(0.5)]),
            js.COE(),
            KNOWN["symplectic"][0],
            js.CSE(),
            js.Symplectic(),
        ],
        6,
        "open",
    )
    runs = (
        js.evolve(circuit, "Y1 Z2", 7, method=m, observe=[*everything(), js.FormDistance(REAL)])
        for m in ("dense", "compact")
    )
    assert_same_records(*runs)


def test_real_gates_keep_the_parity_of_y():
    observe = {probe: js.OTOC(probe) for probe in "ZY"}
    run = js.evolve(js.brickwork(js.Orthogonal(), 8), "Y3", 200, observe=observe)
    assert_close([run["Z"][-1, 0], run["Y"][-1, 0]], [256 / 255, 254 / 255], 1e-10)


def test_eighteen_qubits_fit_in_8_gib():
    assert js.plan(js.brickwork(js.Orthogonal(), 18), "X9", 40).peak_bytes < 8 * 2**30


@pytest.mark.parametrize(
    "make",
    [
        lambda x: js.OrthogonalInvariant(js.gates.rotations(x, 1.9)),
        lambda x: js.PauliTwirl(js.gates.canonical(x, 0.3, 0.1) @ unitary(2)),
    ],
)
def test_gradients(make):
    def figures(x):
        gates = make(x)
        return (
            js.front_transport(gates, 2).diffusion
            + js.domain_wall(gates, 2).mean_delta
            + js.front_otoc(gates, 3, 6, 2)[-1]
        )

    assert_close(jax.jit(jax.grad(figures))(0.7), reference.slope(figures, 0.7), 1e-8)


@pytest.mark.parametrize("gates", [REAL, js.PauliTwirl(unitary(2))])
def test_the_hierarchy_is_exact_until_the_operator_outgrows_it(gates):
    observe = {probe: js.OTOC(probe) for probe in "YZ"}
    run = js.evolve(js.brickwork(gates, 8, "open"), "Y4", 3, observe=observe)
    for probe in observe:
        theory = js.front_otoc(gates, [1, 2, 3], 3, 6, operator="Y", probe=probe)
        assert_close(theory, run[probe][:, 5:])


def test_relaxation_to_the_gates_own_form():
    observe = [js.FormDistance(REAL), js.BinaryDistance()]
    run = js.evolve(js.brickwork(REAL, 6), "X2", 12, observe=observe)
    own, factor = np.asarray(run["form_distance"]), np.exp(-1 / js.relaxation_time(REAL))
    dense = np.asarray(run.weights.to_dense()).reshape((4,) * 6)
    even = dense
    for axis in range(6):
        even = (even + even.take([0, 3, 2, 1], axis)) / 2
    assert_close(own[-1], np.linalg.norm(dense - even))
    assert 0 < factor < 1 and (own[1:] <= factor * own[:-1] + 1e-15).all()
    assert run["binary_distance"][-1] > 0.01 > 100 * own[-1]
    assert js.relaxation_time(js.Orthogonal()) == 0


def test_validate_names_the_form():
    with pytest.warns(js.AccuracyWarning):
        report = js.validate(REAL, 6, order=4, long_sites=12, distance=0)
    assert "3 levels (I, {X, Z}, Y), so the binary form fails" in repr(report)
    assert all(report["relaxation"]["bound_held"]) and len(js.plot.validation(report)) == 6


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: js.OrthogonalInvariant(js.gates.ISWAP), r"not orthogonal.*reaches 2"),
        (lambda: js.SymplecticInvariant(js.gates.CZ), r"not symplectic.*reaches 2"),
        (lambda: js.OrthogonalInvariant(np.eye(9)), "for qubits"),
        (lambda: js.COE(q=3), "for qubits"),
        (lambda: js.Orthogonal(det=2), "det must be"),
        (lambda: js.butterfly_velocity(js.PauliTwirl(js.gates.CNOT)), "do not scramble"),
        (lambda: js.front_otoc(js.PauliTwirl(js.gates.SQRT_ISWAP), 3, 5), "do not scramble"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
