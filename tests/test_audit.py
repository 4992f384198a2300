"""Stated errors against true ones: known hard cases, and a few of `audit`'s random ones."""

import audit
import jax
import numpy as np
import pytest

import jaxspread as js

ROOT_ISWAP = js.LocalTwirl(js.gates.SQRT_ISWAP)


def test_sampled_errors_cover_the_truth():
    found = audit.figures(audit.sampling, range(24))
    assert 0.92 < found["within 2"] < 0.985 and found["beyond 4"] < 1 / 200
    assert found["fine but warned"] < 0.1


def test_truncation_errors_cover_the_truth():
    assert audit.figures(audit.truncation, range(6))["worst"] < 10


def test_the_errors_of_the_front_cover_the_truth():
    found = audit.figures(audit.front, range(20))
    assert found["worst"] < 2 and found["fine but warned"] < 0.1


@pytest.mark.parametrize("key", range(2))
@pytest.mark.parametrize(
    ("rates", "start", "steps"),
    [
        ([0] * 4 + [0.08] * 12, "X13", 80),
        ([0.002] * 4 + [0.05] * 12, "X15", 100),
        ([0.1] * 12, {"X" * 12: 1, "Z5": 0.001}, 8),
        ([0.03] * 16, js.ProductState("0"), 30),
    ],
)
def test_an_echo_that_rests_on_rare_strings(rates, start, steps, key):
    chain = js.brickwork(ROOT_ISWAP, len(rates), "open", noise=js.Depolarizing(rates))
    true = js.evolve(chain, start, steps, observe=js.TotalWeight())["total_weight"][-1]
    found, message = audit.watched(lambda: js.sample_strings(chain, start, steps, key=key))
    echo, error = found.total_weight[-1], found.total_weight_error[-1]
    assert abs(echo - true) < 4 * error < true
    assert steps > 50 or not message


def test_an_outcome_that_was_never_drawn_has_a_bound():
    chain = js.brickwork(js.Poisson(0.9), 20, "open")
    true = js.evolve(chain, "X10", 8, observe=js.RightEnd())["right_end"][-1]
    found = js.sample_strings(chain, "X10", 8, 1000, key=0)
    unseen = (found.right_end[-1] == 0) & (true > 0)
    assert unseen.any() and (true[unseen] < 2 * found.right_end_error[-1, unseen]).all()


def test_a_ratio_under_dephasing_is_right_or_warns():
    gates = js.PauliTwirl(js.gates.fsim(1.0, 0.3))
    chain = js.brickwork(gates, 8, "open", noise=js.PauliChannel([0, 0, 0.1]))
    with pytest.warns(js.AccuracyWarning, match="'otoc_normalized' may reach"):
        run = js.evolve(chain, "X4", 100, method="mps", bond=32)
    assert abs(run["otoc_normalized"][-1, 4] - 0.2583) < run.errors["otoc_normalized"][-1, 4]


def test_two_bonds_that_agree_by_chance():
    ring = js.brickwork(js.Haar(), 16, noise=js.Depolarizing(0.01))
    observe = [js.MeanSquare("Z6 Z7"), js.Purity(range(8)), js.Collision()]
    exact = js.evolve(ring, js.ProductState("0"), 4, observe=observe)
    run, _ = audit.watched(
        lambda: js.evolve(ring, js.ProductState("0"), 4, method="mps", bond=16, observe=observe)
    )
    for name in exact:
        assert (abs(run[name] - exact[name]) <= 3 * run.errors[name]).all(), name


def test_a_gradient_has_an_error():
    def otoc(alpha, bond):
        method = {"method": "mps", "bond": bond} if bond else {}
        chain = js.brickwork(js.Poisson(alpha), 16, "open")
        return js.evolve(chain, "X8", 12, observe=js.OTOC(), **method)["otoc"][-1, 12]

    (slope, error), _ = audit.watched(lambda: js.gradient_with_error(otoc, 0.6, bond=10))
    assert 1e-12 < abs(slope - jax.grad(otoc)(0.6, None)) < error < 0.05 * np.abs(slope)
