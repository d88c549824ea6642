"""Backtests of a factor model with gaps, and of any model with a series that ends."""

import numpy as np
import pandas as pd
import pytest

import svjax

pytestmark = pytest.mark.thorough
DAYS, MODEL = 160, svjax.FactorSV(1)
OPTIONS = {"draws": 200, "burnin": 200, "chains": 2, "missing": "ignore", "progress": False}


@pytest.fixture(scope="module")
def table():
    y = svjax.simulate(0, DAYS, loadings=[[0.01], [0.008], [-0.009]], mu=-11, sigma=0.1).y
    return pd.DataFrame(np.array(y, float), pd.bdate_range("2020", periods=DAYS), list("abc"))


def jointly(y, X=None, **options):
    return svjax.backtest(y, MODEL, X, starts=1, **{"start": -20} | OPTIONS | options)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_missing_lag_leaves_its_series_and_the_portfolio_unscored(table, horizon):
    prices = 5 + table.cumsum()
    whole = jointly(prices, "ar1", horizon=horizon)
    prices.iloc[-10, 0] = np.nan
    result, blind = jointly(prices, "ar1", horizon=horizon), 10 + horizon
    scores = result.portfolio.log_predictive
    assert np.flatnonzero(scores.isna()).tolist() == [10, blind]
    assert np.flatnonzero(result.value_at_risk().isna()).tolist() == [blind]
    np.testing.assert_allclose(
        scores.dropna(), whole.portfolio.log_predictive[scores.notna()], atol=0.3
    )
    pair = jointly(prices, "ar1", horizon=horizon, weights={"b": 1, "c": 1})
    assert pair.portfolio.log_predictive.notna().all()
    # The joint score is then that of the two others: one density of about 4 fewer.
    assert 1 < whole.log_predictive.iloc[blind] - result.log_predictive.iloc[blind] < 5.5
    separate = svjax.backtest(
        prices, svjax.Homoskedastic(), "ar1", start=-20, horizon=horizon, **OPTIONS
    )
    ranking = svjax.compare([result, separate])["log_predictive"]
    assert ranking.to_dict() == pytest.approx(
        {"FactorSV": result.total, "Homoskedastic": separate.total.sum()}
    )


def test_the_summary_counts_hits_on_the_days_that_it_scores(table):
    prices = 5 + table.cumsum()
    prices.iloc[[-15, -10, -5]] = np.nan  # holidays
    prices.iloc[-18, 0] = np.nan
    result = jointly(prices, "ar1")
    tested = result.portfolio.log_predictive.notna()
    expected = result.quantiles[tested].gt(result.y[tested], axis=0).mean()
    assert tested.sum() == 12 and result.summary()["days"] == 14
    for each in (result, result.portfolio):
        np.testing.assert_allclose(each.summary()["below " + expected.index], expected)
