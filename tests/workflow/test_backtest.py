import numpy as np
import pandas as pd
import pytest
from helpers import BOTH, DAYS, PAPER, conjugate_posterior, evidence_by_prior
from scipy import stats

import svjax
from svjax.running import programs

CONJUGATE = svjax.Homoskedastic(svjax.InverseGamma(3, 2e-4), svjax.Normal(0, 0.5))
LOG_USD = np.log(svjax.load_exrates()["USD"])


def run(y, model=None, X=None, **options):
    return svjax.backtest(y, model, X, **{"progress": False, "chains": 2, "draws": 1000} | options)


def closed_form(y, X, day, seen, oldest=0):
    past = slice(oldest, seen)
    centre, cov, shape, scale = conjugate_posterior(
        y[past], X[past], np.zeros(2), np.eye(2) / 4, 3, 2e-4
    )
    return stats.t(2 * shape, X[day] @ centre, (scale / shape * (1 + X[day] @ cov @ X[day])) ** 0.5)


@pytest.mark.parametrize(
    "options",
    [{"start": 0}, {"start": 200, "horizon": 3}, {"start": 270, "window": 30, "method": "refit"}],
    ids=["from no data", "three days ahead", "moving window"],
)
def test_the_conjugate_model_has_its_closed_form(y, X, options):
    result = run(y, CONJUGATE, X, predictive_draws=50, draws=4000, **options)
    days = range(options["start"], DAYS)
    lead, window = options.get("horizon", 1) - 1, options.get("window", DAYS)
    laws = [closed_form(y.values, X.values, day, day - lead, max(0, day - window)) for day in days]
    came = y.iloc[days]
    expected = sum(law.logpdf(value) for law, value in zip(laws, came, strict=True))
    assert abs(result.total - expected) < 4.5 * result.mcse < 1
    assert result.log_predictive.index.equals(came.index)
    np.testing.assert_allclose(
        result.pit, [law.cdf(v) for law, v in zip(laws, came, strict=True)], atol=0.015
    )
    np.testing.assert_allclose(
        result.value_at_risk(0.99), [-law.ppf(0.01) for law in laws], rtol=0.05
    )
    levels = np.ravel([law.cdf(row) for law, row in zip(laws, result.draws.T.values, strict=True)])
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
    if options["start"] == 0:
        assert result.log_marginal_likelihood == result.total
    else:
        with pytest.raises(ValueError, match="start=0"):
            _ = result.log_marginal_likelihood


def test_a_crash_day_is_bridged_to_its_closed_form(y, X):
    y = y.where(np.arange(DAYS) != 295, -0.15)
    expected = closed_form(y.values, X.values, 295, 295).logpdf(-0.15)
    bridged = run(y, CONJUGATE, X, start=290, draws=8000)
    assert abs(bridged.log_predictive.iloc[5] - expected) < 4.5 * bridged.mcse < 2
    with pytest.warns(svjax.ConvergenceWarning, match="effective draws"):
        plain = run(y, CONJUGATE, X, start=290, method="refit", draws=500)
    assert plain.log_predictive.iloc[5] < expected - 2


@pytest.mark.thorough
@pytest.mark.optimized
def test_the_filter_estimates_what_daily_refits_do_and_compiles_once(y):
    fast = run(y, PAPER, start=240)
    traced = programs._remembered.cache_info().misses
    oracle = run(y, PAPER, start=240, method="refit")
    assert programs._remembered.cache_info().misses == traced
    assert fast.refitted.sum() <= 4 and oracle.refitted.all()
    assert abs(fast.total - oracle.total) < 4.5 * np.hypot(fast.mcse, oracle.mcse) < 1.2
    np.testing.assert_allclose(fast.quantiles["1%"], oracle.quantiles["1%"], rtol=0.06)


def test_the_reported_error_is_the_spread_over_seeds(y):
    results = [run(y, PAPER, start=200, seed=seed, draws=300, burnin=300) for seed in range(12)]
    spread = np.std([result.total for result in results], ddof=1)
    assert 0.45 < spread / np.sqrt(np.mean([result.mcse**2 for result in results])) < 2


def test_the_sv_marginal_likelihood_is_the_prior_mean_of_the_likelihood(y):
    short = y.where(np.arange(DAYS) < 6)
    result = run(short, PAPER, start=0, refit_every=1000)
    assert abs(result.log_marginal_likelihood - evidence_by_prior(short)) < 4.5 * result.mcse < 0.5


@pytest.mark.parametrize(
    ("model", "X"), [(PAPER, None), (svjax.GARCH(), "ar1")], ids=["SV", "GARCH"]
)
@pytest.mark.thorough
def test_nothing_looks_ahead(y, model, X):
    changed = y.where(np.arange(DAYS) <= 270, 5 * y[::-1].values)
    changed.iloc[[280, 290]] = 0, 1e-9
    options = {"start": 250, "refit_every": 15, "draws": 100, "burnin": 100}
    first, second = (run(series, model, X, **options) for series in (y, changed))
    for name in ("log_predictive", "pit", "quantiles", "health"):
        assert getattr(first, name)[:21].equals(getattr(second, name)[:21])
    assert first.quantiles.iloc[21].equals(second.quantiles.iloc[21])
    assert not first.quantiles.iloc[22].equals(second.quantiles.iloc[22])


def test_lags_are_simulated_beyond_one_day():
    walk = LOG_USD[: DAYS + 1]
    one, five = (run(walk, svjax.Homoskedastic(), "ar1", start=280, horizon=h) for h in (1, 5))
    width = [(result.quantiles["95%"] - result.quantiles["5%"]).mean() for result in (one, five)]
    assert width[1] / width[0] == pytest.approx(5**0.5, rel=0.07)
    np.testing.assert_allclose(five.mean, walk.shift(5)[280:], atol=0.01)


def test_panels_dates_gaps_and_comparisons(returns, X):
    y = returns.copy()
    y.iloc[:150, 1], y.iloc[260, 0] = np.nan, np.nan
    vague = svjax.Homoskedastic(svjax.InverseGamma(30, 0.1), svjax.Normal(0, 0.5))
    with pytest.warns(svjax.DataWarning, match="'JPY' has no data before start"):
        good, poor = (
            run(y, m, X, start=str(y.index[140].date()), missing="ignore")
            for m in (CONJUGATE, vague)
        )
    assert good.log_predictive.count().to_dict() == {"USD": 159, "JPY": 50, "GBP": 160}
    pd.testing.assert_series_equal(good["GBP"].pit, good.pit["GBP"])
    np.testing.assert_allclose(good.log_bayes_factor(poor).iloc[-1], good.total - poor.total)
    table = svjax.compare({"poor": poor, "good": good}).loc["USD"]
    assert list(table.index) == ["good", "poor"]
    assert table.loc["poor", "log_bayes_factor"] == pytest.approx(
        poor.total["USD"] - good.total["USD"]
    )
    with pytest.raises(ValueError, match="same values"):
        good["USD"].log_bayes_factor(good["GBP"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": DAYS}, "outside"),
        ({"start": "1990-01-01"}, "before y's first day"),
        ({"start": "soon"}, "position, or a date"),
        ({"start": 1, "horizon": 5}, "4 or later"),
        ({"start": 9, "method": "fast"}, "'filter' or 'refit'"),
        ({"start": 0, "model": svjax.GARCH()}, "not proper"),
    ],
)
def test_bad_settings_are_explained(y, options, message):
    with pytest.raises(ValueError, match=message):
        run(y, **options)


@pytest.mark.slow
def test_an_sv_crash_day_is_bridged_to_its_quadrature(y, x64):
    params = {"mu": -9.5, "phi": 0.97, "sigma": 0.1}
    y = y.where(np.arange(DAYS) != 299, -0.1)
    expected = svjax.log_likelihood(y, **params) - svjax.log_likelihood(y[:-1], **params)
    result = run(y, svjax.SV(*map(svjax.Fixed, [-9.5, 0.97, 0.01])), start=299, draws=8000)
    assert abs(result.total - expected) < 4.5 * result.mcse < 2


@pytest.mark.slow
def test_heavy_tails_and_leverage_match_daily_refits(y):
    fast, oracle = (run(y, BOTH, start=220, method=method) for method in ("filter", "refit"))
    assert abs(fast.total - oracle.total) < 4.5 * np.hypot(fast.mcse, oracle.mcse) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "paper"), [("ar1", [7878, 7868, 7701]), ("ar0", [7876, 7865, 7699])]
)
def test_the_papers_usd_rows(mean, paper):
    y = LOG_USD if mean == "ar1" else LOG_USD.diff()[1:]
    beta, sigma2 = svjax.Normal(0, 1e5), svjax.InverseGamma(0.001, 0.001)  # the paper's priors
    sv = svjax.SV(phi=svjax.Beta(1, 1), beta=beta)
    models = [sv, svjax.GARCH(beta), svjax.Homoskedastic(sigma2, beta)]
    totals = np.array([run(y, model, mean, start=1000).total for model in models])
    np.testing.assert_allclose(totals, paper, atol=1.5, rtol=0)
    if mean == "ar1":
        np.testing.assert_allclose(totals[:2] - totals[2], [176.52, 166.37], atol=1.5, rtol=0)
