"""Repeated prices: their draw against oracles of its own, and what a user gets from it."""

import itertools
import warnings
from dataclasses import replace

import geweke
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, assert_mean, ignoring_repeats, ignoring_stops, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax.inputs.series.repeats import day_by_day, in_hindsight
from svjax.models.data import make_data
from svjax.models.protocol import Options
from svjax.models.repeats import Repeats, Spells
from svjax.models.sv.moves.repeats import Entries, _normal_within, _small_moves, draw_stale
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params

pytestmark = ignoring_repeats
thorough = pytest.mark.thorough
BASE = svjax.SV(
    svjax.Normal(-1, 1), svjax.Beta(5, 2), svjax.ChiSquared(0.5), beta=svjax.Normal(0.2, 0.5)
)
FULL = replace(BASE, nu=svjax.Exponential(0.2), rho=svjax.Beta(1.5, 8))
# With leverage too, the law of h would depend on the stale days, which `joint_test` draws afresh.
SKEWED = replace(FULL, rho=None, skew=svjax.Beta(3, 6))
X = np.column_stack([np.ones(12), np.linspace(-1, 2, 12)])


def events(stale, observed):
    before = jnp.append(False, stale[:-1])
    counts = stale & ~before, stale & before, ~stale & before & observed
    return [*(jnp.sum(each, dtype=float) for each in counts), stale[-1].astype(float)]


def joint_test(model, X, options, chains=2000, steps=25, zero=0.1):
    """Geweke's test, where a y within `reach` of `zero` is recorded as that."""
    observed, reach = np.arange(12) != 4, np.linspace(0.15, 0.5, 12)

    def stale_days(key, start, go_on):
        def advance(stale, day):
            stale = day[1] & (day[0] < jnp.where(stale, go_on, start))
            return stale, stale

        return jax.lax.scan(advance, False, (jax.random.uniform(key, (12,)), observed))[1]

    def advance(carry, key):
        state, chances = carry
        keys = jax.random.split(key, 4)
        true = geweke.draw_errors(state, keys[0]) + (0 if X is None else X @ state.params.beta)
        stale = stale_days(keys[1], *chances)
        repeated = observed & (stale | (jnp.abs(true - zero) < reach))
        y = jnp.where(observed, jnp.where(repeated, zero, true), jnp.nan)
        before = Spells(*events(stale, observed), jnp.zeros(()))
        state = state._replace(tuning=state.tuning._replace(spells=before))
        data = make_data(y, X, repeats=Repeats(jnp.where(repeated, reach, 0)))
        state, _ = model.transition(state, keys[2], data, options, False)
        started, continued, ended, *_ = after = state.tuning.spells
        calm = observed.sum() - started - continued - ended
        yes, no = jnp.array([started, continued]), jnp.array([calm, ended])
        true = geweke.draw_errors(state, keys[1]) + (0 if X is None else X @ state.params.beta)
        change = jnp.array(after[:4]) - jnp.array(before[:4])
        chances = jax.random.beta(keys[3], 1 + yes, 1 + no)  # the old ones go with the old state
        return (state, chances), (state, true, change, chances)

    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        starts = geweke.prior_states(model, 12, X, chains, rng), rng.random((chains, 2))
        keys = jax.random.split(jax.random.key(0), (chains, steps))
        states, y, change, chances = jax.lax.map(
            lambda chain: jax.lax.scan(advance, *chain)[1], (starts, keys)
        )
    assert np.mean(np.asarray(change) != 0) > 0.1, "the reading hardly moves"
    z = geweke.scores(model, states, y, X)
    level = np.asarray(states.h).mean(axis=-1, keepdims=True) + 1
    checks = np.concatenate(
        [change, np.array(chances) - 0.5, (np.array(chances) - 0.5) * level], -1
    )
    for i, by_chain in enumerate(checks.mean(axis=1).T):
        z[f"spells {i}"] = by_chain.mean() / by_chain.std() * chains**0.5
    return geweke.failures(z)


@pytest.mark.parametrize(
    ("model", "X", "options"),
    [
        pytest.param(BASE, None, Options(), marks=thorough),
        pytest.param(FULL, X, Options(), marks=thorough),
        pytest.param(SKEWED, X, Options(), marks=pytest.mark.slow),
        pytest.param(FULL, None, Options("collapsed", parallel_time=True), marks=pytest.mark.slow),
    ],
    ids=["basic", "t, leverage and regression", "t and skew", "collapsed, parallel in time"],
)
@pytest.mark.optimized
def test_the_draw_keeps_the_joint_distribution(model, X, options):
    assert joint_test(model, X, options) == {}


@pytest.mark.parametrize("parallel", [False, True])
def test_stale_days_are_drawn_as_an_enumeration_has_them(parallel, x64):
    """Repeats on the days 0, 1, 2, 4, 5 and 7; day 6 is missing."""
    days, small = [0, 1, 2, 4, 5, 7], np.array([0.3, 0.1, 0.6, 0.2, 0.5, 0.25])
    start, go_on, exact = 0.15, 0.7, {}
    for pattern in itertools.product([False, True], repeat=6):
        stale = dict(zip(days, pattern, strict=True))
        weight = np.prod(np.where(pattern, 1, small))
        for day in [*days, 3]:
            chance = go_on if stale.get(day - 1) else start
            weight *= chance if stale.get(day) else 1 - chance
        exact[pattern] = weight
    joined, followed = np.array([[0, 1, 1, 0, 1, 0], [1, 1, 1, 1, 0, 0]], bool)
    entries = Entries(jnp.ones(6, bool), small, joined, followed)
    drawn = jax.lax.map(
        lambda u: draw_stale(entries, *jnp.array([start, go_on]), u, parallel=parallel),
        np.random.default_rng(0).random((40_000, 6)),
    )
    counts = np.bincount(np.asarray(drawn) @ 2 ** np.arange(5, -1, -1), minlength=64)
    weights = np.array(list(exact.values()))
    assert stats.chisquare(counts, 40_000 * weights / weights.sum()).pvalue > 1e-4


@given(st.floats(-3, 3), st.floats(-9, 1), st.floats(0.01, 0.99))
def test_a_small_move_has_a_truncated_normal_law(centre, log_half, uniform):
    half = np.exp(log_half)
    chance, place = _normal_within(*jnp.array([centre, half, uniform], jnp.float32))
    ends = centre - half, centre + half
    assert float(chance) == pytest.approx(np.diff(stats.norm.cdf(ends))[0], rel=2e-3)
    assert centre + half * float(place) == pytest.approx(
        stats.truncnorm.ppf(uniform, *ends), abs=5e-3 * half
    )


@thorough
def test_a_small_move_under_skew_and_leverage_is_that_of_quadrature():
    model, y = replace(BASE, rho=FULL.rho, skew=SKEWED.skew), jnp.full(4000, 0.2)
    params = Params(mu=-1.0, phi=0.5, sigma=0.5, rho=-0.7, skew=-0.5)
    state = svjax.State(params, 0 * y, 0.0, None, None)  # so that each innovation is 1
    data = make_data(y, repeats=Repeats(jnp.full_like(y, 0.9)))
    sweep = Sweep(state, model, data, Options(), None, False)
    _, small, place = jax.jit(lambda key: _small_moves(sweep, data.repeats, key))(jax.random.key(0))
    z, (a, b) = np.linspace(-0.7, 1.1, 20_001), geweke.two_piece(-0.5)
    density = b * stats.norm.pdf((b * z + a) / (1 - 0.5 * np.sign(b * z + a)))
    density *= stats.norm.pdf(1, -0.7 * z, 0.51**0.5) / stats.norm.pdf(1)
    below = np.cumsum(density) * (z[1] - z[0])
    assert float(small[0]) == pytest.approx(below[-1], rel=1e-3)
    levels = np.interp(0.2 + 0.9 * np.asarray(place[:-1]), z, below / below[-1])
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def grid_filter(y, tick, mu, phi, sigma):
    """The posterior means of the last h and of the number of stale days, by quadrature."""
    h = mu + np.linspace(-4, 4, 60)
    step = stats.norm.pdf(h, mu + phi * (h[:, None] - mu), sigma)
    step /= step.sum(axis=1, keepdims=True)
    start, go_on = (
        a.reshape(-1, 1) for a in np.meshgrid(*[np.arange(0.5, n) / n for n in (40, 20)])
    )
    first = stats.norm.pdf(h, mu, sigma / np.sqrt(1 - phi**2))
    # Axes: stale or not; the mass, and the mass times the count; the two chances; h.
    mass = np.zeros((2, 2, len(start), len(h)))
    mass[0, 0] = first
    for value in y:
        trading, stale = mass @ step
        mass[0] = trading * (1 - start) + stale * (1 - go_on)
        mass[1] = (trading * start + stale * go_on) * (value == 0)
        mass[1, 1] += mass[1, 0]
        sd = np.exp(h / 2)
        mass[0] *= stats.norm.pdf(value, 0, sd) if value else 2 * stats.norm.cdf(tick / 2 / sd) - 1
        mass /= mass[:, 0].sum()
    return np.sum(mass[:, 0] * h), mass[:, 1].sum()


@thorough
@pytest.mark.optimized
def test_a_fit_and_a_filter_agree_with_quadrature():
    rng, tick, truth = np.random.default_rng(3), 0.004, {"mu": -9.5, "phi": 0.9, "sigma": 0.35}
    y = np.round(np.array(svjax.simulate(2, DAYS, **truth).y, float) / tick) * tick
    y[rng.random(DAYS) < 0.15] = y[100:106] = y[-3:] = 0
    model = svjax.SV(*map(svjax.Fixed, (-9.5, 0.9, 0.35**2)))
    last, stale = grid_filter(y, tick, **truth)
    fit = quick(y, model, draws=10_000)
    assert_mean(fit.posterior["h_last"], last)
    assert_mean((fit.run.origin["started"] + fit.run.origin["continued"])[0], stale, 0.05)
    assert fit.repeats["no_price"] == pytest.approx(stale, abs=2)
    filtered = quick(y[:-10], model, draws=10_000).filter(y[-10:])
    levels = np.linspace(0.005, 0.995, 100)
    assert 2 * np.log(filtered.volatility(levels).iloc[-1]).mean() == pytest.approx(last, abs=0.04)


def spoiled_prices(seed, days):
    """Four kinds of repeats; and y as one who knew the truth of each repeat would have it."""
    rng, true = np.random.default_rng(seed), svjax.simulate(seed, days, mu=-9.5, sigma=0.15)
    y, day = np.array(true.y, float), np.arange(days)
    prices = 100 * np.exp(np.append(0, y.cumsum()))
    ticks = np.geomspace(0.05, 2, 200)
    tick = min(ticks, key=lambda t: abs(np.mean(np.diff(np.round(prices / t)) == 0) - 0.2))
    rounded = svjax.log_returns(np.round(prices / tick) * tick)
    seen, known = {"ticks": rounded}, {"ticks": np.where(rounded == 0, y, rounded)}
    idle = {
        "stale": rng.random(days) < 0.25,
        "weekends": day % 7 > 4,
        "suspended": day >= days - 25,
    }
    for name, flags in idle.items():
        seen[name], known[name] = np.where(flags, 0, y), np.where(flags, np.nan, y)
    return pd.DataFrame(seen), pd.DataFrame(known), np.array(true.h, float)


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=thorough), pytest.param(1, marks=pytest.mark.slow)]
)
@pytest.mark.optimized
@ignoring_stops
def test_h_and_the_value_at_risk_come_out_as_with_the_truth_known(seed):
    seen, known, h = spoiled_prices(seed, 1500)
    options = {"draws": 3000, "burnin": 500, "missing": "ignore"}
    with pytest.warns(svjax.DataWarning, match="exact zero returns"):
        fit = quick(seen - seen.mean(), **options)
    ideal = quick(known, zeros="small", **options)
    errors = [
        ((2 * np.log(f.volatility(0.5)).T - h) ** 2).mean(axis=1) ** 0.5 for f in (fit, ideal)
    ]
    assert (errors[0] < 1.07 * errors[1]).all()
    risks = [f.predict(10).value_at_risk(cumulative=True).loc[[1, 10]] for f in (fit, ideal)]
    np.testing.assert_allclose(*risks, rtol=0.15)
    np.testing.assert_allclose(
        *(f.posterior["sigma"].mean(["chain", "draw"]) for f in (fit, ideal)), rtol=0.15
    )
    wrong = (fit.repeats["no_price"] - known.isna().sum()).abs()
    assert (wrong < 0.15 * fit.repeats["days"]).all()


@given(st.integers(0, 99), st.floats(-6, 6), st.booleans())
def test_repeats_are_found_in_any_unit_and_after_demeaning(seed, log_unit, regression):
    rng, unit = np.random.default_rng(seed), 10**log_unit
    y = rng.normal(0.1, 1, 200) * (rng.random(200) > 0.1)
    plain = in_hindsight(y, False)
    assert np.array_equal(plain.reach > 0, y == 0)
    moved = in_hindsight(unit * (y - y.mean()), regression)
    np.testing.assert_allclose(moved.reach, unit * plain.reach, rtol=1e-6)
    np.testing.assert_array_equal(
        in_hindsight(unit * (9 + y.cumsum()), True).reach[1:] > 0, y[1:] == 0
    )
    assert not in_hindsight(y[y != 0], regression).reach.any()


def test_a_day_is_judged_from_its_past_alone():
    y = spoiled_prices(0, 200)[0]["weekends"].to_numpy() - 1e-4
    whole, part = day_by_day(y, False, 50), day_by_day(y[:150], False, 50)
    np.testing.assert_array_equal(whole.reach[:100], part.reach)
    assert np.array_equal(whole.stale, np.arange(50, 200) % 7 > 4)


def test_the_currencies_have_small_moves_and_no_stale_days():
    """So the backtests of Kastner's table score every day, in every model."""
    for name, prices in svjax.load_exrates().items():
        reach, stale = in_hindsight(svjax.log_returns(prices.to_numpy(), demean=True), False)
        assert np.sum(reach > 0) == np.sum(prices.diff() == 0) and not stale.any(), name


@pytest.fixture(scope="module")
def suspended(y):
    raw = y.where(np.arange(DAYS) < DAYS - 25, 0)
    return raw - raw.mean()


@pytest.mark.parametrize("model", [svjax.SV(), svjax.GARCH()], ids=["SV", "GARCH"])
@ignoring_stops
def test_a_suspension_leaves_the_risk_as_missing_days_would(suspended, model, tmp_path):
    with pytest.warns(svjax.DataWarning, match="25 exact zero .* 25 days without a price"):
        fit = quick(suspended, model, draws=2000)
    assert "25 without a price" in repr(fit) and fit.residuals().iloc[-25:].isna().all()
    with warnings.catch_warnings(action="error"):
        missing = quick(suspended, model, draws=2000, zeros="missing")
    assert missing.y.isna().sum() == missing.repeats["no_price"] == 25
    risk = missing.predict().value_at_risk(0.95).item()
    assert fit.predict().value_at_risk(0.95).item() == pytest.approx(risk, rel=0.12)
    fit.save(tmp_path / "fit.nc")
    loaded = svjax.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.repeats, fit.repeats)
    longer = [svjax.extend(each, 5, progress=False).posterior for each in (fit, loaded)]
    assert longer[0].equals(longer[1])


def test_the_plain_rule_warns_after_demeaning_too(suspended):
    with pytest.warns(svjax.DataWarning, match="25 exact zero .* zeros='missing'"):
        fit = quick(suspended, zeros="small")
    assert (
        fit.repeats["small_move"] == 25 and fit.volatility(0.5).iloc[-1, 0] < 0.3 * suspended.std()
    )
    with pytest.raises(ValueError, match="zeros must be"):
        quick(suspended, zeros="drop")


@thorough
@pytest.mark.parametrize("option", [{"exact": False}, {"offset": 1e-9}])
def test_an_approximate_fit_or_an_offset_keeps_the_plain_rule(y, option):
    few = y.where(~np.isin(np.arange(DAYS), [5, 50, 99]), 0) - 1e-4
    with pytest.warns(svjax.DataWarning, match="3 exact zero .* too small to record"):
        assert quick(few, **option).repeats["no_price"] == 0


@ignoring_stops
def test_a_filter_follows_the_same_reading(fit):
    with pytest.warns(svjax.DataWarning, match="25 exact zero"):
        filtered = fit.filter(np.zeros(25))
    risks = [f.predict().value_at_risk(0.95).item() for f in (filtered, fit.filter([np.nan] * 25))]
    assert risks[0] == pytest.approx(risks[1], rel=0.1)
    assert filtered.log_predictive.iloc[2:].isna().all()


@thorough
@pytest.mark.parametrize("model", [svjax.SV(), svjax.GARCH()], ids=["SV", "GARCH"])
@pytest.mark.optimized
def test_a_backtest_scores_the_days_with_trading(model):
    seen, known, _ = spoiled_prices(0, DAYS)
    options = {"start": 230, "progress": False, "missing": "ignore"}
    result = svjax.backtest(seen["weekends"], model, **options)
    ideal = svjax.backtest(known["weekends"], model, **options)
    assert result.log_predictive.isna().equals(ideal.log_predictive.isna())
    assert result.total == pytest.approx(ideal.total, abs=0.6)
    np.testing.assert_allclose(result.value_at_risk(), ideal.value_at_risk(), rtol=0.12)


@thorough
def test_the_step_reads_repeats_on_request_whether_y_is_known_or_traced(suspended, x64):
    y, keys = suspended.to_numpy(), jax.random.split(jax.random.key(0), 400)

    def run(y, **options):
        def advance(state, key):
            state = svjax.step(state, key, y, **options)
            return state, state.h[-1]

        return jax.lax.scan(advance, svjax.init(y, burnin=200), keys)[1]

    known, traced = run(y, zeros="auto"), jax.jit(lambda y: run(y, zeros="auto"))(y)
    np.testing.assert_allclose(known[:20], traced[:20], rtol=1e-4)
    level = np.log(y[:-25].var())
    assert abs(traced[200:].mean() - level) < 1 < level - run(y)[200:].mean() - 1
