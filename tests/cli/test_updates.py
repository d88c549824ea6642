"""`svjax forecast` gives what a fresh fit would, or fails."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, printing_warnings, quick
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax.cli import main
from svjax.inputs.convert.clock import Clock

pytestmark = printing_warnings
Y = np.asarray(svjax.simulate(3, DAYS + 16, mu=-9, phi=0.95, sigma=0.25).y, float)
DATES = pd.bdate_range(end="2024-12-20", periods=len(Y), name="Date")
PRICES = pd.DataFrame({"ACME": 80 * np.exp(Y.cumsum())}, DATES)
OLD, NEW = PRICES[: DAYS + 1], PRICES[DAYS + 1 : DAYS + 6]  # to a Friday, and the next week


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("updates")
    OLD.to_csv(folder / "old.csv")
    options = ["--model", "sv", "--draws", 1500, "--burnin", 300, "--chains", 2]
    assert main(list(map(str, ["fit", folder / "old.csv", *options, "--out", folder / "fit"]))) == 0
    return folder / "fit"


@pytest.fixture
def job(fitted, tmp_path, capsys, monkeypatch):
    """The JSON of a run, or its status and error."""
    monkeypatch.setattr("svjax.cli.output.OutputFolder.write_figure", lambda *_: None)
    shutil.copytree(fitted, tmp_path / "fit")

    def job(prices, *options, fit="fit"):
        files = [] if prices is None else [tmp_path / "new.csv"]
        for file in files:
            prices.to_csv(file)
        capsys.readouterr()
        status = main(list(map(str, ["forecast", tmp_path / fit, *files, "--json", *options])))
        printed = capsys.readouterr()
        return (status, printed.err) if status else json.loads(printed.out)

    return job


def risk(found):
    return found["series"][0]["VaR 99%"]


def fresh(prices):
    return quick(svjax.log_returns(prices["ACME"]), None, "constant", draws=3000).predict()


def times(prices, rows, factor):
    changed = prices.copy()
    changed.iloc[rows] *= factor
    return changed


def test_ordinary_days_need_no_refit(job, fitted):
    found = job(NEW, "--level", 0.95, 0.99, "--position", "-1e6")
    assert (found["as_of"], found["new_days"], found["refit"]) == ("2024-12-06", 5, None)
    assert found["converged"] and not found["failed_checks"] and found["unit"] == "fraction"
    forecast = svjax.load(fitted / "fit.nc").filter(svjax.log_returns(PRICES["ACME"])[NEW.index])
    forecast = forecast.predict(10)
    assert found["series"][0]["10-day sd"] == pytest.approx(forecast.sd(cumulative=True)[10])
    money = forecast.expected_shortfall(0.95, cumulative=True, position=-1e6)[10]
    assert found["position"][0]["10-day ES 95%"] == pytest.approx(money)
    assert risk(found) == pytest.approx(fresh(PRICES[: DAYS + 6]).value_at_risk()[1], rel=0.04)


@pytest.mark.parametrize("rows", [DAYS + 1, 3, 1], ids=["all days", "a few", "that day"])
def test_a_revised_last_price_is_taken_in(job, rows):
    revised = times(OLD, -1, 0.93)
    found = job(revised[-rows:])
    assert found["refit"] and [each["date"] for each in found["revised"]] == ["2024-11-29"]
    assert risk(found) == pytest.approx(fresh(revised).value_at_risk()[1], rel=0.05)
    assert risk(found) > 1.2 * risk(job(None))


@pytest.mark.parametrize(
    ("rows", "factor"), [(DAYS + 6, 0.987), (DAYS + 6, 0.1), (8, 0.987), (6, 1 / 3), (6, 1)]
)
def test_an_adjusted_history_changes_nothing(job, rows, factor):
    found = job((factor * PRICES[: DAYS + 6][-rows:]).round(2 if factor > 0.5 else 4))
    assert not found["revised"] and not found["refit"]
    assert risk(found) == pytest.approx(risk(job(NEW)), rel=0.01)


def test_a_revised_first_row_moves_both_of_its_returns(job):
    assert len(job(times(OLD[-8:], 0, 1.05))["revised"]) == 2


def test_a_file_that_lacks_some_of_the_fits_days_revises_none(job):
    found = job(PRICES[: DAYS + 6].drop(DATES[[100, DAYS - 3, DAYS]]))
    assert not found["revised"] and risk(found) == pytest.approx(risk(job(NEW)))


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (PRICES[-3:], "the 12 days between are missing"),
        (NEW.set_axis(["ZETA"], axis=1), "'ACME', and the file is of another ticker, 'ZETA'"),
        (0.6 * NEW.set_axis(["Close"], axis=1), "of another ticker"),
        (PRICES[::-1].set_axis(DATES), "of another ticker"),
        (0.6 * PRICES[::-1].set_axis(DATES)[DAYS - 3 :], "of another ticker"),
        (100 * NEW, "in another unit"),
        (NEW[:1] / 100, "in another unit"),
    ],
    ids=range(7),
)
def test_another_series_is_refused(job, prices, message):
    status, error = job(prices)
    assert status == 1 and message in error


def test_returns_in_another_unit_are_refused(job):
    for rows in (5, 50):
        status, error = job(100 * svjax.log_returns(PRICES)[: DAYS + 5][-rows:], "--returns")
        assert status == 1 and "another unit" in error


def test_a_split_on_the_first_new_day_is_set_aside(job):
    found = job(NEW / 2)
    assert "2-for-1 split" in str(found["notes"]) and risk(found) < 1.3 * risk(job(NEW))


def test_a_few_missing_days_count_as_those_days(job, tmp_path):
    assert "lacks 3 day(s)" in str(job(NEW[3:], "--save")["notes"])
    assert svjax.load(tmp_path / "fit/fit.nc").later.span[0, -3:].tolist() == [1, 4, 1]


def test_a_day_that_is_due_has_its_own_status(job):
    assert job(OLD, "--due", "2024-12-01")["as_of"] == "2024-11-29"  # a Sunday
    assert job(NEW, "--due", "2024-12-06")["new_days"] == 5
    for prices, due in [(OLD, "2024-12-02"), (None, "2024-12-02"), (NEW, "2024-12-09")]:
        status, error = job(prices, "--due", due)
        assert status == 3 and "1 more day(s) are due" in error


@given(st.sampled_from(["B", "D", "W-FRI", "MS", "BME"]), st.integers(40, 99), st.integers(0, 4))
def test_the_rows_that_are_due_are_those_of_the_calendar(step, rows, more):
    dates = pd.date_range("2019-01-01", periods=rows + more, freq=step)
    assert Clock(dates[:rows]).steps_until(dates[-1]) == more


@pytest.mark.parametrize("fit", ["fit", "alone.nc"])
def test_saved_days_add_up_to_the_whole_file(job, tmp_path, fit):
    shutil.copy(tmp_path / "fit/fit.nc", tmp_path / "alone.nc")
    expected = risk(job(PRICES))
    for first in range(DAYS + 1, len(PRICES), 5):
        found = job(PRICES[first : first + 5], "--save", fit=fit)
        assert not found["refit"]
    assert risk(found) == risk(job(None, fit=fit)) == pytest.approx(expected)
    saved = svjax.load(tmp_path / ("fit/fit.nc" if fit == "fit" else fit))
    assert saved.predict().value_at_risk()[1] == pytest.approx(expected)
    assert "15 more to 2024-12-20" in repr(saved) and len(saved.filter([0.01]).health) == 1
    last = pd.read_csv(tmp_path / "fit/volatility.csv").iloc[-1, 0]
    assert last == ("2024-12-20" if fit == "fit" else "2024-11-29")


def test_a_refit_is_saved_and_not_made_again(job, tmp_path):
    crisis = OLD.iloc[-1, 0] * np.exp(0.09 * np.random.default_rng(0).normal(size=15).cumsum())
    prices = pd.concat([OLD, pd.DataFrame({"ACME": crisis}, DATES[-15:])])
    found = job(prices, "--save")
    assert "outran" in found["refit"]
    assert risk(found) == pytest.approx(fresh(prices).value_at_risk()[1], rel=0.05)
    again = job(prices)
    assert not again["refit"] and risk(again) == risk(found)
    sigma = pd.read_csv(tmp_path / "fit/summary.csv", index_col=0).loc["sigma", "mean"]
    assert sigma == pytest.approx(svjax.load(tmp_path / "fit/fit.nc").posterior["sigma"].mean())


def test_a_bad_price_that_the_next_day_undoes_is_set_aside(job):
    prices = times(NEW, 2, 1.6)
    assert risk(job(NEW)) < 0.5 * risk(job(prices[:3], "--save"))
    found = job(prices[3:], "--save")
    assert "bad price" in str(found["notes"])
    assert risk(found) == pytest.approx(fresh(PRICES[: DAYS + 6]).value_at_risk()[1], rel=0.2)


def test_the_fits_failures_are_repeated(y, tmp_path, capsys):
    quick(y + 0.9 * y.shift(fill_value=0), draws=20).save(tmp_path / "fit.nc")
    assert main(["forecast", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert printed.startswith(f"As of {y.index[-1]:%Y-%m-%d}.")
    assert "- dependence in the mean" in printed and "- convergence" in printed
