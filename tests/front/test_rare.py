import functools

import jax
import numpy as np
import pytest
from cases import assert_close, unitary

import jaxspread as js

POISSON = js.Poisson(0.6)
SLOW = js.Mixture([js.LocalTwirl(js.gates.SWAP), js.Poisson(1.0), js.Haar()], [0.7, 0.29, 0.01])


@pytest.mark.parametrize("q", [2, 3])
def test_haar_gates_are_a_biased_coin(q):
    v = np.array([-0.99, -0.3, 0.0, 0.5, 0.9, 0.999])
    heads, p = (1 + v) / 2, q**2 / (q**2 + 1)
    entropy = heads * np.log(heads / p) + (1 - heads) * np.log((1 - heads) / (1 - p))
    assert_close(js.front_rate(js.Haar(q), v, order=4), entropy, 1e-11)
    assert_close(js.front_rate(js.Haar(q), [1, -1]), -np.log([p, 1 - p]), 1e-11)
    assert np.isinf(js.front_rate(js.Haar(q), [1.01, -3])).all()


@pytest.mark.parametrize(
    ("alpha", "rates"),
    [
        (0.6, [0.145878439, 0.039987914, 0.030298721, 0.143428528]),
        (0.9, [0.029820707, 0.036125465, 0.549638287, 0.971972733]),
    ],
)
def test_reference_rates(alpha, rates):
    assert_close(js.front_rate(js.Poisson(alpha), [0, 0.2, 0.6, 0.8], order=10), rates, 1e-9)


def test_the_rate_has_its_minimum_at_v_b_with_curvature_one_over_d():
    front = js.front_transport(POISSON)
    slope = jax.grad(lambda v: js.front_rate(POISSON, v))
    assert_close([js.front_rate(POISSON, front.velocity), slope(front.velocity)], [0, 0], 1e-8)
    curvature = (slope(front.velocity + 1e-3) - slope(front.velocity - 1e-3)) / 2e-3
    assert_close(curvature * front.diffusion, 1, 1e-5)


def test_the_tension_is_even_and_touches_the_light_cone_at_v_b():
    v_b = float(js.butterfly_velocity(POISSON))
    v = np.array([0.0, 0.2, v_b, 0.7, 2.0])
    tension = js.membrane_tension(POISSON, np.stack([v, -v]))
    assert_close(tension[0], tension[1], 1e-9)
    assert_close(tension[0, 2:], v[2:], 1e-9)
    assert_close(tension[0, 0], js.entanglement_velocity(POISSON), 1e-11)


@pytest.mark.parametrize(
    "gates",
    [
        POISSON,
        js.LocalTwirl(js.gates.CZ),
        js.Orthogonal(),
        js.Symplectic(),
        js.PauliTwirl(unitary(2)),
    ],
    ids=lambda gates: type(gates).__name__,
)
def test_v_e_against_the_purity_of_a_long_chain(gates):
    chain, purity = js.brickwork(gates, 64, "open"), js.Purity(range(32), log=True)
    run = js.evolve(chain, js.ProductState("0"), 30, method="mps", bond=24, observe=purity)
    rate = (run["log_purity"][-3] - run["log_purity"][-1]) / 2 / np.log(2)
    assert_close(js.entanglement_velocity(gates), rate, 1e-4)


@pytest.mark.parametrize("gates", [POISSON, js.Orthogonal()], ids=["binary", "three levels"])
def test_the_rate_against_the_otoc_far_ahead_of_the_front(gates):
    times = np.array([100, 200, 400])
    otoc = np.asarray(js.front_otoc(gates, times * 4 // 5, 400, order=2))[times, np.arange(3)]
    # ln C = c - I t - (ln t) / 2 + O(1 / t)
    first, second = -np.diff(np.log(otoc * times**0.5)) / np.diff(times)
    assert_close(js.front_rate(gates, 0.8, order=2), (4 * second - first) / 3, 1e-4)


def test_dual_unitary_and_trivial_gates_give_their_limits():
    iswap = js.LocalTwirl(js.gates.ISWAP)
    assert_close(js.front_rate(iswap, [0, 0.5, 1]), np.log(2) * np.array([1, 0.5, 0]))
    assert_close(js.membrane_tension(iswap, [-1, 0, 0.4]), [1, 1, 1])
    near = js.LocalTwirl(js.gates.fsim(np.pi / 2 - 1e-3, 0))
    assert_close(js.membrane_tension(near, [0, 0.5]), [1, 1], 5e-3)
    assert js.entanglement_velocity(js.Poisson(1.0)) == 0
    assert js.front_rate(js.Poisson(1.0), [0, 0.1]).tolist() == [0, np.inf]


def test_an_asymmetric_gate_has_two_sides():
    gates = js.Symplectic()
    for side in ("left", "right"):
        velocity = js.butterfly_velocity(gates, 4, side=side)
        assert js.front_rate(gates, velocity, 4, side=side) < 1e-13


def test_transformations_agree_with_finite_differences():
    def tension(alpha, v):
        return js.membrane_tension(js.Poisson(alpha), v, order=6)

    slopes = jax.jit(jax.vmap(jax.grad(tension, (0, 1)), (0, None)))(np.array([0.3, 0.6]), 0.2)
    h = 1e-5
    assert_close(slopes[0][1], (tension(0.6 + h, 0.2) - tension(0.6 - h, 0.2)) / (2 * h), 1e-8)
    assert_close(slopes[1][0], (tension(0.3, 0.2 + h) - tension(0.3, 0.2 - h)) / (2 * h), 1e-8)
    assert_close(jax.jacfwd(tension)(0.6, np.array([0.2]))[0], slopes[0][1], 1e-9)
    assert_close(jax.grad(lambda a: js.entanglement_velocity(js.Poisson(a)))(0.6), -0.537098, 1e-6)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(tension)(0.6, 0.2)


def test_the_gradient_with_four_levels():
    def speed(angle):
        return js.entanglement_velocity(js.PauliTwirl(unitary(2) @ js.gates.fsim(angle, 0.4)), 4)

    assert_close(jax.grad(speed)(0.3), (speed(0.3 + 1e-5) - speed(0.3 - 1e-5)) / 2e-5, 1e-8)


@pytest.mark.parametrize(
    ("gates", "velocity", "message"),
    [
        (js.LocalTwirl(js.gates.SWAP), 0.0, "never grow"),
        (js.PauliTwirl(js.gates.CNOT), 0.0, "do not scramble"),
        (js.ChargeConserving(), 0.0, "no Pauli symmetry"),
        (POISSON, np.nan, "must be finite"),
    ],
)
def test_refusals(gates, velocity, message):
    with pytest.raises(ValueError, match=message):
        js.front_rate(gates, velocity)


def test_errors_cover_the_rest_of_the_series():
    for gates in (POISSON, js.Poisson(0.95), js.LocalTwirl(js.gates.fsim(1.2, 3.0))):
        for quantity in (js.entanglement_velocity, functools.partial(js.front_rate, velocity=0.9)):
            value, error = js.with_order_error(quantity, gates, order=8)
            miss = abs(value - quantity(gates, order=14))
            assert miss <= error < 30 * miss + 1e-11


def test_slow_convergence_warns_everywhere():
    def make(swaps):
        return js.Mixture(SLOW.ensembles, [swaps, 0.99 - swaps, 0.01])

    with pytest.warns(js.AccuracyWarning, match="converges slowly"):
        front = js.front_transport(SLOW)
    assert abs(front.velocity - 0.1251) < front.velocity_error  # From sampled strings.
    for call in (
        lambda: js.butterfly_velocity(SLOW),
        lambda: js.entanglement_velocity(SLOW, 8),
        lambda: jax.grad(lambda x: js.butterfly_velocity(make(x)))(0.7),
        lambda: js.sweep(make, {"swaps": [0.0, 0.7]}, order=8),
        lambda: js.optimize(make, {"swaps": 0.7}, order=8, steps=0),
    ):
        with pytest.warns(js.AccuracyWarning, match="converges slowly"):
            call()


def test_weak_gates_in_float32_are_right_or_warn():
    with jax.enable_x64(False):
        weak = js.LocalTwirl(js.gates.fsim(0, 0.003))
        assert abs(js.butterfly_velocity(weak) / 5.48e-7 - 1) < 2e-3
        assert_close(jax.jit(js.entanglement_velocity)(js.Poisson(0.6)), 0.2104581, 1e-6)
        with pytest.warns(js.AccuracyWarning, match="so weak"):
            js.butterfly_velocity(js.OrthogonalInvariant(js.gates.rotations(1e-3, 2e-3)))
