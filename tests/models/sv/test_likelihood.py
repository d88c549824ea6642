"""The integrated likelihood, the filter and the DIC."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quick
from quadrature import quadrature
from scipy import stats

import svjax
from svjax.models.laws.law import Standardized
from svjax.models.sv.daily.interface import SigmaCorrection
from svjax.models.sv.daily.returns import Errors
from svjax.models.sv.params import Params

RETURNS = svjax.log_returns(svjax.load_exrates(), demean=True)


def test_three_thousand_days_under_jit_and_vmap(x64):
    cases = [
        (RETURNS["USD"], -10.1, 0.993, 0.066),
        (RETURNS["TRY"], -9.8, 0.96, 0.31),
        (RETURNS["CHF"], -12, 0.3, 1.5),
        (RETURNS["MXN"], -9, -0.5, 0.1),
    ]
    y, mu, phi, sigma = map(np.array, zip(*cases, strict=True))
    for wide in (True, False):
        with jax.enable_x64(wide):
            found = jax.jit(jax.vmap(svjax.log_likelihood))(y, mu=mu, phi=phi, sigma=sigma)
        if wide:
            expected = [quadrature(*case, reach=(-11, 11), points=550)[0].sum() for case in cases]
        np.testing.assert_allclose(found, expected, atol=0.02, rtol=0)


HARD = [
    (RETURNS["USD"], -10.1, 0.993, 0.066),
    (RETURNS["TRY"], -9.8, 0.96, 0.31),
    (RETURNS["CHF"], -12, 0.3, 1.5),
    (RETURNS["CHF"], -12, 0.999, 0.002),
    (RETURNS["TRY"], -3, 0.9, 0.05),
    (RETURNS["MXN"], -9, -0.5, 0.1),
    (RETURNS["MXN"], -9, 0.9999, 3),
]


@pytest.mark.parametrize(
    ("days", "wide", "extra"),
    [
        pytest.param(300, False, {}, marks=pytest.mark.thorough),
        pytest.param(3139, False, {}, marks=pytest.mark.slow),
        pytest.param(3139, True, {}, marks=pytest.mark.slow),
        pytest.param(3139, False, {"nu": 5.0, "rho": -0.7}, marks=pytest.mark.slow),
    ],
    ids=str,
)
@pytest.mark.optimized
def test_all_days_at_once_give_the_likelihood_of_one_at_a_time(days, wide, extra):
    for series, mu, phi, sigma in HARD:
        y = series[-days:]
        given = {"mu": mu, "phi": phi, "sigma": sigma, **extra}
        with jax.enable_x64(True):
            expected = float(svjax.log_likelihood(y, **given))
        with jax.enable_x64(wide):
            found = float(svjax.log_likelihood(y, **given, parallel_time=True))
        assert found == pytest.approx(expected, abs=1e-6 if wide else 0.02), given


@pytest.mark.thorough
def test_all_days_at_once_give_the_same_derivatives(x64, y):
    def derivatives(parallel):
        def walk(sigma):
            given = {"phi": 1, "sigma": sigma, "h0": svjax.Normal(-9, 2)}
            return svjax.log_likelihood(y[:9], **given, parallel_time=parallel)

        return jax.jit(lambda sigma: jax.jvp(jax.grad(walk), (sigma,), (1.0,)))(0.3)

    np.testing.assert_allclose(derivatives(True), derivatives(False), rtol=1e-7)


@pytest.mark.parametrize("extra", [{"nu": 4.0}, {"rho": -0.8}, {"nu": 5.0, "rho": -0.7}], ids=str)
@pytest.mark.thorough
def test_heavy_tails_and_leverage(x64, extra):
    params = {"mu": -9.0, "phi": 0.95, "sigma": 0.3, **extra}
    y = np.array(svjax.simulate(0, 300, **params).y)
    y[[0, 50, 51]], y[70] = np.nan, 0
    expected = quadrature(y, **params, reach=(-6, 6), points=200)[0].sum()
    assert float(svjax.log_likelihood(y, **params)) == pytest.approx(expected, abs=0.002)


@pytest.mark.thorough
def test_leverage_with_a_wild_volatility():
    y = np.asarray(svjax.simulate(0, 100, mu=-9, phi=0.97, sigma=0.3).y)
    given = {"mu": -9.0, "phi": 0.7, "rho": -0.8}
    both = jax.jit(jax.value_and_grad(lambda sigma: svjax.log_likelihood(y, sigma=sigma, **given)))
    for sigma, tolerance in [(2.0, 0.002), (3.0, 0.02), (6.0, 0.2)]:
        grid = {"reach": (-5 - 5 * sigma, 5 + 5 * sigma), "points": 400}
        below, above = (
            quadrature(y, sigma=sigma + shift, **given, **grid)[0].sum() for shift in (-0.01, 0.01)
        )
        value, slope = both(sigma)
        assert float(value) == pytest.approx((below + above) / 2, abs=tolerance)
        assert float(slope) == pytest.approx((above - below) / 0.02, rel=0.03)


@pytest.mark.thorough
def test_a_tiny_sigma_gives_the_constant_variance_likelihood_and_its_gradient(x64, y):
    value, slope = jax.value_and_grad(
        lambda mu: svjax.log_likelihood(y, mu=mu, phi=0.5, sigma=1e-5)
    )(-9.0)
    assert float(value) == pytest.approx(stats.norm.logpdf(y, 0, np.exp(-4.5)).sum(), abs=1e-4)
    assert float(slope) == pytest.approx((y**2 * np.exp(9) - 1).sum() / 2, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.versions
def test_constant_parameters_and_a_gradient_compile_in_a_while_loop(y):
    def climb(_, mu):
        return (
            mu + jax.grad(lambda mu: svjax.log_likelihood(y, mu=mu, phi=0.0, sigma=0.01))(mu) / 300
        )

    best = jax.jit(lambda steps: jax.lax.fori_loop(0, steps, climb, -9.0))(12)
    assert float(best) == pytest.approx(np.log(np.mean(y**2)), abs=0.005)


@pytest.mark.thorough
@pytest.mark.optimized
def test_the_filter_is_that_of_quadrature(x64):
    params = {"mu": -9.0, "phi": 0.95, "sigma": 0.3, "nu": 5.0, "rho": -0.7}
    y = np.array(svjax.simulate(1, 130, **params).y)
    y[110] = np.nan
    model = svjax.SV(*map(svjax.Fixed, [-9, 0.95, 0.09, 5, -0.7]))
    filtered = quick(y[:100], model, draws=5000).filter(y[100:120]).filter(y[120:])
    days, h, law = quadrature(y, **params, reach=(-6, 6), points=200)
    np.testing.assert_allclose(filtered.log_predictive, days[-10:], atol=0.03)
    median = np.interp(0.5, np.cumsum(law) - law / 2, np.exp(h / 2))
    assert filtered.volatility().loc[129, "50%"] == pytest.approx(median, rel=0.02)
    tomorrow = quadrature([*y, 0.01], **params, reach=(-6, 6), points=200)[0][-1]
    assert filtered.predict().density(0.01, log=True).iloc[0, 0] == pytest.approx(
        tomorrow, abs=0.03
    )


def test_the_filter_keeps_dates_and_names_and_refuses_old_days(panel, returns):
    later = RETURNS.loc[returns.index[-1] :].iloc[1:4]
    assert panel.filter(later).volatility()["JPY"].index.equals(later.index)
    assert panel.filter(later.iloc[0]).log_predictive.shape == (1, 3)
    with pytest.raises(ValueError, match="must follow"):
        panel.filter(returns[-2:])
    with pytest.raises(ValueError, match="lacks the series 'GBP'"):
        panel.filter(later[["USD", "JPY"]])


def test_the_dic_counts_parameters_and_prefers_sv(fit, y):
    constant = quick(y, svjax.Homoskedastic(svjax.InverseGamma(0.001, 1e-9)), draws=1000).dic(2000)
    assert constant["effective_parameters"] == pytest.approx(1, abs=0.15)
    best = -2 * stats.norm.logpdf(y, 0, np.sqrt(np.mean(y**2))).sum()
    assert constant["dic"] == pytest.approx(best + 2, abs=0.3)
    stochastic = fit.dic(100)
    assert 0.5 < stochastic["effective_parameters"] < 5 and stochastic["dic"] < constant["dic"] - 20


@pytest.mark.parametrize("nu", [2.5, 6.0, 40.0])
def test_holding_the_score_of_tau_keeps_the_student_t_likelihood(nu, x64):
    """A constant that is wrong in nu is too small for a joint test on a dozen days to see."""
    score = np.linspace(-9, 9, 20_001)
    everywhere = np.ones(len(score), bool)
    errors = Errors(Standardized(3.0, 3**0.5), None, None, everywhere, everywhere, score)

    def log_likelihood(nu):
        held = (
            errors.days(Params(0.0, 0.9, 0.2, nu=jnp.array(nu)), 0.4 + 0 * score)[0] - score**2 / 2
        )
        return np.log(np.exp(held).sum()) - stats.t.logpdf(3**0.5, nu, scale=np.exp(0.2))

    assert log_likelihood(nu) == pytest.approx(log_likelihood(10.0), abs=1e-5)


@pytest.mark.parametrize("nu", [None, 8.0])
def test_corrected_sites_are_those_of_the_moved_mean_and_variance(nu, x64):
    """Against quadrature. They follow to first order, and from two points of each day's law."""
    square, variance, share = np.array([0.2, 2.0, 3.0]), 0.05, 0.1
    sd, everywhere = np.full(3, variance**0.5), np.ones(3, bool)
    params = Params(0.0, 0.9, jnp.array(1 + share), nu=nu and jnp.array(nu))
    errors = Errors(Standardized(square), sd, np.exp(sd / 2), everywhere, everywhere, None)
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    def averaged(mean, variance):
        """The precision, and the score at zero."""
        x = mean + variance**0.5 * nodes[:, None]
        ratio = square * np.exp(-x) / (nu or 1)
        slope = (ratio if nu is None else (nu + 1) * ratio / (1 + ratio)) / 2 - 0.5
        precision = -(weights * nodes) @ slope / weights.sum() / variance**0.5
        return np.array([precision, weights @ slope / weights.sum() + precision * mean])

    def sites(limit):
        return np.array(replace(errors, correction=SigmaCorrection(1.0, limit)).sites(params)[:2])

    before = averaged(0, variance)
    after = averaged(share * variance * before[1], variance * (1 + share))
    np.testing.assert_array_equal(sites(0.0), errors.sites(params)[:2])
    np.testing.assert_allclose(sites(0.0), before, atol=0.002)
    rows = slice(None) if nu is None else 1  # the precision bends as the normal law's does
    change, found = (after - before)[rows], (sites(0.3) - sites(0.0))[rows]
    assert np.abs(found - change).max() < 0.1 * np.abs(change).max()
