"""The marginal likelihood, and `compare` on fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, FULL, PAPER, ROOT, evidence_by_prior, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax import SV, Beta, Exponential, Fixed, Homoskedastic, InverseGamma, Normal
from svjax.fitting.mixture import Mixture

slow = pytest.mark.slow
CONJUGATE = Homoskedastic(InverseGamma(3, 2e-4), Normal(np.array([0.01, 0]), np.array([2.0, 0.5])))


def saved(name):
    return svjax.load(ROOT / f"tests/fixtures/format-{name}.nc")


def closed_form(y, X, model):
    prior, shape, scale = model.beta, model.sigma2.shape, model.sigma2.scale
    spread = scale / shape * (np.eye(len(y)) + (X * prior.sd**2) @ X.T)
    return stats.multivariate_t.logpdf(y, X @ prior.mean, spread, 2 * shape)


@given(st.integers(0, 999), st.integers(1, 4))
def test_the_proposal_draws_from_its_own_density(seed, size):
    rng = np.random.default_rng(seed)
    mixture = Mixture.like(rng.gamma(4, size=(1200, size)) * 10.0 ** -np.arange(size), rng)
    points = mixture.draw(4000, rng)
    inner = stats.norm(points.mean(axis=0), points.std(axis=0) / 2)
    weights = np.exp(inner.logpdf(points).sum(axis=1) - mixture.log_density(points))
    assert abs(weights.mean() - 1) < 4.5 * weights.std() / 4000**0.5 < 0.2


@pytest.fixture(scope="module")
def constant(y, X):
    return quick(y, CONJUGATE, X, draws=2000)


def test_constant_errors_have_their_closed_form(constant, y, X):
    found = np.array([constant.log_marginal_likelihood(seed=seed) for seed in range(30)])
    misses = found[:, 0] - closed_form(y.to_numpy(), X.to_numpy(), CONJUGATE)
    assert found[:, 1].max() <= 0.05 and abs(misses.mean()) < 4.5 * misses.std() / 30**0.5
    assert 0.5 < misses.std() / found[:, 1].mean() < 1.6
    assert constant.log_marginal_likelihood(2000).mcse < found[:, 1].mean() / 3


def test_fits_are_compared_by_their_odds(constant, y, X):
    wider = replace(CONJUGATE, beta=Normal(CONJUGATE.beta.mean, np.array([2.0, 1.5])))
    fits = {"wide": quick(y, wider, X, draws=2000), "narrow": constant}
    table = svjax.compare(fits, baseline="wide")
    odds = np.diff([closed_form(y.to_numpy(), X.to_numpy(), f.model) for f in fits.values()])[0]
    assert list(table.index) == ["narrow", "wide"] and list(table["rank"]) == [1, 2]
    error = 4.5 * np.hypot(*table["mcse"])
    assert table["log_bayes_factor"].tolist() == pytest.approx([odds, 0], abs=error)
    chance = 1 / (1 + np.exp(-odds))
    assert table["probability"].tolist() == pytest.approx([chance, 1 - chance], abs=error / 4)


def test_a_panel_has_one_for_each_series(returns, X):
    fit = quick(returns, CONJUGATE, X, draws=2000)
    found = fit.log_marginal_likelihood()
    expected = returns.apply(lambda y: closed_form(y.to_numpy(), X.to_numpy(), CONJUGATE))
    assert ((found.value - expected).abs() < 4.5 * found.mcse).all()
    table = svjax.compare({"a": fit, "b": fit})
    assert table.loc[("JPY", "a"), "log_marginal_likelihood"] == found.value["JPY"]


def test_what_has_no_marginal_likelihood_is_explained(constant):
    with pytest.raises(ValueError, match="priors of 'a0', 'a1', 'a2' are improper"):
        saved("1-garch").log_marginal_likelihood()
    few = {name: each[:, :, :5] for name, each in constant.run.parameters.items()}
    with pytest.raises(ValueError, match="too few distinct draws"):
        replace(constant, run=constant.run._replace(parameters=few)).log_marginal_likelihood()
    with pytest.raises(TypeError, match="backtest its model"):
        svjax.compare([constant, saved("2-factors")])
    data = constant.data
    for changes, message in [
        ({"values": 100 * data.values}, "not of the same y"),
        ({"lags": 1}, "count 300 and 299"),
        ({"given_realized": data.values**2}, "same realized measure"),
    ]:
        with pytest.raises(ValueError, match=message):
            svjax.compare({"a": constant, "b": replace(constant, data=replace(data, **changes))})


def test_a_proposal_that_misses_the_posterior_warns(constant):
    moved = constant.run.parameters | {"sigma": 1.4 * constant.run.parameters["sigma"]}
    with pytest.warns(svjax.ConvergenceWarning, match="rests on few points"):
        replace(constant, run=constant.run._replace(parameters=moved)).log_marginal_likelihood(64)


@pytest.mark.thorough
@pytest.mark.optimized
def test_that_of_sv_is_the_prior_mean_of_the_likelihood(y):
    short = y.where(np.arange(DAYS) < 8)
    value, mcse = quick(short, PAPER, draws=2000).log_marginal_likelihood(256)
    assert abs(value - evidence_by_prior(short)) < 4.5 * mcse < 0.2


CASES = {
    "plain": (PAPER, {}),
    "t, leverage, skew and a mean": (
        replace(PAPER, nu=FULL.nu, rho=FULL.rho, skew=FULL.skew, beta=Normal(0, 0.002)),
        {"X": "constant"},
    ),
    "a walk with Z": (
        SV(phi=Fixed(1), sigma=Exponential(10), h0=Normal(-10, 1), gamma=Normal(0, 0.3)),
        {"Z": "weekday"},
    ),
    "fixed parts": (SV(Fixed(-9.5), Beta(20, 1.5), Fixed(0.02), nu=Fixed(8), h0=2.0), {}),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_it_is_the_score_of_a_backtest_from_the_first_day(y, case):
    model, options = CASES[case]
    value, mcse = quick(y, model, draws=2000, **options).log_marginal_likelihood()
    scored = svjax.backtest(y, model, start=0, draws=2000, chains=2, progress=False, **options)
    print(f"{case}: {value:.2f} ± {mcse:.2f} against {scored.total:.2f} ± {scored.mcse:.2f}")
    assert abs(value - scored.total) < 4.5 * np.hypot(mcse, scored.mcse) < 1


@slow
def test_a_measure_counts_among_the_data(y):
    """If it depends on neither h nor the error, its own marginal likelihood is added."""
    model = SV(Fixed(-10), Fixed(0), Fixed(1e-8))
    parts = svjax.Realized(Normal(0, 1), Fixed(0), Fixed(0), Fixed(0.5))
    logs = pd.Series(np.random.default_rng(0).normal(-9.5, 0.5, DAYS), y.index)
    fit = quick(y, replace(model, realized=parts), realized=np.exp(logs), draws=1000)
    expected = stats.norm.logpdf(y, 0, np.exp(-5)).sum()
    expected += stats.multivariate_normal.logpdf(logs + 10, cov=1 + np.eye(DAYS) / 4)
    value, mcse = fit.log_marginal_likelihood()
    assert abs(value - expected) < 4.5 * mcse < 0.25
