import jax
import numpy as np
import pytest
import reference
from cases import assert_close, assert_same_records, everything, sampled_weights, unitary
from scipy.stats import unitary_group

import jaxspread as js

CHARGE, FSIM = js.ChargeConserving(), js.PhaseTwirl(js.gates.fsim(np.pi / 4, 0.5))
SUM = {"ZII": 0.5, "IZI": -0.7, "XYI": 0.4j, "IXZ": 0.3}
T_GATE, HADAMARD = np.diag([1, np.exp(0.25j * np.pi)]), np.array([[1, 1], [1, -1]]) / 2**0.5


def test_published_values():
    def otoc(gates, sites, operator, steps):
        run = js.evolve(js.brickwork(gates, sites), operator, steps)
        assert {site.count for site in run.weights.levels} == {6}
        return run["otoc"][-1]

    assert_close(otoc(CHARGE, 8, "Z4", 6)[1:3], [0.525785655769, 0.637849216726])
    assert_close(otoc(CHARGE, 6, "X2", 4)[3:5], [23 / 32, 16 / 27])
    assert_close(otoc(FSIM, 6, "Z2", 4)[3:5], [0.5486499642, 0.4579343755], 1e-10)
    assert_close(otoc(CHARGE, 6, "Z2", 20)[0], 0.74462865, 1e-8)


PARTNERS = {
    "charge": CHARGE,
    "phase twirl": js.PhaseTwirl(unitary(2)),
    "gate set": js.GateSet([unitary(2, 1), js.gates.CZ], [0.3, 0.7]),
    "invariant": js.FixedSpectrum([0, 0.3, 0.9, 2.0]),
    "twirled": js.Mixture([js.Orthogonal(), js.LocalTwirl(js.gates.CZ)]),
    "mixture": js.Mixture([js.COE(), js.OrthogonalInvariant(js.gates.rotations(0.3, 1.0)), FSIM]),
}


@pytest.mark.parametrize("name", PARTNERS)
def test_against_real_circuits(name):
    layers = [
        [(PARTNERS[name], 1, 0), (HADAMARD, 2)],
        [(CHARGE, 1, 2), (js.SiteGate([T_GATE, HADAMARD]), 0)],
    ]
    circuit = js.Circuit(3, layers)
    drawn = sampled_weights(circuit, reference.qubit_operator(SUM), 4, 4000)
    assert reference.sigmas(drawn, js.evolve(circuit, SUM, 4).weights.to_dense()) < 5


@pytest.mark.parametrize("q", [2, 3])
def test_one_fixed_gate_gives_that_very_circuit(q):
    basis, first, second = reference.strings(q, 2), *unitary_group.rvs(q, 2, random_state=1)
    pair = js.GateSet(unitary(2)) if q == 2 else js.FromBinaryTransition(np.eye(4), 3)
    layers = [[(first, 0), (second, 1)], [(second, 0)], [(pair, 1, 0)]]
    circuit, steps = js.Circuit(2, layers), 3 if q == 2 else 2
    x, z = (basis[index] for index in ((4, 3) if q == 2 else (27, 1)))
    drawn = sampled_weights(js.Circuit(2, layers[:steps]), 0.6 * x + 0.8j * z + x @ z, steps, 1)
    operator = {"X0": 0.6, "Z1": 0.8j, "X0 Z1": 1}
    assert_close(js.evolve(circuit, operator, steps).weights.to_dense(), drawn[0])


def test_the_total_charge_never_changes():
    total = {f"Z{site}": 1 for site in range(6)}
    run = js.evolve(js.brickwork([CHARGE, FSIM] * 3, 6), total, 9, observe=js.ChargeWeight())
    assert_close(run["charge_weight"], 1 / 6)


@pytest.mark.parametrize("noise", [js.Depolarizing(0.05), js.PauliChannel([0.01, 0.04, 0.1])])
def test_noise_and_every_method(noise):
    circuit = js.brickwork([FSIM, js.Poisson(0.7)], 3, "open", noise=noise)
    options = {"observe": [*everything(), js.ChargeWeight()]}
    dense = js.evolve(circuit, SUM, 4, method="dense", **options)
    assert dense.weights.values.size == 16**3
    for other in ({}, {"kernel": "xla"}, {"method": "mps", "bond": 64}):
        assert_same_records(dense, js.evolve(circuit, SUM, 4, **options, **other), 1e-10)


def test_gradients():
    def otoc(x, **options):
        circuit = js.brickwork(
            [js.PhaseTwirl(js.gates.fsim(x, 0.5)), js.GateSet(js.gates.fsim(0.3, x))], 3, "open"
        )
        return js.evolve(circuit, {"Z0": x, "Z1": 0.5}, 3, observe=js.OTOC(), **options)["otoc"][
            -1, 2
        ]

    assert_close(jax.jit(jax.grad(otoc))(0.7), reference.slope(otoc, 0.7), 1e-9)


def test_a_users_two_copy_mean():
    basis, u = reference.strings(2, 2), unitary(2)
    transfer = np.einsum("aij,pij->ap", u.conj().T @ basis @ u, basis.conj()).real / 4

    class Own(js.TwoCopy):
        scale: float = 1.0
        q: int = 2

        def two_copy(self):
            return self.scale * np.einsum("ap,br->abpr", transfer, transfer)

    class WeightsOnly(js.Ensemble):
        q: int = 2

        def transition(self):
            return transfer**2

    assert_same_records(
        *(js.evolve(js.brickwork(g, 3, "open"), SUM, 3) for g in (Own(), js.GateSet(u)))
    )
    with pytest.raises(ValueError, match="not that of unitary gates"):
        Own(2.0)
    with pytest.raises(ValueError, match="give it a method two_copy"):
        js.evolve(js.brickwork([WeightsOnly(), CHARGE], 3, "open"), "Z1", 3)


def test_a_truncated_run_says_how_poor_it_is():
    chain = js.brickwork(CHARGE, 8, "open")
    with pytest.warns(js.AccuracyWarning, match="raise the bond"):
        run = js.evolve(chain, "Z4", 10, method="mps", bond=12, observe=js.OTOC())
    assert (abs(run["otoc"] - js.evolve(chain, "Z4", 10)["otoc"]) <= 10 * run.errors["otoc"]).all()


def test_size_refusals_and_validate():
    assert js.plan(js.brickwork(CHARGE, 11, "open"), "Z5", 30).peak_bytes < 8 * 2**30
    with pytest.raises(ValueError, match="no Pauli symmetry"):
        js.butterfly_velocity(FSIM)
    with pytest.warns(js.AccuracyWarning):
        report = js.validate(CHARGE, sites=6)
    assert "the binary form fails: its OTOC is off by" in repr(report)
    assert report["front"] is None and report["otoc_error"]["binary"] > 0.05
