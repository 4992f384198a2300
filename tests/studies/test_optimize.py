import numpy as np
import optax
import pytest
import scipy.optimize
from cases import assert_close

import jaxspread as js


def test_the_alpha_for_a_given_velocity():
    best = js.optimize(
        js.Poisson, [{"alpha": 0.2}, {"alpha": 1.0}], target=0.3, bounds={"alpha": (0, 1)}
    )
    root = scipy.optimize.brentq(lambda a: js.butterfly_velocity(js.Poisson(a)) - 0.3, 0.1, 0.9)
    assert best.history["converged"].all()
    assert_close(best.history["alpha"][:, -1], root, 1e-8)


def test_the_fastest_spectrum_beats_haar():
    starts = [{"phases": p} for p in np.random.default_rng(0).uniform(-3, 3, (4, 4))]
    best = js.optimize(js.FixedSpectrum, starts, goal="maximize", order=6)
    assert best.converged and best.history["phases"].dims == ("start", "step", "phases_axis1")
    assert_close(best.value, 0.6909, 5e-5)
    assert_close(abs(np.exp(1j * best.parameters["phases"]).sum()), 2, 0.05)


def test_alpha_from_an_otoc_curve():
    def curve(gates):
        return js.evolve(js.brickwork(gates, 8), "X4", 6)["otoc"][:, 6]

    best = js.optimize(js.Poisson, {"alpha": 0.3}, curve, target=curve(js.Poisson(0.72)))
    assert best.converged
    assert_close(best.parameters["alpha"], 0.72, 1e-7)


def test_an_optimum_on_the_edge_and_a_target_out_of_reach():
    slowest = js.optimize(js.Brownian, {"lam": 1.0}, goal="minimize", order=0)
    assert slowest.converged and (slowest.history["lam"] >= 0).all()
    assert_close(slowest.value, 0, 1e-10)
    missed = js.optimize(js.Poisson, {"alpha": 0.5}, target=0.9, order=0)
    assert not missed.converged and "NOT" in repr(missed)


def test_mixture_weights_and_a_chosen_optimiser():
    def make(weights):
        return js.Mixture([js.Haar(), js.Poisson(0.9)], weights)

    best = js.optimize(
        make, {"weights": [0.5, 0.5]}, target=0.2, order=0, optimizer=optax.adam(0.05), steps=600
    )
    assert_close(best.history["weights"].sum("weights_axis1"), 1)
    assert_close(best.value, 0.2, 1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"starts": {"alpha": 2.0}}, "alpha"),
        ({"starts": 0.5}, "starts must be"),
        ({"goal": "best"}, "goal"),
        ({"goal": "minimize", "target": 0.3}, "not both"),
        ({"bounds": {"alpha": (0.6, 0.9)}}, "start of alpha"),
        ({"target": [0.1, 0.2]}, "shape"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(ValueError, match=cause):
        js.optimize(js.Poisson, **{"starts": {"alpha": 0.5}} | options)
