"""The factor model's filter, against plain importance sampling and a particle filter."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, ignoring_stops
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax import SV, Beta, Exponential, FactorSV
from svjax.forecasting.factor import breaks
from svjax.forecasting.factor.conditional import Conditional
from svjax.forecasting.factor.particles import JointParticles
from svjax.inputs.observations import Row

LOADINGS = np.array([1.0, 0.8, -0.5])
MU, PHI = np.array([-1.0, -2.0, -0.5, 0.0]), np.array([0.9, 0.8, 0.9, 0.95])
SIGMA = np.array([0.3, 0.4, 0.2, 0.3])
pytestmark = ignoring_stops


def particles(count, sd, nu, rho):
    values = {"mu": MU, "phi": PHI, "sigma": SIGMA, "nu": nu, "rho": rho}
    values = {name: each + 0 * MU for name, each in values.items() if each is not None}
    draw = {name: each[None, :3] for name, each in values.items()}
    draw |= {f"factor_{name}": each[None, 3:] for name, each in values.items()}
    block = SV(nu=nu and Exponential(0.1), rho=rho and Beta(4, 4))
    model, draw["loadings"] = FactorSV(1, series=block, factor=block), LOADINGS[None, :, None]
    one = JointParticles(model, draw, MU[None], sd + 0 * MU[None], np.zeros(3), np.zeros(1, int))
    return one.take(np.zeros(count, int))


def weigh(h, y, nu, rho, rng):
    """Each sampled h's density for y, and its tomorrow. It shares no code with svjax."""
    variance = np.exp(h) * (1 if nu is None else (nu - 2) / rng.chisquare(nu, h.shape))
    own, common, seen = variance[:, :3], variance[:, 3], ~np.isnan(y)
    precision = 1 / common + (LOADINGS**2 / own)[:, seen].sum(axis=1)
    mean = (LOADINGS * y / own)[:, seen].sum(axis=1) / precision
    squares = (y**2 / own + np.log(2 * np.pi * own))[:, seen].sum(axis=1) - mean**2 * precision
    f = mean + rng.normal(size=len(h)) / precision**0.5
    shock = np.column_stack([y - np.outer(f, LOADINGS), f]) / variance**0.5
    rho = np.append(seen, True) * (rho or 0)
    step = rho * np.nan_to_num(shock) + np.sqrt(1 - rho**2) * rng.normal(size=h.shape)
    return np.exp(-squares / 2) / np.sqrt(common * precision), MU + PHI * (h - MU) + SIGMA * step


@given(st.integers(0, 999))
def test_the_parts_of_a_day_are_those_of_dense_algebra(seed):
    rng = np.random.default_rng(seed)
    loadings, variances, y = rng.normal(size=(5, 2)), rng.gamma(2, size=7), rng.normal(size=5)
    law = Conditional.of(np.zeros((1, 5)), loadings[None], variances[None])
    (size,), (share,) = law.parts(np.append(np.nan, y[1:]))
    design = (np.hstack([np.eye(5), loadings]) * variances**0.5)[1:]
    gain = design.T @ np.linalg.inv(design @ design.T)
    np.testing.assert_allclose([size, share], [gain @ y[1:], np.diag(gain @ design)], atol=1e-9)


@pytest.mark.parametrize(("nu", "rho"), [(None, None), (5.0, -0.6)])
@pytest.mark.parametrize("y", [[0.3, -0.2, 1.0], [4.0, np.nan, -3.0], [0.0, 0.1, 4.5]], ids=str)
def test_one_day_against_importance_sampling(y, nu, rho):
    rng, y = np.random.default_rng(0), np.array(y)
    weight, h = weigh(MU + 0.6 * rng.normal(size=(400_000, 4)), y, nu, rho, rng)
    own = particles(20_000, 0.6, nu, rho)
    density = np.exp(own.log_density(y, own.location(None), rng))
    error = np.hypot(*(each.std() / len(each) ** 0.5 for each in (weight, density)))
    assert abs(density.mean() - weight.mean()) < 4.5 * error < 0.15 * weight.mean()
    following, _, log_weight = own.take_in(Row(y), rng, 10**6, False)
    mean = np.average(h, 0, weight)
    # The update is an approximation: within a tenth of the sd that h has.
    np.testing.assert_allclose(following.mean[0], mean, atol=0.06)
    np.testing.assert_allclose(following.sd[0], np.average((h - mean) ** 2, 0, weight) ** 0.5, 0.1)
    assert log_weight[0] == pytest.approx(np.log(weight.mean()), abs=0.1)


def test_without_common_factors_the_update_is_exact(monkeypatch):
    monkeypatch.setitem(globals(), "LOADINGS", 1e-6 * LOADINGS)
    rng, y = np.random.default_rng(0), np.array([0.5, -1.0, 1.5])
    weight, h = weigh(MU + rng.normal(size=(400_000, 4)), y, None, -0.9, rng)
    following = particles(1, 1.0, None, -0.9).take_in(Row(y), rng, 0, False)[0]
    mean = np.average(h, 0, weight)
    np.testing.assert_allclose(following.mean[0], mean, atol=0.01)
    np.testing.assert_allclose(following.sd[0], np.average((h - mean) ** 2, 0, weight) ** 0.5, 0.02)


@pytest.mark.parametrize(("nu", "rho"), [(None, None), (5.0, -0.6)])
@pytest.mark.thorough
def test_it_stays_with_a_particle_filter_for_many_days(nu, rho):
    rng, options = np.random.default_rng(0), {"nu": nu, "rho": rho}
    variances = np.exp(MU + np.sin(np.arange(100)[:, None] / 10 + np.arange(4)))
    parts = variances**0.5 * rng.standard_t(8, variances.shape)
    own, h, gaps = particles(200, 0.6, nu, rho), MU + 0.6 * rng.normal(size=(10_000, 4)), []
    for y in parts[:, :3] + np.outer(parts[:, 3], LOADINGS):
        weight, h = weigh(h, y, rng=rng, **options)
        h = rng.choice(h, len(h), p=weight / weight.sum())
        density = np.exp(own.log_density(y, own.location(None), rng)).mean()
        own = own.take_in(Row(y), rng, 0, False)[0]
        gaps.append([np.log(density / weight.mean()), *(own.mean[0] - h.mean(axis=0))])
    bias, spread = np.abs(np.mean(gaps, axis=0)), np.std(gaps, axis=0)
    assert bias[0] < 0.02 and bias[1:].max() < 0.06 and spread.max() < 0.07


def test_pooling_keeps_the_spread_of_h_and_its_tie_to_the_loadings():
    rng, own = np.random.default_rng(0), particles(2000, 0.3, None, None)
    scale = rng.normal(size=2000)
    expected = MU + np.outer(scale, [0, 0, 0, -2]) + np.repeat([[0], [1]], 1000, axis=0)
    draw = own.draw | {"loadings": own.draw["loadings"] * np.exp(scale)[:, None, None]}
    mean = expected + 0.4 * rng.normal(size=(2000, 4))
    mean, sd = replace(own, draw=draw, mean=mean, floor=own.floor + 1e-8).pooling(1000).pooled
    assert np.std(mean - expected) < 0.03 and np.allclose(sd, 0.5, atol=0.03)


def test_pooling_does_not_average_over_modes():
    own = particles(200, 0.3, None, None)
    mean = own.mean - 30 * (np.arange(200) % 2)[:, None]
    pooled, sd = replace(own, mean=mean, floor=own.floor + 1e-8).pooling(200).pooled
    assert np.abs(pooled - mean).max() < 0.1 and sd.max() < 1.1


def test_a_fit_takes_in_new_days():
    fit = svjax.load(ROOT / "tests/fixtures/format-2-factors.nc")
    dates = pd.bdate_range(fit.y.index[-1], periods=7)[1:]
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), dates, fit.y.columns)
    y *= fit.y.std()
    y.iloc[1], y.iloc[2, 0] = np.nan, np.nan
    y.iloc[-1, 1] = -5 * fit.y["JPY"].std()
    whole, in_two = fit.filter(y), fit.filter(y[:4]).filter(y[4:][["GBP", "USD", "JPY"]])
    assert whole.log_predictive.isna().tolist() == [False, True, False, False, False, False]
    pd.testing.assert_series_equal(whole.log_predictive[4:], in_two.log_predictive)
    assert whole.correlation().equals(in_two.correlation())
    np.testing.assert_allclose(np.diag(whole.correlation()), 1)
    first = np.log(np.mean([fit.predict(seed=seed).density(y.iloc[0]) for seed in range(100)]))
    assert whole.log_predictive.iloc[0] == pytest.approx(first, abs=0.05)
    volatility = whole.volatility(0.5)["JPY"]["50%"]
    assert volatility.iloc[-1] > 1.2 * volatility.iloc[-2]
    assert whole.covariance().loc["JPY", "JPY"] ** 0.5 == pytest.approx(volatility.iloc[-1], 0.25)
    risk = [each.predict().portfolio({"JPY": 1}).value_at_risk()[1] for each in (fit, whole)]
    assert risk[1] > risk[0] and "6 new days" in repr(whole)
    with pytest.raises(ValueError, match="must follow"):
        whole.filter(y)


def test_there_is_no_forecast_after_a_collapse(monkeypatch):
    fit = svjax.load(ROOT / "tests/fixtures/format-2-factors.nc")
    dates = pd.bdate_range(fit.y.index[-1], periods=13)[1:]
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 3)), dates, fit.y.columns)
    y *= fit.y.std() * [1, 0.05, 1]
    with pytest.warns(svjax.ConvergenceWarning), pytest.raises(ValueError, match="Sample again"):
        fit.filter(y).predict()
    monkeypatch.setattr(breaks, "_FALL", 1)  # the weights alone do not show it
    assert fit.filter(y).health.iloc[-1] > 0.02
