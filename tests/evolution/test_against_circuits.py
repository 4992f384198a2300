"""Exact weights against circuits of real gates."""

import math

import cirq
import jax
import numpy as np
import pytest
import reference
import stim
from cases import COMPLEX_PHASES, assert_close
from scipy.stats import unitary_group

import jaxspread as js


@pytest.mark.parametrize(
    ("gates", "sites", "ring"),
    [
        (js.Poisson(0.7), 4, True),
        (js.Brownian(0.3), 3, False),
        (js.FixedSpectrum(COMPLEX_PHASES), 3, False),
    ],
)
def test_weights_and_otoc_match_matrices(gates, sites, ring):
    q, samples, steps = gates.q, 3000, 3
    single, basis = reference.paulis(q), reference.strings(q, sites)
    x, z = (1, 3) if q == 2 else (3, 1)
    operator = (0.6 * basis[x * q ** (2 * sites - 4)] + 0.8 * basis[z])[None]
    keys = iter(jax.random.split(jax.random.key(0), 20))
    for time in range(1, steps + 1):
        for pair in reference.brick_pairs(sites, time, ring):
            u = reference.embed(np.asarray(gates.sample(next(keys), samples)), pair, sites, q)
            operator = u.conj().mT @ operator @ u
    weights = (
        abs(operator.reshape(samples, -1) @ basis.conj().reshape(len(basis), -1).T / q**sites) ** 2
    )
    probes = [
        np.kron(np.kron(np.eye(q**s), single[z]), np.eye(q ** (sites - s - 1)))
        for s in range(sites)
    ]
    otoc = [(abs(operator @ p - p @ operator) ** 2).sum((1, 2)) / (2 * q**sites) for p in probes]

    circuit = js.brickwork(gates, sites, "periodic" if ring else "open")
    run = js.evolve(circuit, {"X1": 0.6, f"Z{sites - 1}": 0.8}, steps, method="dense")
    assert reference.sigmas(weights, run.weights.to_dense()) < 5
    assert reference.sigmas(np.transpose(otoc), run["otoc"][-1]) < 4


@pytest.mark.parametrize(
    ("q", "sites", "method"), [(2, 10, "dense"), (3, 6, "dense"), (5, 2048, "auto")]
)
def test_the_haar_end_is_a_random_walk(q, sites, method):
    origin, steps = sites // 4 * 2, min(sites // 2 - 1, 5)
    run = js.evolve(
        js.brickwork(js.Haar(q), sites), f"X{origin}", steps, method=method, observe=js.RightEnd()
    )
    p, expected = q * q / (q * q + 1), np.zeros(sites)
    for forward in range(steps):  # The end's gate moves one site left or right in each layer.
        chance = math.comb(steps - 1, forward) * p**forward * (1 - p) ** (steps - 1 - forward)
        left = origin - 1 + 2 * forward - (steps - 1)
        expected[left : left + 2] += chance * np.array([1 - p, p])
    assert_close(run["right_end"][-1], expected)


def clifford_otocs(circuit, origin, steps, draw, samples):
    otocs = np.zeros((samples, circuit.sites))
    for sample in range(samples):
        string = stim.PauliString(circuit.sites)
        string[origin] = "X"
        for time in range(steps):
            for _, i, j in circuit.layers[time % circuit.period]:
                if string[i] or string[j]:
                    string = string.after(draw(), targets=[i, j])
        otocs[sample] = 2 * string.to_numpy()[0]
    return otocs


@pytest.mark.parametrize("kind", ["haar", "cz"])
@pytest.mark.parametrize("lattice", ["ring", "grid"])
def test_stim(kind, lattice):
    random = np.random.default_rng(1)
    if kind == "haar":
        gates, pool = js.Haar(), list(stim.Tableau.iter_all(2, unsigned=True))
    else:
        local = [
            a + b
            for a in stim.Tableau.iter_all(1, unsigned=True)
            for b in stim.Tableau.iter_all(1, unsigned=True)
        ]
        gates, cz = js.LocalTwirl(js.gates.CZ), stim.Tableau.from_named_gate("CZ")
        pool = [a * cz * b for a in local for b in local]
    circuit = js.brickwork(gates, 20) if lattice == "ring" else js.grid(gates, (4, 5))
    sampled = clifford_otocs(circuit, 7, 12, lambda: pool[random.integers(len(pool))], 4000)
    exact = np.asarray(js.evolve(circuit, "X7", 12)["otoc"][-1])
    assert (abs(sampled.mean(0) - exact) < 4.5 * np.sqrt(exact * (2 - exact) / 4000) + 1e-12).all()


@pytest.mark.parametrize(
    ("noise", "channel"),
    [
        (None, None),
        (js.Depolarizing(0.06), cirq.depolarize(0.06)),
        (js.PauliChannel([0.02, 0.0, 0.1]), cirq.asymmetric_depolarize(0.02, 0.0, 0.1)),
    ],
)
def test_cirq(noise, channel):
    qubits, random, steps = cirq.LineQubit.range(3), np.random.default_rng(0), 3
    probes = [cirq.Circuit(cirq.Z(qubit)).unitary(qubits) for qubit in qubits]
    start = cirq.Circuit(cirq.X(qubits[1])).unitary(qubits)
    simulator, rows = cirq.DensityMatrixSimulator(dtype=np.complex128), []
    for _ in range(400):
        operations = []
        for time in range(1, steps + 1):
            for pair in reference.brick_pairs(3, time, ring=False):
                a, b = (qubits[site] for site in pair)
                local = [cirq.MatrixGate(u) for u in unitary_group.rvs(2, 4, random_state=random)]
                operations += [
                    local[0](a),
                    local[1](b),
                    cirq.SQRT_ISWAP(a, b) ** -1,
                    local[2](a),
                    local[3](b),
                ]
            operations += channel.on_each(qubits) if channel else []
        # The state (1 + O) / 8 evolves as the operator does, under the inverse gates.
        result = simulator.simulate(
            cirq.Circuit(operations), qubit_order=qubits, initial_state=(np.eye(8) + start) / 8
        )
        o = 8 * result.final_density_matrix - np.eye(8)
        rows.append(
            [(abs(o @ p - p @ o) ** 2).sum() / 16 for p in probes] + [(abs(o) ** 2).sum() / 8]
        )
    run = js.evolve(
        js.brickwork(js.LocalTwirl(cirq.SQRT_ISWAP), 3, "open", noise=noise), "X1", steps
    )
    assert reference.sigmas(rows, [*run["otoc"][-1], run["total_weight"][-1]]) < 4
    if noise:
        assert_close(run["otoc_normalized"], run["otoc"] / run["total_weight"][:, None])
