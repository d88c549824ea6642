from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import quick, read

import svjax


def test_gaps_warn_once_or_are_refused(returns):
    gappy = returns.copy()
    gappy.iloc[[5, 9], :2] = np.nan
    with pytest.warns(svjax.DataWarning, match="'USD', 'JPY': 4 missing") as caught:
        assert np.isfinite(quick(gappy).volatility()).all().all()
    assert len([w for w in caught if w.category is svjax.DataWarning]) == 1
    with pytest.raises(ValueError, match="'USD' has 2 missing"):
        quick(gappy, missing="raise")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "empty"),
        ([0.1], "at least 2"),
        (np.ones((1, 9)), "transpose"),
        (np.ones((2, 2, 2)), "shape"),
        ([0.1, np.inf], "inf at 1"),
        (["0.1", "0.2"], "text"),
        ([0.1j, 2], "numbers"),
        ([[1, 2], [3]], "unequal"),
        (pd.DataFrame({"a": [1, -1], "b": [3, 3]}), "'b' is constant"),
        (pd.DataFrame({"a": [1, -1], "b": np.nan}), "'b' has only missing"),
        (pd.DataFrame({"a": [1, -1], "b": ["x", "y"]}), "'b' must hold numbers"),
        (pd.DataFrame({"a": [1, -1], "day": pd.date_range("2020", periods=2)}), "'day'"),
        (pd.DataFrame([[1, 2], [2, 1]], columns=["a", "a"]), "named 'a'"),
        (pd.Series([1, -1], ["x", "x"]), "more than one row"),
    ],
)
def test_bad_data_is_explained(y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        svjax.sample(y)


@pytest.mark.parametrize("model", [None, "auto", svjax.GARCH()], ids=str)
@pytest.mark.parametrize("form", [np.exp, lambda x: x, lambda x: np.exp(x) / 150])
def test_prices_are_refused_without_a_mean(y, model, form):
    prices = form(y.cumsum())
    prices.iloc[7] = 99999
    with pytest.raises(ValueError, match=r"looks like prices.*log_returns.*X='ar1'"):
        svjax.sample(prices, model)


def test_the_returns_of_a_steady_rise_are_no_prices():
    y = np.random.default_rng(0).normal(0.002, 0.0003, 300)
    assert read(y, "auto")[1].coef == ["const"]


@pytest.mark.parametrize(
    "labels",
    [
        lambda days: days,
        lambda days: days.strftime("%Y-%m-%d"),
        lambda days: days.tz_localize("Asia/Tokyo").strftime("%Y-%m-%dT%H:%M%z"),
        lambda days: days.to_period("D"),
        lambda days: pd.Index(days.date),
    ],
)
@pytest.mark.parametrize("shuffled", [False, True])
def test_rows_are_put_in_the_order_of_their_dates(y, X, labels, shuffled):
    rng, index = np.random.default_rng(0), labels(y.index)
    order = rng.permutation(len(y)) if shuffled else np.arange(len(y))[::-1]
    y, X, Z = y.set_axis(index), X.set_axis(index), rng.normal(size=(len(y), 1))
    measure = y.to_numpy() ** 2 + 1e-5
    _, expected = read(y, None, X, [Z, "weekday"], measure)
    _, found = read(y.iloc[order], None, X.iloc[order], [Z[order], "weekday"], measure[order])
    assert found.index.equals(index) and not found.note_on_order
    for name in ("y", "X", "Z", "realized"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    prices = np.exp(y.cumsum())
    pd.testing.assert_series_equal(
        svjax.log_returns(prices.iloc[order]), svjax.log_returns(prices), check_freq=False
    )


def test_a_result_without_dates_says_which_order_it_took(fit, y):
    undated = replace(fit, data=replace(fit.data, index=pd.RangeIndex(len(y))))
    for result in (undated, undated.predict()):
        assert "first row is taken as the oldest" in repr(result)
    assert "oldest" not in repr(fit)
