"""The first bars after a night or a break."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, quick, read_observations

import svjax
from svjax.inputs.regressors.variance import later_effects
from svjax.inputs.series.reading import DataOptions, Supplied, doubts_of


def bars(*sessions, days=20, freq="5min", night=8.0):
    """The first bar of each day is `night` times as wild as the others."""
    clock = [pd.timedelta_range(f"{a}:00", f"{b}:00", freq=freq) for a, b in sessions]
    clock = clock[0].append(clock[1:])
    times = pd.DatetimeIndex(
        [day + t for day in pd.bdate_range("2024", periods=days) for t in clock]
    )
    sd = np.tile(np.append(night, np.ones(len(clock) - 1)), days) / 1000
    return pd.Series(np.random.default_rng(0).normal(0, sd), times)


def observed(y, Z="time_of_day"):
    return read_observations(Supplied(y, None, Z), DataOptions("ignore"), svjax.SV(), True)


def times_of(data, effect, series=0):
    flagged = data.Z[series, :, list(data.effects).index(effect)] == 1
    return data.time[flagged & data.is_traded[series]].strftime("%H:%M").value_counts().to_dict()


def test_each_opening_has_a_dummy_in_place_of_its_half_hour():
    data = observed(bars(("09:30", "10:25"), ("13:00", "13:25")))
    assert data.effects == ["10:00", "13:00", "open 09:30", "open 13:00"]
    assert times_of(data, "open 09:30") == {"09:30": 20} and data.Z.sum(axis=2).max() == 1
    assert times_of(data, "open 13:00") == {"13:00": 20} and "13:00" not in times_of(data, "13:00")
    assert observed(bars(("09:30", "12:30"), freq="h")).effects == ["10:30", "11:30", "12:30"]


def test_a_late_opening_and_a_short_gap_get_no_level_of_their_own():
    y = bars(("09:30", "11:25"))
    y = y.drop(y["2024-01-03 09:00":"2024-01-03 10:10"].index)
    data = observed(y.drop(y["2024-01-05 10:00":"2024-01-05 10:40"].index))
    assert data.effects[-2:] == ["11:00", "open 09:30"]
    assert times_of(data, "open 09:30") == {"09:30": 19, "10:15": 1}


def test_each_series_of_a_panel_has_its_own_openings():
    y = pd.DataFrame({"A": bars(("09:00", "10:55")), "B": bars(("10:10", "10:55"))})
    data = observed(y)
    assert times_of(data, "open 10:00", 1) == {"10:10": 20} and not times_of(data, "open 10:00")


@pytest.mark.parametrize("left", [0, 2])
def test_a_forecast_knows_when_the_market_opens(left):
    y = bars(("09:30", "10:25"))
    data = observed(y[: len(y) - left])
    Z = later_effects(data, None, None, np.ones((1, 15), bool))[0]
    assert np.flatnonzero(Z[:, -1]).tolist() == [left, left + 12]
    assert later_effects(data, None, None, None)[0, 0, -1] == (left == 0)
    saved = replace(data, calendar={"time_of_day": ["09:30", "10:00"]}, effects=["10:00"])
    assert later_effects(saved, None, None, np.ones((1, 15), bool)).shape == (1, 15, 1)


def test_without_z_wild_openings_are_pointed_out():
    def doubts(y, Z=None):
        return " ".join(doubts_of(observed(y, Z), DataOptions("ignore")))

    sessions = ("09:30", "11:25"), ("13:00", "13:55"), ("15:00", "15:25")
    for Z in (None, "weekday"):
        assert "after a night or a break" in doubts(bars(*sessions), Z)
    assert not doubts(bars(*sessions), "time_of_day") and not doubts(bars(*sessions, night=1))


@pytest.mark.thorough
@pytest.mark.optimized
def test_the_risk_of_the_opening_bar_and_of_the_next():
    fit = quick(bars(("09:30", "11:25"), days=100), Z="time_of_day", draws=2000)
    risk = fit.predict(3).value_at_risk() / 2.326e-3
    np.testing.assert_allclose(risk, [8, 1, 1], rtol=0.25)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::svjax.ConvergenceWarning")
@pytest.mark.parametrize("call", ["sample", "backtest"])
def test_a_checkpoint_from_before_the_dummy_resumes_without_it(tmp_path, monkeypatch, call):
    y, path = bars(("09:30", "10:25"), days=DAYS // 12), tmp_path / "run"
    options = {"draws": 20, "burnin": 20, "chains": 1, "progress": False, "checkpoint": path}
    options |= {"start": -3} if call == "backtest" else {}
    with monkeypatch.context() as patch:
        patch.setattr("svjax.inputs.regressors.calendar._opening_levels", lambda *_: [])
        getattr(svjax, call)(y, Z="time_of_day", **options)
    with np.load(path) as stored:
        older = {name: stored[name] for name in stored if name != "knows_openings"}
    with open(path, "wb") as file:
        np.savez(file, **older)
    for _ in range(2):
        assert getattr(svjax, call)(y, Z="time_of_day", **options).data.effects == ["10:00"]
