"""A long run drops the levels of its starting sites once they hold only rounding error."""

import numpy as np
import pytest
from cases import assert_close, assert_same_records, unitary

import jaxspread as js
from jaxspread.evolution.checkpoint import Checkpoint
from jaxspread.methods.exact import method, sectors

KEEPS_ALL = [js.OTOC(), js.RightEnd(), js.BinaryDistance()]


@pytest.fixture(autouse=True)
def _small_runs_count_as_large(monkeypatch):
    monkeypatch.setattr(method, "_COMPILE_COST", 16)


@pytest.mark.parametrize(
    ("circuit", "start"),
    [
        (js.brickwork(js.Poisson(0.6), 10), "X0"),
        (js.brickwork(js.Poisson(0.5), 9, "open"), {"Z8 X7": 0.6, "Y3": 0.8}),
        (js.brickwork(js.Brownian(2.0, 3), 6), "X2 Z2"),
        (js.brickwork(js.OrthogonalInvariant(js.gates.rotations(0.7, 1.9)), 6), "X3"),
    ],
)
def test_the_result_is_the_same_to_rounding(circuit, start, tmp_path):
    whole = js.evolve(circuit, start, 90, observe=KEEPS_ALL)
    js.evolve(circuit, start, 7, observe=KEEPS_ALL[:2], checkpoint=tmp_path)
    for checkpoint in (None, tmp_path):
        run = js.evolve(circuit, start, 90, observe=KEEPS_ALL[:2], checkpoint=checkpoint)
        assert run.weights.nbytes < whole.weights.nbytes
        for name in run:
            assert_close(run[name], whole[name], 2e-14)


@pytest.mark.parametrize(
    "circuit",
    [
        js.brickwork(js.Poisson(0.99), 8),
        js.brickwork(js.Poisson(0.6), 8, noise=js.Depolarizing(0.1)),
        js.brickwork(js.Mixture([js.Poisson(0.6), js.PauliTwirl(unitary(2))]), 6),
        js.Circuit(4, [[(js.Poisson(0.6), 0, 1), (js.Poisson(0.6), 2, 3)]]),
    ],
    ids=["slow", "noisy", "mixing", "apart"],
)
def test_levels_that_still_matter_stay(circuit):
    start = {"X1": 0.6, "X2": 0.8}
    run = js.evolve(circuit, start, 18)
    assert run.weights.levels == js.evolve(circuit, start, 18, observe=KEEPS_ALL).weights.levels
    assert_same_records(run, js.evolve(circuit, start, 18, method="dense"))


def test_earlier_weights_are_not_overwritten():
    ring = js.brickwork(js.Poisson(0.6), 8)
    earlier = js.evolve(ring, "X3", 5).weights
    before = np.array(earlier.values)
    assert js.evolve(ring, earlier, 60).weights.nbytes < earlier.nbytes
    assert (earlier.values == before).all()


@pytest.mark.parametrize("every", [1, 7, 50])
@pytest.mark.parametrize(
    ("circuit", "start"),
    [
        (js.brickwork(js.Poisson(0.3), 16), "X5"),
        (js.brickwork(js.Poisson(0.2), 15, "open"), {"X0 Y1": 0.6, "Z1": 0.8}),
        (js.brickwork(js.Poisson(0.2, 3), 14), "X2 Z2"),
        (js.staircase(js.Poisson(0.05), 8), "Y7"),
        (js.grid(js.Poisson(0.1), (2, 6)), "Z0"),
    ],
)
def test_a_smaller_run_gives_the_early_otoc(circuit, start, every, monkeypatch):
    found = []
    monkeypatch.setattr(method, "split", lambda *x: found.append(sectors.split(*x)) or found[-1])
    observe = [js.OTOC(), js.Normalized(js.OTOC("X")), js.SizeDistribution(), js.LeftEnd()]
    steps = 50 * max(1, circuit.period // 4)
    run = js.evolve(circuit, start, steps, observe=observe, every=every)
    assert found[0] is not None
    whole = js.evolve(circuit, start, steps, observe=[*observe, js.BinaryDistance()], every=every)
    for name in run:
        assert_close(run[name], whole[name], 2e-14)
    assert_close(run.weights.site_marginals(), whole.weights.site_marginals(), 2e-14)


@pytest.mark.parametrize("observable", [js.OTOC("Z5 Z6"), js.ChargeWeight()])
def test_observables_that_see_the_further_levels_keep_them(observable):
    ring = js.brickwork(js.Poisson(0.3), 16)
    run = js.evolve(ring, "X5", 50, observe=observable)
    whole = js.evolve(ring, "X5", 50, observe=[observable, js.BinaryDistance()])
    for name in run:
        assert_close(run[name], whole[name], 2e-14)


def test_an_interrupted_run_can_be_resumed_with_fewer_steps(tmp_path, monkeypatch):
    ring, write = js.brickwork(js.Poisson(0.3), 16), Checkpoint.write

    def interrupted(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "write", interrupted)
        js.evolve(ring, "X5", 50, checkpoint=tmp_path, checkpoint_every=1)
    assert_same_records(js.evolve(ring, "X5", 3, checkpoint=tmp_path), js.evolve(ring, "X5", 3))
