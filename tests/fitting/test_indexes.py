"""Every kind of pandas index, through all that a fit does."""

import datetime
import warnings

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from helpers import DAYS, quick
from matplotlib import pyplot

import svjax
from svjax.inputs.convert.labels import day_text

NAIVE = pd.date_range(end="2022-09-11", periods=DAYS)
SANTIAGO = NAIVE.tz_localize("America/Santiago", nonexistent="shift_forward")  # skips that midnight
TOKYO = datetime.timedelta(hours=9)
INDEXES = {
    "business days": pd.bdate_range("2020-01-01", periods=DAYS, name="day"),
    "a skipped midnight": SANTIAGO,
    "a repeated hour": pd.date_range("2022-10-25", periods=DAYS, freq="h", tz="Europe/Berlin"),
    "dateutil": NAIVE.tz_localize(tz.gettz("Europe/Berlin")),
    "dateutil offset": NAIVE.tz_localize(tz.tzoffset("JST", TOKYO)),
    "half an hour": NAIVE.tz_localize(tz.tzutc()).tz_convert(tz.tzoffset(None, -12600)),
    "misnamed offset": NAIVE.tz_localize(datetime.timezone(TOKYO, "CET")),
    "mixed offsets": pd.Index([pd.Timestamp(day.isoformat()) for day in SANTIAGO], object),
    "months": pd.period_range("1990-01", periods=DAYS, freq="M"),
    "period objects": pd.period_range("1950", periods=DAYS, freq="Q").astype(object),
    "dates": pd.Index(NAIVE.date),
    "times": pd.Index(pd.date_range("2020", periods=DAYS, freq="min").time),
    "arrow times": NAIVE.astype("timestamp[us][pyarrow]"),
    "arrow zoned": NAIVE.tz_localize("Asia/Tokyo").astype("timestamp[us, tz=Asia/Tokyo][pyarrow]"),
    "arrow dates": pd.Index(NAIVE.date, "date32[pyarrow]"),
    "arrow integers": pd.Index(range(DAYS), "int64[pyarrow]"),
    "nullable": pd.Index(range(5, DAYS + 5), "Int64"),
    "floats": pd.Index(2000 + np.arange(DAYS) / 12),
    "text": pd.Index([f"${day}$" for day in range(DAYS)]),
    "mixed": pd.Index(["first", *range(1, DAYS)]),
    "durations": pd.timedelta_range(0, periods=DAYS, freq="min"),
    "categories": pd.CategoricalIndex(NAIVE, ordered=True),
    "intervals": pd.interval_range(NAIVE[0], periods=DAYS),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_the_labels_survive(kind, y, tmp_path):
    index = INDEXES[kind]
    fit = quick(y.set_axis(index), draws=8, burnin=0)
    assert day_text(index[-1]) in repr(fit) and fit._repr_html_()
    ax = svjax.plots.volatility(fit, forecast=3)
    ax.figure.canvas.draw()
    pyplot.close(ax.figure)

    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert list(map(day_text, loaded.volatility().index)) == list(map(day_text, index))
    assert list(loaded.y.index) == list(index) and loaded.y.index.name == index.name
    assert loaded.latent["h"].shape == (2, 8, DAYS) and repr(loaded) == repr(fit)
    if "object" not in kind:
        assert type(loaded.y.index) is type(index)

    loaded.to_arviz(latent=True).to_netcdf(str(tmp_path / "arviz.nc"), engine="h5netcdf")
    with xr.open_dataset(tmp_path / "arviz.nc", group="posterior", engine="h5netcdf") as exported:
        assert exported.indexes["time"].is_unique
        if isinstance(index[0], datetime.date) and kind != "a repeated hour":
            assert str(exported.indexes["time"][0].date()) == str(index[0])[:10]
        with warnings.catch_warnings(action="ignore"):
            few = loaded.to_arviz(latent=True).isel(time=slice(3))
            assert len(arviz.summary(few, var_names=["h"], kind="stats")) == 3


@pytest.mark.parametrize(
    "kind", ["dates", "arrow dates", "arrow zoned", "dateutil", "mixed offsets"]
)
def test_dates_of_any_kind_start_a_backtest_and_guard_a_filter(kind, y):
    y, model = y.set_axis(INDEXES[kind]), svjax.Homoskedastic()
    result = svjax.backtest(y, model, start="2022-09-09", predictive_draws=2, progress=False)
    assert result.draws.shape == (2, 3) and "2022-09-09" in repr(result)
    with pytest.raises(ValueError, match="must follow"):
        quick(y[3:], model).filter(y[:3])
