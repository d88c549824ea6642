"""The printed risk, with no option, against the law that made the file."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, printing_warnings
from matplotlib import pyplot as plt
from scipy import signal

import svjax
from svjax.cli import main

pytestmark = printing_warnings
FIXTURES, Z99, ROWS = ROOT / "tests/fixtures", 2.326, 750
DAYS = pd.bdate_range("2021-01-04", periods=ROWS)


def of_returns(y, index=DAYS):
    return pd.Series(100 * np.exp(np.cumsum(y)), index)


def scaled(z, rows, factor):
    prices = of_returns(0.015 * z)
    prices.iloc[rows] *= factor
    return prices, {1: 0.015 * Z99}


def sliding(z):
    risk = {days: 0.0012 * days + 0.001 * Z99 * days**0.5 for days in (1, 10, 250)}
    return of_returns(0.001 * z - 0.0012), risk


def smoothed(z):
    y = signal.lfilter([0.002], [1, -0.45], z)
    weights = (1 - 0.45 ** np.arange(1, 21)) / 0.55
    return of_returns(y), {20: 0.002 * Z99 * np.linalg.norm(weights) - y[-1] * 0.45 * weights[-1]}


def reverting(z, level, sd, days):
    gap = signal.lfilter([sd * (1 - 0.72**2) ** 0.5], [1, -0.72], z)
    return pd.Series(level + gap, DAYS), {days: gap[-1] + Z99 * sd}


def with_hours(z):
    hours = DAYS[-5:].repeat(7) + pd.to_timedelta(np.tile(np.arange(10, 17), 5), "h")
    y = 0.01 * z / np.where(np.arange(ROWS) < ROWS - 35, 1, 7**0.5)
    return of_returns(y, DAYS[30:-5].append(hours)), {1: 0.01 * Z99}


def without(z, rows):
    return of_returns(0.01 * z).drop(DAYS[rows]), {1: 0.01 * Z99, 10: 0.01 * Z99 * 10**0.5}


CASES = {
    "a slide": sliding,
    "a devaluation": lambda z: (
        of_returns(np.where(np.arange(ROWS) == 300, -0.9, 0.0003 * z)),
        {1: 0.0003 * Z99},
    ),
    "pence, then pounds": lambda z: scaled(z, slice(400, None), 0.01),
    "a late split": lambda z: scaled(z, slice(-3, None), 0.5),
    "a bad price": lambda z: scaled(z, -3, 10),
    "a late gap": lambda z: without(z, slice(-41, -2)),
    "a weekly stretch": lambda z: without(z, [i for i in range(690, 745) if i % 5 != 4]),
    "hours at the end": with_hours,
    "a smoothed fund": smoothed,
    "a peg": lambda z: reverting(z, 1, 0.001, 250),
    "power": lambda z: reverting(z, 40, 14, 100),
}


def printed_risk(folder, days, *file):
    out = ["--days", days, "--out", folder / "risk", "--overwrite"]
    assert main(list(map(str, ["forecast", folder / "fit.nc", *file, *out]))) == 0
    table = pd.read_csv(folder / "risk/forecast.csv", index_col="step")
    assert (table["steps are"] == "days").all()
    return table["cumulative VaR 99%"]


def ratios(name, seed, folder, *options):
    prices, truth = CASES[name](np.random.default_rng(seed).normal(size=ROWS))
    prices.rename("Close").rename_axis("Date").to_csv(folder / "prices.csv")
    options += ("--differences",) * (name == "power") + ("--out", folder, "--overwrite")
    assert main(list(map(str, ["fit", folder / "prices.csv", *options]))) == 0
    found = printed_risk(folder, max(truth))
    return np.array([found[days] / risk for days, risk in truth.items()])


def assert_near(ratios, name):
    low, high = (1 / 1.6, 1.6) if name in ("a peg", "a devaluation") else (0.75, 1.25)
    assert np.all((low < ratios) & (ratios < high)), ratios


@pytest.fixture(autouse=True)
def no_figures(monkeypatch):
    monkeypatch.setattr("svjax.cli.output.OutputFolder.write_figure", lambda *_: None)
    yield
    plt.close("all")


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.parametrize("name", CASES)
def test_the_risk_is_right_with_no_option(name, tmp_path):
    assert_near(ratios(name, 0, tmp_path, "--draws", 500), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_risk_is_right_on_other_seeds(name, tmp_path, capsys):
    found = np.array([ratios(name, seed, tmp_path) for seed in range(1, 11)])
    with capsys.disabled():
        print(f"\n{name}: {np.sort(found[:, -1]).round(2)}")
    assert_near(found, name)


@pytest.mark.thorough
@pytest.mark.optimized
@pytest.mark.parametrize("model", ["sv", "garch", "homoskedastic"])
def test_a_stated_model_has_the_mean_too(model, tmp_path):
    assert_near(ratios("a slide", 0, tmp_path, "--model", model, "--draws", 500), "a slide")


@pytest.mark.thorough
@pytest.mark.optimized
def test_odd_values_are_named_saved_and_kept_on_request(tmp_path, capsys):
    ratios("a bad price", 0, tmp_path, "--draws", 500)
    assert capsys.readouterr().out.count(f"the return on {DAYS[-3].date()}") == 2
    assert svjax.load(tmp_path / "fit.nc").set_aside["date"].tolist() == [DAYS[-3]]
    ratios("a bad price", 0, tmp_path, "--draws", 500, "--model", "sv", "--keep-odd")
    fit = svjax.load(tmp_path / "fit.nc")
    assert fit.set_aside.empty and fit.y.max() > 2


@pytest.mark.parametrize("name", ["means", "factor-means"])
def test_a_fit_that_was_saved_with_its_means_gets_them_back(name, tmp_path):
    """The file moves by -0.002 and 0.001 a day, with sds of 0.001 and 0.0014."""
    prices = svjax.read_prices(FIXTURES / "sliding.csv")
    y, old = svjax.log_returns(prices), svjax.load(FIXTURES / f"format-2-{name}.nc")
    old.save(tmp_path / "fit.nc")
    fit = svjax.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(fit.y, y, atol=1e-12)
    middle = fit.predict(50).quantiles(0.5, cumulative=True).loc[50]
    np.testing.assert_allclose(middle, 50 * y.mean(), 0.03)
    later = prices.iloc[[-1]].mul(np.exp(y.mean())).set_axis([pd.Timestamp("2024-03-26")])
    later.to_csv(tmp_path / "later.csv")
    risk = printed_risk(tmp_path, 1, tmp_path / "later.csv")
    np.testing.assert_allclose((risk + y.mean().to_numpy()) / y.std().to_numpy(), 2.5, 0.25)


@pytest.mark.thorough
def test_a_run_that_was_begun_on_demeaned_returns_resumes(tmp_path):
    file, y = FIXTURES / "sliding.csv", svjax.read_prices(FIXTURES / "sliding.csv")["SLIDE"].diff()
    options = ["--draws", 40, "--burnin", 300, "--chains", 2, "--columns", "SLIDE", "--differences"]
    for command, name, own in [
        ("fit", "format-2", []),
        ("backtest", "backtest-1", ["--models", "homoskedastic", "--start", -5]),
    ]:
        path = shutil.copy(FIXTURES / f"{name}-means.checkpoint", tmp_path)
        given = [command, file, *options, *own, "--checkpoint", path, "--out", tmp_path / command]
        assert main(list(map(str, given))) == 0
    np.testing.assert_allclose(svjax.load(tmp_path / "fit/fit.nc").y, y[1:])
    daily = pd.read_csv(tmp_path / "backtest/daily.csv")
    np.testing.assert_allclose(daily["y"], y[-5:])
    np.testing.assert_allclose(daily["50%"], y[:-5].mean(), 0.02)
