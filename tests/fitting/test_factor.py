"""The factor model from end to end."""

import html
import warnings
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import DAYS, ignoring_stops, printing_warnings, quick, run_python
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax import SV, Beta, Exponential, FactorSV, Fixed, Normal, moves, plots
from svjax.cli import main
from svjax.fitting.factor.draws import align
from svjax.forecasting.factor.conditional import Conditional
from svjax.numerics import small

thorough, slow = pytest.mark.thorough, pytest.mark.slow
LOADINGS = 0.01 * np.array([[1, 0], [0.9, 0.2], [0.8, -0.2], [0.1, 0.8], [-0.2, 0.7], [0.5, 0.5]])
NAMES = ["a", "b", "c", "d", "$e_$", "=f"]
SIX = ["AUD", "CAD", "CHF", "CZK", "GBP", "JPY"]
PEER = FactorSV(2, Normal(0, 1), SV(Normal(0, 10), Beta(10, 3)), SV(phi=Beta(10, 3)))
# The last day of the six currencies under factorstochvol 1.1.2: posterior means and sds.
LOG_VARIANCES = [
    (-1.243, 0.460),
    (-1.065, 0.372),
    (-4.358, 0.633),
    (-1.886, 0.568),
    (-1.688, 0.405),
    (-0.725, 0.486),
]
CORRELATIONS = [
    (0.6005, 0.1422),
    (0.1167, 0.2147),
    (0.2310, 0.1605),
    (0.0426, 0.0564),
    (0.0093, 0.0357),
    (-0.0804, 0.0616),
    (0.4758, 0.1543),
    (0.4863, 0.1528),
    (0.2720, 0.1276),
    (-0.0130, 0.0263),
    (0.2436, 0.2112),
    (0.3329, 0.1730),
    (0.3956, 0.1494),
    (-0.0651, 0.0561),
    (0.3452, 0.1491),
]
pytestmark = pytest.mark.optimized


def simulated(days, loadings=LOADINGS, seed=0):
    true = svjax.simulate(seed, days, loadings=loadings, mu=-11, factor={"phi": 0.97, "sigma": 0.3})
    return true, pd.DataFrame(np.array(true.y, float), pd.bdate_range("2020", periods=days), NAMES)


def six_currencies():
    returns = 100 * svjax.log_returns(svjax.load_exrates()[SIX])[-1000:]
    return returns - returns.mean()


@pytest.fixture(scope="module")
def table():
    table = simulated(DAYS)[1]
    table.iloc[:100, 2] = np.nan  # a late start
    table.iloc[-20:, 3] = 0  # a suspension
    return table


@pytest.fixture(scope="module")
def joint(table):
    with pytest.warns(svjax.DataWarning, match="20 exact zero returns"):
        return quick(table, FactorSV(2), draws=500, starts=2)


def matrices(loadings, h, factor_h):
    common = np.einsum("...ik,...k,...jk->...ij", loadings, np.exp(factor_h), loadings)
    return common + np.exp(h)[..., None] * np.eye(h.shape[-1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y: quick(y, FactorSV(6)), "too many for 6 series"),
        (lambda y: quick(y["a"], FactorSV(1)), "at least two series"),
        (lambda y: quick(y.assign(g=-2 * y["b"]), FactorSV(1)), "'b' and 'g' are identical"),
        (lambda y: quick(y.assign(g=y["a"] - y["b"]), FactorSV(1)), "'g' is an exact combination"),
        (lambda y: quick(y, FactorSV(1), exact=False), "no approximate"),
        (lambda y: quick(y, FactorSV(1), Z="weekday"), "takes no Z"),
        (lambda y: quick(y, FactorSV(1), sampler="asis"), "For FactorSV"),
        (lambda y: quick(y, FactorSV(1), sampler=moves.Transport()), "is a move of SV"),
        (lambda y: quick(y, FactorSV(2, restrict=np.eye(2, dtype=bool))), "restrict has 2 rows"),
        (lambda y: quick(y, starts=3), "starts is for FactorSV"),
        (lambda y: svjax.init(y["a"], FactorSV(1)), "at least two series"),
        (lambda y: FactorSV(0), "factors must be"),
        (lambda y: FactorSV(1, factor=SV(mu=Normal(0, 1))), "mu is not identified"),
        (lambda y: FactorSV(1, series=svjax.GARCH()), "must be one of SV"),
    ],
)
def test_what_cannot_work_is_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(simulated(DAYS)[1])


@given(st.integers(0, 999), st.integers(1, 4))
def test_the_daily_systems_are_those_of_dense_algebra(seed, size):
    rng = np.random.default_rng(seed)
    root, (a, b) = rng.normal(size=(size + 2, size)), rng.normal(size=(2, size))
    inverse = np.linalg.inv(root.T @ root)
    with jax.enable_x64(True):
        factored = small.Factored.of(small.outer(root).sum(axis=0), size)
        assert factored.form(factored.forward(a), factored.forward(b)) == pytest.approx(
            a @ inverse @ b
        )
        spread = np.array([factored.draw(0 * a, unit) for unit in np.eye(size)])
        np.testing.assert_allclose(factored.draw(a, 0 * a), inverse @ a)
    np.testing.assert_allclose(spread.T @ spread, inverse)


@given(st.integers(0, 999))
def test_the_joint_density_is_a_multivariate_normals(seed):
    rng = np.random.default_rng(seed)
    law = Conditional(
        rng.normal(size=(1, 5)),
        rng.normal(size=(1, 5, 2)),
        rng.gamma(1, size=(1, 5)),
        rng.gamma(1, size=(1, 2)),
    )
    y, cov = rng.normal(size=5), matrices(law.loadings, np.log(law.own), np.log(law.common))[0]
    assert law.variance(y).item() == pytest.approx(y @ cov @ y)
    expected = stats.multivariate_normal.logpdf(y[1:], law.location[0, 1:], cov[1:, 1:])
    assert law.log_density(np.append(np.nan, y[1:])).item() == pytest.approx(expected)


@given(st.integers(0, 999))
def test_any_order_and_signs_are_aligned(seed):
    rng = np.random.default_rng(seed)
    true = 100 * LOADINGS + 0.05 * rng.normal(size=(40, 6, 2))
    mixed = np.array([each[:, rng.permutation(2)] * rng.choice([-1, 1], 2) for each in true])
    order, signs = align(mixed, np.ones((6, 2), bool))
    np.testing.assert_array_equal(
        np.take_along_axis(mixed, order[:, None], 2) * signs[:, None], true
    )


@thorough
def test_the_matrices_are_those_of_the_draws(joint, table):
    draws, day = joint.posterior, table.index[150]
    last = matrices(*(draws[name].values for name in ("loadings", "h_last", "factor_h_last")))
    np.testing.assert_allclose(joint.covariance(), last.mean(axis=(0, 1)), rtol=1e-6)
    np.testing.assert_allclose(joint.covariance(quantile=0.1), np.quantile(last, 0.1, (0, 1)), 1e-6)
    paths = joint.latent.sel(time=day)
    loadings = draws["loadings"].sel(draw=paths["draw"]).values
    cov = matrices(loadings, paths["h"].values, paths["factor_h"].values)
    sd = np.sqrt(np.diagonal(cov, axis1=2, axis2=3))
    correlation = cov / sd[..., None] / sd[..., None, :]
    np.testing.assert_allclose(joint.correlation(str(day.date())), correlation.mean((0, 1)), 1e-6)
    assert joint.pairs(("a", "d")).loc[day, "50%"] == pytest.approx(
        np.median(correlation[..., 0, 3])
    )
    np.testing.assert_allclose(joint.volatility(0.5).loc[day], np.median(sd, (0, 1)), 1e-6)
    share = np.median(1 - np.exp(paths["h"].values) / sd**2, (0, 1))
    np.testing.assert_allclose(joint.explained(0.5).loc[day], share, 1e-6)
    with pytest.raises(KeyError, match="not one day"):
        joint.correlation("1999-01-04")


@thorough
def test_loadings_and_factors_are_found_despite_gaps_and_repeats(joint):
    true = simulated(DAYS)[0]
    likeness = np.abs(np.corrcoef(joint.factors(0.5).T, np.array(true.f).T)[:2, 2:]).max(axis=1)
    assert likeness.min() > 0.8 and joint.modes == [[0, 1]]
    by_chain = joint.posterior["loadings"].mean("draw")
    assert np.abs(by_chain.diff("chain")).max() < 0.15 * np.abs(by_chain).max()
    draws = matrices(*(joint.posterior[n].values for n in ("loadings", "h_last", "factor_h_last")))
    variances = np.diagonal(draws, axis1=2, axis2=3).reshape(-1, 6)
    np.testing.assert_allclose(np.diag(joint.covariance()), variances.mean(axis=0), rtol=0.05)
    misses = np.log(variances / np.diag(true.covariance()))
    assert np.all(np.abs(misses.mean(axis=0)) < np.minimum(2 * misses.std(axis=0), 1.2))
    assert joint.repeats.loc["d", "no_price"] == 20


@thorough
@ignoring_stops
def test_forecasts_and_portfolios_agree_with_each_other(joint):
    forecast = joint.predict(5)
    y = forecast.y.stack(sample=["chain", "draw"])
    for cumulative, draws in [(False, y.sel(step=5)), (True, y.sum("step"))]:
        cov = forecast.covariance(5, cumulative=cumulative)
        sd = np.sqrt(np.diag(cov))
        assert np.abs((np.cov(draws) - cov) / np.outer(sd, sd)).max(axis=None) < 0.3
    held = forecast.portfolio({"a": 2, "d": -1})
    losses = y.sel(series="d") - 2 * y.sel(series="a")
    np.testing.assert_allclose(-held.y.stack(sample=["chain", "draw"]), losses, atol=1e-12)
    beyond = losses.values > held.value_at_risk(0.95).to_numpy()[:, None]
    error = (0.05 * 0.95 / losses.sizes["sample"]) ** 0.5
    assert beyond.mean(axis=1) == pytest.approx(0.05, abs=4 * error)
    one = forecast.portfolio({"b": 2}).value_at_risk(cumulative=True)
    np.testing.assert_allclose(one, 2 * forecast["b"].value_at_risk(cumulative=True))
    assert (held.expected_shortfall(0.95) > held.value_at_risk(0.95)).all()
    assert forecast["b"].value_at_risk().equals(forecast.value_at_risk()["b"])
    cov = forecast.covariance()
    for long_only in (False, True):
        weights = forecast.minimum_variance_weights(long_only=long_only)
        slope = cov @ weights / (weights @ cov @ weights)
        assert weights.sum() == pytest.approx(1) and np.allclose(slope[weights != 0], 1)
    assert weights.min() == 0 and slope.min() > 1 - 1e-9
    grid = np.linspace(-0.15, 0.15, 301)
    points = pd.DataFrame(np.nan, range(301), NAMES).assign(a=grid)
    density = forecast.density(points) * (grid[1] - grid[0])
    assert density.sum() == pytest.approx(1, abs=2e-3)
    assert density @ grid**2 == pytest.approx(cov.loc["a", "a"], rel=0.02)
    with pytest.raises(ValueError, match="no series 'z'"):
        forecast.portfolio({"z": 1})


@thorough
@pytest.mark.versions
def test_a_fit_is_saved_extended_exported_and_plotted(joint, table, tmp_path):
    joint.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert loaded.model == FactorSV(2) and loaded.correlation().equals(joint.correlation())
    options = {"draws": 520, "starts": 2, "thin_latent": 1, "checkpoint": tmp_path / "run"}
    with warnings.catch_warnings(action="ignore"):
        longer, again = (quick(table, FactorSV(2), **options) for _ in range(2))
    xr.testing.assert_equal(svjax.extend(loaded, 20, progress=False).posterior, longer.posterior)
    xr.testing.assert_equal(again.posterior, longer.posterior)
    exported = joint.to_arviz(latent=True)
    assert exported.posterior["f"].dims == ("chain", "draw", "factor", "time")
    exported.to_netcdf(str(tmp_path / "arviz.nc"))
    axes = joint.plot()
    axes[0].figure.figure.savefig(tmp_path / "plot.png")
    assert len(axes) == 5 and html.escape("'a'") in joint._repr_html_()
    with pytest.raises(TypeError, match="factor_overview"):
        plots.traces(joint)
    with pytest.raises(MemoryError):
        quick(simulated(DAYS)[1], FactorSV(2), draws=10**9, thin_latent=1)


@thorough
@ignoring_stops
@pytest.mark.filterwarnings("ignore::svjax.ModelWarning")  # one mode is made wrong
def test_chains_in_different_modes_are_never_averaged_silently(joint):
    parameters = dict(joint.run.parameters)
    parameters["loadings"] = parameters["loadings"].copy()
    parameters["loadings"][0, 1, :, 0] *= -1
    split = replace(joint, run=joint.run._replace(parameters=parameters))
    assert split.modes == [[0], [1]]
    for figure in (split.correlation, split.volatility, split.loadings, split.predict):
        with pytest.warns(svjax.ConvergenceWarning, match=r"2 different modes.*fit\.mode\(0\)"):
            figure()
    with warnings.catch_warnings(action="error", category=svjax.ConvergenceWarning):
        assert (
            split.mode(0).correlation().loc["a", "b"]
            > 0
            > split.mode(1).correlation().loc["a", "b"]
        )


@thorough
@printing_warnings
def test_the_command_fits_factors(table, tmp_path, capsys):
    np.exp(pd.concat([0 * table[:1].shift(-1, "D"), table]).cumsum()).to_csv(
        tmp_path / "prices.csv"
    )
    options = ["--factors", "2", "--draws", "200", "--burnin", "200", "--chains", "2"]
    command = [
        "fit",
        tmp_path / "prices.csv",
        *options,
        "--forecast",
        "3",
        "--out",
        tmp_path / "out",
    ]
    assert main(list(map(str, command))) == 0 and "loading 2" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out/correlation.csv", index_col=0)
    assert list(written) == list(written.index) == [*NAMES[:-1], "'=f"]
    np.testing.assert_allclose(written, svjax.load(tmp_path / "out/fit.nc").correlation())
    assert main(["forecast", str(tmp_path / "out")]) == 0


@slow
def test_the_step_models_the_errors_of_a_var_in_float32():
    true, model = simulated(600)[0], FactorSV(2)
    Y = np.array(true.y)
    for day in range(1, len(Y)):
        Y[day] += 0.4 * Y[day - 1]

    def sweep(carry, key):
        (state, slope), keys = carry, jax.random.split(key)
        state, info = svjax.as_blackjax(Y[1:] - slope * Y[:-1], model).step(keys[0], state)
        weighted = Y[:-1].T * jax.numpy.exp(-state.series.h)
        precision = (weighted * Y[:-1].T).sum()
        mean = (weighted * (Y[1:].T - state.loadings @ state.f)).sum() / precision
        slope = mean + jax.random.normal(keys[1]) / precision**0.5
        return (state, slope), (slope, state.covariance(), info.acceptance_rate)

    first = svjax.init(Y[1:], model, burnin=300), jax.numpy.zeros(())
    _, (slope, cov, rate) = jax.lax.scan(sweep, first, jax.random.split(jax.random.key(0), 1000))
    assert cov.dtype == "float32" and rate[300:].mean() > 0.5
    assert abs(slope[300:].mean() - 0.4) < 4 * slope[300:].std() < 0.1
    assert np.abs((cov[300:].mean(axis=0) - true.covariance()) / cov[300:].std(axis=0)).max() < 4


@slow
def test_a_covariance_path_is_recovered_and_a_spare_factor_is_emptied():
    true, table = simulated(1000)
    units = np.array([1, 1e3, 1, 1e-3, 1, 1])
    fit = quick(table * units, FactorSV(3), draws=1000, burnin=1000, starts=4)
    pairs = [(NAMES[i], NAMES[j]) for i, j in np.transpose(np.triu_indices(6))]
    cov = matrices(*map(np.array, (true.loadings, true.h, true.factor_h))) * np.outer(units, units)
    cov = cov[:, *np.triu_indices(6)]
    low, high = (fit.pairs(pairs, level, of="covariance").to_numpy() for level in (0.05, 0.95))
    assert 0.82 < np.mean((low < cov) & (cov < high)) < 0.97
    middle = fit.pairs(pairs[1], 0.5, of="covariance")["50%"]
    assert np.corrcoef(np.log(middle), np.log(cov[:, 1]))[0, 1] > 0.8
    sizes = (
        np.sqrt((fit.posterior["loadings"] ** 2).median(["chain", "draw"]).values) / units[:, None]
    )
    assert sizes[:, 2].max() < 0.1 * sizes[:, 1].max()  # a hundredth of the weaker one's variance


@slow
@pytest.mark.parametrize(
    "options",
    [{}, {"dtype": "float32"}, {"dtype": "float32", "parallel_time": True}],
    ids=["float64", "float32", "as on an accelerator"],
)
def test_six_currencies_agree_with_factorstochvol(options):
    fit = quick(six_currencies(), PEER, draws=2500, burnin=600, starts=2, **options)
    draws = matrices(
        *(fit.posterior[name].values for name in ("loadings", "h_last", "factor_h_last"))
    )
    found = np.log(np.diagonal(draws, axis1=2, axis2=3)).mean(axis=(0, 1))
    with pytest.warns(svjax.ModelWarning, match="'CHF' and 'JPY'"):  # two factors are too few
        found = np.append(found, fit.correlation().to_numpy()[np.tril_indices(6, -1)])
    mean, sd = np.transpose(LOG_VARIANCES + CORRELATIONS)
    assert np.abs((found - mean) / sd).max() < 0.15


@slow
def test_six_currencies_are_forecast_better_jointly():
    y, options = six_currencies(), {"start": -100, "draws": 300, "chains": 2, "progress": False}
    result = svjax.backtest(y, PEER, weights={"AUD": 1, "CAD": -1}, starts=2, **options)
    ranking = svjax.compare({"joint": result, "separate": svjax.backtest(y, **options)})
    behind = ranking.loc["separate"]
    assert behind["rank"] == 2 and behind["log_bayes_factor"] < -2 * behind["se"]
    assert 1 < result.refitted.sum() < 60 and result.summary()["kupiec 5%"] > 0.001
    alone = svjax.backtest(y["AUD"] - y["CAD"], **options)
    assert abs(result.portfolio.total - alone.total) < 10
    with pytest.raises(ValueError, match="same values"):
        svjax.compare({"joint": result, "portfolio": alone})


@slow
def test_the_filter_scores_as_daily_refits_do():
    """With -s it prints both. From the first day on, the franc hardly moves."""
    y, options = six_currencies()[-400:], {"start": -60, "chains": 2, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        carried, daily = (
            svjax.backtest(y, PEER, method=method, starts=2, **options)
            for method in ("filter", "refit")
        )
    print(*(f"{r.total:.2f} ± {r.mcse:.2f}, {r.refitted.sum()} fits" for r in (carried, daily)))
    assert carried.refitted.iloc[1:9].sum() == 1 and carried.refitted.iloc[9:].sum() <= 2
    assert abs(carried.total - daily.total) < 3
    assert np.log(carried.value_at_risk() / daily.value_at_risk()).abs().mean() < 0.04


@slow
@ignoring_stops
def test_tails_leverage_walks_and_lags_come_along(table):
    series = SV(phi=Fixed(1), nu=Exponential(0.1))
    model = FactorSV(1, series=series, factor=SV(rho=Beta(4, 4)), restrict=np.eye(6, 1, -5, bool))
    with warnings.catch_warnings(action="ignore"):
        fit = quick(table, model, "ar1", starts=2)
        rows = fit.summary()
        scored = svjax.backtest(
            table,
            model,
            "ar1",
            start=-8,
            horizon=2,
            draws=100,
            chains=2,
            burnin=200,
            starts=1,
            progress=False,
        )
    assert {"nu[a]", "factor_rho[1]", "beta[a, lag1]"} <= set(
        rows.index
    ) and "mu" not in fit.posterior
    assert fit.loadings().iloc[5, 0] == 0 and abs(rows.loc["beta[a, lag1]", "mean"]) < 0.15
    spread = np.diff(fit.predict(3).quantiles([0.16, 0.84])["a"]) / 2
    assert np.all(np.abs(np.log(spread / fit.volatility(0.5)["a"].iloc[-1, 0])) < 0.5)
    assert np.isfinite(scored.log_predictive).all()


@slow
def test_chains_are_sharded_over_devices_and_batched():
    code = """
import jax, numpy as np, svjax
jax.config.update("jax_num_cpu_devices", 2)
y = np.array(svjax.simulate(0, 100, loadings=[[0.01], [0.02], [0.01]]).y, float)
options = dict(draws=5, burnin=0, starts=0, progress=False)
fits = [
    svjax.sample(y, svjax.FactorSV(1), **options, **hardware)
    for hardware in [{"batch_size": 2}, {"devices": jax.devices()[:1]}]
]
np.testing.assert_allclose(*(fit.posterior["loadings"] for fit in fits), rtol=1e-3)
"""
    result = run_python("-c", code)
    assert result.returncode == 0, result.stderr
