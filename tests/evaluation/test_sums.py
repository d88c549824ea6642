"""Backtests of the sum over a horizon, and of the rival."""

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, ignoring_gaps
from scipy import stats

import svjax
from svjax.kinds.rival import GJR

OPTIONS = {"horizon": 5, "cumulative": True, "progress": False, "chains": 2, "burnin": 300}


@ignoring_gaps
@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_sum_has_the_normal_law_of_its_days(y, lag):
    shocks = np.random.default_rng(0).normal(0, 0.01, DAYS)
    y = pd.Series(np.convolve(shocks, lag ** np.arange(50))[:DAYS], y.index)
    model, X = svjax.Homoskedastic(), "ar1" if lag else None
    result = svjax.backtest(y, model, X, start=-10, **OPTIONS)
    np.testing.assert_allclose(result.y, y.rolling(5).sum()[-10:])
    slope = np.polyfit(y[:-15], y[1:-14], 1)[0] if lag else 0
    weights = np.cumsum(slope ** np.arange(5))
    sd = (y - slope * y.shift())[:-14].std() * np.linalg.norm(weights)
    np.testing.assert_allclose((result.mean + result.value_at_risk()) / sd, 2.35, 0.1)
    expected = stats.norm.logpdf(result.y, result.mean, sd)
    np.testing.assert_allclose(result.log_predictive, expected, atol=0.2)
    assert "the sum up to 5" in repr(result) and result.summary()["independence 1%"] > 0.5
    with pytest.raises(ValueError, match="cumulative"):
        svjax.compare(
            {1: result, 2: svjax.backtest(y, model, X, start=-10, horizon=5, progress=False)}
        )


def test_a_sum_sees_none_of_its_own_days(y):
    calm, wild = (
        svjax.backtest(each, start=-1, **OPTIONS)
        for each in (y, y.mask(y.index >= y.index[-5], 2 * y))
    )
    np.testing.assert_array_equal(calm.quantiles, wild.quantiles)
    tests = calm.risk_tests(0.95)
    assert tests["exceptions"] == (calm.y < -calm.value_at_risk(0.95)).sum()
    assert tests["due"] == pytest.approx(0.05) and tests["zone"] == "green"


@pytest.mark.thorough
@pytest.mark.optimized
@ignoring_gaps
def test_a_joint_sum_is_that_of_the_forecast(returns):
    simulated = svjax.simulate(0, DAYS, loadings=[[0.01], [0.008], [0.005]], sigma=0.1)
    returns = pd.DataFrame(simulated.y, returns.index, returns.columns)
    model, weights, gappy = svjax.FactorSV(1), [0.5, 0.25, 0.25], returns.copy()
    gappy.iloc[-3, 1] = np.nan
    fit = svjax.sample(returns[:-5], model, draws=1000, chains=2, burnin=300, progress=False)
    forecast = fit.predict(5)
    risk = forecast.portfolio(weights).value_at_risk(cumulative=True)[5]
    law = stats.multivariate_normal(cov=forecast.covariance(5, cumulative=True))
    for each in (returns, gappy):
        result = svjax.backtest(each, model, start=-1, weights=weights, **OPTIONS)
        assert result.y.item() == pytest.approx(each[-5:].sum() @ weights)
        assert result.value_at_risk().item() == pytest.approx(risk, rel=0.08)
        assert result.total == pytest.approx(law.logpdf(each[-5:].sum()), abs=0.5)


def test_the_rival_is_archs_gjr():
    from arch import arch_model
    from arch.data import sp500

    y = svjax.log_returns(sp500.load()["Adj Close"]["2015":"2018-03"])
    options = {"start": -60, "refit_every": 60, "progress": False}
    ours = svjax.backtest(y, GJR(), "constant", **options)
    model = arch_model(100 * y, o=1, dist="t")
    fit = model.fit(last_obs=len(y) - 60, disp="off")
    sd = fit.forecast(start=len(y) - 61).variance.to_numpy()[:-1, 0] ** 0.5
    nu, mean = fit.params["nu"], fit.params["mu"]
    law = stats.t(nu, mean / 100, sd * (1 - 2 / nu) ** 0.5 / 100)
    np.testing.assert_allclose(ours.value_at_risk(), -law.ppf(0.01), 0.005)
    np.testing.assert_allclose(ours.log_predictive, law.logpdf(y[-60:]), atol=0.02)
    summed = svjax.backtest(y[:-55], GJR(), "constant", start=-1, **OPTIONS)
    model.distribution = type(model.distribution)(seed=0)
    paths = fit.forecast(horizon=5, start=len(y) - 61, method="simulation", simulations=20_000)
    risk = -np.quantile(paths.simulations.values[0].sum(axis=1), 0.05) / 100
    assert summed.value_at_risk(0.95).item() == pytest.approx(risk, rel=0.08)
