"""Each test accepts the corrected form and rejects the printed one. See docs/corrections.md."""

import jax
import numpy as np
import pytest
import reference
from cases import COMPLEX_PHASES, assert_close

import jaxspread as js


def test_1_a1_is_conjugated():
    gates, row = js.FixedSpectrum(COMPLEX_PHASES), 10
    basis = reference.strings(3, 2)
    phi = (
        -np.array([np.trace(basis[row] @ p @ basis[row].conj().T @ p.conj().T) for p in basis]) / 9
    )
    a1 = complex(gates.coefficients().a1)
    corrected = np.asarray(gates.transition())[row]
    printed = corrected + ((a1 * phi).real - (a1.conjugate() * phi).real) / 80
    sampled = reference.transitions(gates.sample(jax.random.key(0), 20_000), 3, [row])[:, 0]
    assert reference.sigmas(sampled, corrected) < 4.5 and reference.sigmas(sampled, printed) > 10


def test_2_brownian_moment_and_limits():
    sampled = reference.moments(js.Brownian(1.0).sample(jax.random.key(0), 20_000))[:, 3]
    assert_close(js.Brownian(1.0).moments().r112, 2.4325, 5e-5)
    printed = np.exp(-2) * 16 * (4 * np.cosh(0.5) + np.sinh(0.5))
    assert reference.sigmas(sampled, 2.4325) < 4 and reference.sigmas(sampled, printed) > 50
    for q, limits in ((2, [9 / 16, 15 / 16]), (3, [0.790123, 0.98765])):
        assert_close(js.continuous_limit("brownian", q), limits, 5e-6)
        weak = js.Brownian(1e-9, q)
        assert_close(
            [js.butterfly_velocity(weak, 0) / 1e-9, js.diffusion_constant(weak, 0) / 1e-9],
            limits,
            5e-6,
        )


def test_3_diffusion_at_order_zero():
    t = js.Poisson(0.6).binary_transition()[2, 2]
    printed = 4 * 5 * (3 + t) * t * (1 - t) / (3 + 5 * t) ** 2
    solved = js.diffusion_constant(js.Poisson(0.6), 0)
    assert_close(js.order_zero(js.Poisson(0.6)).diffusion, solved)
    assert abs(printed - solved) > 0.1
    for q, limit in ((2, 9 / 14), (3, 0.81482)):
        weak = js.Poisson(np.exp(-0.5e-7), q)
        assert_close(js.continuous_limit("poisson", q), np.array(js.order_zero(weak)) / 1e-7, 1e-6)
        assert_close(js.continuous_limit("poisson", q).diffusion, limit, 1e-5)


def test_4_singular_values():
    gates = js.FixedSpectrum([0.549447, 2.838979, 0.515607, 0.559259])
    assert_close(js.singular_values(gates).values, [1, 0.00135, 0.1269], 5e-5)
    true = np.linalg.svd(gates.transition(), compute_uv=False)[2]
    assert_close(np.exp(-1 / js.relaxation_time(gates)), true)
    assert true > 50 * 0.00135
    cases = [
        (gates, (2, 5, 9)),
        (js.FixedSpectrum(COMPLEX_PHASES), (2, 15, 24, 40)),
        (js.Poisson(0.8, 4), (2, 59, 75, 120)),
    ]
    for ensemble, counts in cases:
        values, degeneracies = js.singular_values(ensemble)
        assert degeneracies == counts
        assert_close(
            np.sort(np.repeat(np.asarray(values), counts))[::-1],
            np.linalg.svd(ensemble.transition())[1],
        )


def ends_and_delta(weights, site):
    """The density of ends, and delta at ``site`` as the paper defines it, for qubits."""
    rho = np.asarray(weights.values).ravel()
    by_end = [rho.reshape(2**end, 2, -1)[:, 1, 0] for end in range(weights.sites)]
    split = [part.reshape(2**site, 2, -1).sum((0, 2)) for part in by_end[site + 1 :]]
    ends = np.array([part.sum() for part in by_end])
    return ends, sum(x - 3 * i for i, x in split) / ends[site]


def test_5_the_sign_of_delta():
    run = js.evolve(js.brickwork(js.Poisson(0.6), 14, "open"), "X6", 9, method="binary")
    for site in range(4, 12):
        ends, delta = ends_and_delta(run.weights, site)
        corrected, printed = (
            1 - ends[:site].sum() + (1 + sign * delta) * ends[site] / 3 for sign in (1, -1)
        )
        assert_close(run["otoc"][-1, site], corrected)
        assert abs(run["otoc"][-1, site] - printed) > 1e-5


def test_6_delta_has_two_limits():
    gates, steps = js.Poisson(0.6), 600
    sites = [250, 251]  # At the centre of the front; s - t is even, then odd.
    plain = np.asarray(js.front_otoc(gates, range(250, 256), steps, 4, delta=False)[-1])
    full = np.asarray(js.front_otoc(gates, sites, steps, 4)[-1])
    # Without delta, C(s) - C(s + 1) = (4 r(s) - r(s + 1)) / 3, and r has period 2 at the centre.
    drop = -np.diff(plain)
    ends = np.array([4 * drop[0] + drop[1], 4 * drop[1] + drop[2]]) / 5
    measured = 3 * (full - plain[:2]) / ends
    assert measured == pytest.approx(np.asarray(js.domain_wall(gates, 4).delta), rel=0.01)
    assert measured[0] > 5 * measured[1]
