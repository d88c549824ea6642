import numpy as np
import pandas as pd
import pytest
from helpers import quick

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


def test_prices_and_reversed_dates_warn(y):
    with pytest.warns(svjax.DataWarning, match="looks like prices"):
        quick(np.exp(y.cumsum()))
    with pytest.warns(svjax.DataWarning, match="run backwards"):
        quick(y[::-1])
