"""Random walks, a prior of h0's own, and regressors in the variance, from end to end."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, assert_mean, ignoring_vague_mu, printing_warnings, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax import SV, Exponential, Fixed, Normal
from svjax.cli import main
from svjax.inputs.regressors import calendar

thorough = pytest.mark.thorough
WALK = SV(phi=Fixed(1), sigma=Exponential(10))
SHORT = np.array([0.5, -1.2, np.nan, 0.1, 2.0, -0.7])
Z = np.column_stack([np.arange(6) % 2, np.linspace(0, 1, 6)])


@pytest.fixture(scope="module")
def walk(y):
    return quick(y, WALK, Z="weekday", draws=2000)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"phi": Fixed(1), "mu": Normal(0, 100)}, "has no mu"),
        ({"phi": Fixed(1), "h0": 2.0}, "needs h0=Normal"),
        ({"phi": Fixed(1.01)}, "strictly between"),
        ({"sigma": Exponential(1), "sigma2": Fixed(1)}, "not for both"),
        ({"sigma": Normal(0, 1)}, "prior for sigma"),
        ({"h0": Fixed(0)}, "prior for h0"),
        ({"mu": None}, "prior for mu"),
    ],
)
def test_priors_that_do_not_go_together_are_refused(priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SV(**priors)


@pytest.mark.parametrize(
    ("model", "Z", "message"),
    [
        (SV(), np.ones(DAYS), "holds a constant"),
        (WALK, np.eye(3)[np.arange(DAYS) % 3], "holds a constant"),
        (SV(), "constant", "fix mu"),
        (SV(), np.outer(np.arange(DAYS), [1, 2]), "rank-deficient"),
        (SV(), np.full(DAYS, np.nan), "Z holds NaN"),
        (SV(), np.ones((5, 1)), "Z has 5 rows"),
        (SV(), "ar1", "Z must be"),
        (SV(), "time_of_day", "nothing to tell apart"),
        (SV(gamma=Normal([0, 0], 1)), "weekday", "4 columns"),
        (SV(gamma=Normal(0, 1)), None, "Pass those as Z"),
        (svjax.GARCH(), "weekday", "takes no Z"),
    ],
)
def test_a_bad_z_is_explained(y, model, Z, message):
    with pytest.raises(ValueError, match=message):
        quick(y, model, Z=Z)


def test_the_kernel_checks_z_too():
    with pytest.raises(ValueError, match="holds a constant"):
        svjax.init(SHORT, Z=np.ones((6, 1)))
    with pytest.raises(ValueError, match="whether there is a gamma"):
        svjax.step(svjax.init(SHORT, Z=Z), jax.random.key(0), SHORT)


def test_a_fit_has_gamma_and_no_mu_and_h_includes_z(walk, y):
    assert list(walk.posterior) == ["phi", "sigma", "h_last", "gamma"]
    assert list(walk.summary().index[-2:]) == ["gamma[Thursday]", "gamma[Friday]"]
    effect = (walk.latent["h"] - walk.latent["h_base"]).isel(time=y.index.day_of_week == 4)
    friday = walk.posterior["gamma"].sel(effect="Friday", draw=walk.latent["draw"])
    np.testing.assert_allclose(effect - friday, 0, atol=1e-12)
    base = np.exp(walk.latent["h_base"].median(["chain", "draw"]) / 2)
    np.testing.assert_allclose(walk.volatility(0.5, base=True).iloc[:, 0], base, rtol=1e-4)
    assert walk.to_arviz().constant_data["Z"].shape == (DAYS, 4)
    axes = walk.plot(forecast=5)
    assert len(axes) == 4
    medians = walk.summary().filter(like="gamma", axis=0)["50%"]
    np.testing.assert_allclose(axes[-1].lines[1].get_ydata(), medians)


def test_forecasts_and_filters_follow_the_calendar(walk, y):
    coming = pd.bdate_range(y.index[-1], periods=7)[1:]
    today = y.index[-1].day_name()
    gamma = walk.posterior["gamma"].mean(["chain", "draw"]).to_series()
    expected = gamma.reindex(coming.day_name(), fill_value=0) - gamma.get(today, 0)
    forecast = walk.predict(6)
    rise = forecast.h.mean(["chain", "draw"]) - walk.posterior["h_last"].mean()
    np.testing.assert_allclose(rise, expected, atol=0.015)
    assert walk.predict(Z=coming).h.equals(forecast.h)
    filtered = walk.filter(pd.Series(np.nan, coming[:2])).predict(4)
    np.testing.assert_allclose(
        filtered.h.mean(["chain", "draw"]), forecast.h.mean(["chain", "draw"])[2:], atol=0.02
    )
    with pytest.raises(ValueError, match="y has none"):
        walk.filter([0.001])
    with pytest.warns(svjax.DataWarning, match="saw no row"):
        walk.filter(pd.Series(0.001, [coming[-1] + pd.offsets.Week(weekday=5)]))


def test_a_saved_fit_goes_on(walk, tmp_path):
    walk.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    assert loaded.model == WALK and loaded.predict(3).y.equals(walk.predict(3).y)
    longer = [svjax.extend(each, 5, progress=False).posterior for each in (walk, loaded)]
    assert longer[0].equals(longer[1])
    assert main(["forecast", str(tmp_path / "fit.nc")]) == 0


@printing_warnings
def test_the_command_takes_both(walk, y, tmp_path, monkeypatch):
    calls, table = [], pd.DataFrame({"USD": np.exp(y.cumsum()), "news": np.arange(DAYS) % 2})
    table.to_csv(file := tmp_path / "prices.csv")
    monkeypatch.setattr(svjax, "sample", lambda *given, Z, **_: calls.append((*given, Z)) or walk)
    options = [
        "--random-walk",
        "--sigma",
        "Exponential(10)",
        "--z",
        "weekday",
        "news",
        "--draws",
        "9",
    ]
    assert main(["fit", str(file), *options]) == 0
    returns, model, _, (shorthand, own) = calls[0]
    assert (returns.name, model, shorthand) == ("USD", WALK, "weekday")
    np.testing.assert_array_equal(own["news"], table["news"][1:])


def test_the_timetable_skips_nights_and_weekends():
    hours = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
    hours = hours[(hours.day_of_week < 5) & hours.hour.isin(range(9, 17))]
    for known in (12, 205):
        coming = calendar.following(hours[:known], hours[known - 1], 100)
        assert coming.tolist() == hours[known : known + 100].tolist()


@pytest.mark.parametrize("phi", [1.0, pytest.param(0.7, marks=thorough)])
def test_the_likelihood_is_that_of_a_grid(phi, x64):
    mu, gamma, start, h = -0.5, np.array([0.8, -0.4]), Normal(1, 0.6), np.linspace(-8, 8, 801)
    step = stats.norm.pdf(h, mu + phi * (h[:, None] - mu), 0.4) * (h[1] - h[0])
    mass = stats.norm.pdf(h, start.mean, start.sd) * (h[1] - h[0])
    for value, effect in zip(SHORT, Z @ gamma, strict=True):
        mass = (
            mass
            @ step
            * (1 if np.isnan(value) else stats.norm.pdf(value, 0, np.exp((h + effect) / 2)))
        )
    level = {} if phi == 1 else {"mu": mu}
    found = svjax.log_likelihood(SHORT, phi=phi, sigma=0.4, h0=start, Z=Z, gamma=gamma, **level)
    assert float(found) == pytest.approx(np.log(mass.sum()), abs=1e-4)


@pytest.mark.parametrize("walks", [False, True])
def test_the_joint_density_is_the_sum_of_its_parts(walks, x64):
    model = replace(WALK if walks else SV(sigma=Exponential(10)), h0=Normal(1, 2))
    h = np.array([0.3, 0.9, 0.1, -0.2, 0.6, 0.4])
    state = svjax.init(SHORT, model, Z=Z, h=h, h0=0.2, gamma=np.array([0.5, -1]))
    mu, phi, sigma = 0 if walks else state.params.mu, state.params.phi, state.params.sigma
    base = np.append(0.2, h - Z @ state.params.gamma)
    errors = np.nansum(stats.norm.logpdf(SHORT, 0, np.exp(h / 2)))
    expected = errors + stats.norm.logpdf(base[1:], mu + phi * (base[:-1] - mu), sigma).sum()
    expected += stats.norm.logpdf([0.2, 0.5, -1], [1, 0, 0], [2, 10, 10]).sum()
    expected += stats.expon.logpdf(sigma, scale=0.1) + np.log(sigma)
    if not walks:
        expected += stats.norm.logpdf(mu, 0, 100) + np.log(1 - phi**2)
        expected += stats.beta.logpdf(phi, 5, 1.5, -1, 2)
    for form, jacobian in [("centered", 0), ("noncentered", np.log(2) + 6 * np.log(sigma))]:
        joint = svjax.Joint(model, form)
        position = joint.position(state)
        assert float(joint.log_density(position, SHORT, Z=Z)) == pytest.approx(expected + jacobian)
        np.testing.assert_allclose(joint.state(position, Z).h, h)
    assert float(svjax.log_likelihood_given_h(SHORT, state)) == pytest.approx(errors)


def test_a_simulated_walk_has_its_law():
    def last(key):
        each = svjax.simulate(key, 6, phi=1, sigma=0.5, h0=Normal(2, 1), Z=Z, gamma=[1, 2])
        return each.h[-1], each.y[-1] * jnp.exp(-each.h[-1] / 2)

    h, shock = jax.vmap(last)(jax.random.split(jax.random.key(0), 4000))
    assert stats.kstest(h, stats.norm(5, 2.5**0.5).cdf).pvalue > 1e-3
    assert stats.kstest(shock, stats.norm.cdf).pvalue > 1e-3
    assert "mu=" not in repr(svjax.simulate(0, 6, phi=1)) and svjax.simulate(0, 6, phi=1).h0 == -10
    with pytest.raises(ValueError, match="no mu"):
        svjax.simulate(0, 6, phi=1, mu=0)


@given(st.integers(0, 999), st.booleans())
def test_the_gaussian_path_is_that_of_dense_algebra(seed, parallel):
    rng = np.random.default_rng(seed)
    noise, innovation, slope, drift = rng.uniform(0.1, 2, 6), *rng.uniform(0.1, 1.5, (3, 5))
    difference = np.eye(6) - np.diag(slope, -1)
    weight, seen = 1 / np.append(9, innovation), np.nan_to_num(SHORT * 0 + 1 / noise)
    cov = np.linalg.inv(difference.T * weight @ difference + np.diag(seen))
    mean = cov @ (difference.T * weight @ np.append(1, drift) + seen * np.nan_to_num(SHORT))
    options = {"start": Normal(1, 3), "slope": slope, "drift": drift, "parallel_time": parallel}
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), 4000)
        draws = jax.vmap(
            lambda k: svjax.draw_gaussian_path(k, SHORT, noise, innovation, **options)
        )(keys)
    scores = (np.asarray(draws) - mean) @ np.linalg.inv(np.linalg.cholesky(cov)).T
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / 4000**0.5
    assert np.abs(np.cov(scores.T) - np.eye(6)).max() < 4.5 * (2 / 4000) ** 0.5


def test_the_gaussian_path_has_its_gradient(x64):
    def total(variance):
        key = jax.random.key(0)
        return svjax.draw_gaussian_path(key, SHORT, variance, 0.3, start=Normal(1, 3)).sum()

    slope = float(total(0.5 + 1e-6) - total(0.5 - 1e-6)) / 2e-6
    assert jax.grad(total)(0.5) == pytest.approx(slope)


@thorough
@ignoring_vague_mu
def test_a_fixed_gamma_is_a_known_scale(y, fit):
    elapsed = np.random.default_rng(0).uniform(1, 9, DAYS)
    scaled = quick(y * elapsed**0.5, SV(gamma=Fixed(1)), Z=np.log(elapsed), draws=2500, chains=4)
    for name in ("phi", "sigma"):
        other = fit.posterior[name]
        assert_mean(scaled.posterior[name], float(other.mean()), float(other.std()) / 40)
    shift = scaled.dic(50)["dic"] - fit.dic(50)["dic"]
    assert shift == pytest.approx(np.log(elapsed).sum(), abs=3)
    assert "gamma" in scaled.to_arviz().constant_data and np.isnan(scaled.summary()["ess"].iloc[-1])
    with pytest.raises(ValueError, match="need Z"):
        scaled.predict(2)


@thorough
def test_the_step_recovers_and_runs_in_blackjax(y):
    values, dummies = y.to_numpy("float32"), np.eye(5)[y.index.day_of_week][:, 1:]
    algorithm = svjax.as_blackjax(values, WALK, Z=dummies)
    advance = jax.jit(algorithm.step)
    for scale in (1e-5, 1e5):
        state = algorithm.init(svjax.init(scale * values, WALK, Z=dummies))
        for key in jax.random.split(jax.random.key(0), 100):
            state, info = advance(key, state)
        assert abs(state.h.mean() - np.log(values.var())) < 0.5 and state.params.mu is None
        assert state.params.sigma < 0.3 and "gamma" in info.acceptance


@pytest.mark.slow
def test_a_daily_pattern_is_recovered_and_wins_the_backtest():
    hours = pd.date_range("2024-01-01", periods=24 * 100, freq="h")
    pattern = 1.2 * np.sin(2 * np.pi * np.arange(24) / 24) + 1.0 * (np.arange(24) == 14)
    true = svjax.simulate(4, len(hours), phi=0.97, sigma=0.15, Z=pattern[hours.hour, None], gamma=1)
    y = pd.Series(np.array(true.y, float), hours)
    fit, plain = quick(y, Z="time_of_day", draws=1500, burnin=600), quick(y, draws=1500)
    phi = [each.posterior["phi"] for each in (fit, plain)]
    assert abs(phi[0].mean() - 0.97) < 3 * phi[0].std() < 0.97 - phi[1].mean()
    gamma = fit.posterior["gamma"].values.reshape(-1, 23)
    miss = gamma.mean(axis=0) - pattern[1:]
    assert miss @ np.linalg.solve(np.cov(gamma.T), miss) < stats.chi2.ppf(0.999, 23)
    assert gamma.std(axis=0).max() < 0.25 and fit.summary()["ess"].min() > 500
    options = {"start": -400, "refit_every": 200, "progress": False}
    results = {str(Z): svjax.backtest(y, Z=Z, **options) for Z in ("time_of_day", None)}
    behind = svjax.compare(results).loc["None"]
    assert behind["log_bayes_factor"] < -2 * behind["se"]
