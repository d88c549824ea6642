import numpy as np
import pytest
from helpers import BOTH, ROOT, assert_mean, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import svjax
from svjax.forecasting.series.particles import SeriesParticles
from svjax.models.sv.priors import law_of


def test_forecasts_follow_the_ar1_closed_form(fit):
    forecast, draws = fit.predict(30), fit.posterior
    assert forecast.y.dims == ("chain", "draw", "step") and forecast.y.shape == (4, 2500, 30)
    for step in (1, 30):
        mean = draws["mu"] + draws["phi"] ** step * (draws["h_last"] - draws["mu"])
        sd = draws["sigma"] * np.sqrt((1 - draws["phi"] ** (2 * step)) / (1 - draws["phi"] ** 2))
        shock = (forecast.y / forecast.volatility).sel(step=step)
        for standard in ((forecast.h.sel(step=step) - mean) / sd, shock):
            assert stats.kstest(standard.values.ravel(), stats.norm.cdf).pvalue > 1e-3


def test_risk_figures_agree_with_the_density(fit):
    forecast = fit.predict(2)
    grid = np.linspace(-0.15, 0.15, 601)
    density = forecast.density(grid).loc[2].to_numpy()
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-4)
    loss = forecast.value_at_risk(0.95)[2]
    assert np.interp(-loss, grid, cdf) == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 1e4) ** 0.5)
    tail = -np.average(grid, weights=density * (grid < -loss))
    assert forecast.expected_shortfall(0.95)[2] == pytest.approx(tail, rel=0.06)
    beyond = forecast.y.sum("step") < -forecast.value_at_risk(0.95, cumulative=True)[2]
    assert beyond.mean() == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 1e4) ** 0.5)
    summed = float(np.sqrt((forecast.volatility**2).sum("step")).median())
    assert forecast.quantiles(0.5, of="volatility", cumulative=True).iloc[1, 0] == pytest.approx(
        summed, rel=1e-4
    )
    with pytest.raises(ValueError, match="confidence level"):
        forecast.value_at_risk(0.01)


@given(st.floats(0.01, 2), st.floats(-30, 30), st.sampled_from([None, 2.5, 10.0]))
def test_the_predictive_density_is_that_of_quadrature(sd, error, nu):
    draw = {} if nu is None else {"nu": np.array([nu])}
    particles = SeriesParticles(svjax.SV(), draw, np.zeros(1), np.array([sd]), None, law_of(draw))
    h = np.linspace(-15, 15, 60_001)
    law = stats.norm() if nu is None else stats.t(nu, scale=(1 - 2 / nu) ** 0.5)
    terms = stats.norm.logpdf(h, 0, sd) + law.logpdf(error * np.exp(-h / 2)) - h / 2
    expected = np.logaddexp.reduce(terms) + np.log(h[1] - h[0])
    assert particles.log_density(np.array([error]))[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.thorough
def test_under_leverage_the_last_return_moves_the_first_forecast(y):
    model = svjax.SV(nu=BOTH.nu, rho=svjax.Fixed(-0.8))
    fit = quick(
        y.where(y.index < y.index[-1], -0.04), model, draws=1000, thin_latent=1, keep_tau=True
    )
    draws, h = fit.posterior, fit.predict(2).h
    shock = -0.04 * np.exp(-draws["h_last"] / 2) / np.sqrt(fit.latent["tau"][..., -1])
    eta = (h.sel(step=1) - draws["mu"] - draws["phi"] * (draws["h_last"] - draws["mu"])) / draws[
        "sigma"
    ]
    assert eta.mean() > 1
    assert stats.kstest(((eta + 0.8 * shock) / 0.6).values.ravel(), stats.norm.cdf).pvalue > 1e-3
    later = h.sel(step=2) - draws["mu"] - draws["phi"] * (h.sel(step=1) - draws["mu"])
    assert_mean(
        later * np.sign(fit.predict(2).y.sel(step=1)) / draws["sigma"], -0.8 * (2 / np.pi) ** 0.5
    )


@pytest.mark.thorough
@pytest.mark.parametrize("cumulative", [False, True])
def test_risk_figures_hardly_move_with_the_seed(fit, cumulative):
    """Of 30 values whose sd is 0.7%, the sample sd exceeds 1% once in a thousand."""
    for each in (fit, svjax.load(ROOT / "tests/fixtures/format-2-full.nc")):
        forecasts = [each.predict(2, seed=seed) for seed in range(30)]
        for name in ("value_at_risk", "expected_shortfall"):
            figures = [getattr(forecast, name)(cumulative=cumulative) for forecast in forecasts]
            spread = np.std(np.log(figures), axis=0, ddof=1)
            assert (spread > 0).all() and (spread < 0.01).all()
