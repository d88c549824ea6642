"""Summaries, forecasts, ArviZ and saved files."""

import datetime
import shutil

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import BOTH, DAYS, ROOT, assert_mean, quick
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import integrate, stats

import svjax
from svjax.fitting.encoding import decode_index, encode_index
from svjax.forecasting.particles import Particles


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
    total = forecast.y.sum("step")
    assert forecast.value_at_risk(0.95, cumulative=True)[2] == pytest.approx(-total.quantile(0.05))
    summed = float(np.sqrt((forecast.volatility**2).sum("step")).median())
    assert forecast.quantiles(0.5, of="volatility", cumulative=True).iloc[1, 0] == pytest.approx(
        summed, rel=1e-4
    )
    with pytest.raises(ValueError, match="confidence level"):
        forecast.value_at_risk(0.01)


@given(st.floats(0.01, 2), st.floats(-30, 30), st.sampled_from([None, 2.5, 10.0]))
def test_the_predictive_density_is_that_of_quadrature(sd, error, nu):
    draw = {} if nu is None else {"nu": np.array([nu])}
    particles = Particles(svjax.SV(), draw, np.zeros(1), np.array([sd]))
    h = np.linspace(-15, 15, 60_001)
    law = stats.norm() if nu is None else stats.t(nu, scale=(1 - 2 / nu) ** 0.5)
    terms = stats.norm.logpdf(h, 0, sd) + law.logpdf(error * np.exp(-h / 2)) - h / 2
    expected = np.logaddexp.reduce(terms) + np.log(h[1] - h[0])
    assert particles.log_density(np.array([error]))[0] == pytest.approx(expected, abs=1e-3)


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


def test_names_stay_text_in_html(y):
    fit = quick(y.rename("<script>"))
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    assert "Beta(a=5.0, b=1.5)" in repr(fit) and "2 chains of 200" in repr(fit)


def test_a_loaded_fit_does_all_that_a_fresh_one_does(returns, tmp_path):
    named = returns.set_axis(["a/b", 7, "日本 $x$"], axis=1).tz_localize("Europe/Berlin")
    for fit in (quick(named), quick(returns["USD"].to_numpy(), thin_latent=0)):
        fit.save(tmp_path / "fit.nc")
        loaded = svjax.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit) and loaded.model == fit.model
        for part in ("posterior", "latent", "sample_stats"):
            xr.testing.assert_identical(getattr(loaded, part), getattr(fit, part))
        pd.testing.assert_frame_equal(loaded.volatility(), fit.volatility())
        xr.testing.assert_identical(loaded.predict(2).y, fit.predict(2).y)
        longer = [svjax.extend(each, 10, progress=False).posterior for each in (loaded, fit)]
        xr.testing.assert_identical(*longer)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=3, freq="M", name="month"),
        pd.bdate_range("2020-01-01", periods=9, tz="UTC"),
        pd.to_timedelta([1, 5], unit="s"),
        pd.Index([datetime.date(2020, 1, 1), datetime.date(2020, 1, 3)]),
        pd.Index(["a", "b"]),
        pd.Index([1.5, 2.5]),
        pd.RangeIndex(3, 9, 2),
    ],
)
def test_indexes_survive_saving(index):
    pd.testing.assert_index_equal(decode_index(encode_index(index)), index, exact=True)


def test_a_file_of_format_1_opens_whole():
    fit = svjax.load(ROOT / "tests/fixtures/format-1.nc")
    assert fit.model == BOTH and list(fit) == ["USD", "JPY"] and fit.data.lags == 1
    expected = svjax.log_returns(svjax.load_exrates()[["USD", "JPY"]][:22])[1:]
    np.testing.assert_allclose(fit.y, expected)
    assert fit.y.index.equals(expected.index) and fit.latent["tau"].shape == (2, 4, 2, 20)
    assert float(fit.posterior["beta"].sum()) == pytest.approx(7.29444321)
    assert np.isfinite(fit.predict(2).y).all()


@pytest.mark.slow
def test_a_file_of_format_1_continues():
    fit = svjax.extend(svjax.load(ROOT / "tests/fixtures/format-1.nc"), 4, progress=False)
    assert fit.posterior.sizes["draw"] == 12


def test_bad_files_are_explained(tmp_path):
    good, path = ROOT / "tests/fixtures/format-1.nc", tmp_path / "bad.nc"
    path.write_bytes(good.read_bytes()[:9000])
    with pytest.raises(ValueError, match="truncated"):
        svjax.load(path)
    number = svjax.load(good).run.parameters["mu"].tobytes()[:8]
    path.write_bytes(good.read_bytes().replace(number, bytes(8)))
    with pytest.raises(ValueError, match="damaged"):
        svjax.load(path)
    path.write_text("date,price")
    with pytest.raises(ValueError, match="not a saved svjax fit"):
        svjax.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a saved svjax fit"):
        svjax.load(path)
    shutil.copy(good, path)
    with h5py.File(path, "r+") as file:
        file.attrs["svjax_format_version"] = 99
    with pytest.raises(ValueError, match="Upgrade svjax"):
        svjax.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def break_off(tree, path, **_):
        path.write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", break_off)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
