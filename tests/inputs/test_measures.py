"""Realized measures: from highs and lows, from a user's tables, and from files."""

import warnings

import numpy as np
import pandas as pd
import pytest
from arch.data import sp500
from helpers import BARS, read_observations

import svjax
from svjax.inputs.doubts.measures import measure_doubts
from svjax.inputs.prices.reader import read_request
from svjax.inputs.prices.request import Request
from svjax.inputs.series.reading import DataOptions, Supplied

Y = svjax.log_returns(BARS["c"])
RANGES = np.log(BARS["h"] / BARS["l"]) ** 2 / (4 * np.log(2))


def observed(y, realized, X=None):
    return read_observations(Supplied(y, X, None, realized), DataOptions(), svjax.SV(), True)


def test_the_range_variance_keeps_labels_and_gaps():
    pd.testing.assert_series_equal(svjax.range_variance(BARS["h"], BARS["l"]), RANGES)
    np.testing.assert_allclose(
        svjax.range_variance([np.e, 2, np.nan], [1, 2, 1]), [0.360674, 0, np.nan], 1e-5
    )
    high, low = pd.DataFrame({"a": [2.0], "b": [30]}), pd.DataFrame({"b": [30.0], "a": [1]})
    assert svjax.range_variance(high, low).iloc[0].to_dict() == {"a": np.log(2) / 4, "b": 0}


@pytest.mark.parametrize(
    ("high", "low", "message"),
    [
        (BARS["l"], BARS["h"], "cannot be under its low.*2023-01-02"),
        ([1, 2], [0, 1], "must be positive"),
        ([1, np.inf], [1, 1], "must be positive and finite"),
        ([1, 2], [1], "one shape"),
        (BARS["h"][1:], BARS["l"][:-1], "dates of high and low"),
    ],
    ids=range(5),
)
def test_faulty_highs_and_lows_are_named(high, low, message):
    with pytest.raises(ValueError, match=message):
        svjax.range_variance(high, low)


def test_a_measure_is_matched_by_date_and_by_name():
    np.testing.assert_array_equal(observed(Y, RANGES[::-1]).realized[0], RANGES[1:])
    np.testing.assert_array_equal(observed(Y, RANGES, "ar2").realized[0], RANGES[3:])
    panel = observed(pd.DataFrame({"a": Y, "b": -Y}), {"b": 2 * RANGES, "c": RANGES, "a": RANGES})
    np.testing.assert_array_equal(panel.realized, [RANGES[1:], 2 * RANGES[1:]])


def test_a_measure_that_is_missing_or_zero_says_nothing():
    data = observed(Y, np.append([0, np.nan], RANGES[3:]))
    assert [data.row(0, day).realized for day in range(3)] == [None, None, RANGES.iloc[3]]
    assert "says nothing" in measure_doubts(observed(Y, 0 * RANGES))[0]


@pytest.mark.parametrize(
    ("y", "realized", "message"),
    [
        (Y, np.log(RANGES), "negative at 2023-01-03.*not its log"),
        (Y, RANGES * np.inf, "is inf"),
        (Y, RANGES[:-1], "dates of realized do not match"),
        (Y, RANGES[1:].shift(1, "D"), "dates of realized do not match"),
        (Y, pd.concat([RANGES, RANGES]), "more than one row"),
        (Y, RANGES.to_numpy(), "one row fewer"),
        (pd.DataFrame({"a": Y, "b": -Y}), RANGES, "each day and series"),
        (pd.DataFrame({"a": Y, "b": -Y}), {"a": RANGES, "c": RANGES}, "one column for each"),
    ],
    ids=range(8),
)
def test_a_faulty_measure_is_named(y, realized, message):
    with pytest.raises(ValueError, match=message):
        svjax.sample(y, realized=realized)


@pytest.mark.parametrize(
    ("realized", "message"),
    [(-RANGES, "negative on day 0"), (RANGES[:-1], "do not match"), (np.ones(3), "each day")],
    ids=range(3),
)
def test_the_step_checks_its_measure_too(realized, message):
    with pytest.raises(ValueError, match=message):
        svjax.init(Y, realized=realized)


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("days", [500, 5000])
def test_a_volatility_in_place_of_a_variance_warns(unit, days):
    bars = sp500.load()[-days:]
    y, ranges = svjax.log_returns(bars["Close"]), svjax.range_variance(bars["High"], bars["Low"])
    assert measure_doubts(observed(unit * y, unit**2 * ranges)) == []
    assert measure_doubts(observed(unit * y, 252 * ranges)) == []
    assert "its square is used" in measure_doubts(observed(unit * y, unit * ranges**0.5))[0]


@pytest.fixture
def measures(tmp_path):
    def measures(table, **request):
        table.to_csv(path := tmp_path / "bars.csv")
        return read_request(path, Request(auto_columns=True, **request)).measure

    return measures


@pytest.mark.parametrize(
    "names",
    [
        ["Open", "High", "Low", "Close", "Volume"],
        ["Eröffnung", "Hoch", "Tief", "Schluss", "Volumen"],
        ["SPY.Open", "SPY.High", "SPY.Low", "SPY.Close", "SPY.Volume"],
        ["o", "h", "l", "c", "v"],
    ],
    ids=lambda names: names[1],
)
def test_a_file_gives_its_ranges(measures, bars, names):
    found = measures(bars.set_axis(names, axis=1)[::-1], ranges=True)
    np.testing.assert_allclose(found.squeeze(), RANGES[: len(bars)])


def test_each_ticker_gets_its_own_range(measures, bars):
    bars = bars.set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)
    other = bars.assign(High=bars["High"] + 1)
    expected = np.log(other["High"] / other["Low"]) ** 2 / (4 * np.log(2))
    long = pd.concat([bars.assign(Ticker="AAA"), other.assign(Ticker="BBB")])
    prefixed = pd.concat([bars.add_prefix("AAA "), other.add_prefix("BBB ")], axis=1)
    two_rows = pd.concat({"AAA": bars, "BBB": other}, axis=1).swaplevel(axis=1).sort_index(axis=1)
    for table in (long, prefixed, two_rows):
        np.testing.assert_allclose(measures(table, ranges=True).T, [RANGES[: len(bars)], expected])


def test_ranges_of_levels_are_in_their_own_units(measures, bars):
    found = measures(bars - [50, 50, 50, 50, 0], ranges=True, positive=False, differences=True)
    np.testing.assert_allclose(found.squeeze(), (bars["h"] - bars["l"]) ** 2 / (4 * np.log(2)))


def test_a_column_of_measures_is_no_series(measures, bars):
    table = pd.DataFrame({"SPY": bars["c"], "rv": RANGES}).dropna()
    found = measures(table, realized=["rv"])
    assert list(found) == ["SPY"]
    np.testing.assert_allclose(found["SPY"], table["rv"])
    assert measures(table[["SPY"]], ranges="if any") is None


def test_faults_in_a_file_name_their_cell(measures, bars):
    bars = bars.set_axis(["Open", "High", "Low", "Close", "Volume"], axis=1)

    def spoiled(**cells):
        table = bars.assign(rv=1e-4).astype(object)
        table.loc[table.index[5], list(cells)] = list(cells.values())
        return table.drop(columns=[] if "rv" in cells else "rv")

    for table, request, message in [
        (spoiled(High=1), {"ranges": True}, "'High'.* under its low"),
        (spoiled(Low=0), {"ranges": True}, "'Low'.* not a positive price"),
        (spoiled(rv=-1), {"realized": ["rv"]}, "'rv'.* negative"),
        (spoiled(rv="x"), {"realized": ["rv"]}, "'rv'.* not a number"),
        (bars, {"realized": ["rv"]}, "no column 'rv'"),
        (bars[["Close"]], {"ranges": True}, "no high and low"),
    ]:
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            measures(table, **request)
    with warnings.catch_warnings(action="ignore"):
        assert measures(spoiled(High=0, Low=0), ranges=True).isna().sum().item() == 1


def test_a_volatility_counts_by_its_square_and_a_range_as_it_is():
    paths = np.random.default_rng(0).normal(0, 0.001, (3000, 100)).cumsum(axis=1)
    y, ranges = paths[:, -1], np.ptp(np.insert(paths, 0, 0, axis=1), axis=1) ** 2 / np.log(16)
    for measure in (ranges, ranges**0.5):
        data = read_observations(Supplied(y, None, None, measure), DataOptions(), svjax.SV(), True)
        np.testing.assert_allclose(data.realized[0], ranges)
