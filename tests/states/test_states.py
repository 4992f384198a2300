import cirq
import jax
import numpy as np
import pytest
import reference
from cases import assert_close, assert_same_records, drawn_layers, unitary

import jaxspread as js

ZEROS = js.ProductState("0")
MIXED = np.array([[0.7, 0.1 - 0.2j], [0.1 + 0.2j, 0.3]])
ENERGY = {"ZZI": 0.5, "IZZ": -1.0, "XII": 0.7}


def chain(gates, sites, **options):
    return js.brickwork(gates, sites, "open", **options)


def observables():
    return [
        js.Purity([0, 2]),
        js.Purity(name="cuts"),
        js.Collision(),
        js.XEB(),
        js.MeanSquare(ENERGY),
    ]


def moments(noisy, ideal):
    """Those observables for stacks of density matrices on three qubits."""
    legs = noisy.reshape(-1, *[2] * 6)
    parts = [
        np.einsum(f"n{text}", legs) for text in ("abcdbf->nacdf", "abcdbc->nad", "abcdec->nabde")
    ]
    purities = [(abs(part) ** 2).reshape(len(part), -1).sum(1) for part in parts]
    p, exact = (np.einsum("nii->ni", rho).real for rho in (noisy, ideal))
    energy = np.einsum("nij,ji->n", noisy, reference.qubit_operator(ENERGY)).real
    return np.stack([*purities, 8 * (p * p).sum(1), 8 * (p * exact).sum(1) - 1, energy**2], 1)


def last_row(run):
    return np.concatenate([np.ravel(run[name][-1]) for name in run])


def test_published_values():
    run = js.evolve(chain(js.Poisson(0.6), 8), ZEROS, 6)
    assert_close([run["purity"][-1], run["collision"][-1]], [0.4686634990, 3.1678182189], 1e-10)
    run = js.evolve(chain(js.Haar(), 8, noise=js.Depolarizing(0.01)), ZEROS, 6)
    assert_close([run["xeb"][-1], run["collision"][-1]], [1.2168479004, 1.9216766483], 1e-10)
    for sites, value in ((4, 0.0528), (10, 6.1696e-4)):
        run = js.evolve(
            js.brickwork(js.Haar(), sites), "Z" * sites, 2, observe=js.ShadowEigenvalue()
        )
        assert run["shadow_eigenvalue"][-1] == pytest.approx(value, rel=1e-5)


def test_a_fixed_circuit_against_cirq():
    u, qubits, rates = unitary(2), cirq.LineQubit.range(3), (0.01, 0.03, 0.08)
    start = np.kron(np.kron(MIXED, [[0.5, -0.5j], [0.5j, 0.5]]), [[0, 0], [0, 1]])
    results = []
    for noise in ([cirq.asymmetric_depolarize(*rates).on_each(qubits)], []):
        layers = [[cirq.MatrixGate(u)(*qubits[first : first + 2]), *noise] for first in (1, 0, 1)]
        simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
        results.append(
            simulator.simulate(cirq.Circuit(layers), initial_state=start).final_density_matrix[None]
        )
    circuit = chain(js.GateSet(u), 3, noise=js.PauliChannel(rates))
    state = js.ProductState([MIXED, np.array([1, 1j]) / 2**0.5, [0, 1]])
    for options in ({}, {"method": "mps", "bond": 64}):
        run = js.evolve(circuit, state, 3, observe=observables(), **options)
        assert_close(last_row(run), moments(*results)[0], 1e-10)


@pytest.mark.parametrize(
    "gates",
    [js.PauliTwirl(unitary(2)), js.Poisson(0.8), js.Symplectic(), js.ChargeConserving()],
    ids=repr,
)
def test_against_sampled_density_matrices(gates):
    circuit, paulis = chain(gates, 3, noise=js.Depolarizing(0.05)), reference.paulis(2)
    noisy = ideal = np.kron(
        np.kron([[1, 0], [0, 0]], np.full((2, 2), 0.5)), [[0.5, 0.5j], [-0.5j, 0.5]]
    )[None]
    for layer in drawn_layers(circuit, 3, 6000):
        noisy, ideal = (layer @ rho @ layer.conj().mT for rho in (noisy, ideal))
        for site in range(3):
            errors = reference.embed(paulis[1:], [site], 3, 2)
            noisy = 0.95 * noisy + 0.05 / 3 * sum(p @ noisy @ p for p in errors)
    run, dense = (
        js.evolve(circuit, js.ProductState("0+l"), 3, observe=observables(), method=m)
        for m in ("auto", "dense")
    )
    assert reference.sigmas(moments(noisy, ideal), last_row(run)) < 4.5
    assert_same_records(run, dense)


@pytest.mark.parametrize("q", [2, 3])
def test_page_values_and_random_states(q):
    run = js.evolve(
        js.brickwork(js.Haar(q), 4),
        js.ProductState("1+0?"),
        60,
        observe=[js.Purity(0), js.Collision(), js.AnnealedEntropy(0)],
    )
    page = (q + q**3) / (q**4 + 1)
    assert_close(last_row(run), [page, 2 * q**4 / (q**4 + 1), -np.log(page)])
    start = js.evolve(js.brickwork(js.Haar(q), 4), js.ProductState.random(), 0)
    assert_close(last_row(start), [1, (2 * q / (q + 1)) ** 4])


def test_the_fewest_levels_and_what_they_cannot_answer():
    assert (
        js.plan(chain(js.Poisson(0.6), 28), ZEROS, 30, observe=js.Purity(range(14))).peak_bytes
        < 8 * 2**30
    )
    noisy = js.grid(js.LocalTwirl(js.gates.CZ), (5, 5), noise=js.Depolarizing(0.01))
    assert js.plan(noisy, ZEROS, 20, observe=js.XEB()).peak_bytes < 8 * 2**30
    circuit = chain(js.Poisson(0.6), 6)
    lean, whole = (js.evolve(circuit, ZEROS, 4, observe=x).weights for x in (js.Purity(), []))
    assert lean.values.size == 2**6
    assert_close(js.Purity([1, 4])(lean), js.Purity([1, 4])(whole))
    finer = [
        lambda w: w["Z3 Z4"],
        js.Collision(),
        lambda w: w.to_dense(),
        lambda w: js.evolve(circuit, w, 1),
    ]
    for query in finer:
        query(whole)
        with pytest.raises(ValueError, match="fewest levels"):
            query(lean)
    with pytest.raises(ValueError, match="fewest levels"):
        js.MeanSquare("Z0 + Z1")(whole)
    evened = js.evolve(chain(js.Haar(), 6), ZEROS, 4, observe=js.Purity()).weights
    assert_close(
        evened["Z3 Z4"], js.evolve(chain(js.Haar(), 6), ZEROS, 4, method="dense").weights["Z3 Z4"]
    )


def test_a_long_chain_to_six_digits():
    for gates, values in (
        (js.Haar(), [0.8**19, 0.8**59]),
        (js.Poisson(0.6), [6.02889115e-2, 1.76225425e-4]),
    ):
        run = js.evolve(chain(gates, 100), ZEROS, 60, method="mps", observe=js.Purity(range(50)))
        np.testing.assert_allclose(run["purity"][np.array([20, 60])], values, rtol=1e-7)
        assert run.errors["purity"][60] < 1e-6 * values[1]


@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-9), ("float32", 2e-3)])
def test_two_thousand_sites(dtype, tol):
    observe = [js.Purity(log=True), js.Collision(log=True), js.Collision()]
    options = {"method": "mps", "bond": 8, "dtype": dtype, "observe": observe}
    circuit = chain(js.Haar(), 2000, start="even")
    with pytest.warns(js.AccuracyWarning, match="log=True"):
        run = js.evolve(circuit, ZEROS, 1, **options)
    assert_close(run["log_purity"][1], np.log(0.8) * (np.arange(1, 2000) % 2), tol)
    assert_close(run["log_collision"], [2000 * np.log(2), 1000 * np.log(1.6)], tol)
    mixed = js.evolve(circuit, js.ProductState(np.eye(2) / 2), 0, **options)
    assert_close(mixed["log_purity"][0], -np.log(2) * np.arange(1, 2000), tol)


@pytest.mark.parametrize("options", [{}, {"method": "mps", "bond": 16}])
def test_gradients(options):
    def total(x):
        state = js.ProductState(jax.numpy.array([jax.numpy.cos(x), jax.numpy.sin(x)]))
        observe = [js.Purity(log=True), js.XEB(), js.MeanSquare("Z1 Z2")]
        run = js.evolve(
            chain(js.LocalTwirl(js.gates.fsim(x, 0.2)), 4, noise=js.Depolarizing(x / 9)),
            state,
            2,
            observe=observe,
            **options,
        )
        return sum(run[name].sum() for name in run)

    slope = jax.jit(jax.value_and_grad(total))
    assert_close(slope(0.6)[1], reference.slope(lambda x: slope(x)[0], 0.6), 1e-8)


def test_continuing_checkpoints_and_files(tmp_path):
    circuit = chain(js.Poisson(0.6), 6, noise=js.Depolarizing(0.02))
    whole = js.evolve(circuit, ZEROS, 5)
    for steps in (2, 5):
        resumed = js.evolve(circuit, ZEROS, steps, checkpoint=tmp_path / "folder")
    assert_same_records(whole, resumed)
    later = js.evolve(circuit, js.evolve(circuit, ZEROS, 2).weights, 3)
    given = js.evolve(
        circuit,
        js.ProductState(MIXED),
        2,
        observe=[js.Purity(), js.MeanSquare({"Z0": 1, "X1": 2j})],
    )
    assert_close(last_row(later), last_row(whole))
    for run in (whole, later, given):
        run.save(tmp_path / "run.nc")
        assert_same_records(run, js.repeat(tmp_path / "run.nc"))
        assert len(js.plot.overview(js.load(tmp_path / "run.nc"))) == len(list(run))


def test_a_shadow_eigenvalue_gets_its_own_metric():
    arguments, observe = (chain(js.Haar(), 20), "Z" * 20, 6), [js.OTOC(), js.ShadowEigenvalue()]
    exact, run = (js.evolve(*arguments, observe=observe, **x) for x in ({}, {"method": "mps"}))
    np.testing.assert_allclose(run["shadow_eigenvalue"], exact["shadow_eigenvalue"], rtol=1e-8)
    assert_close(run["otoc"], exact["otoc"], 1e-8)


@pytest.mark.parametrize(
    ("start", "observe", "cause"),
    [
        (lambda: ZEROS, js.OTOC(), "means nothing for a state"),
        (lambda: "X0", js.Normalized(js.Collision()), "means nothing for an operator"),
        (lambda: ZEROS, js.Purity([4]), "out of range"),
        (lambda: js.ProductState("01"), None, "2 sites"),
        (lambda: js.ProductState("2"), None, "no state '2'"),
        (lambda: js.ProductState("x"), None, "cannot read"),
        (lambda: js.ProductState([1, 1]), None, "norm 1"),
        (lambda: js.ProductState([[[1.5, 0], [0, -0.5]]]), None, "negative eigenvalue"),
        (lambda: js.ProductState([1, 0, 0]), None, "q = 3"),
    ],
)
def test_refusals(start, observe, cause):
    with pytest.raises(ValueError, match=cause):
        js.evolve(chain(js.Haar(), 4), start(), 1, observe=observe)


@pytest.mark.parametrize("log", [False, True])
def test_a_small_xeb_keeps_its_digits_in_float32(log):
    chain = js.brickwork(js.Haar(), 12, "open", noise=js.Depolarizing(0.05))
    run = js.evolve(
        chain, js.ProductState("0"), 40, observe={"x": js.XEB(log=log)}, dtype="float32"
    )
    np.testing.assert_allclose(run["x"][-1], 7.67e-8, rtol=1e-3)


@pytest.mark.parametrize(
    "given", [[[0.5**0.5], [0.5**0.5]], [0.7071, 0.7071], [[[0.7071], [0.7071]]] * 4]
)
def test_a_state_as_a_column_or_typed_to_four_digits(given):
    ring = js.brickwork(js.Poisson(0.6), 4)
    runs = (js.evolve(ring, js.ProductState(state), 2) for state in (given, "+"))
    assert_close(*(run["collision"] for run in runs))
