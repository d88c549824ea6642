"""Series whose prices have stopped."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import quick, read_observations

import svjax
from svjax.inputs.doubts.stops import stopped_series
from svjax.inputs.series.reading import DataOptions, Supplied


@pytest.mark.parametrize(
    ("fill", "gaps", "rows", "stopped"),
    [
        (np.nan, 0, 2, False),
        (np.nan, 0, 3, True),
        (0.0, 0, 4, False),
        (0.0, 0, 5, True),
        (np.nan, 1, 10, True),  # one suspension is no habit
        (np.nan, 3, 10, False),
        (np.nan, 3, 21, True),
    ],
)
def test_a_series_has_stopped_after_an_unusual_wait(y, fill, gaps, rows, stopped):
    y = y.copy()
    y.iloc[-rows:] = fill
    for gap in range(gaps):
        y.iloc[50 * gap + 5 : 50 * gap + 25] = fill
    data = read_observations(Supplied(y, None, None), DataOptions(), svjax.SV(), True)
    assert stopped_series(data) == ({"USD": y.index[-rows - 1]} if stopped else {})


@pytest.mark.parametrize("X", [None, pytest.param("ar1", marks=pytest.mark.thorough)])
def test_every_forecast_and_summary_marks_it(returns, X):
    y = returns.assign(JPY=returns["JPY"][:-60])
    fit, last = quick(y, None, X, draws=500), f"{y.index[-61]:%Y-%m-%d}"
    with pytest.warns(svjax.DataWarning, match=f"'JPY' after {last}"):
        forecast = fit.predict(2)
    with pytest.warns((svjax.DataWarning, svjax.ConvergenceWarning)) as caught:
        fit.summary()
    assert last in str(caught[-1].message) and np.isfinite(forecast.value_at_risk()).all(axis=None)
    assert fit.stopped == forecast.stopped == {"JPY": y.index[-61]} and not fit["USD"].stopped
    later = fit.filter(pd.DataFrame([[0.001, np.nan, 0.001]], columns=y.columns))
    assert all(f"'JPY' after {last}" in repr(each) for each in (fit, forecast, later))
    assert later.stopped == fit.stopped
    titles = [ax.get_title() for ax in fit.plot(forecast=3)]
    assert titles == ["USD", f"JPY, stopped after {last}", "GBP"]


def test_control_characters_stay_out_of_descriptions(panel):
    odd = replace(panel, data=replace(panel.data, names=["a\x1b[2J", "b\x07", "c\x9b"]))
    for each in (odd, odd.predict(), odd.filter([0.001] * 3)):
        assert repr(each).replace("\n", "").isprintable()
