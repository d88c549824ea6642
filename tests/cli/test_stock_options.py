"""--skew, --range, --realized and --full, in the three commands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import BARS, FULL, ROOT, behind_the_full_fixture, printing_warnings

import svjax
from svjax.cli import main, models
from svjax.cli.arguments import build_parser

pytestmark = printing_warnings
TABLE = BARS.set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1).assign(rv=1e-4)
TABLE["rv"] *= 1 + np.arange(len(TABLE)) % 3
TABLE["High"] += np.random.default_rng(1).exponential(0.3, len(TABLE)).round(2)
RANGES = svjax.range_variance(TABLE["High"], TABLE["Low"])
SKEWED, WITHOUT_MEASURE = svjax.SV(skew=FULL.skew), replace(FULL, realized=None)


class Called(BaseException):
    pass


@pytest.fixture
def run(tmp_path):
    def run(table, *arguments):
        table.to_csv(path := tmp_path / "bars.csv")
        return main([str(path if each == "FILE" else each) for each in arguments])

    return run


@pytest.fixture
def asked(run, monkeypatch):
    """The model and the measure that a command first hands to the library."""

    def record(y, model, X, *, realized, **options):
        raise Called(model, realized)

    def asked(table, command, options):
        monkeypatch.setattr(svjax, {"fit": "sample"}.get(command, command), record)
        with pytest.raises(Called) as called:
            run(table, command, "FILE", *options.split())
        model, realized = called.value.args
        return model, None if realized is None else realized.squeeze()

    return asked


@pytest.mark.parametrize(
    ("command", "options", "model", "measure"),
    [
        ("fit", "", "auto", RANGES),
        ("fit", "--model sv", svjax.SV(), None),
        ("backtest", "", "auto", RANGES),
        ("fit", "--skew", SKEWED, None),
        ("fit", "--range", svjax.SV(), RANGES),
        ("fit", "--full", WITHOUT_MEASURE, RANGES),
        ("fit", "--full --realized rv", WITHOUT_MEASURE, TABLE["rv"]),
        ("backtest", "--skew --range", SKEWED, RANGES),
        ("backtest", "--realized rv", svjax.SV(), TABLE["rv"]),
        ("backtest", "--full", svjax.SV(), None),
        ("backtest", "--models sv-full", WITHOUT_MEASURE, RANGES),
        ("backtest", "--models garch sv --range", svjax.GARCH(), None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_option_gives_its_model_and_measure(asked, command, options, model, measure):
    found, realized = asked(
        TABLE if "rv" in options else TABLE.drop(columns="rv"), command, options
    )
    assert found == model and (realized is None) == (measure is None)
    if measure is not None:
        pd.testing.assert_series_equal(realized, measure[1:], check_names=False, check_index=False)


def test_the_full_model_does_without_a_range(asked):
    assert asked(TABLE[["Close"]], "fit", "--full") == (WITHOUT_MEASURE, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("fit FILE --range", "no high and low"),
        ("fit FILE --realized rv", "no column 'rv'"),
        ("fit FILE --skew --model garch", "cannot take --skew"),
        ("fit FILE --full --factors 1", "--factors cannot take --full"),
        ("backtest FILE --range --models garch", "cannot take --range"),
        (f"forecast {ROOT}/tests/fixtures/format-2.nc --skew", "has no skew"),
        (f"forecast {ROOT}/tests/fixtures/format-2.nc --range", "has no realized measure"),
    ],
    ids=range(7),
)
def test_an_option_that_cannot_be_met_is_named(run, capsys, options, message):
    assert run(TABLE[["Close"]], *options.split()) == 1
    assert message in capsys.readouterr().err


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1, 100**2])
def test_a_forecast_takes_in_the_later_measures(run, capsys, unit):
    days, path = behind_the_full_fixture(), ROOT / "tests/fixtures/format-2-full.nc"
    risk = svjax.load(path).filter(days["y"][-10:], realized=days["rv"][-10:]).predict(10)
    assert run(days * [1, unit], "forecast", path, "FILE", "--returns", "--realized", "rv") == 0
    assert f"{risk.value_at_risk()[1]:.4g}" in capsys.readouterr().out
    assert run(days[["y"]], "forecast", path, "FILE", "--returns") == 0
    assert "none was read for the new days" in capsys.readouterr().err
    other = days.assign(rv=days["rv"] ** 0.5)
    assert run(other, "forecast", path, "FILE", "--returns", "--realized", "rv") == 1
    assert "differs from the fit's" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_fit_remembers_where_its_ranges_came_from(run, tmp_path, capsys):
    table, out = TABLE.drop(columns="rv"), tmp_path / "fit"
    short = ["--draws", 100, "--burnin", 200, "--chains", 2]
    assert run(table[:-5], "fit", "FILE", "--range", *short, "--out", out) == 0
    assert "from 'High', 'Low'" in capsys.readouterr().out
    assert run(table[-5:], "forecast", out, "FILE") == 0
    y = svjax.log_returns(table["Close"])
    latest = svjax.load(out / "fit.nc").filter(y[-5:], realized=RANGES)
    assert f"{latest.predict(10).value_at_risk()[1]:.4g}" in capsys.readouterr().out
    wider = table[-9:-5].assign(High=table["High"] + 3 * (table.index == table.index[-6]))
    assert run(wider, "forecast", out, "FILE", "--save") == 0
    revised = svjax.range_variance(wider["High"], wider["Low"]).iloc[-1]
    assert svjax.load(out / "fit.nc").data.realized[0, -1] == pytest.approx(revised)


@pytest.mark.parametrize(("column", "cell"), [("High", 1), ("Low", -1), ("Low", "oops")])
def test_a_faulty_bar_stops_only_a_fit_that_asked_for_ranges(run, asked, capsys, column, cell):
    table = TABLE.drop(columns="rv").astype(object)
    table.loc[table.index[50], column] = cell
    _, realized = asked(table, "fit", "")
    np.testing.assert_allclose(realized, RANGES.mask(RANGES.index == table.index[50])[1:])
    assert "left out on 1 row(s). In the first, row 52" in capsys.readouterr().err
    assert run(table, "fit", "FILE", "--range") == 1


def test_any_prior_can_be_given_by_its_keyword():
    def model(*options):
        return models.model(build_parser().parse_args(["fit", "file", *options]))

    assert model("--prior", "skew=Beta(3, 4)", "--skew") == svjax.SV(skew=svjax.Beta(3, 4))
    with pytest.raises(ValueError, match=r"cannot read 'skw'.*skew"):
        model("--prior", "skw=0.2")


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ("", "auto sv gjr"),
        ("--student-t --leverage", "sv sv-t-leverage gjr"),
        ("--nu 5 --random-walk", "sv walk-t gjr"),
        ("--full", "sv sv-full gjr"),
        ("--model garch", "sv garch gjr"),
        ("--models garch --student-t", "garch sv-t"),
        ("--models sv sv-t --nu 5", "sv sv-t"),
    ],
)
def test_a_backtest_has_the_model_that_a_fit_would(options, names, monkeypatch):
    def contenders():
        return models.contenders(build_parser().parse_args(["backtest", "FILE", *options.split()]))

    assert list(found := contenders()) == names.split()
    if "--models" not in options:
        stated = models.model(build_parser().parse_args(["fit", "FILE", *options.split()]))
        assert stated in found.values()
        monkeypatch.setattr(models, "find_spec", lambda name: None)
        assert list(contenders())[-1] == "garch"


def test_factors_alone_leave_the_laws_to_the_data():
    def model(*options):
        return models.model(build_parser().parse_args(["fit", "FILE", "--factors", "2", *options]))

    assert model().unchosen == ["series", "factor"] and model("--model", "sv") == svjax.FactorSV(2)
    assert model("--student-t").factor.nu == FULL.nu
