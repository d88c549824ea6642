"""A `Likelihood` as a whole model. Counts that were drawn here are judged by their own law."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, HEAVY, ROOT, assert_mean, assert_same_posterior, ignoring_gaps, quick
from jax.scipy import stats as jax_stats
from own_laws import ROUNDED
from quadrature import daily_densities
from scipy import special, stats

import svjax
from svjax import SV, Fixed, Likelihood, Normal

thorough, optimized, slow = pytest.mark.thorough, pytest.mark.optimized, pytest.mark.slow
TRUTH = {"mu": 1.0, "phi": 0.9, "sigma": 0.3}
KNOWN = SV(*map(Fixed, (1.0, 0.9, 0.09)))
RNG, DATES = np.random.default_rng(0), pd.date_range("2020-01-01", periods=DAYS + 20)
with jax.enable_x64(False):
    H = np.asarray(svjax.simulate(0, len(DATES), **TRUTH).h, float)
X = RNG.normal(size=len(DATES))
CALLS = pd.Series(RNG.poisson(np.exp(H + 0.4 * X)), DATES, name="calls")
SLOPES = np.linspace(0.2, 0.6, 17)


def poisson(h, day, slope):
    return jax_stats.poisson.logpmf(day[0], jnp.exp(h + slope * day[1]))


def draw_count(key, h, slope, day):
    return jax.random.poisson(key, jnp.exp(h + slope * day[1]))


def calls(days=slice(DAYS), function=poisson, y=CALLS, **options):
    options = {"draw": draw_count, "slope": Normal(0, 1)} | options
    return Likelihood(function, (y[days], X[days]), **options)


def on_a_grid(slope, y=CALLS[:DAYS], x=X[:DAYS]):
    def log_days(h):
        return stats.poisson.logpmf(np.asarray(y)[:, None], np.exp(h + slope * x[:, None]))

    return daily_densities(log_days, **TRUTH, points=300)


def log_joint(y=CALLS[:DAYS], x=X[:DAYS]):
    """At each of the slopes, for the days up to each."""
    prior = stats.norm.logpdf(SLOPES) + np.log(SLOPES[1] - SLOPES[0])
    return np.array([on_a_grid(slope, y, x) for slope in SLOPES]).cumsum(axis=1) + prior[:, None]


@pytest.fixture(scope="module")
def counts():
    return quick(calls(), KNOWN, draws=2000)


@thorough
@optimized
def test_the_posterior_the_evidence_and_the_filter_are_those_of_a_grid(counts):
    joint = log_joint(CALLS, X)
    weights, evidence = special.softmax(joint[:, DAYS - 1]), special.logsumexp(joint, axis=0)
    assert_mean(counts.posterior["slope"], mean := weights @ SLOPES)
    assert_mean((counts.posterior["slope"] - mean) ** 2, weights @ (SLOPES - mean) ** 2)
    assert counts.summary().loc["slope", "mean"] == pytest.approx(mean, abs=0.005)
    assert counts.log_marginal_likelihood().value == pytest.approx(evidence[DAYS - 1], abs=0.05)
    later = counts.filter(calls(slice(DAYS, -10))).filter((CALLS[-10:], X[-10:]))
    assert later.log_predictive.index.equals(DATES[-10:])
    np.testing.assert_allclose(later.log_predictive, np.diff(evidence)[-10:], atol=0.05)


@thorough
@optimized
def test_a_forecast_is_that_of_a_grid(counts):
    forecast, values = counts.predict(X=[[1.0]]), np.arange(12.0)
    rows = [(np.append(CALLS[:DAYS], each), np.append(X[:DAYS], 1)) for each in values]
    slope = float(counts.posterior["slope"].mean())
    mass = np.exp([on_a_grid(slope, *row)[-1] for row in rows])
    np.testing.assert_allclose(np.ravel(forecast.density(values)), mass, atol=0.006)
    levels = [0.1, 0.5, 0.9]
    expected = np.searchsorted(mass.cumsum(), levels)
    np.testing.assert_array_equal(np.ravel(forecast.quantiles(levels)), expected)
    below = (np.asarray(forecast.y).reshape(-1, 1) <= values).mean(axis=0)
    np.testing.assert_allclose(below, mass.cumsum(), atol=0.03)
    with pytest.raises(ValueError, match="X"):
        counts.predict(1)


@thorough
@optimized
def test_the_checks_pass_the_true_law_and_fail_another(counts):
    assert counts.check()["passed"].all()
    thinned = np.where(np.random.default_rng(1).random(len(CALLS)) < 0.2, 0, 2 * CALLS)
    wrong = quick(calls(y=pd.Series(thinned, DATES)), KNOWN, draws=500)
    assert not wrong.check()["passed"].all()


@thorough
@optimized
def test_a_saved_fit_opens_without_its_code_and_asks_for_it(counts, tmp_path):
    checks = counts.check()  # which are saved with it
    counts.save(tmp_path / "calls.nc")
    svjax.load(tmp_path / "calls.nc").save(path := tmp_path / "again.nc")
    bare = svjax.load(path)
    pd.testing.assert_frame_equal(bare.summary(), counts.summary())
    assert "slope" in bare.to_arviz().posterior and len(bare.plot())
    pd.testing.assert_frame_equal(bare.check(), checks)
    for needs_code in (
        bare.log_marginal_likelihood,
        bare.dic,
        lambda: bare.predict(X=[[1.0]]),
        lambda: bare.filter(calls(slice(DAYS, None))),
        lambda: svjax.extend(bare, 5),
    ):
        with pytest.raises(ValueError, match=r"poisson.*load\(path, likelihood\)"):
            needs_code()
    with pytest.raises(ValueError, match="other densities"):
        svjax.load(path, calls(function=lambda h, day, slope: poisson(h + 0.01, day, slope)))
    longer = [svjax.extend(each, 5, progress=False) for each in (svjax.load(path, calls()), counts)]
    np.testing.assert_array_equal(*(each.posterior["slope"] for each in longer))


@thorough
@optimized
def test_a_checkpoint_resumes_only_the_same_function(counts, tmp_path):
    options = {"model": KNOWN, "checkpoint": tmp_path / "run", "draws": 2000}
    quick(calls(), **options)
    again = quick(calls(), **options)
    np.testing.assert_array_equal(again.posterior["slope"], counts.posterior["slope"])
    with pytest.raises(ValueError, match="checkpoint"):
        quick(calls(function=lambda h, day, slope: poisson(h + 1, day, slope)), **options)


@thorough
@optimized
def test_a_backtest_scores_as_the_grid_does():
    result = svjax.backtest(calls(slice(DAYS + 5)), KNOWN, start=DAYS, progress=False)
    evidence = special.logsumexp(log_joint(CALLS[: DAYS + 5], X[: DAYS + 5]), axis=0)
    np.testing.assert_allclose(result.log_predictive, np.diff(evidence)[-5:], atol=0.05)


def test_a_saved_fit_of_format_3_opens_and_knows_its_function():
    path = ROOT / "tests/fixtures/format-3-likelihood.nc"
    assert float(svjax.load(path).posterior["slope"].mean()) == pytest.approx(0.4, abs=0.2)
    assert svjax.load(path, calls()).model.likelihood.code.log_density is poisson


@pytest.mark.parametrize(
    ("days", "options", "message"),
    [
        (calls(), {"model": HEAVY}, "takes no nu"),
        (calls(), {"model": "auto"}, "Likelihood"),
        (calls(), {"model": svjax.GARCH()}, "needs an SV"),
        (calls(), {"X": X[:DAYS]}, "takes no X"),
        (calls(), {"zeros": "missing"}, "takes no zeros"),
        ({"a": calls(), "b": calls(slope=Normal(0, 2))}, {}, "'b' differs"),
        ({"a": calls(), "b": calls(slice(1, DAYS + 1))}, {}, "'b' differs"),
        ({"a": calls(), "b": CALLS}, {}, "each must be"),
        (Likelihood(poisson, (CALLS, CALLS.shift(1, "D")), slope=Fixed(0)), {}, "other dates"),
        (calls(y=CALLS.where(DATES != "2020-01-05", -1)), {}, "not finite.*2020-01-05"),
    ],
    ids=range(10),
)
def test_what_does_not_suit_is_refused_by_name(days, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick(days, **options)


def gaussian(h, y):
    return jax_stats.norm.logpdf(y, 0, jnp.exp(h / 2))


@slow
@ignoring_gaps
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_normal_law_for_a_table_gives_our_own_fit(returns, dtype):
    table = returns.mask(np.arange(DAYS)[:, None] == [5, 9, 0])
    options = {"Z": np.sin(np.arange(DAYS))[:, None], "draws": 4000, "dtype": dtype}
    theirs, ours = quick(Likelihood(gaussian, table), **options), quick(table, **options)
    assert list(theirs) == list(ours) and theirs.volatility().index.equals(table.index)
    for name in table:
        assert_same_posterior(theirs[name].posterior, ours[name].posterior)
    evidence = [each["GBP"].log_marginal_likelihood().value for each in (theirs, ours)]
    assert evidence[0] == pytest.approx(evidence[1], abs=0.3)
    assert len(svjax.compare({"theirs": theirs["GBP"], "ours": ours["GBP"]})) == 2
    with pytest.raises(ValueError, match="draw="):
        theirs.predict(1)


@slow
@ignoring_gaps
def test_a_law_that_is_nan_on_missing_and_padded_days_mixes_in_a_random_walk():
    def weibull(h, y, shape):
        return jnp.log(shape / y) + (z := shape * (jnp.log(y) - h)) - jnp.exp(z)

    rng = np.random.default_rng(0)
    waits = np.exp(0.1 * rng.normal(size=2001).cumsum()) * rng.weibull(1.4, 2001)
    waits[50:53] = np.nan
    model = SV(phi=Fixed(1), sigma=svjax.Exponential(5))
    fit = quick(Likelihood(weibull, waits, shape=svjax.Gamma(2, 1)), model, draws=1000, chains=4)
    shape = fit.summary().loc["shape"]
    assert shape["ess"] > 1000 and abs(shape["mean"] - 1.4) < 3 * shape["sd"] < 0.1
    assert len(fit.plot(forecast=5))


@slow
def test_each_series_of_a_dict_has_its_own_parameters(counts):
    opposite = pd.Series(np.random.default_rng(2).poisson(np.exp(H - 0.4 * X)), DATES)
    fit = quick({"up": calls(), "down": calls(y=opposite)}, KNOWN, ess=1000, draws=5000)
    assert_same_posterior(fit["up"].posterior, counts.posterior, ["slope"])
    assert float(fit["down"].posterior["slope"].mean()) == pytest.approx(-0.4, abs=0.12)
    new = {"down": (opposite[DAYS:], X[DAYS:]), "up": (CALLS[DAYS:], X[DAYS:])}
    scores = fit.filter(new).log_predictive["up"]
    np.testing.assert_allclose(scores, counts.filter(new["up"]).log_predictive, atol=0.07)


@slow
def test_a_law_that_jumps_is_refused_an_evidence_and_scored_by_a_backtest():
    y = H[:60] + np.random.default_rng(3).random(60) - 0.5
    with pytest.raises(ValueError, match=r"backtest\(start=0\)"):
        quick(
            ROUNDED.of(y), SV(Normal(1, 1), KNOWN.phi, KNOWN.sigma2), draws=2000
        ).log_marginal_likelihood()
    exact = daily_densities(lambda h: np.where(abs(y[:, None] - h) < 0.5, 0, -np.inf), **TRUTH)
    result = svjax.backtest(ROUNDED.of(y), KNOWN, start=0, progress=False)
    assert result.log_predictive.sum() == pytest.approx(exact.sum(), abs=0.5)


@thorough
@optimized
def test_returns_under_a_users_law_get_the_risk_figures_of_ours(y):
    def normal(h, y):
        return jax_stats.norm.logpdf(y, 0, jnp.exp(h / 2))

    days = Likelihood(normal, y, draw=lambda key, h: jnp.exp(h / 2) * jax.random.normal(key))
    model, options = SV(*map(Fixed, (-9.5, 0.9, 0.09))), {"draws": 2000, "in_percent": False}
    own, ours = (quick(each, model, **options).predict(3) for each in (days, y))
    for position in (None, -1e6):
        np.testing.assert_allclose(own.risk(position=position), ours.risk(position=position), 0.04)
    options = {"start": -3, "horizon": 3, "cumulative": True, "chains": 2, "progress": False}
    own, ours = (svjax.backtest(each, model, **options) for each in (days, y))
    np.testing.assert_allclose(own.log_predictive, ours.log_predictive, atol=0.1)
    np.testing.assert_allclose(own.value_at_risk(0.95), ours.value_at_risk(0.95), 0.08)
