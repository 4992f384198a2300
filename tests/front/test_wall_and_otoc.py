import jax
import numpy as np
import pytest
import reference
import scipy.special
from cases import LOPSIDED, assert_close

import jaxspread as js

POISSON = js.Poisson(0.6)


def test_reference_wall():
    wall = js.domain_wall(POISSON, order=14)
    np.testing.assert_allclose(
        wall.excess[:4], [1.189424e-2, 3.901148e-3, 2.220648e-3, 8.52729e-4], rtol=1e-6
    )
    assert wall.width() == 3 and wall.width(tol=1e-2) == 1
    assert_close(wall.mean_depth, 1.8125, 5e-5)
    assert_close([*wall.delta, wall.mean_delta], [0.194911, 0.032199, 0.079631], 5e-7)
    norms = [js.domain_wall(POISSON, n).norm for n in (2, 4, 6, 8, 10)]
    np.testing.assert_allclose(norms, [1.286e-2, 1.593e-3, 2.110e-4, 3.421e-5, 6.120e-6], rtol=4e-4)


def test_haar_has_no_wall():
    wall = js.domain_wall(js.Poisson(0.0), 4)
    assert_close([*wall.excess, *wall.delta, wall.norm, wall.mean_depth, wall.width()], 0, 1e-13)


def test_a_low_order_says_so():
    with pytest.warns(js.AccuracyWarning, match="too low"):
        assert js.domain_wall(POISSON, 2).width() == 2


def test_mean_depth_has_a_gradient():
    depth = jax.jit(lambda a: js.domain_wall(js.Poisson(a), 6).mean_depth)
    assert_close(jax.grad(depth)(0.6), reference.slope(depth, 0.6), 1e-8)
    assert jax.grad(depth)(0.0) == 0


@pytest.mark.parametrize("origin", [10, 11])
@pytest.mark.parametrize("gates", [POISSON, js.FromBinaryTransition(LOPSIDED)])
def test_the_otoc_is_exact_until_the_order_matters(gates, origin):
    exact = js.evolve(js.brickwork(gates, 22), f"X{origin}", 5)["otoc"]
    reach = np.arange(1, 8)
    for side, sites in (("right", origin + reach), ("left", origin - reach)):
        assert_close(
            js.front_otoc(gates, reach, 5, order=10, side=side, origin=origin), exact[:, sites]
        )


def test_the_otoc_at_long_range():
    full, plain = (js.front_otoc(POISSON, 60, 300, 4, delta=delta) for delta in (True, False))
    assert full.shape == (301,) and full[59] == 0 and full[61] > 0
    assert_close(full[-1], 1, 1e-5)
    assert 1e-4 < abs(full - plain).max() < 1e-2
    t, (v, d, *_) = np.arange(1, 301), js.front_transport(POISSON, 4)
    erfc = js.front_otoc(POISSON, 60, 300, form="erfc")
    assert_close(erfc[1:], scipy.special.erfc((60 - v * t) / np.sqrt(2 * d * t)) / 2)
    assert erfc[0] == 0 and abs(erfc - full).max() < 0.06


def test_the_otoc_has_a_gradient():
    otoc = jax.jit(lambda a: js.front_otoc(js.Poisson(a), 5, 12, 2))
    assert_close(jax.jacrev(otoc)(0.6), reference.slope(otoc, 0.6), 1e-8)


@pytest.mark.parametrize(
    ("alpha", "measured", "bound"), [(0.6, 0.1654, 0.19596), (0.9, 0.7275, 0.75583)]
)
def test_measured_relaxation_and_its_bound(alpha, measured, bound):
    gates = js.Poisson(alpha)
    distances = js.evolve(js.brickwork(gates, 12), "X6", 100, observe=js.BinaryDistance())[
        "binary_distance"
    ]
    assert_close(np.exp(-1 / js.relaxation_time(gates)), bound, 5e-6)
    assert_close(js.measured_decay(distances).factor, measured, 1e-4)
    assert (distances[1:] <= bound * distances[:-1] + 1e-16).all()


def test_relaxation_time_in_other_regimes():
    assert js.relaxation_time(js.Haar()) == js.relaxation_time(js.LocalTwirl(js.gates.CZ)) == 0
    alpha = 1 - 1e-12
    assert js.relaxation_time(js.Poisson(alpha)) == pytest.approx(5 / 12 / (1 - alpha), rel=1e-9)
    mixed = [js.Mixture([POISSON, other]) for other in (js.Haar(), js.LocalTwirl(js.gates.CZ))]
    assert_close(*map(js.relaxation_time, mixed))
    time = jax.jit(lambda a: js.relaxation_time(js.Poisson(a, 3)))
    assert_close(jax.grad(time)(0.9), reference.slope(time, 0.9, 1e-4), 1e-8)
    assert jax.grad(time)(0.0) == 0


def test_no_weight_is_lost_between_tiles():
    fast = js.LocalTwirl(js.gates.fsim(1.5, 0.3))
    whole = jax.jit(lambda gates: js.front_otoc(gates, [60, 140], 150, 6))(fast)
    assert_close(js.front_otoc(fast, [60, 140], 150, 6), whole)
