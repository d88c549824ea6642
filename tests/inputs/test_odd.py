"""Bad prices, changes of unit and splits are set aside. Real moves are not."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_jumps, ignoring_odd, ignoring_repeats, read
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax.inputs.series.cleaning import set_aside
from svjax.inputs.series.later import with_later_days
from svjax.inputs.series.reading import Supplied

pytestmark = [ignoring_jumps, ignoring_odd]
DAYS = pd.bdate_range("2020-01-01", periods=500)


def noise(seed=0, sd=0.015):
    return pd.Series(np.random.default_rng(seed).normal(0, sd, len(DAYS)), DAYS)


def cleaned(y, **options):
    return read(y, X="constant", **{"keep_odd": False} | options)[1]


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize(
    ("factor", "days", "why"),
    [
        (1 / 2, slice(100, None), "2-for-1 split"),
        (1 / 10, slice(100, None), "10-for-1 split"),
        (5, slice(100, None), "1-for-5 reverse split"),
        (1 / 100, slice(100, None), "change of units"),
        (1.3, slice(100, 101), "bad price"),
        (1 / 100, slice(100, 101), "bad price"),
    ],
)
def test_a_clear_fault_is_named_and_leaves_the_other_days(unit, factor, days, why):
    prices = np.exp(noise().cumsum())
    true, prices.iloc[days] = unit * svjax.log_returns(prices), prices.iloc[days] * factor
    y = unit * svjax.log_returns(prices)
    with pytest.warns(svjax.DataWarning, match=f"Set aside.*{DAYS[100].date()}.*{why}"):
        data = cleaned(y)
    ((_, day, value, _),) = set_aside(data).itertuples(index=False)
    assert (day, value) == (DAYS[100], y.iloc[99])
    true.iloc[100] += true.iloc[99] * (why == "bad price")
    np.testing.assert_allclose(data.values[0], true.mask(true.index == day), atol=1e-3 * unit)
    assert data.span[0, 100] == 1 + (why == "bad price")
    with pytest.warns(svjax.DataWarning, match=f"{DAYS[100].date()}.*{why}.*used as it is"):
        np.testing.assert_array_equal(cleaned(y, keep_odd=True).values[0], y)


@pytest.mark.parametrize("factor", [1 / 10, 1 / 100, 100, 5])
def test_simple_returns_show_a_large_split(factor):
    prices = np.exp(noise().cumsum())
    prices.iloc[100:] *= factor
    assert set_aside(cleaned(prices.pct_change()[1:]))["date"].tolist() == [DAYS[100]]


@pytest.mark.parametrize(
    ("sd", "moves"),
    [
        pytest.param(0.015, [np.log(2 / 3)], id="a third"),
        pytest.param(0.015, [-0.55], id="near no ratio"),
        pytest.param(0.02, [-0.7, -0.09, 0.07, -0.06, 0.08], id="a half, and restless after"),
        pytest.param(0.06, [-0.7], id="a half, of a wild stock"),
        pytest.param(0.0003, [np.log(1 / 2)], id="a peg that is halved"),
        pytest.param(0.015, [-0.25, 0.1], id="a partial rebound"),
    ],
)
def test_a_crash_stays(sd, moves):
    y = noise(sd=sd)
    y.iloc[200 : 200 + len(moves)] = moves
    np.testing.assert_array_equal(cleaned(y).values[0], y)


def test_spikes_that_recur_are_real():
    level = 40 + noise(sd=1)
    level.iloc[50] += 60
    assert len(set_aside(cleaned(level.diff()[1:], differences=True))) == 1
    level.iloc[100::50] += 60
    assert set_aside(cleaned(level.diff()[1:], differences=True)).empty


def test_no_value_of_the_currencies_is_set_aside():
    with pytest.warns(svjax.DataWarning) as caught:
        assert set_aside(cleaned(svjax.log_returns(svjax.load_exrates()))).empty
    (named,) = [str(each.message) for each in caught if "taken as real" in str(each.message)]
    assert named.count("Series") == 1 and "'TRY': the move on 2001-02-22" in named


@ignoring_repeats
@given(st.integers(0, 499), st.sampled_from([99999, -88888, 1e12]), st.sampled_from([1, 100]))
def test_one_wild_cell_moves_no_tolerance(day, value, unit):
    y = unit * noise().mask(np.arange(len(DAYS)) % 100 == 7, 0)
    expected = read(y.mask(y.index == DAYS[day]), missing="ignore")[1]
    y.iloc[day] = value
    with pytest.warns(svjax.DataWarning, match=f"{DAYS[day].date()}.*far beyond"):
        found = read(y)[1]
    np.testing.assert_array_equal(found.y, expected.y)
    for data in (found, read(y, keep_odd=True)[1]):
        np.testing.assert_array_equal(data.repeated, expected.repeated)
        assert data.in_percent == (unit == 100)
        np.testing.assert_allclose(data.scale.unit, expected.scale.unit, 0.01)


def test_later_days_are_cleaned_as_the_fit_was():
    y = noise()
    y.iloc[[399, 400, 450]] += np.log([10, 1 / 10, 1 / 2])
    whole, parts = cleaned(y), with_later_days(cleaned(y[:400]), Supplied(y[400:], None, None))
    np.testing.assert_array_equal(parts.values, whole.values)
    np.testing.assert_array_equal(parts.span, whole.span)
    assert set_aside(parts)["date"].tolist() == [DAYS[399], DAYS[450]]


def test_a_bad_high_costs_only_its_measure_and_the_range_of_a_crash_stays():
    y = noise()
    y.iloc[300] = -0.4
    measure = (y**2 + noise(1) ** 2).mask(DAYS[100] == DAYS, 2.0)
    data = cleaned(y, realized=measure)
    np.testing.assert_array_equal(data.y[0], y)
    assert np.flatnonzero(np.isnan(data.realized)).tolist() == [100]
    assert set_aside(data)["date"].tolist() == [DAYS[100]]
