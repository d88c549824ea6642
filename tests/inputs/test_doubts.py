"""Figures that would be silently wrong: splits, codes, periods and units."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, MARKETS, ignoring_stops, quick, read_observations

import svjax
from svjax.inputs.convert.periods import periods_per_year
from svjax.inputs.prices.reader import read_request
from svjax.inputs.prices.request import Request
from svjax.inputs.series.reading import DataOptions, Supplied, doubts_of


def market(name, **options):
    return svjax.read_prices(MARKETS / f"{name}.csv", **options).iloc[:, 0]


def test_a_split_warns_and_is_not_changed(y, fit):
    split = y - np.log(10) * (np.arange(DAYS) == 200)
    with pytest.warns(svjax.DataWarning, match=f"{y.index[200].date()}.*10-for-1"):
        pd.testing.assert_series_equal(quick(split).y, split)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.filter([0.001, -np.log(2)])
    assert any("2-for-1" in str(warning.message) for warning in caught)


def test_codes_are_missing_values_only_among_small_values(y):
    coded = (100 * y).where(np.arange(DAYS) != 7, -99.99)
    with pytest.warns(svjax.DataWarning, match="-99.99 is a code"):
        assert quick(coded, missing="ignore").y.isna().sum() == 1
    assert coded.iloc[7] == -99.99
    assert quick((1e4 * y).where(np.arange(DAYS) != 7, -99.99)).y.notna().all()


TRADING_HOURS = pd.date_range("2023-01-02", periods=24 * 60, freq="h")
TRADING_HOURS = TRADING_HOURS[
    (TRADING_HOURS.day_of_week < 5) & TRADING_HOURS.hour.isin(range(9, 16))
]


@pytest.mark.parametrize(
    ("index", "periods"),
    [
        (pd.RangeIndex(50), 252),
        *[
            (pd.date_range("2001", periods=60, freq=freq), periods)
            for freq, periods in {"B": 252, "D": 365, "W": 52, "BME": 12, "QS": 4, "YS": 1}.items()
        ],
        (pd.period_range("2001", periods=30, freq="M"), 12),
        (pd.date_range("2001", periods=30, freq="W").strftime("%Y-%m-%d"), 52),
        (pd.bdate_range("2001", periods=60, freq="C", weekmask="Sun Mon Tue Wed Thu"), 252),
        (TRADING_HOURS[3:], 7 * 252),
        (pd.date_range("2023", periods=5000, freq="15min", tz="UTC"), 96 * 365),
    ],
)
def test_a_year_follows_the_dates(index, periods):
    every = np.ones(len(index), bool)
    assert periods_per_year(index, every, every, True) == periods


@pytest.mark.parametrize("zeros", ["auto", "small"])
def test_each_series_has_the_year_of_its_own_trading(returns, zeros):
    table = returns.set_axis(pd.date_range("2023", periods=DAYS))
    table.loc[table.index.day_of_week > 4, ["JPY", "GBP"]] = [np.nan, 0]
    with pytest.warns(svjax.DataWarning):
        fit = quick(table, zeros=zeros)
    ratios = fit.volatility(0.5, annualize=True) / fit.volatility(0.5)
    np.testing.assert_allclose(ratios.iloc[0] ** 2, [365, 252, 252])


def test_returns_in_percent(y, fit, tmp_path):
    with pytest.warns(svjax.DataWarning, match="implausible.*leave out in_percent=True"):
        quick(y / 100, in_percent=True).volatility(percent=True)
    unclear = quick(35 * y)
    with pytest.raises(ValueError, match="in_percent=True or False"):
        unclear.volatility(percent=True)
    assert unclear.plot()[0].get_ylabel() == "volatility"
    assert quick(35 * y, in_percent=False).volatility(0.5, percent=True).mean().item() > 20
    quick(100 * y).save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="error"):
        shown = svjax.load(tmp_path / "fit.nc").volatility(0.5, percent=True)
        np.testing.assert_allclose(shown.mean(), fit.volatility(0.5, percent=True).mean(), 0.03)


@pytest.mark.thorough
@ignoring_stops
def test_the_small_downloads_give_their_right_figures():
    names = ["weekends_filled", "illiquid", "suspended", "rising_volatility", "monthly"]
    with warnings.catch_warnings(action="ignore", category=svjax.DataWarning):
        fits = {n: quick(svjax.log_returns(market(n), demean=True), draws=5000) for n in names}
    risk = {n: fit.predict(10).value_at_risk(cumulative=True) for n, fit in fits.items()}
    assert risk["weekends_filled"][10] == pytest.approx(0.04, abs=0.006)
    assert float(fits["weekends_filled"].posterior["sigma"].mean()) == pytest.approx(0.43, abs=0.06)
    assert 4 < fits["illiquid"].volatility(0.5, percent=True).iloc[-1, 0] < 8
    assert fits["illiquid"].repeats["days"] == 57
    assert risk["suspended"][1] == pytest.approx(0.035, abs=0.004)
    yearly = fits["monthly"].volatility(0.5, percent=True, annualize=True)
    assert yearly.mean().item() == pytest.approx(12.5, abs=1.5)
    with pytest.warns(svjax.ConvergenceWarning, match=r"mu is poorly determined.*exp\(mu/2\)"):
        fits["rising_volatility"].summary()


@pytest.mark.parametrize(("count", "others"), [(2, 1), (30, 2)])
def test_a_move_that_several_series_share_is_no_split(count, others):
    def doubts(*moves):
        y = np.random.default_rng(0).normal(0, 0.015, (200, count))
        y[99, : len(moves)] = moves
        data = read_observations(Supplied(y, None, None), DataOptions(), svjax.SV(), True)
        return " ".join(doubts_of(data, DataOptions()))

    assert not doubts(-0.69, *[-0.41] * others)
    assert "2-for-1 split" in doubts(-0.69, *[-0.41] * (others - 1))
    assert "2-for-1 split" in doubts(-0.69, *[-0.1] * (count - 1))
    assert "change of units" in doubts(*[-6.9] * count) and "split" not in doubts(*[-6.9] * count)


@pytest.mark.parametrize("change", [-66, -99, -99.9])
def test_a_real_change_in_basis_points_is_no_code(y, change):
    changes = (3 * y / y.std()).where(np.arange(DAYS) != 7, change)
    options = DataOptions(differences=True, keep_odd=True, missing="ignore")
    data = read_observations(Supplied(changes, None, None), options, svjax.SV(), True)
    assert data.values[0, 7] == change
    with pytest.warns(svjax.DataWarning, match="-9999 is a code"):
        read_observations(
            Supplied(changes.replace(change, -9999), None, None), options, svjax.SV(), True
        )


def test_a_spread_of_minus_66_is_no_code(tmp_path, y):
    spread = (20 + y / y.std()).where(np.arange(DAYS) != 7, -66)
    spread.to_csv(path := tmp_path / "spread.csv")
    assert read_request(path, Request(positive=False, differences=True)).table.min().item() == -66
