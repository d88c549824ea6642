"""`fit.check()`, for separate series."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import BOTH, FULL, ROOT, STOCK, quick
from hypothesis import given
from hypothesis import strategies as st
from quadrature import quadrature
from scipy import signal, stats

import svjax
from svjax import SV, plots
from svjax.cli.tables import verdict
from svjax.fitting.checks import series
from svjax.fitting.checks import table as tables
from svjax.fitting.checks.errors import normal_scores
from svjax.fitting.checks.stretches import Stretches
from svjax.models.sv.priors import law_of

slow = pytest.mark.slow
PLAIN = {"mu": -9.0, "phi": 0.95, "sigma": 0.25}
SKEWED = replace(BOTH, skew=FULL.skew)


def days(count):
    return pd.bdate_range("2000-01-03", periods=count)


def bars(count):
    hours = pd.to_timedelta(np.arange(count) % 7 + 9, "h")
    return days(count // 7 + 1).repeat(7)[:count] + hours


@pytest.fixture(scope="module")
def known():
    """Makes a fit whose posterior is one point, with no sampling."""
    saved = svjax.load(ROOT / "tests/fixtures/format-2-full.nc")

    def make(y, parameters, index=None, realized=None):
        y = np.atleast_2d(np.array(y, float))
        count, size = y.shape
        data = type(saved.data)(
            y,
            pd.RangeIndex(size) if index is None else index,
            [f"${i}_$" for i in range(count)],
            count > 1,
            np.arange(count),
            given_realized=None if realized is None else np.array(realized, float)[None],
        )
        spread = parameters["sigma"] ** 2 / (1 - parameters["phi"] ** 2)
        moments = {"mean": parameters["mu"], "squares": spread, "cubes": 0, "fourths": 0}
        chains = {f"moments.{k}": np.full((count, 1, size), v) for k, v in moments.items()}
        draws = {name: np.full((count, 1, 1), value) for name, value in parameters.items()}
        chains["moments.draws"] = np.ones((count, 1))
        run = type(saved.run)(draws, {}, {}, {}, chains)
        parts = {name: getattr(FULL, name) for name in ("nu", "rho", "skew") if name in parameters}
        return replace(saved, model=SV(**parts), data=data, run=run)

    return make


def simulated(count, size, seed=0, *, mu, phi, sigma, rho=0.0, **law):
    """Over (series, day), by NumPy."""
    rng, shape = np.random.default_rng(seed), (count, size + 200)
    normals = rng.normal(size=shape)
    steps = rho * normals + (1 - rho**2) ** 0.5 * rng.normal(size=shape)
    h = mu + signal.lfilter([0, sigma], [1, -phi], steps)
    return (np.exp(h / 2) * law_of(law).quantile(stats.norm.cdf(normals)))[:, 200:]


def failures(fit):
    """But for convergence, which a posterior of one point cannot show."""
    return tables.failures(fit.check()).query("check != 'convergence'")


@given(st.integers(1, 2000))
def test_the_stretches_hold_each_day_once(count):
    stretches = Stretches(count)
    np.testing.assert_array_equal(stretches.joined(stretches.days), np.arange(count))


@pytest.mark.parametrize("parameters", [PLAIN, STOCK], ids=["plain", "all parts"])
def test_the_errors_are_those_of_a_fine_grid(known, parameters):
    """A day's distribution function, by integrating the oracle's density over its y."""
    saved = svjax.load(ROOT / "tests/fixtures/format-2-full.nc").data
    y = saved.values[0, :12] / np.nanstd(saved.values) * np.exp(-4.5)
    realized = np.exp(-10 + np.sin(np.arange(12))) if "realized_sd" in parameters else None
    y[4], y[-1] = np.nan, -0.02
    (scores,) = normal_scores(known(y, parameters, realized=realized))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    share, options = (nodes + 1) / 2, {"points": 110, "reach": (-5, 6), "realized": realized}
    density = [
        np.exp(quadrature(np.append(y[:-1], y[-1] / each), **parameters, **options)[0][-1])
        for each in share
    ]
    expected = stats.norm.ppf(weights / 2 @ (abs(y[-1]) / share**2 * density))
    assert scores[-1] == pytest.approx(expected, abs=0.02)
    assert np.isnan(scores).tolist() == np.isnan(y).tolist()


@pytest.mark.thorough
def test_a_right_model_seldom_fails(known):
    """At the true parameters, where a fit's own would pass more easily."""
    fit = known(simulated(200, 500, **PLAIN), PLAIN, days(500))
    table, scores = fit.check().drop("convergence", level="check"), normal_scores(fit)
    assert abs(scores.std() - 1) < 0.01 and table["passed"].all()
    alone = (table["p_value"] < 200 * table["threshold"]).groupby(level="series").any()
    assert alone.sum() <= 10
    for check, p in table["p_value"].groupby(level="check"):
        assert (p < 0.1).mean() < 0.18 and (p < 0.5).mean() > 0.15, check


def faults(count, size):
    """For each check: data with its fault, their dates, and a word of the advice that mends it."""
    y, daily = simulated(count, size, **PLAIN), days(size)
    crashes = np.where(np.random.default_rng(1).random(y.shape) < 0.015, -5 * np.abs(y) - 0.01, y)
    longer = np.exp(0.5 * np.sin(np.arange(size) / 60))
    brief = simulated(count, size, mu=-9, phi=0.3, sigma=0.8)
    return {
        "lower tail": (crashes, daily, "--student-t"),
        "upper tail": (-crashes, daily, "--student-t"),
        "skew": (simulated(count, size, **PLAIN, skew=-0.3), daily, "--skew"),
        "leverage": (simulated(count, size, **PLAIN, rho=-0.7), daily, "--leverage"),
        "mean": (y + 0.0015, daily, "--mean constant"),
        "dependence in the mean": (signal.lfilter([1], [1, 0, 0.15], y), daily, "--mean ar2"),
        "dependence in the squares": (brief * longer, daily, "--student-t"),
        "weekday": (y * np.where(daily.day_of_week == 0, 1.4, 1), daily, "--z weekday"),
        "time of day": (y * np.where(bars(size).hour == 9, 1.5, 1), bars(size), "--z time_of_day"),
    }


def test_each_check_finds_its_fault(known):
    for check, ((y,), index, advice) in faults(1, 3000).items():
        assert advice in failures(known(y, PLAIN, index)).loc[check, "advice"], check


def test_advice_never_names_what_the_model_has(known):
    y = simulated(1, 3000, **PLAIN, skew=-0.4)
    failed = failures(known(y, PLAIN | {"nu": 30.0}))
    assert "--skew" in failed.loc["upper tail", "advice"]
    assert not failed["advice"].str.contains("student").any()
    constant = replace(known(y, PLAIN | {"phi": 0.0, "sigma": 0.01}), model=SV(phi=svjax.Fixed(0)))
    assert "phi" in failures(constant).loc["dependence in the squares", "advice"]


def test_a_regression_is_that_of_scipy():
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    (found,), p = series._regression(y, x[:, None])
    assert (found, p) == pytest.approx(tuple(stats.pearsonr(x, y)))


def test_a_panel_names_its_series_and_says_what_it_could_not_test(known, tmp_path):
    y = simulated(3, 1000, **PLAIN)
    y[1], y[2, 10:] = y[1] + 0.005, np.nan
    fit = known(y, PLAIN)
    table = fit.check()
    assert set(failures(fit).index.get_level_values("series")) == {"$1_$"}
    assert table.loc["$2_$", "finding"].str.startswith("Not tested").all()
    assert not table.loc["$2_$", "passed"].any()
    assert table.loc["$0_$", "p_value"].to_numpy() == pytest.approx(
        fit["$0_$"].check()["p_value"].drop("convergence").to_numpy()
    )
    ax = plots.checks(fit)
    ax.figure.savefig(tmp_path / "checks.png")
    assert r"\$1_\$" in [text.get_text() for text in ax.texts]


@pytest.mark.parametrize("name", ["1", "1-garch", "1-panel", "2-repeats", "2-walk-z", "2-full"])
def test_every_kind_of_saved_fit_is_checked(name):
    fit = svjax.load(ROOT / f"tests/fixtures/format-{name}.nc")
    scores = normal_scores(fit)
    np.testing.assert_array_equal(np.isnan(scores), np.isnan(fit.data.traded()))
    assert abs(np.nanstd(scores) - 1) < 0.2 and fit.check()["p_value"].between(0, 1).all()


def each_alone(y, index, model=None, **options):
    fit = quick(pd.DataFrame(y.T, index), model, draws=150, burnin=200, chains=1, **options)
    table = pd.concat({name: fit[name].check() for name in fit}, names=["series"])
    return table.query("check != 'convergence'")  # these chains are short


@slow
@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
@pytest.mark.parametrize("model", [SV(), SKEWED], ids=["plain", "t, leverage and skew"])
def test_at_most_one_fit_in_twenty_raises_a_false_alarm(model):
    """With -s it prints the count."""
    rng, names = np.random.default_rng(0), model.parameter_names()
    ranges = {"mu": (-11, -7), "phi": (0.8, 0.99), "sigma": (0.1, 0.5), "nu": (5, 15)}
    ranges |= {"rho": (-0.7, 0), "skew": (-0.3, 0.1)}
    values = {name: rng.uniform(*ranges[name], 200) for name in names}
    keys = jax.random.split(jax.random.key(0), 200)
    y = jax.vmap(lambda key, own: svjax.simulate(key, 1000, **own).y)(keys, values)
    alarms = (~each_alone(np.array(y, float), days(1000), model)["passed"]).groupby("series").any()
    print(f"{alarms.sum()} of 200 fits fail a check.")
    assert alarms.sum() <= 10


@slow
@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
@pytest.mark.parametrize("check", faults(1, 7))
def test_a_fit_does_not_hide_its_fault(check):
    y, index, _ = faults(10, 3000)[check]
    found = ~each_alone(y, index)["passed"].xs(check, level="check")
    print(f"{check}: found in {found.sum()} of 10.")
    assert found.sum() >= 8


@slow
@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
@pytest.mark.parametrize("name", ["sp500", "nasdaq"])
def test_the_default_fails_on_an_index_and_the_advice_helps(name):
    prices = pytest.importorskip(f"arch.data.{name}").load()["Adj Close"]
    y = svjax.log_returns(prices, demean=True)
    before = failures(quick(y))
    advice = " ".join(before["advice"])
    assert all(option in advice for option in ("--student-t", "--leverage", "--skew"))
    after = quick(y, SKEWED).check()
    print(before.to_string(), after.to_string(), sep="\n")
    assert after.loc[["lower tail", "upper tail", "skew"], "passed"].all()
    assert abs(after.loc["leverage", "found"]) < abs(before.loc["leverage", "found"]) / 2


def test_only_converged_chains_and_checks_that_were_made_pass_all(fit, y):
    assert fit.converged and verdict(fit.check()) == "The model passes all 8 checks."
    brief = quick(y, draws=20)
    assert not brief.converged and not brief.check().loc["convergence", "passed"]
    assert "passes" not in (text := verdict(brief.check())) and "not converged" in text
    short = replace(fit, data=replace(fit.data, values=fit.data.values.copy()))
    short.data.values[:, 15:] = np.nan
    assert verdict(short.check()).startswith("Too few rows for 7 of the 7 checks.")
