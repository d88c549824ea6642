"""What a fit tells of itself."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DAYS, ignoring_vague_mu, quick
from matplotlib import pyplot

import svjax


@ignoring_vague_mu
def test_the_summary_is_arvizs(fit):
    table, phi = fit.summary([0.025, 0.5]), fit.posterior["phi"].values
    assert list(table.index) == ["mu", "phi", "sigma", "exp(mu/2)", "sigma^2"]
    assert list(table) == ["mean", "sd", "2.5%", "50%", "mcse", "ess", "r_hat"]
    exported = fit.to_arviz()
    diagnostics = [float(f(exported)["phi"]) for f in (az.mcse, az.ess, az.rhat)]
    expected = [phi.mean(), phi.std(), *np.quantile(phi, [0.025, 0.5]), *diagnostics]
    np.testing.assert_allclose(table.loc["phi"], expected, rtol=2e-3)
    both = fit.summary(show="both")
    assert len(both) == 5 + 1 + DAYS
    assert both.iloc[-1]["mean"] == pytest.approx(float(fit.latent["h"][..., -1].mean()))
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.summary([5, 95])


def test_poor_diagnostics_warn_with_advice(y):
    with pytest.warns(svjax.ConvergenceWarning, match="raise draws"):
        quick(y, draws=20, burnin=0).summary()


def test_arviz_works_on_fits_and_panels(fit, panel):
    for each in (fit, panel):
        exported = each.to_arviz()
        assert len(az.summary(exported)) == 4 * len(each.data.names)
        np.testing.assert_array_equal(exported.observed_data["y"].T, each.y)
        assert 0 < exported.sample_stats["acceptance_rate"].mean() < 1
    az.plot_trace(fit.to_arviz())
    pyplot.close("all")
    assert fit.to_arviz(latent=True).posterior["h"].shape == (4, 250, DAYS)


@ignoring_vague_mu
def test_a_series_of_a_panel_is_an_ordinary_fit(panel):
    one = panel["JPY"]
    xr.testing.assert_equal(one.posterior, panel.posterior.sel(series="JPY", drop=True))
    pd.testing.assert_frame_equal(one.summary(), panel.summary().loc["JPY"])
    pd.testing.assert_frame_equal(one.volatility(), panel.volatility()["JPY"])
    pd.testing.assert_series_equal(one.residuals(), panel.residuals()["JPY"])
    np.testing.assert_array_equal(one.predict(3).y, panel.predict(3).y.sel(series="JPY"))
    assert list(panel[["GBP", "USD"]]) == ["GBP", "USD"]
    with pytest.raises(KeyError, match="'USD', 'JPY', 'GBP'"):
        panel["EUR"]


def test_volatility_and_residuals_follow_the_paths(fit, y):
    paths = np.exp(fit.latent["h"].values.reshape(-1, DAYS) / 2)
    volatility = fit.volatility([0.1], percent=True, annualize=True)["10%"]
    np.testing.assert_allclose(
        volatility, 100 * 252**0.5 * np.quantile(paths, 0.1, axis=0), rtol=1e-4
    )
    assert volatility.index.equals(y.index)
    np.testing.assert_allclose(fit.residuals(), (y.values / paths).mean(axis=0))
    np.testing.assert_allclose(
        fit.residuals("median"), np.median(y.values / paths, axis=0), rtol=1e-4
    )


def test_running_moments_stand_in_for_paths(y):
    stored, bare = (quick(y, draws=5000, thin_latent=every) for every in (1, 0))
    assert bare.latent["h"].size == 0
    error = np.abs(bare.volatility() / stored.volatility() - 1).to_numpy()
    assert error.mean() < 0.005 and error.max() < 0.05  # the accuracy that the manual states
    np.testing.assert_allclose(bare.residuals(), stored.residuals(), rtol=1e-3)
    with pytest.raises(ValueError, match="stores no paths"):
        bare.summary(show="latent")


def test_names_stay_text_in_html(y):
    fit = quick(y.rename("<script>"))
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    assert "Beta(a=5.0, b=1.5)" in repr(fit) and "2 chains of 200" in repr(fit)
