"""`svjax forecast` and `svjax backtest`, and `svjax fit` on downloads."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, MARKETS, printing_warnings, quick

import svjax
from svjax.cli import main

pytestmark = printing_warnings
FAST = ["--draws", "500", "--burnin", "300", "--chains", "2"]
PRICES = svjax.load_exrates()[["USD", "JPY", "GBP"]].iloc[2100 : 2111 + DAYS]
LATER = svjax.log_returns(PRICES)[-10:]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    PRICES[:-10].to_csv(folder / "old.csv", sep=";", decimal=",", date_format="%d/%m/%Y")
    command = ["fit", folder / "old.csv", "--dayfirst", *FAST, "--out", folder / "fit"]
    assert main(list(map(str, command))) == 0
    return folder


def forecast(fit, prices, tmp_path, *options):
    prices.to_csv(tmp_path / "new.csv", date_format="%d/%m/%Y")
    out = ["--out", tmp_path / "out", "--overwrite"]
    return main(list(map(str, ["forecast", fit, tmp_path / "new.csv", *out, *options])))


@pytest.mark.parametrize("rows", [len(PRICES), 12, 10], ids=["all days", "an overlap", "new days"])
def test_a_forecast_takes_in_the_new_days(folder, tmp_path, capsys, rows):
    assert forecast(folder / "fit", PRICES[-rows:], tmp_path) == 0
    printed = capsys.readouterr().out
    assert "10 new day(s)" in printed and "10-day ES 99%" in printed and printed.count("JPY") == 1
    expected = svjax.load(folder / "fit/fit.nc").filter(LATER).predict(10).value_at_risk()
    table = pd.read_csv(tmp_path / "out/forecast.csv", index_col=[0, 1])
    np.testing.assert_allclose(table["VaR 99%"], expected.T.stack(), rtol=1e-6)


def test_a_forecast_from_a_fit_made_in_python(fit, tmp_path, capsys):
    fit.save(path := tmp_path / "fit.nc")
    assert forecast(path, PRICES, tmp_path, "--days", "1", "--level", "0.95") == 0
    later = LATER["USD"] - svjax.log_returns(PRICES["USD"][:-10]).mean()  # as the fit's y was
    expected = fit.filter(later).predict().expected_shortfall(0.95).item()
    assert f"{expected:.4g}" in capsys.readouterr().out
    assert main(["forecast", str(path)]) == 0 and "annualized" in capsys.readouterr().out
    assert forecast(path, PRICES[:-10], tmp_path) == 0 and "no later day" in capsys.readouterr().out
    for prices, message in [(PRICES[["JPY"]], "differ from the fit's"), (PRICES[-10:], "no price")]:
        assert forecast(path, prices, tmp_path, "--dayfirst") == 1
        assert message in capsys.readouterr().err


def test_a_forecast_takes_a_suspended_series_and_a_file_without_dates(folder, tmp_path, capsys):
    assert forecast(folder / "fit", PRICES[-10:].assign(JPY=PRICES["JPY"].iloc[-11]), tmp_path) == 0
    assert "'JPY': 10 exact zero" in capsys.readouterr().err
    for name, prices in {"old": PRICES[:-10], "new": PRICES}.items():
        prices[["USD"]].to_csv(tmp_path / f"{name}.csv", index=False)
    assert main(["fit", str(tmp_path / "old.csv"), *FAST, "--out", str(tmp_path / "fit")]) == 0
    assert main(["forecast", str(tmp_path / "fit"), str(tmp_path / "new.csv")]) == 0
    risk = svjax.load(tmp_path / "fit/fit.nc").filter(LATER["USD"].to_numpy()).predict(10)
    printed = capsys.readouterr().out
    assert printed.count("first row is taken as the oldest") == 2
    assert (
        f"10 new day(s), to {DAYS + 10}" in printed and f"{risk.value_at_risk()[1]:.4g}" in printed
    )


def test_a_panel_prints_a_line_for_each_series(folder, capsys):
    assert main(["fit", str(folder / "old.csv"), *FAST, "--forecast", "5"]) == 0
    *_, table, verdict = capsys.readouterr().out.split("\n\n")
    assert [line.split()[0] for line in table.splitlines()[1:]] == ["series", "USD", "JPY", "GBP"]
    assert verdict == "The model passes all 24 checks.\n"
    assert len(pd.read_csv(folder / "fit/summary.csv")) == 18


def test_of_bars_the_command_fits_the_adjusted_close_and_says_so(monkeypatch, fit, capsys):
    given = []
    monkeypatch.setattr(svjax, "sample", lambda y, *_, **__: given.append(y) or fit)
    assert main(["fit", str(MARKETS / "ohlcv.csv")]) == 0
    assert given[0].name == "Adj Close" and "Taking 'Adj Close'" in capsys.readouterr().out


@pytest.mark.thorough
@pytest.mark.parametrize("columns", [["USD"], ["USD", "JPY"]], ids=["one series", "a panel"])
@pytest.mark.optimized
def test_a_backtest_compares_models(folder, tmp_path, capsys, columns):
    options = ["--models", "sv", "garch", "--start", "-30", "--columns", *columns, *FAST]
    assert main(["backtest", str(folder / "old.csv"), *options, "--out", str(tmp_path)]) == 0
    assert re.search("kupiec .* shortfall +zone", capsys.readouterr().out)
    y = svjax.log_returns(PRICES["USD"][:-10])
    alone = svjax.backtest(y, None, "constant", start=-30, burnin=300, chains=2, progress=False)
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert table[table["model"] == "sv"]["log_predictive"].iloc[0] == pytest.approx(alone.total)
    assert len(pd.read_csv(tmp_path / "daily.csv")) == 60 * len(columns)
    assert all((tmp_path / f"{n}.png").stat().st_size > 10_000 for n in ("bands", "bayes_factors"))


@pytest.mark.parametrize("rows", [len(PRICES), 10], ids=["all days", "new days"])
@pytest.mark.parametrize("form", ["empty", "absent", "negative"])
def test_a_series_that_has_stopped_is_marked_and_stops_no_other(
    folder, tmp_path, capsys, rows, form
):
    old = PRICES["JPY"][:-10]
    prices = PRICES.assign(JPY=old, NEW=PRICES["USD"] * 2)[-rows:]
    prices = {"absent": prices.drop(columns="JPY"), "negative": prices.fillna(-1)}.get(form, prices)
    assert forecast(folder / "fit", prices, tmp_path) == 0
    printed, last = capsys.readouterr().out, f"{old.index[-1]:%Y-%m-%d}"
    assert "Not in the fit, and so not forecast: 'NEW'" in printed
    assert [line.split()[0] for line in printed.splitlines() if line.endswith(last)] == ["JPY"]
    table = pd.read_csv(tmp_path / "out/forecast.csv", index_col=[0, 1])
    assert table["stopped after"].dropna().to_dict() == {("JPY", i): last for i in range(1, 11)}
    expected = svjax.load(folder / "fit/fit.nc").filter(LATER).predict(10).value_at_risk()
    np.testing.assert_allclose(table["VaR 99%"]["USD"], expected["USD"], rtol=1e-6)


def test_differences_keep_their_own_units(tmp_path, capsys):
    spread = 1e4 * np.log(PRICES[["USD"]] / PRICES["USD"].median()).assign(Change=1.0)
    spread["Change"] = spread["USD"].diff()
    spread[:-10].to_csv(old := tmp_path / "old.csv", date_format="%d/%m/%Y")
    assert main(["fit", str(old)]) == 1 and "--differences" in capsys.readouterr().err
    assert main(["fit", str(old), "--differences", "--returns"]) == 1
    assert main(["fit", str(old), "--differences", *FAST, "--out", str(tmp_path / "fit")]) == 0
    assert "warning" not in capsys.readouterr().err
    fit, changes = svjax.load(tmp_path / "fit/fit.nc"), spread["Change"][1:]
    np.testing.assert_allclose(fit.y, changes[:-10])
    written = pd.read_csv(tmp_path / "fit/volatility.csv")["50%"]
    assert 0.7 < written.median() / changes.std() < 1.3
    expected = fit.filter(changes[-10:]).predict(10)
    for rows in (10, 50):
        assert forecast(tmp_path / "fit", spread[-rows:], tmp_path) == 0
        table, printed = pd.read_csv(tmp_path / "out/forecast.csv"), capsys.readouterr().out
        np.testing.assert_allclose(table["VaR 99%"], expected.value_at_risk(), rtol=1e-6)
        assert f" {table['sd'][0]:.4g} " in printed and "(%)" not in printed


def test_a_fit_of_returns_takes_no_differences(folder, tmp_path, capsys):
    assert forecast(folder / "fit", PRICES, tmp_path, "--differences") == 1
    assert "fit is of returns" in capsys.readouterr().err


def test_series_that_cannot_be_used_are_left_out(monkeypatch, panel, tmp_path, capsys):
    given = []
    monkeypatch.setattr(svjax, "sample", lambda y, *_, **__: given.append(y) or panel)
    odd = PRICES.assign(OIL=PRICES["USD"] - PRICES["USD"].mean(), NEW=PRICES["USD"][-2:])
    odd.to_csv(path := tmp_path / "odd.csv", index=False)
    assert main(["fit", str(path), *FAST]) == 0 and list(given[0]) == list(PRICES)
    err = capsys.readouterr().err
    assert "'OIL' cannot be used" in err and "'NEW' cannot be used" in err


def test_control_characters_never_reach_the_terminal(panel, tmp_path, capsys):
    names = ["a\x1b[2J", "b\x07", "c\x9b"]
    replace(panel, data=replace(panel.data, names=names)).save(tmp_path / "fit.nc")
    assert forecast(tmp_path / "fit.nc", PRICES.set_axis(names, axis=1), tmp_path) == 0
    assert main(["fit", "no\x1b[2J.csv"]) == 1
    printed = "".join(capsys.readouterr())
    assert printed.replace("\n", "").isprintable() and "10 new day(s)" in printed


@pytest.mark.thorough
def test_a_backtest_of_monthly_differences_with_a_series_that_stops(tmp_path, capsys):
    months = pd.date_range("1990", periods=DAYS + 1, freq="MS")
    levels = (PRICES - PRICES.mean())[: DAYS + 1].set_axis(months)
    levels.assign(JPY=levels["JPY"][:-5]).to_csv(tmp_path / "levels.csv")
    options = ["--differences", "--models", "homoskedastic", "--start", "-9", "--out", tmp_path]
    assert main(list(map(str, ["backtest", tmp_path / "levels.csv", *options, *FAST]))) == 0
    printed = capsys.readouterr().out
    assert "9 months from" in printed and "Stopped: 'JPY' after 2014-08-01" in printed
    changes = levels["USD"].diff()
    daily = pd.read_csv(tmp_path / "daily.csv").query("series == 'USD'")
    np.testing.assert_allclose(daily["y"], changes[-9:])


def test_one_new_bar_keeps_its_time(tmp_path, capsys):
    bars = PRICES[["USD"]].set_axis(pd.date_range("2024", periods=len(PRICES), freq="5min"))
    bars[:-10].to_csv(tmp_path / "old.csv")
    bars[-10:-9].to_csv(tmp_path / "new.csv")
    assert main(["fit", str(tmp_path / "old.csv"), *FAST, "--out", str(tmp_path / "fit")]) == 0
    assert main(["forecast", str(tmp_path / "fit"), str(tmp_path / "new.csv")]) == 0
    assert "1 new bar(s), to 2024-01-02 01:05" in capsys.readouterr().out


def test_a_failed_check_is_printed_with_its_option(tmp_path, capsys):
    returns = np.random.default_rng(0).normal(0, 0.01, DAYS + 1)
    pd.DataFrame({"A": returns[1:] + 0.7 * returns[:-1]}).to_csv(tmp_path / "y.csv", index=False)
    assert main(["fit", str(tmp_path / "y.csv"), "--returns", "--model", "sv", *FAST]) == 0
    assert re.search(r"\n- dependence in the mean: .*--mean ar\d", capsys.readouterr().out)


def test_days_that_outrun_the_filter_get_the_risk_of_a_fresh_fit(tmp_path, capsys):
    y = np.random.default_rng(0).normal(0, 0.01, DAYS + 1) * np.repeat([1, 9], [DAYS - 9, 10])
    prices = pd.DataFrame({"A": np.exp(y.cumsum())}, PRICES.index[: DAYS + 1])
    prices[:-10].to_csv(old := tmp_path / "old.csv")
    assert main(["fit", str(old), *FAST, "--out", str(tmp_path / "fit")]) == 0
    assert forecast(tmp_path / "fit", prices, tmp_path, "--dayfirst") == 0
    assert "made again" in capsys.readouterr().out
    returns, fit = svjax.log_returns(prices["A"]), svjax.load(tmp_path / "fit/fit.nc")
    fresh = quick(returns, fit.model, "constant", draws=2000).predict().value_at_risk()[1]
    assert pd.read_csv(tmp_path / "out/forecast.csv")["VaR 99%"][0] == pytest.approx(fresh, 0.1)
    with pytest.warns(svjax.ConvergenceWarning), pytest.raises(ValueError, match="Sample again"):
        fit.filter(returns[-10:]).predict()


def test_a_backtest_of_sums_beside_gjr_at_two_levels(folder, tmp_path, capsys):
    options = ["--columns", "USD", "--models", "sv", "gjr", "--start", "-20", "--horizon", "3"]
    options += ["--cumulative", "--level", "0.9", "0.975", *FAST, "--out", str(tmp_path)]
    assert main(["backtest", str(folder / "old.csv"), *options]) == 0
    printed, daily = capsys.readouterr().out, pd.read_csv(tmp_path / "daily.csv")
    assert "The 90% value at risk" in printed and "The 97.5% value at risk" in printed
    sums = svjax.log_returns(PRICES["USD"][:-10]).rolling(3).sum()[-20:]
    np.testing.assert_allclose(daily["y"], np.tile(sums, 2))
    tests = pd.read_csv(tmp_path / "risk_tests.csv", index_col=[0, 1]).loc[0.9, "exceptions"]
    assert tests.to_dict() == (daily["y"] < daily["10%"]).groupby(daily["model"]).sum().to_dict()
    assert not list(tmp_path.glob(".*"))
