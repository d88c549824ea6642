"""The command on a factor fit: new days, and --weights."""

from argparse import Namespace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ignoring_stops, printing_warnings

import svjax
from svjax.cli import main
from svjax.cli.portfolio import read_weights

SAVED = ROOT / "tests/fixtures/format-2-factors.nc"


def weights(words, names=("A", "B,C", "=D")):
    return read_weights(Namespace(weights=words.split()), svjax.FactorSV(1), names).tolist()


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("A=2 =D=-1", [2, 0, -1]),
        ("A=60%,=D=40%", [0.6, 0, 0.4]),
        ("B,C=1", [0, 1, 0]),
        ("1 0 -0.5", [1, 0, -0.5]),
        ("1,0,-0.5", [1, 0, -0.5]),
        ("1, 0, -0.5", [1, 0, -0.5]),
        ("equal", [1 / 3] * 3),
    ],
)
def test_weights_are_read_by_name_or_in_order(words, expected):
    assert weights(words) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("1 2", "each of the 3 series"),
        ("A=1 2", "names throughout"),
        ("A=0,5", "cannot read '0,5'"),
        ("0,5 1", "decimal point"),
        ("Z=1", "no series 'Z'"),
        ("A=1 A=2", "twice"),
        ("A=nan", "cannot read 'nan'"),
        ("A=0", "all zero"),
    ],
)
def test_other_weights_are_refused(words, message):
    with pytest.raises(ValueError, match=message):
        weights(words)


@ignoring_stops
@printing_warnings
def test_a_factor_fit_takes_in_new_days_and_prices_a_portfolio(tmp_path, capsys):
    fit = svjax.load(SAVED)
    dates = pd.bdate_range(fit.y.index[-1], periods=4)[1:]
    new = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 3)), dates, list(fit.y))
    new *= fit.y.std()
    pd.concat([fit.y, new]).to_csv(tmp_path / "y.csv")
    options = [
        "--returns",
        "--weights",
        "USD=1",
        "JPY=-2",
        "--days",
        "2",
        "--position",
        "1e5",
        "--out",
        tmp_path,
    ]
    assert main(list(map(str, ["forecast", SAVED, tmp_path / "y.csv", *options]))) == 0
    shown = capsys.readouterr().out
    assert "Took in 3 new day(s)" in shown and "portfolio of 2 series" in shown
    expected = fit.filter(new).predict(2).portfolio({"USD": 1, "JPY": -2})
    written = pd.read_csv(tmp_path / "portfolio_forecast.csv")["cumulative VaR 99%"]
    np.testing.assert_allclose(written, expected.value_at_risk(cumulative=True), 1e-6)
    money = pd.read_csv(tmp_path / "position.csv")["cumulative ES 99%"]
    np.testing.assert_allclose(money, expected.expected_shortfall(cumulative=True, position=1e5))
    parts = pd.read_csv(tmp_path / "contributions.csv", index_col=0)
    assert list(parts.index) == ["USD", "JPY"] and np.allclose(parts.sum(), money)


def test_separate_series_have_no_portfolio(capsys):
    assert main(["forecast", str(SAVED.with_name("format-1-panel.nc")), "--weights", "equal"]) == 1
    assert "--factors auto" in capsys.readouterr().err
