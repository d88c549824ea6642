"""What goes wrong in a user's own sampler: the step is right all the same, or says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arviz_stats.base import array_stats
from helpers import assert_mean, assert_same_posterior
from quadrature import smoother

import svjax

pytestmark = pytest.mark.usefixtures("x64")
thorough, optimized = pytest.mark.thorough, pytest.mark.optimized
DAYS, KEY = 250, jax.random.key(0)
GAP = np.arange(DAYS) == 7


def series(seed, sigma=0.2):
    return np.array(svjax.simulate(seed, DAYS, mu=0.0, phi=0.95, sigma=sigma).y)


@jax.jit
def _thousand_steps(state, y, seed):
    def advance(state, key):
        state = svjax.step(state, key, y)
        kept = state.params.present() | {"h": state.h[100]}
        return state, kept | state.info._asdict()

    return jax.lax.scan(advance, state, jax.random.split(jax.random.key(seed), 1000))


def run(state, y, thousands=1):
    parts = []
    for seed in range(thousands):
        state, draws = _thousand_steps(state, y, seed)
        parts.append(draws)
    return state, jax.tree.map(lambda *each: np.concatenate(each)[None], *parts)


def settled(draws):
    return {name: each[:, 500:] for name, each in draws.items()}


def test_a_step_says_what_happened():
    y = series(0)
    tuned, draws = run(svjax.init(y, burnin=300), y)
    assert draws["finite"].all() and draws["moved"].mean() > 0.9 and not draws["restarted"].any()
    assert not draws["tuned"][0, :80].any() and draws["tuned"][0, 300:].all()
    assert not run(svjax.init(y), y)[1]["tuned"].any()
    assert run(tuned, 1e6 * y)[1]["restarted"][0].tolist() == [True] + [False] * 999
    state, draws = run(tuned, np.where(GAP, np.nan, y))
    assert draws["finite"][0].tolist() == [False] + [True] * 999
    algorithm = svjax.as_blackjax(y)
    info = jax.eval_shape(algorithm.step, KEY, state)[1]
    assert info._fields[2:] == state.info._fields and info.moved.dtype == bool


@pytest.mark.parametrize("fault", [np.where(GAP, np.inf, 1), np.nan], ids=["inf", "all NaN"])
def test_data_without_a_posterior_leave_the_state_and_its_burnin(fault):
    y = series(0)
    first = svjax.init(y, burnin=300)
    state, draws = run(first, y * fault)
    assert not draws["finite"].any() and not draws["moved"].any()
    jax.tree.map(np.testing.assert_array_equal, run(state, y), run(first, y))
    with pytest.raises(ValueError, match=r"holds inf|NaN on every day"):
        svjax.step(first, KEY, y * fault)


def test_tuning_for_a_wilder_series_does_no_harm():
    def ess(state):
        draws = settled(run(state, y, 10)[1])
        return array_stats.ess(draws["sigma"]), draws["tuned"].any()

    y = series(0)
    untuned, _ = ess(svjax.init(y))
    for wilder in (series(9, 0.8), np.where(np.abs(np.arange(DAYS) - 101.5) < 2, 12, 1) * y):
        stale, tuned = ess(run(svjax.init(wilder, burnin=500), wilder)[0])
        assert stale > 0.7 * untuned and not tuned


@pytest.mark.parametrize("size", [99999.0, 1e9])
def test_one_wild_residual_stops_nothing(size):
    y = series(0)
    wild = np.where(np.arange(DAYS) == 100, size, y)
    expected = settled(run(svjax.init(wild, burnin=500), wild, 3)[1])
    assert array_stats.ess(expected["sigma"]) > 200 and expected["sigma"].min() > 1.5
    assert np.median(expected["h"]) == pytest.approx(2 * np.log(size) - 2, abs=1.5)
    tuned, _ = run(svjax.init(y, burnin=500), y)
    assert_same_posterior(settled(run(tuned, wild, 3)[1]), expected)


@thorough
@optimized
def test_runs_of_equal_residuals_are_data():
    truth = {"mu": 0.0, "phi": 0.9, "sigma": 0.4}
    model = svjax.SV(*map(svjax.Fixed, (0.0, 0.9, 0.16)))
    y = np.repeat(np.round(series(0)[::5], 1), 5) - 0.03
    kernel = svjax.build_kernel(y, model)
    h = jax.lax.scan(
        lambda state, key: (new := kernel(state, key), new.h),
        svjax.init(y, model, burnin=300),
        jax.random.split(KEY, 3000),
    )[1][300:]
    mean, _ = smoother(lambda h: -0.5 * (h + y[:, None] ** 2 * np.exp(-h)), **truth)
    for day in range(0, DAYS, 12):
        assert_mean(h[None, :, day], mean[day], label=day)


def test_a_nan_on_a_day_that_the_state_has_seen_has_no_density():
    y = np.where(GAP, np.nan, series(0))
    state, given_h = svjax.init(y), jax.jit(svjax.log_likelihood_given_h)
    expected = np.nansum(-0.5 * (np.log(2 * np.pi) + state.h + y**2 * np.exp(-state.h)))
    assert float(given_h(y, state)) == pytest.approx(expected)
    assert float(given_h(y, state.h, missing=GAP)) == pytest.approx(expected)
    assert float(svjax.log_likelihood_given_h(y, state.h)) == pytest.approx(expected)
    for wrong in (y * np.nan, np.roll(y, 1)):
        assert given_h(wrong, state) == svjax.log_likelihood_given_h(wrong, state) == -np.inf
    assert given_h(y, state.h, missing=False) == given_h(y * np.nan, state.h) == -np.inf
    with pytest.raises(ValueError, match="True or False for each"):
        svjax.log_likelihood_given_h(y, state, missing=[7])


@thorough
def test_the_other_densities_take_only_the_days_that_are_marked_for_missing():
    y, joint = np.where(GAP, np.nan, series(0)), svjax.Joint()
    position = joint.position(svjax.init(y))
    for density in (
        lambda y, **flags: joint.log_density(position, y, **flags),
        lambda y, **flags: svjax.log_likelihood(y, mu=0.0, phi=0.9, sigma=0.3, **flags),
    ):
        marked = jax.jit(lambda theta, f=density: f(y - jnp.sqrt(theta), missing=GAP))
        assert float(marked(0.0)) == pytest.approx(float(density(y))) and marked(-1.0) == -np.inf
        assert density(y * np.nan) == density(y, missing=False) == -np.inf
