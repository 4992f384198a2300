"""A long run drops the levels of its starting sites once they hold only rounding error."""

import numpy as np
import pytest
from cases import assert_close, assert_same_records, unitary

import jaxspread as js
from jaxspread.methods.exact import method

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
