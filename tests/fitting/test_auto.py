"""What "auto" chooses. Only the last tests sample."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import BOTH, ignoring_gaps, ignoring_jumps, quick, read
from scipy import signal, stats

import svjax
from svjax.fitting.auto.smoother import smooth
from svjax.models.sv.priors import law_of

DAYS = pd.bdate_range("2015-01-05", periods=1500)


def simulated(seed, days=1500, phi=0.97, sigma=0.2, rho=0.0, **law):
    """Returns, and their log-variances."""
    normals, own = np.random.default_rng(seed).normal(size=(2, days + 200))
    h = signal.lfilter([0, sigma], [1, -phi], rho * normals + (1 - rho**2) ** 0.5 * own) - 9
    y = np.exp(h / 2) * law_of(law).quantile(stats.norm.cdf(normals))
    return pd.Series(y[200:], DAYS[:days]), h[200:]


def lagged(y, *coefficients):
    return pd.Series(signal.lfilter([1], [1, *np.negative(coefficients)], y), y.index)


def chosen(y, **options):
    fitter, data = read(y, "auto", **options)
    law = [name for name in ("nu", "rho", "skew", "realized") if getattr(fitter.model, name)]
    return {*law, *data.coef[1:], *(data.calendar or {})}


@pytest.mark.parametrize("tails", [[], [1.0]], ids=["normal", "t"])
def test_the_smoothers_likelihood_is_that_of_dense_algebra(tails):
    y = 100 * simulated(0, 40)[0].mask(np.arange(40) == 7).to_numpy()
    found, seen = smooth(y, np.array([0.2, 1.5, -1.0, *tails])), ~np.isnan(y)
    phi, nu = np.tanh(1.5), 2 + np.e if tails else 1e7
    cov = np.exp(-2) / (1 - phi**2) * phi ** np.abs(np.subtract.outer(*[np.arange(40)] * 2))

    def days(h):
        return np.where(seen, stats.t.logpdf(y, nu, scale=np.exp(h / 2) * (1 - 2 / nu) ** 0.5), 0)

    low, middle, high = (days(found.h + step) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(cov @ (high - low) / 2e-3, found.h - 0.2, atol=1e-3)
    curvature = np.linalg.inv(cov) - np.diag(low - 2 * middle + high) / 1e-6
    expected = middle.sum() + stats.multivariate_normal(np.full(40, 0.2), cov).logpdf(found.h)
    expected -= np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2
    assert found.log_likelihood == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("count", [30, pytest.param(400, marks=pytest.mark.slow)])
def test_the_papers_model_gets_nothing_more_in_nine_series_of_ten(count):
    laws = [(0.99, 0.1), (0.97, 0.2), (0.9, 0.4)]
    found = [chosen(simulated(seed, 1000, *laws[seed % 3])[0]) for seed in range(count)]
    law = sum(bool(each & {"nu", "rho", "skew", "weekday"}) for each in found)
    print(f"of {count}: {law} with a part of the law, {sum(map(bool, found))} with any")
    assert law <= count / 10 and sum(map(bool, found)) <= count / 7


@ignoring_jumps
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "parts"),
    [
        (lambda seed: simulated(seed, nu=4.0)[0], {"nu"}),
        (lambda seed: simulated(seed, rho=-0.7)[0], {"nu", "rho", "skew"}),
        (lambda seed: simulated(seed, skew=-0.4)[0], {"skew"}),
        (lambda seed: lagged(simulated(seed)[0], 0.3), {"lag1"}),
        (lambda seed: lagged(simulated(seed)[0], 0.1, -0.3), {"lag1", "lag2"}),
        (lambda seed: lagged(simulated(seed)[0], 0.9).diff()[1:], {"level"}),
        (lambda seed: simulated(seed)[0] * (1 + (DAYS.day_of_week == 0)), {"weekday"}),
        (lambda seed: simulated(seed)[0].mask(DAYS[700] == DAYS, -0.5), {"nu"}),
    ],
    ids=["t", "leverage", "skew", "a lag", "two lags", "a level", "Mondays", "a crash"],
)
def test_each_part_is_found_in_any_unit(make, parts, seed):
    y = make(seed)
    assert chosen(y) == chosen(1e4 * y, differences=True) == parts


def test_a_bounce_between_bid_and_ask_is_no_level():
    y = simulated(0)[0]
    assert chosen(y + np.diff(np.random.default_rng(0).choice([-0.01, 0.01], 1501))) >= {"lag1"}
    assert "level" not in chosen(y + np.diff(np.random.default_rng(0).normal(0, 0.02, 1501)))


def test_openings_are_found():
    hours = DAYS[:200].repeat(7) + pd.to_timedelta(np.tile(np.arange(10, 17), 200), "h")
    assert chosen(simulated(0, 1400)[0].set_axis(hours) * (1 + 3 * (hours.hour == 10))) == {
        "time_of_day"
    }


def test_a_measure_is_taken_if_it_says_something():
    y, h = simulated(0)
    noise = np.random.default_rng(0).normal(0, 0.5, len(y))
    assert chosen(y, realized=np.exp(h + noise)) == {"realized"}
    assert not chosen(y, realized=np.exp(noise - 9))


def test_what_is_given_stays_and_only_known_days_count():
    y = lagged(simulated(0, nu=4.0)[0], 0.3)
    assert chosen(y, X="constant", Z="weekday") == {"nu", "weekday"}
    mixed = pd.concat([simulated(1)[0][:700], y[700:]])
    assert not chosen(mixed, known=700) and "lag1" in chosen(mixed)
    with pytest.raises(ValueError, match="days before start"):
        svjax.backtest(y, "auto", start=5)


def test_a_level_and_its_lags_go_on_as_the_rows_of_x_do():
    y = simulated(0, 60)[0]
    data = read(y, X="ar2+level")[1]
    np.testing.assert_allclose(data.X[0, 5], [1, y.iloc[6], y.iloc[5], y[:7].sum()])
    recent = data.recent(5).of(0)
    for value in y[7:]:
        recent = recent.after(np.array([value]))
    np.testing.assert_allclose(recent.x, data.recent().x)


def table():
    y = [simulated(seed, 600, sigma=0.05, nu=3.0 if seed == 3 else None)[0] for seed in range(5)]
    peg = lagged(y[1], 0.7).diff()
    mondays = y[4] * (1 + 2 * (DAYS[:600].day_of_week == 0))
    weekly = y[0].rolling(5).sum().where(DAYS[:600].day_of_week == 4)
    columns = {"walk": y[0], "peg": peg, "fund": lagged(y[2], 0.5), "heavy": y[3]}
    return pd.DataFrame(columns | {"mondays": mondays, "weekly": weekly})[1:]


@ignoring_gaps
def test_in_a_table_each_series_gets_what_it_needs():
    fitter, data = read(table(), "auto")
    assert fitter.model == replace(BOTH, rho=None) and data.coef == ["const", "lag1", "level"]
    assert data.uses_X[:, 1:].tolist() == [[n == "fund", n == "peg"] for n in data.names]
    assert data.uses_Z.all(axis=1).tolist() == [n == "mondays" for n in data.names]
    assert np.isfinite(data.y[-1]).sum() == 120
    what, why = fitter.choice.reason.splitlines()
    assert "a level that reverts (for 'peg')" in what and "in 'heavy', the law t(" in why


@ignoring_gaps
@pytest.mark.thorough
@pytest.mark.optimized
def test_a_table_is_forecast_and_saved_with_each_series_own_terms(tmp_path):
    quick(table(), "auto", draws=600).save(tmp_path / "fit.nc")
    fit = svjax.load(tmp_path / "fit.nc")
    assert fit.choice.startswith("Chose SV") and "Why:" in repr(fit)
    assert not fit.posterior["beta"].sel(series="walk", coef="level").any()
    rows = [name for name in fit["peg"].summary().index if "[" in name]
    assert rows == ["beta[const]", "beta[level]"]
    forecast = fit.predict(20).quantiles([0.16, 0.84], cumulative=True).loc[20].unstack()
    spread = (forecast["84%"] - forecast["16%"]) / 2 / np.exp(-9 / 2)
    expected = {"walk": 20**0.5, "peg": 1.4, "fund": 2 * 18.3**0.5, "mondays": 52**0.5}
    for name, sd in (expected | {"weekly": 20**0.5}).items():
        assert spread[name] == pytest.approx(sd, rel=0.25), name


@pytest.mark.thorough
def test_a_backtest_of_the_choice_is_that_of_the_model_it_names():
    y = lagged(simulated(0, 300)[0], 0.5)
    options = {"start": 290, "draws": 100, "burnin": 100, "progress": False}
    auto, stated = svjax.backtest(y, "auto", **options), svjax.backtest(y, None, "ar1", **options)
    assert "1 lag" in auto.choice and auto.total == stated.total


@pytest.mark.parametrize("in_percent", [None, False, True])
def test_prices_are_refused_whatever_their_unit_is_said_to_be(in_percent):
    with pytest.raises(ValueError, match="looks like prices"):
        read(svjax.load_exrates()["USD"], "auto", in_percent=in_percent)
