"""Backtests of a factor model with gaps, and of any model with a series that ends."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_repeats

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


@pytest.mark.filterwarnings("ignore:.*fewer than 10 effective draws")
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


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
@pytest.mark.optimized
def test_the_joint_scores_go_on_without_a_series_that_has_ended(table, dtype):
    options = {"window": 60, "refit_every": 5, "weights": {"a": 1, "b": 1}, "dtype": dtype}
    options["draws"] = 4 * OPTIONS["draws"]  # for a small Monte Carlo error
    with pytest.warns(svjax.DataWarning, match="'c': too few observed days to fit, on 30 day"):
        result = jointly(table.assign(c=table["c"].iloc[:75]), start=-40, **options)
    pair = jointly(table[["a", "b"]], start=-40, **options)
    for ours, theirs in [(result, pair), (result.portfolio, pair.portfolio)]:
        assert ours.log_predictive.notna().all()
        gap = (ours.log_predictive - theirs.log_predictive).iloc[10:].sum()
        assert abs(gap) < 4.5 * np.hypot(ours.mcse, theirs.mcse) < 3


def test_a_series_that_starts_late_joins_the_joint_scores(table):
    late = table.assign(c=table["c"].iloc[-25:])
    with pytest.warns(svjax.DataWarning, match="'c': too few observed days"):
        result = jointly(late, start=-30, refit_every=5)
    scores = result.portfolio.log_predictive
    assert result.log_predictive.notna().all() and scores[:11].isna().all()
    assert scores[-14:].between(0, 6).all()


@pytest.mark.parametrize("model", [svjax.GARCH(), svjax.Homoskedastic()], ids=["GARCH", "constant"])
@pytest.mark.parametrize("filler", [np.nan, 0.0], ids=["missing", "suspended"])
@ignoring_repeats
def test_a_panel_goes_on_without_a_series_that_has_run_out(table, model, filler):
    gap = table.copy()
    gap.iloc[70:135, 2] = filler
    options = {"start": 80, "window": 40, "refit_every": 5} | OPTIONS
    with pytest.warns(svjax.DataWarning, match="'c': too few observed days"):
        result = svjax.backtest(gap, model, **options)
    whole = svjax.backtest(table, model, **options)
    assert result.log_predictive[["a", "b"]].equals(whole.log_predictive[["a", "b"]])
    assert result.value_at_risk()["c"].iloc[35:56].isna().all()
    assert result.log_predictive["c"][-14:].notna().all()
