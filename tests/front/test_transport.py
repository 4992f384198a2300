import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from cases import COMPLEX_PHASES, LOPSIDED, assert_close

import jaxspread as js
from jaxspread.front.hierarchy import layer_change
from jaxspread.front.process import rates_of
from jaxspread.front.stationary import solve_front
from jaxspread.kernels import native

REFERENCE = [
    (js.Haar(), 0, 0.6, 0.64),
    (js.Haar(), 10, 0.6, 0.64),
    (js.Haar(3), 2, 0.8, 0.36),
    (js.Poisson(0.6), 0, 0.4170377196346, 0.5741772129434),
    (js.Poisson(0.6), 2, 0.4169861347985, 0.5742240579975),
    (js.Poisson(0.6), 10, 0.4169853372706, 0.5742262953180),
    (js.Poisson(0.99), 10, 0.0078271086842, 0.0130567711171),
    (js.Poisson(0.6, 3), 8, 0.6074731369595, 0.4791269299028),
    (js.Brownian(0.5), 8, 0.2539888574817, 0.3978252169374),
    (js.LocalTwirl(js.gates.ISWAP), 2, 1, 0),
    (js.LocalTwirl(js.gates.ISWAP), 10, 1, 0),
    (js.LocalTwirl(js.gates.SQRT_ISWAP), 10, 0.3433452196219, 0.5061443166639),
]


@pytest.mark.parametrize("use_native", [True, False])
@pytest.mark.parametrize(("gates", "order", "velocity", "diffusion"), REFERENCE)
def test_reference_values(gates, order, velocity, diffusion, use_native):
    front = solve_front(gates, order, "right", True, use_native)
    assert not front.failed
    assert_close([front.velocity, front.diffusion], [velocity, diffusion], 2e-13)


def test_the_default_order_and_its_error_estimate():
    for alpha in (0.3, 0.6, 0.8, 0.95):
        found, best = (
            js.front_transport(js.Poisson(alpha)),
            js.front_transport(js.Poisson(alpha), 16),
        )
        assert abs(found.velocity - best.velocity) <= found.velocity_error + 1e-14 < 1e-10
        assert abs(found.diffusion - best.diffusion) <= found.diffusion_error + 1e-14 < 1e-10


FAMILIES = {
    "poisson": (js.Poisson, 0.6),
    "haar point": (js.Poisson, 0.0),
    "brownian": (js.Brownian, 0.5),
    "spectrum": (lambda x: js.FixedSpectrum(x * jnp.array(COMPLEX_PHASES)), 0.8),
    "mixture": (lambda x: js.Mixture([js.Haar(), js.Poisson(0.9)], jnp.array([x, 1 - x])), 0.3),
    "fsim": (lambda x: js.LocalTwirl(js.gates.fsim(x, 0.4)), 0.7),
    "lopsided": (lambda x: x * LOPSIDED + (1 - x) * np.eye(4), 0.7),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_match_finite_differences(name):
    make, at = FAMILIES[name]
    both = jax.jit(
        lambda x: jnp.stack([js.butterfly_velocity(make(x), 4), js.diffusion_constant(make(x), 4)])
    )
    assert_close(jax.jacrev(both)(at), reference.slope(both, at), 1e-9)


@pytest.mark.parametrize("use_native", [True, False])
def test_forward_second_and_batched_derivatives(use_native, monkeypatch):
    if not use_native:
        monkeypatch.setattr(native, "instruction_sets", tuple)

    def velocity(alpha):
        return js.butterfly_velocity(js.Poisson(alpha), 6)

    slope = jax.jit(jax.vmap(jax.grad(velocity)))
    at = jnp.array([0.0, 0.4, 0.9])
    assert_close(jax.jit(jax.vmap(jax.jacfwd(velocity)))(at), slope(at))
    assert_close(jax.jit(jax.vmap(jax.hessian(velocity)))(at), reference.slope(slope, at), 1e-8)


def test_near_and_at_the_trivial_point():
    velocity = jax.jit(jax.value_and_grad(lambda a: js.butterfly_velocity(js.Poisson(a))))
    value, slope = map(float, velocity(0.999999))
    assert slope == pytest.approx(
        reference.slope(lambda a: velocity(a)[0], 0.999999, 2.0**-22), rel=1e-9
    )
    assert value / 1e-6 == pytest.approx(-slope, rel=1e-5)
    assert velocity(1.0) == (0, pytest.approx(slope, rel=1e-5))
    assert jax.grad(lambda x: js.diffusion_constant(js.Brownian(x), 0))(0.0) == pytest.approx(
        15 / 16
    )
    for gates in (
        js.Poisson(1.0),
        js.Brownian(0.0),
        js.FixedSpectrum([1, 1, 1, 1]),
        js.LocalTwirl(np.eye(4)),
    ):
        assert js.butterfly_velocity(gates, 2) == js.diffusion_constant(gates, 2) == 0
    assert js.relaxation_time(js.Poisson(1.0)) == js.relaxation_time(js.Brownian(0.0)) == np.inf


def test_closed_forms_match_the_hierarchy():
    for gates in (js.Poisson(0.8), js.Brownian(0.3, 3), js.LocalTwirl(js.gates.CZ)):
        assert_close(
            js.order_zero(gates), [js.butterfly_velocity(gates, 0), js.diffusion_constant(gates, 0)]
        )
    for gates in (js.Poisson(0.7, 1000), js.Brownian(0.4, 1000)):
        assert_close(js.large_q_limit(gates), js.front_transport(gates, 4)[:2], 1e-5)


@pytest.mark.parametrize("use_native", [True, False])
@pytest.mark.parametrize(("side", "start", "sign"), [("right", "X0", 1), ("left", "X21", -1)])
def test_both_fronts_match_exact_evolution(side, start, sign, use_native):
    gates = js.FromBinaryTransition(LOPSIDED)
    observe = [js.RightEnd(), js.LeftEnd()]
    run = js.evolve(js.brickwork(gates, 22, "open"), start, 22, observe=observe)
    density, sites = np.asarray(run[f"{side}_end"])[::2], np.arange(22)
    mean = density @ sites
    front = solve_front(gates, 10, side, True, use_native)
    for moment, limit in (
        (sign * mean, front.velocity),
        (density @ sites**2 - mean**2, front.diffusion),
    ):
        # The slope converges geometrically, so what is left is a few times its last change.
        slopes = np.diff(moment) / 2
        assert abs(slopes[-1] - limit) < 3 * abs(slopes[-1] - slopes[-2]) < 0.01


def test_fronts_with_no_steady_state_say_so():
    swap = js.LocalTwirl(js.gates.SWAP)
    with pytest.warns(js.AccuracyWarning, match="no unique steady state"):
        assert js.butterfly_velocity(swap, 2) == 1
    with pytest.raises(ValueError, match="no unique steady state"):
        js.domain_wall(swap, 2)
    with pytest.raises(ValueError, match="no unique steady state"):
        js.butterfly_velocity(js.Mixture([swap, js.Poisson(1.0)]), 2)
    with pytest.raises(ValueError, match="did not converge"):
        js.diffusion_constant(js.LocalTwirl(js.gates.fsim(1.57, 3.14)), 12)


def test_refusals():
    for order, cause in ((3, "even"), (-2, "at least 0"), (2.0, "integer")):
        with pytest.raises(ValueError, match=cause):
            js.butterfly_velocity(js.Haar(), order)
    with pytest.raises(MemoryError, match="order 60 needs"):
        js.domain_wall(js.Haar(), 60)
    with pytest.raises(ValueError, match="do not scramble"):
        js.butterfly_velocity(js.PauliTwirl(js.gates.CNOT))
    with pytest.raises(Exception, match="alpha must be"):
        jax.vmap(lambda a: js.butterfly_velocity(js.Poisson(a), 2))(
            jnp.array([0.5, 1.5])
        ).block_until_ready()


@pytest.mark.parametrize("use_native", [True, False])
def test_dual_unitary_gates(use_native):
    quarter = np.pi / 4
    for gate in (
        js.gates.fsim(2 * quarter, 3.0),
        js.gates.canonical(quarter, quarter, 0.99 * quarter),
    ):
        front = solve_front(js.LocalTwirl(gate), 8, "right", True, use_native)
        assert (front.velocity, front.diffusion) == (1, 0)
        assert not any(flag for flag, _ in front.problems())


def test_gates_close_to_swap_equal_a_direct_solve():
    gates = js.LocalTwirl(js.gates.fsim(1.55, 3.1))
    change = layer_change(rates_of(gates.binary_transition(), "right"), 2, 8)
    layer = jax.vmap(lambda x: x[::-1] + change(x))(np.eye(512).reshape(512, 2, 256))
    density = np.linalg.solve(np.eye(512) - layer.reshape(512, 512).T + 1, np.ones(512))
    assert_close(js.butterfly_velocity(gates, 8), density[:256].sum() - density[256:].sum(), 1e-10)
    assert 1 - 1e-6 < js.butterfly_velocity(gates) < 1


def test_printed_errors_cover_the_limit():
    wall, limit = js.domain_wall(js.Poisson(0.6)), js.domain_wall(js.Poisson(0.6), 18)
    for name in ("mean_depth", "delta", "mean_delta"):
        assert (abs(getattr(wall, name) - getattr(limit, name)) < getattr(wall.error, name)).all()
    assert "mean depth 1.81 ± 0.02" in repr(wall)


@pytest.mark.parametrize("phase", [3e-3, 1e-3, 1e-4])
def test_weak_gates_keep_their_digits_in_float32(phase):
    expected = js.butterfly_velocity(js.LocalTwirl(js.gates.fsim(0, phase)))
    with jax.enable_x64(False):
        found = js.butterfly_velocity(js.LocalTwirl(js.gates.fsim(0, phase)))
    np.testing.assert_allclose([found, expected], 5.48e-7 * (phase / 3e-3) ** 2, rtol=2e-3)
