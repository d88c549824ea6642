"""Tables of polars and Arrow give what those of pandas do."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import BARS, quick, read_observations

import svjax
from svjax.inputs.series.reading import DataOptions, Supplied
from svjax.models.kernel.given import Extras, read_arrays
from svjax.models.protocol import Options

PRICES = BARS[["o", "c"]].mask(BARS[["o", "c"]] == BARS.c.iloc[7])
KINDS = {
    "polars": pl.from_pandas,
    "lazy": lambda table: pl.from_pandas(table).lazy(),
    "days": lambda table: pl.from_pandas(table).with_columns(pl.col("date").cast(pl.Date)),
    "text": lambda table: pl.read_csv(table.to_csv(index=False).encode()),
    "compact": lambda table: pl.read_csv(table.to_csv(index=False, date_format="%Y%m%d").encode()),
    "compact text": lambda table: pl.from_pandas(
        table.assign(date=table.date.dt.strftime("%Y%m%d"))
    ),
    "date64": lambda table: pa.Table.from_pandas(table.drop(columns="date")).append_column(
        "date", pa.array(table.date.dt.date, pa.date64())
    ),
    "arrow": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.fixture(params=KINDS)
def foreign(request):
    return lambda table: KINDS[request.param](table.reset_index())


def assert_same(found, expected):
    assert list(found) == list(expected) and found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_log_returns_keep_the_dates_apart_from_the_prices(foreign):
    long = PRICES.rename_axis(columns="ticker").stack().swaplevel().to_frame("close")
    for prices in (PRICES, long):
        assert_same(svjax.log_returns(foreign(prices)), svjax.log_returns(prices))
    assert_same(svjax.log_returns(foreign(PRICES.assign(symbol="A"))), svjax.log_returns(PRICES))


@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_zones_are_kept_and_what_is_no_price_is_refused(kind):
    zoned = PRICES.tz_localize("Asia/Tokyo")
    assert svjax.log_returns(KINDS[kind](zoned.reset_index())).index.equals(zoned.index[1:])
    undated = KINDS[kind](PRICES.reset_index(drop=True))
    np.testing.assert_array_equal(svjax.log_returns(undated), svjax.log_returns(PRICES))
    for odd in (
        PRICES.assign(due=PRICES.index),
        PRICES.assign(p="1.5"),
        PRICES.assign(note=["a", "b"] * 200),
    ):
        with pytest.raises(TypeError, match="must hold numbers"):
            svjax.log_returns(KINDS[kind](odd.reset_index()))
    with pytest.raises(TypeError, match="must hold numbers"):
        svjax.log_returns(KINDS[kind](PRICES.reset_index())["date"])


def test_y_and_its_regressors(foreign, returns):
    def read(convert, shift=0):
        y, X, Z = returns[["USD", "JPY"]], returns[["GBP"]], returns[["GBP"]].abs()
        given = Supplied(convert(y), convert(X.shift(shift, "D")), ["weekday", convert(Z)])
        return read_observations(given, DataOptions(), svjax.SV(), True)

    ours, theirs = read(foreign), read(lambda table: table)
    assert (ours.names, ours.coef, ours.effects) == (theirs.names, theirs.coef, theirs.effects)
    for part in ("values", "X", "Z"):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), rtol=1e-12)
    with pytest.raises(ValueError, match="dates of X do not match"):
        read(foreign, 1)
    y, X = jax.numpy.asarray(returns["USD"].to_numpy()), returns[["GBP"]]
    np.testing.assert_allclose(
        read_arrays(y, svjax.SV(), Options(), Extras(foreign(X))).X, X, rtol=1e-6
    )


def test_a_fit_and_its_new_days(fit, y):
    assert quick(pl.from_pandas(y)).posterior.equals(quick(y).posterior)
    later = y[:5].set_axis(pd.bdate_range("2030", periods=5, name="date"))
    found = fit.filter(pl.from_pandas(later.reset_index())).log_predictive
    pd.testing.assert_series_equal(found, fit.filter(later).log_predictive, check_freq=False)
