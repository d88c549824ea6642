"""A return has the variance of the trading time that it spans."""

import numpy as np
import pandas as pd
import pytest
from helpers import ignoring_gaps, ignoring_repeats, quick, read
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax

pytestmark = [ignoring_gaps, ignoring_repeats]
DAYS = pd.bdate_range("2021-01-04", periods=400)
HOURS = DAYS[:40].repeat(7) + pd.to_timedelta(np.tile(np.arange(10, 17), 40), "h")


def walk(index, seed=0):
    return pd.Series(
        np.exp(np.random.default_rng(seed).normal(0, 0.01, len(index)).cumsum()), index
    )


def long_ones(prices, **options):
    data = read(svjax.log_returns(prices), **options)[1]
    spans = pd.Series(data.span[-1], data.index)
    return spans[spans != 1].to_dict()


@pytest.mark.filterwarnings("ignore:.*first bars after a night")
@pytest.mark.parametrize(
    "index",
    [
        DAYS.delete([10, 50, 51, 100, 101, 102]),
        pd.bdate_range("2021", periods=200, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.date_range("2021", periods=200),
        pd.date_range("2001", periods=100, freq="BME"),
        pd.date_range("2001", periods=100, freq="W-FRI"),
        pd.date_range("2023-03-01", periods=2000, freq="h", tz="UTC"),
        HOURS.delete(range(70, 77)),
        HOURS[HOURS.hour != 12],
        pd.RangeIndex(100),
    ],
    ids=lambda index: str(index[1]),
)
def test_a_night_a_weekend_and_a_holiday_are_one_step(index):
    assert not long_ones(walk(index))


@pytest.mark.parametrize("form", ["absent", "empty", "filled", "undated"])
def test_a_gap_counts_its_trading_days(form):
    prices = walk(DAYS)
    prices.iloc[340:] *= 1.2
    prices.iloc[301:340] = np.nan
    forms = {"absent": prices.dropna(), "filled": prices.ffill(), "undated": prices.to_numpy()}
    assert list(long_ones(forms.get(form, prices)).values()) == [40]


@pytest.mark.parametrize(
    ("index", "dropped", "steps"),
    [
        (pd.date_range("2021", periods=200), [50], 2),
        (pd.date_range("2001", periods=100, freq="ME"), [50, 51], 3),
        (pd.date_range("2023", periods=500, freq="h"), range(70, 75), 6),
        (HOURS, [72, 73], 3),
        (HOURS, range(70, 105), 36),
    ],
)
def test_a_gap_in_other_steps(index, dropped, steps):
    assert long_ones(walk(index).drop(index[dropped])) == {index[max(dropped) + 1]: steps}


def test_a_weekly_stretch_and_a_weekly_column():
    fridays = DAYS.day_of_week == 4
    assert long_ones(walk(DAYS)[fridays | (DAYS[200] > DAYS)]) == dict.fromkeys(DAYS[204::5], 5)
    table = pd.DataFrame({"daily": walk(DAYS), "weekly": walk(DAYS, 1).where(fridays)})
    assert long_ones(table) == dict.fromkeys(DAYS[9::5], 5)
    data = read(svjax.log_returns(table))[1]
    assert data.periods == "days" and data.periods_per_year(1) == 252
    with pytest.raises(ValueError, match=r"'weekly'.*correlations would come out too low"):
        read(svjax.log_returns(table), svjax.FactorSV(1))


@pytest.mark.parametrize("rows", [21, 275], ids=["a few", "most"])
def test_hourly_rows_at_the_end_of_a_daily_file(rows, tmp_path):
    index = pd.bdate_range(end="2021-01-01", periods=250).append(HOURS[:rows])
    walk(index).rename("close").rename_axis("time").to_csv(tmp_path / "prices.csv")
    data = read(svjax.log_returns(svjax.read_prices(tmp_path / "prices.csv")))[1]
    assert data.periods == "days" and data.periods_per_year(0) == 252
    np.testing.assert_allclose(data.span[0], [1] * 249 + [1 / 7] * rows, 1e-6)


@given(st.integers(0, 1000))
def test_returns_that_were_left_out_lengthen_no_other(seed):
    y = svjax.log_returns(walk(pd.date_range("2021", periods=600), seed))
    assert read(y.mask(np.random.default_rng(seed).random(len(y)) < 0.6))[1].spans is None


def test_the_users_own_spans_do_not_count_twice():
    y = svjax.log_returns(walk(DAYS).drop(DAYS[100:120]))
    Z = np.log(np.where(y.index == DAYS[120], 21, 1))
    assert read(y, svjax.SV(gamma=svjax.Fixed(1)), Z=Z)[1].spans is None


def test_every_figure_has_the_closed_form_of_a_weighted_regression():
    """With a known span s, y is normal with mean s * beta and variance s * sigma^2."""
    kept = np.delete(np.arange(321), [*range(50, 60), *range(305, 315)])
    y, span = svjax.log_returns(walk(DAYS).iloc[kept]), np.diff(kept)
    model = svjax.Homoskedastic(svjax.InverseGamma(3, 2e-4), svjax.Normal(0, 0.5))

    def evidence(days):
        shape = np.diag(span[:days]) + 0.25 * np.outer(span[:days], span[:days])
        return stats.multivariate_t(shape=shape * 2e-4 / 3, df=6).logpdf(y[:days])

    fit, later = quick(y[:290], model, "constant", draws=2000), evidence(300) - evidence(290)
    np.testing.assert_array_equal(fit.y, y[:290])
    assert fit.log_marginal_likelihood().value == pytest.approx(evidence(290), abs=0.15)
    assert fit.filter(y[290:]).log_predictive.sum() == pytest.approx(later, abs=0.05)
    result = svjax.backtest(y, model, "constant", start=290, progress=False)
    assert result.total == pytest.approx(later, abs=0.05)
    np.testing.assert_array_equal(result.y, y[290:])
    risk = result.value_at_risk() + result.mean
    np.testing.assert_allclose(risk / risk.iloc[0], span[290:] ** 0.5, 0.04)


@pytest.mark.thorough
def test_a_factor_backtest_scores_a_gap_by_its_length(returns):
    index = DAYS[:290].append(DAYS[305:315])
    stretch = np.where(index == DAYS[305], 4, 1)[:, None]
    options = {"start": 285, "draws": 50, "burnin": 100, "starts": 0, "progress": False}
    plain, gapped = (
        svjax.backtest(y, svjax.FactorSV(1), **options)
        for y in (returns.set_axis(DAYS[:300]), (stretch * returns).set_axis(index))
    )
    days = stretch[285:, 0]
    np.testing.assert_allclose(gapped.log_predictive, plain.log_predictive - 3 * np.log(days), 1e-4)
    np.testing.assert_allclose(gapped.value_at_risk(), plain.value_at_risk() * days, 1e-4)
