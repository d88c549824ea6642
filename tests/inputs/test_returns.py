import calendar

import numpy as np
import pandas as pd
import pytest
from helpers import MARKETS
from hypothesis import given
from hypothesis import strategies as st

import svjax


def test_the_bundled_rates():
    prices = svjax.load_exrates()
    assert prices.shape == (3140, 23) and prices.index.is_monotonic_increasing
    assert list(prices.index[[0, -1]]) == list(pd.to_datetime(["2000-01-03", "2012-04-04"]))
    late = dict.fromkeys(["IDR", "MYR", "PHP", "RUB", "THB"], 1340) | {"MXN": 2045}
    assert prices.isna().sum().loc[lambda count: count > 0].to_dict() == late
    assert svjax.log_returns(prices[["TRY", "RON"]]).abs().max().max() < 0.6


@given(st.lists(st.one_of(st.floats(1e-3, 1e3), st.just(np.nan)), min_size=1, max_size=20))
def test_returns_add_up_across_gaps(later):
    prices = np.array([2.0, *later])
    returns = svjax.log_returns(prices)
    assert np.array_equal(np.isnan(returns), np.isnan(later))
    assert np.nansum(returns) == pytest.approx(np.log(prices[~np.isnan(prices)][-1] / 2), abs=1e-9)


def test_bad_prices_are_named():
    with pytest.raises(ValueError, match="0 in column 'b' at 1"):
        svjax.log_returns(pd.DataFrame({"a": [1, 2], "b": [1, 0]}))


def test_a_long_table_that_runs_backwards_is_put_in_order():
    rows = pd.read_csv(MARKETS / "long.csv").set_index(["symbol", "date"])["price"]
    found, expected = (svjax.log_returns(each).unstack(0) for each in (rows[::-1], rows))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("order", [["symbol", "date"], ["date", "symbol"]])
@pytest.mark.parametrize("numbered", [False, True])
def test_no_return_spans_two_series(order, numbered):
    rows = pd.read_csv(MARKETS / "long.csv", parse_dates=["date"]).sort_values(order)
    rows["symbol"] = rows["symbol"].map({"AAA": 1, "BBB": 2}) if numbered else rows["symbol"]
    prices = rows.set_index(order)["price"]
    wide = svjax.log_returns(prices.unstack("symbol"), demean=True)
    for each in (prices, prices.rename_axis([None, None])):
        returns = svjax.log_returns(each, demean=True).unstack(order.index("symbol"))
        np.testing.assert_allclose(returns, wide)
    with pytest.raises(ValueError, match="would span two series"):
        svjax.log_returns(rows.set_index("date")["price"])


@pytest.mark.parametrize("names", [["year", "month"], [None, None]])
def test_a_date_in_parts_is_one_series(names):
    prices = pd.read_csv(MARKETS / "year_and_month.csv", index_col=[0, 1]).rename_axis(names)
    for table in (prices, prices.rename(lambda month: calendar.month_abbr[month], level=1)):
        np.testing.assert_allclose(svjax.log_returns(table), np.diff(np.log(prices), axis=0))
