"""The matrix-product state against the exact methods, and against published values."""

import warnings

import jax
import numpy as np
import pytest
from cases import assert_close, assert_same_records, everything, unitary

import jaxspread as js
from jaxspread import cli

POISSON = js.Poisson(0.6)
MIXED = js.Mixture([POISSON, js.LocalTwirl(unitary(2))])
CASES = {
    "ring": (js.brickwork(POISSON, 8), {"X0": 0.6, "Z1 Y7": 0.8, "I": 0.3}),
    "noisy grid": (js.grid(MIXED, (2, 3), noise=js.Depolarizing(np.arange(6) / 100)), "X1"),
    "qutrits": (js.brickwork(js.Poisson(0.5, 3), 5, "open"), "X2"),
    "distant and lopsided": (
        js.Circuit(
            4,
            [
                [(js.PauliTwirl(unitary(2)), 3, 0)],
                [(js.PauliTwirl(js.gates.CNOT), 1, 0), (POISSON, 2, 3)],
            ],
            js.PauliChannel([0.01, 0.02, 0.03]),
        ),
        "X0",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_bond_larger_than_the_chain_allows_is_exact(name):
    observe = [*everything(), js.OTOC("X1 Z3", name="placed")]
    run = js.evolve(*CASES[name], 7, method="mps", bond=10**6, observe=observe)
    exact = js.evolve(*CASES[name], 7, observe=observe)
    assert_same_records(run, exact)
    assert max(error.max() for error in run.errors.values()) < 1e-12
    assert not any(error.any() for error in exact.errors.values())
    ours, theirs = run.weights, exact.weights
    assert_close(ours.marginal([3, 0]), theirs.marginal([3, 0]))
    assert_close(ours["X0 Z1"], theirs["X0 Z1"])
    assert_close(*([w for _, w in x.largest(7)] for x in (ours, theirs)))
    assert_close(*zip(*((theirs[string], w) for string, w in ours.largest(7)), strict=True))


def test_the_reference_values_of_a_long_chain():
    chain = js.brickwork(POISSON, 320, "open")
    run = js.evolve(chain, "X160", 150, method="mps", observe=js.OTOC())
    assert_close(run["otoc"][[144, 150], [220, 220]], [0.5070221998, 0.6134268396], 1e-9)
    assert 1e-10 < run.errors["otoc"][150, 220] < 1e-8


@pytest.mark.parametrize("shape", [(14, "open"), (12, "periodic"), ((3, 4), "open")], ids=str)
@pytest.mark.parametrize("bond", [3, 8])
def test_the_estimate_covers_hard_cases(shape, bond):
    observe, random = [js.OTOC(), js.RightEnd(), js.TotalWeight()], np.random.default_rng(bond)
    for seed in range(10):
        near_swap = js.gates.fsim(random.uniform(1.1, 1.57), random.uniform(2, 3.14))
        gates = js.LocalTwirl(near_swap if seed % 2 else unitary(2, seed))
        circuit = (js.brickwork if isinstance(shape[0], int) else js.grid)(gates, *shape)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = js.evolve(circuit, "X6", 14, method="mps", bond=bond, observe=observe)
        exact = js.evolve(circuit, "X6", 14, observe=observe)
        for name in run:
            assert (abs(run[name] - exact[name]) <= 10 * run.errors[name] + 1e-14).all()
        if abs(run["otoc"] - exact["otoc"]).max() > 0.02:
            assert "raise the bond" in str(caught[0].message)


def test_the_chain_stays_canonical_and_is_not_renormalised():
    chain = js.brickwork(js.LocalTwirl(js.gates.fsim(1.4, 2.8)), 14, "open")
    with pytest.warns(js.AccuracyWarning):
        run = js.evolve(chain, "X6", 14, method="mps", bond=3)
    assert abs(run["total_weight"][-1] - 1) > 1e-5
    assert run.errors["total_weight"][-1] >= abs(run["total_weight"][-1] - 1)
    cores = np.asarray(run.weights.chain.cores)
    for core in cores[:-1] if run.weights.reverse else cores[1:]:
        assert_close(np.einsum("sab,scb->ac", core, core), np.eye(3))


def test_degenerate_and_vanishing_singular_values():
    """Clifford gates keep a flat spectrum, and leave most of a large bond empty."""
    chain = js.brickwork(js.PauliTwirl(js.gates.CNOT), 10, "open")
    flat = {f"X{k} Z{k + 1}": 1 for k in range(9)}
    assert_same_records(js.evolve(chain, flat, 9, method="mps", bond=16), js.evolve(chain, flat, 9))
    empty = js.brickwork(js.LocalTwirl(js.gates.CZ), 60, "open")
    assert_close(js.evolve(empty, "X30", 28, method="mps", bond=96)["total_weight"], 1, 1e-10)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_two_thousand_sites_neither_underflow_nor_overflow(dtype):
    chain = js.brickwork(js.Haar(), 2000, "open", start="even")
    run = js.evolve(chain, "X" * 2000, 1, method="mps", bond=4, dtype=dtype)
    # Each of the 2,000 factors of the product rounds, and the estimate must know it.
    miss = abs(run["occupation"] - np.array([[1], [0.8]]))
    assert miss.max() < 2000 * np.finfo(dtype).eps
    assert (miss <= 10 * run.errors["occupation"]).all()


def test_noise_does_not_grow_the_identity_from_rounding():
    noisy = js.brickwork(POISSON, 12, noise=js.Depolarizing(0.1))
    observe = [js.OTOC(), js.LogTotalWeight()]
    run = js.evolve(noisy, "X6", 200, method="mps", dtype="float32", observe=observe)
    exact = js.evolve(noisy, "X6", 200, observe=observe)
    assert exact["log_total_weight"][-1] < -100
    assert_close(run["otoc_normalized"], exact["otoc_normalized"], 1e-5)


def test_a_ring_is_cut_away_from_the_operator():
    ring = js.brickwork(POISSON, 60)
    edge, middle = (js.evolve(ring, f"X{k}", 20, method="mps", bond=16)["otoc"] for k in (0, 30))
    assert_close(np.roll(edge, 30, 1), middle)


def test_continuing_checkpoints_files_and_plots(tmp_path):
    chain, options = js.brickwork(POISSON, 30, "open"), {"method": "mps", "bond": 16}
    whole = js.evolve(chain, "X15", 12, **options)
    first = js.evolve(chain, "X15", 5, checkpoint=tmp_path, **options)
    later = js.evolve(chain, first.weights, 7)
    assert later.bond == 16 and later.times[0] == 5
    assert_close(later["otoc"], whole["otoc"][5:], 0)
    resumed = js.evolve(chain, "X15", 12, checkpoint=tmp_path, checkpoint_every=4, **options)
    assert_same_records(resumed, whole, 0)
    assert_close(resumed.errors["otoc"], whole.errors["otoc"], 0)
    with pytest.raises(ValueError, match="another bond"):
        js.evolve(chain, "X15", 12, checkpoint=tmp_path, method="mps", bond=8)
    later.save(tmp_path / "run.nc")
    loaded = js.load(tmp_path / "run.nc")
    assert_close(loaded["otoc_error"], later.errors["otoc"], 0)
    assert_close(js.repeat(loaded)["otoc"], later["otoc"], 0)
    assert len(js.plot.otoc(loaded, [15, 17]).collections) == 2
    assert "error" in js.plot.light_cone(whole).texts[0].get_text() and "errors" in repr(whole)
    exact = js.evolve(chain, "X15", 5).weights
    for start, bond in ((exact, 16), (first.weights, 20)):
        run = js.evolve(chain, start, 7, method="mps", bond=bond)
        assert_close(run["otoc"], later["otoc"], float(whole.errors["otoc"].max()))


def test_disorder_under_jit_and_vmap():
    def otoc(alphas, **options):
        layers = [
            [(js.Poisson(alphas[t, k]), k, k + 1) for k in range(t % 2, 5, 2)] for t in range(3)
        ]
        return js.evolve(js.Circuit(6, layers), "X2", 6, **options)["otoc"]

    alphas = np.random.default_rng(0).random((2, 3, 5))
    batch = jax.jit(jax.vmap(lambda a: otoc(a, method="mps")))(alphas)
    assert_close(batch, [otoc(a) for a in alphas])


def test_a_search_that_cannot_be_sure_says_so():
    weights = js.evolve(js.brickwork(js.Haar(), 40, "open"), "X" * 40, 2, method="mps").weights
    with pytest.warns(js.AccuracyWarning, match="heavier ones"):
        weights.largest(1)


def test_refusals():
    ring = js.brickwork(POISSON, 8)
    for options, cause in (
        ({"bond": 8}, "never truncates"),
        ({"method": "mps", "bond": 1}, "at least 2"),
        ({"method": "mps", "devices": 2}, "one device"),
        ({"method": "mps", "observe": lambda w: w.mean_of_product({0: w.marginal(0)})}, "depend"),
    ):
        with pytest.raises(ValueError, match=cause):
            js.evolve(ring, "X0", 1, **options)
    with pytest.raises(ValueError, match="truncated"):
        js.evolve(ring, js.evolve(ring, "X0", 0, method="mps").weights, 1, method="dense")
    long = js.brickwork(POISSON, 400)
    with pytest.raises(MemoryError, match="method='mps', which truncates, needs"):
        js.evolve(long, "X0", 100)
    with pytest.raises(MemoryError, match=r"bond=\d+ needs"):
        js.evolve(long, "X0", 100, method="mps", bond=10**5)


def test_the_command(capsys):
    command = "evolve --sites 60 --steps 20 --method mps --bond 16"
    assert cli.main(command.split()) == 0
    assert "error of each entry" in capsys.readouterr().out
