"""The checks of a factor fit, its warnings, and the choice of the number of factors."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ignoring_stops, quick
from matplotlib.figure import Figure

import svjax
from svjax import FactorSV, ModelWarning, Normal
from svjax.fitting.checks import table as tables
from svjax.fitting.factor import choice
from svjax.running.driver import Display
from svjax.running.job import Job, Timing

slow = pytest.mark.slow
NAMES = ["OIL1", "OIL2", "BANK1", "BANK2", "TECH1", "TECH2", "W", "X"]
SECTORS = np.vstack([np.eye(3).repeat(2, axis=0), np.zeros((2, 3))])
pytestmark = ignoring_stops


def panel(loadings, days, seed=0, own=0.35):
    rng, (count, factors) = np.random.default_rng(seed), loadings.shape
    h = np.zeros((days, count + factors))
    for day, step in enumerate(0.2 * rng.normal(size=h.shape)):
        h[day] = 0.95 * h[day - 1] + step
    parts = np.exp(h / 2) * rng.normal(size=h.shape)
    y = own * parts[:, :count] + parts[:, count:] @ loadings.T
    return pd.DataFrame(y, pd.bdate_range("2020", periods=days), NAMES[:count])


def known_run(loadings, days, own=0.35):
    """Eight equal draws of the parameters behind `panel`."""
    (count, factors), run = loadings.shape, saved().run
    each = {"mu": 2 * np.log(own), "phi": 0.95, "sigma": 0.2, "h_last": 0.0}
    parameters = {name: np.full((1, 1, 8, count), value) for name, value in each.items()}
    parameters |= {f"factor_{k}": np.full((1, 1, 8, factors), v) for k, v in each.items()}
    parameters["factor_mu"] *= 0
    parameters["loadings"] = np.tile(loadings + 1e-3, (1, 1, 8, 1, 1))
    level = np.append(np.full(count, each["mu"]), np.zeros(factors))
    origin = {"mean": np.tile(level, (1, 1, 8, 1)), "sd": np.full((1, 1, 8, len(level)), 0.2)}
    chains = {"moments.mean": np.tile(level[:, None], (1, 1, 1, days))}
    chains["moments.squares"] = np.full_like(chains["moments.mean"], 8 * 0.4)
    chains["state.tuning.unit"] = np.ones((1, 1, count))
    paths = {name: np.zeros((1, 1, 1, n, days)) for name, n in [("h", len(level)), ("f", factors)]}
    return type(run)(parameters, origin, {}, paths, chains)


def saved():
    return svjax.load(ROOT / "tests/fixtures/format-2-factors.nc")


def known(y, loadings):
    fit, count = saved(), y.shape[1]
    data = type(fit.data)(y.to_numpy().T, y.index, list(y), True, np.arange(count))
    settings, model = replace(fit.settings, chains=1, thin_time=1), FactorSV(loadings.shape[1])
    return replace(fit, model=model, settings=settings, data=data, run=known_run(loadings, len(y)))


def failures(fit):
    """But for convergence, which equal draws cannot show."""
    return tables.failures(fit.check()).query("check != 'convergence'")


@pytest.mark.thorough
def test_a_right_model_passes_despite_gaps():
    y = panel(SECTORS + 0.3, 1200)
    y.iloc[:700, 0] = y.iloc[500:, 1] = y.iloc[::7, 2] = np.nan
    table = known(y, SECTORS + 0.3).check().drop("convergence", level="check")
    untested = table[~table["passed"]]  # the pair that shares no day, and its two leads
    assert len(untested) == 3 and untested["p_value"].isna().all()
    assert len(table) == 28 + 56 + 8 + 2 * 9
    assert table.loc[("OIL1 / OIL2", "correlation"), "finding"].startswith("Not tested")
    pairs = table.xs("correlation", level="check").dropna()
    assert (pairs["found"] - pairs["expected"]).abs().mean() < 0.03


def test_a_missed_pair_is_named_wherever_a_correlation_is_given():
    y = panel(SECTORS, 203)
    fit = known(y[:200], SECTORS[:, 1:])
    (row,) = failures(fit).query("~check.str.contains('tail')").itertuples()  # a factor is lacking
    assert row.Index == ("OIL1 / OIL2", "correlation") and "--factors auto" in row.advice
    assert 0.75 < row.found < 0.95 and row.expected < 0.01
    forecast, later = fit.predict(2), fit.filter(y[200:])
    figures = [fit.correlation, fit.covariance, lambda: fit.pairs(("W", "X")), later.correlation]
    figures += [forecast.correlation, forecast.covariance, forecast.minimum_variance_weights]
    figures += [forecast.portfolio, later.predict().portfolio, lambda: forecast.density(y.iloc[0])]
    figures += [lambda: svjax.plots.correlation_map(fit, ax=Figure().subplots())]
    for figure in figures:
        with pytest.warns(ModelWarning, match="'OIL1' and 'OIL2'") as caught:
            figure()
        assert [each.filename for each in caught] == [__file__]
    assert forecast.portfolio({"W": 1}).steps == 2  # which rests on no correlation


def closing_times(days):
    y = panel(np.ones((4, 1)), days + 1).set_axis(["WEST1", "WEST2", "EAST1", "EAST2"], axis=1)
    return y.assign(EAST1=y["EAST1"].shift(), EAST2=y["EAST2"].shift())[1:]


def test_a_lead_is_named_where_it_matters():
    fit = known(closing_times(200), np.eye(2).repeat(2, axis=0))
    failed = failures(fit).xs("lead", level="check")
    assert set(failed.index) == {f"WEST{i} / EAST{j}" for i in "12" for j in "12"}
    forecast = fit.predict(10)
    assert abs(forecast.correlation(10).loc["WEST1", "EAST1"]) < 0.01
    for figure in (forecast.portfolio, lambda: forecast.correlation(10, cumulative=True)):
        with pytest.warns(ModelWarning, match="'WEST1' leads 'EAST1'.*every fifth price"):
            figure()


@pytest.mark.parametrize("factors", [1, 2, 3])
def test_no_number_that_could_do_is_ruled_out(factors):
    for seed in range(10):
        loadings = np.random.default_rng(seed).normal(size=(8, factors))
        y = panel(loadings, 500, seed).to_numpy().T
        assert len(choice._ruled_out(y, None, 7, NAMES)) < factors
    assert len(choice._ruled_out(panel(SECTORS, 500).to_numpy().T, None, 7, NAMES)) == 2


@pytest.mark.parametrize(
    ("found", "tried", "reason"),
    [
        (3, [1, 2, 3], "Chose 3 factors, the fewest.*With 2, 'TECH1' and 'TECH2'"),
        (2, [1, 2, 3, 4], "Chose 2 factors, since more did not help.*'TECH1' and 'TECH2'"),
    ],
)
@pytest.mark.thorough
def test_factors_are_added_while_that_helps(monkeypatch, found, tried, reason):
    """The search is one that finds only so many of the sectors."""
    y, seen = panel(SECTORS, 100), []
    y.iloc[::2, -1] = y.iloc[1::2, -2] = np.nan  # so that no number is ruled out in advance

    def search(job, *_):
        seen.append(job.model.factors)
        loadings = np.pad(SECTORS[:, :found], [(0, 0), (0, 4)])[:, : seen[-1]]
        return known_run(loadings, 100), Timing(1, 1)

    monkeypatch.setattr(choice, "best_runs", search)
    job = Job(FactorSV("auto"), saved().settings, y.to_numpy().T[None], None, 0)
    model, text, timing = choice.choose_model(job, NAMES, None, 8, Display())
    assert model == FactorSV(found) and seen == tried and timing.sampling == len(tried)
    assert pd.Series(text).str.match(reason).item(), text


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda y: FactorSV("many"), "whole number or 'auto'"),
        (lambda y: FactorSV("auto", restrict=np.eye(2, dtype=bool)), "can only be 'upper'"),
        (lambda y: FactorSV("auto", Normal(0, np.ones(2))), "a column for each factor"),
        (lambda y: svjax.init(y, FactorSV("auto")), "Only sample and backtest"),
        (lambda y: quick(y, FactorSV("auto"), initial={"loadings": 1}), "need a number"),
    ],
)
def test_what_auto_cannot_do_is_explained(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(panel(SECTORS, 50))


@slow
def test_auto_finds_every_sector_and_gives_an_ordinary_fit(tmp_path):
    y, options = panel(SECTORS, 400), {"draws": 300, "checkpoint": tmp_path / "run"}
    fit = quick(y, FactorSV("auto"), **options)
    checks = fit.check().drop("convergence", level="check", errors="ignore")  # the run is short
    assert fit.model == FactorSV(3) and checks["passed"].all()
    typical = fit.pairs(np.reshape(NAMES[:6], (3, 2)).tolist(), 0.5).median()
    np.testing.assert_allclose(typical, 0.89, atol=0.06)
    for same in (quick(y, FactorSV(3), draws=300), quick(y, FactorSV("auto"), **options)):
        assert same.posterior.equals(fit.posterior)
    fit.save(tmp_path / "fit.nc")
    assert "Chose 3 factors" in repr(
        svjax.extend(svjax.load(tmp_path / "fit.nc"), 5, progress=False)
    )
    y.iloc[-5:, -1] = y.iloc[-5:, -2] * 50 + 0.1  # which the choice must not see
    with warnings.catch_warnings(action="ignore"):
        scored = svjax.backtest(y, FactorSV("auto"), start=-5, draws=100, chains=2, progress=False)
    assert scored.model == FactorSV(3) and "Chose 3 factors" in repr(scored)


@slow
def test_longer_returns_mend_a_lead():
    y = closing_times(1000)
    with pytest.warns(ModelWarning, match="leads"):
        quick(y, FactorSV(2)).predict(5).portfolio()
    longer = quick(y.rolling(5).sum().iloc[4::5], FactorSV("auto"), draws=500)
    found = longer.predict(2).correlation(2, cumulative=True).loc["WEST1", "EAST1"]
    assert found == pytest.approx(0.89 * 9 / 10, abs=0.2)


@slow
def test_at_most_one_factor_fit_in_twenty_raises_a_false_alarm():
    """With -s it prints the count."""
    alarms = 0
    for seed in range(40):
        y = panel(SECTORS[:6, :2] + np.array([0.5, -0.2]), 300, seed, own=0.6)
        with warnings.catch_warnings(action="ignore"):
            alarms += len(failures(quick(y, FactorSV(2), draws=100, chains=1, starts=2))) > 0
    print(f"{alarms} of 40 fits fail a check.")
    assert alarms <= 2
