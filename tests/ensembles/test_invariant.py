import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import reference
from cases import COMPLEX_PHASES, assert_close, seeded, unitary
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxspread as js


def ensembles(q):
    spectrum = js.FixedSpectrum([0, 0.4, 1.9, 2.1] if q == 2 else COMPLEX_PHASES)
    return {
        "haar": js.Haar(q),
        "poisson": js.Poisson(0.5 + 0.6j, q),
        "brownian": js.Brownian(0.4, q),
        "spectrum": spectrum,
        "mixture": js.Mixture([spectrum, js.Poisson(0.9, q)], [0.3, 0.7]),
        "samples": js.FromSamples(
            [unitary(q), np.diag(np.exp(1j * np.arange(q * q) / 9))], [0.4, 0.6]
        ),
    }


@pytest.mark.parametrize("q", [2, 3])
@pytest.mark.parametrize("name", ensembles(2))
def test_transition_and_moments_match_sampled_unitaries(name, q):
    gates = ensembles(q)[name]
    u = np.asarray(gates.sample(jax.random.key(1), 6000))
    assert_close(u.conj().mT @ u, np.broadcast_to(np.eye(q * q), u.shape), 1e-10)
    rows = [0, 1, q * q, q * q + 2, q**4 - 1]
    assert (
        reference.sigmas(reference.transitions(u, q, rows), np.asarray(gates.transition())[rows])
        < 5
    )
    assert reference.sigmas(reference.moments(u), np.array(gates.moments())) < 4


@pytest.mark.parametrize("q", [2, 3, 4])
def test_shortcuts_equal_the_general_forms(q):
    phases = np.random.default_rng(q).normal(size=q * q)
    for gates in (
        js.Poisson(0.3, q),
        js.Poisson(0.9, q),
        js.Brownian(0.3, q),
        js.FixedSpectrum(phases),
        js.Haar(q),
    ):
        plain = js.FromMoments(*gates.moments(), q=q)
        assert_close(np.array(gates.coefficients()), np.array(plain.coefficients()), 1e-11)
        assert_close(gates.transition(), plain.transition())
        assert_close(gates.binary_transition(), js.Ensemble.binary_transition(gates))


@settings(seeded, max_examples=25)
@given(st.lists(st.floats(-7, 7), min_size=9, max_size=9))
def test_every_spectrum_gives_a_doubly_stochastic_matrix(phases):
    w = np.asarray(eqx.filter_jit(lambda g: g.transition())(js.FixedSpectrum(phases)))
    assert w.min() > -1e-15
    assert_close([w.sum(0), w.sum(1)], 1)


def exact_growth(r11, r22, r1111, r112, n=4):
    """P(XI -> XX) from the moments, for mpmath numbers."""
    m, s = n * n, r22 + r1111 - 4 * r11
    a1 = 2 * s / (m * (m - 9)) - 2 * (m - 3) * r112 / (n**3 * (m - 9))
    a23 = (m * m - 7 * m + 12) * s / (m * (m - 9) * (m - 4)) - 4 * r112 / (n * (m - 9))
    return float((1 + (n * a1 - a23) / (m - 1)) * (n - 1) / (n + 1))


def test_rates_keep_their_digits_near_the_trivial_point():
    with mpmath.workdps(60):
        alpha = 1 - 1e-13
        x = mpmath.mpf(alpha) ** 2
        poisson = exact_growth(
            1 + 16 * x - x**4,
            2 + 16 * x**2 - 16 * x**3 * (1 - x) ** 2 - 2 * x**4,
            2 + 64 * x + 256 * x**2 - 16 * x**3 * (1 + x) ** 2 - 2 * x**4,
            64 * x**2 + 16 * x**3 * (1 - x**2),
        )
        phases = [1.0, 1 + 1e-9, 1 - 3e-9, 1 + 2e-9]
        t1, t2 = (sum(mpmath.expj(k * mpmath.mpf(p)) for p in phases) for k in (1, 2))
        spectrum = exact_growth(
            abs(t1) ** 2, abs(t2) ** 2, abs(t1) ** 4, (t1**2 * t2.conjugate()).real
        )
    cases = [
        (js.Poisson(alpha), poisson),
        (js.FixedSpectrum(phases), spectrum),
        (js.Brownian(1e-14), 1.5e-14),
    ]
    for gates, growth in cases:
        assert gates.binary_transition()[2, 3] / growth == pytest.approx(1, rel=1e-12)
        assert gates.transition()[4].reshape(4, 4)[1:, 1:].sum() / growth == pytest.approx(
            1, rel=1e-12
        )


@pytest.mark.parametrize(
    ("make", "at"),
    [
        (js.Poisson, 0.0),
        (js.Poisson, 0.8),
        (lambda x: js.Poisson(0.3 + 1j * x, 3), 0.4),
        (js.Brownian, 0.5),
        (lambda x: js.FixedSpectrum(jnp.array(COMPLEX_PHASES) * x), 0.9),
        (lambda x: js.Mixture([js.Haar(), js.Poisson(x)], jnp.array([x, 1 - x])), 0.3),
        (lambda x: js.FromMoments(1 + x, 2, 2 + 5 * x, x), 0.2),
    ],
)
def test_derivatives_match_finite_differences(make, at):
    transition = jax.jit(lambda x: make(x).transition())
    assert_close(jax.jacfwd(transition)(at), reference.slope(transition, at), 1e-9)


def test_extreme_parameters():
    assert_close(js.Brownian(1e6).transition(), js.Haar().transition())
    assert_close(js.Poisson(np.exp(0.3j)).transition(), np.eye(16))
    assert_close(js.Poisson(0.6, 1000).binary_transition()[1, 1], 0.6**4, 1e-5)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: js.Poisson(1.001), r"\|alpha\| <= 1, got 1.001"),
        (lambda: js.Poisson(0.8 + 0.8j), "alpha"),
        (lambda: js.Poisson(np.nan), "alpha"),
        (lambda: js.Poisson([0.1, 0.2]), "one number"),
        (lambda: js.Brownian(-0.1), "not negative"),
        (lambda: js.Brownian(1j), "real"),
        (lambda: js.Haar(1), "q must be"),
        (lambda: js.Haar(2.5), "q must be"),
        (lambda: js.FixedSpectrum([0, 1, 2]), "phases"),
        (lambda: js.FixedSpectrum([0, 1, 2, np.inf]), "finite"),
        (lambda: js.FromMoments(1, 2, 500, 0), "negative probabilities"),
        (lambda: js.FromMoments(1, 2, 2, 900j, q=3), "negative probabilities"),
        (lambda: js.FromMoments(1, 2, 2, 0).sample(jax.random.key(0), 1), "cannot be sampled"),
        (lambda: js.Mixture([js.Haar(2), js.Haar(3)]), "one q"),
        (lambda: js.Mixture([js.Haar()] * 2, [0.5, 0.6]), "sum to 1"),
        (lambda: js.Mixture([js.Haar()] * 2, [1.5, -0.5]), ">= 0"),
        (lambda: js.FromBinaryTransition(js.Haar(3).binary_transition()), "check q"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_subclass_needs_only_its_transition_or_its_moments():
    class Plain(js.Ensemble):
        q = 2

        def transition(self):
            return js.Poisson(0.6).transition()

    class Invariant(js.UnitaryInvariant):
        q = 2

        def moments(self):
            return js.Poisson(0.6).moments()

    otocs = [
        js.evolve(js.brickwork(g, 6), "X2", 3)["otoc"]
        for g in (Plain(), Invariant(), js.Poisson(0.6))
    ]
    assert_close(otocs[0], otocs[2])
    assert_close(otocs[1], otocs[2])
