"""The law of a day's error, against `arch` and against its own integrals."""

import jax
import numpy as np
import pytest
from arch.univariate import SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from svjax.models.laws.law import ErrorLaw, Random, Standardized
from svjax.models.sv.priors import law_of

TAILS, SKEWS = st.floats(2.5, 200), st.floats(-0.9, 0.9)
SYMMETRIC = st.just({}) | st.builds(dict, nu=TAILS) | st.builds(dict, ged_shape=st.floats(1, 4))
LAWS = st.builds(lambda tails, skew: law_of(tails | {"skew": skew}), SYMMETRIC, st.none() | SKEWS)
MEASURE = {"realized_bias": -1, "realized_sign": -0.3, "realized_size": 0.7, "realized_sd": 0.5}
Z, LEVELS = np.linspace(-8, 8, 33), np.array([1e-4, 0.01, 0.3, 0.5, 0.8, 0.999])


def density(law, z):
    return np.exp(law.log_density(Standardized(z**2, z), 0.0))


def integral(law, function, end=np.inf):
    def part(*ends):
        return integrate.quad(lambda z: function(z) * density(law, np.float64(z)), *ends)[0]

    kink = min(law.mode, end)
    return part(-np.inf, kink) + part(kink, end)


@given(TAILS, SKEWS)
def test_the_skewed_t_is_that_of_arch(nu, skew):
    law, peer = law_of({"nu": nu, "skew": skew}), SkewStudent()
    expected = peer.loglikelihood([nu, skew], Z * np.exp(0.5), np.full_like(Z, np.e), True)
    np.testing.assert_allclose(law.log_density(Standardized(Z**2, Z), 1.0), expected, atol=1e-6)
    np.testing.assert_allclose(law.below(Z), peer.cdf(Z, [nu, skew]), atol=1e-7)
    np.testing.assert_allclose(law.quantile(LEVELS), peer.ppf(LEVELS, [nu, skew]), atol=1e-5)


@given(LAWS, st.floats(-4, 4))
def test_each_law_has_mean_zero_and_variance_one_and_knows_its_tail(law, z):
    moments = [integral(law, lambda z, power=power: z**power) for power in range(3)]
    assert moments == pytest.approx([1, 0, 1], abs=1e-4)
    expected = integral(law, lambda _: 1, z), density(law, z), integral(law, lambda e: z - e, z)
    assert law.tail(np.float64(z)) == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(law.below(law.quantile(LEVELS)), LEVELS, rtol=1e-6)


@given(LAWS)
def test_draws_follow_the_law_and_the_shock_is_standard(law):
    rng, count = np.random.default_rng(0), 20_000
    shock = law.draw_shock(Random.of(rng, count))
    tau = law.draw_tau(lambda shape: rng.standard_gamma(shape, count))
    shift, scale = law.from_shock(tau)
    assert stats.kstest(shift + scale * shock, law.below).pvalue > 1e-4
    assert [shock.mean(), shock.var()] == pytest.approx([0, 1], abs=0.05)
    np.testing.assert_allclose(law.shock(shift + scale * shock, tau), shock, atol=1e-9)


@given(TAILS, st.floats(0.1, 10))
def test_without_skew_the_shock_is_the_normal_behind_the_t(nu, tau):
    np.testing.assert_allclose(law_of({"nu": nu, "skew": 0.0}).shock(Z, tau), Z / tau**0.5)


@given(SYMMETRIC, st.none() | SKEWS, st.booleans())
def test_a_site_has_the_slope_in_h_of_the_density_and_of_the_shock(tails, skew, measured):
    law = law_of(tails | {"skew": skew} | (MEASURE if measured else {}))
    day = Standardized((Z + 0.013) ** 2, Z + 0.013, np.cos(Z))
    sites, gamma = law.sites(day, 1.7), 1.7
    low, high = (day.raised(x) for x in (-1e-7, 1e-7))
    slope = (law.log_density(high, 1e-7) - law.log_density(low, -1e-7)) / 2e-7
    np.testing.assert_allclose(sites.score, slope, rtol=1e-4, atol=1e-4)
    slope = (law.errors.held_shock(high, gamma)[0] - law.errors.held_shock(low, gamma)[0]) / 2e-7
    np.testing.assert_allclose(sites.shock_slope, slope, rtol=1e-4, atol=1e-5)
    assert (sites.precision >= 0).all()
    if not measured:  # a measure takes the curvature of Gauss and Newton
        bend = (law.sites(low).score - law.sites(high).score) / 2e-7
        np.testing.assert_allclose(sites.precision, np.maximum(bend, 0), rtol=1e-3, atol=1e-4)


@given(SKEWS, st.floats(-0.95, 0.95), st.floats(-3, 3))
def test_the_sides_are_the_shocks_law_given_tomorrows_innovation(skew, rho, eta):
    law, z = law_of({"skew": skew}), Z / 3
    expected = density(law, z) * stats.norm.pdf(eta, rho * z, (1 - rho**2) ** 0.5)
    left, right = (np.exp(w) * stats.norm.pdf(z, mean, sd) for w, mean, sd in law.sides(rho, eta))
    found = np.where(z < law.mode, left, right) * stats.norm.pdf(eta)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-200)


def test_jax_and_numpy_give_the_same_density():
    def log_density(parameters, z):
        return law_of(parameters).log_density(Standardized(z**2, z, z / 3), 0.3)

    parameters = {"nu": 5.0, "skew": -0.3, **MEASURE}
    np.testing.assert_allclose(
        jax.jit(log_density)(parameters, Z), log_density(parameters, Z), rtol=1e-5
    )


def test_the_constant_of_the_t_keeps_its_digits_in_float32():
    nu = np.array([2.1, 5, 30, 2000])
    expected = stats.t.logpdf(0, nu, scale=np.sqrt(1 - 2 / nu))
    np.testing.assert_allclose(
        law_of({"nu": jax.numpy.array(nu)}).log_constant, expected, atol=3e-6
    )


@pytest.mark.parametrize("rho", [0.0, -0.6, 0.97])
def test_quadrature_gives_the_innovations_law_as_the_closed_form_does(rho, x64):
    law, both = law_of({"skew": -0.4}), (np.full_like(Z, rho), Z / 2)
    found = ErrorLaw.log_innovation_ratio(law, *both)
    np.testing.assert_allclose(found, law.log_innovation_ratio(*both), atol=1e-7)
