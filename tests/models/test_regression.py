import numpy as np
import pandas as pd
import pytest
import xarray as xr
from arch import arch_model
from helpers import (
    DAYS,
    assert_mean,
    conjugate_posterior,
    ignoring_repeats,
    ignoring_vague_mu,
    quick,
)
from scipy import stats

import svjax

PRICES = svjax.load_exrates()
MODELS = [svjax.SV(), svjax.GARCH(), svjax.Homoskedastic()]


def assert_conjugate(fit, *posterior):
    centre, cov, shape, scale = posterior
    variance = fit.posterior["sigma"].values.ravel().astype(float) ** 2
    assert stats.kstest(variance, stats.invgamma(shape, scale=scale).cdf).pvalue > 1e-3
    beta = fit.posterior["beta"].values.reshape(-1, len(centre))
    for standard in np.linalg.solve(np.linalg.cholesky(cov), (beta - centre).T) / variance**0.5:
        assert stats.kstest(standard, stats.norm.cdf).pvalue > 1e-3


def test_homoskedastic_draws_have_the_closed_form(y, X):
    mean, cov = np.array([0.01, -0.02]), np.array([[0.02, 0.01], [0.01, 0.03]])
    model = svjax.Homoskedastic(svjax.InverseGamma(3, 0.002), svjax.MultivariateNormal(mean, cov))
    posterior = conjugate_posterior(y.values, X.values, mean, cov, 3, 0.002)
    assert_conjugate(quick(y, model, X, draws=5000), *posterior)


def test_a_near_collinear_design_stays_accurate_in_float32():
    y = np.log(PRICES["JPY"])
    X = np.column_stack([np.ones(3139), y[:-1]])
    posterior = conjugate_posterior(y.values[1:], X, np.zeros(2), 1e10 * np.eye(2), 0.001, 0.001)
    model = svjax.Homoskedastic(svjax.InverseGamma(0.001, 0.001), svjax.Normal(0, 1e5))
    assert_conjugate(quick(y, model, "ar1", draws=2000, dtype="float32"), *posterior)


@pytest.mark.thorough
@ignoring_repeats
def test_garch_agrees_with_the_arch_package_and_needs_no_rescaling():
    for name, unit in {"USD": 100, "DKK": 10_000}.items():
        y = svjax.log_returns(PRICES[name])
        fit = quick(y, svjax.GARCH(), "constant", draws=1000)
        table = fit.summary().loc[["beta[const]", "a0", "a1", "a2"]]
        peer = arch_model(unit * y).fit(disp="off", backcast=(unit * y).var(), cov_type="classic")
        units = np.array([unit, unit**2, 1, 1])
        assert (np.abs(table["mean"].values * units - peer.params) < 0.8 * peer.std_err).all()
        np.testing.assert_allclose(table["sd"] * units, peer.std_err, rtol=0.3)
        np.testing.assert_allclose(
            unit * fit.volatility()["50%"], peer.conditional_volatility, rtol=0.07
        )
        assert table["ess"].min() > 100 and 0.15 < fit.acceptance["random_walk"] < 0.5
        assert fit.dic(50)["dic"] == pytest.approx(peer.aic - 2 * len(y) * np.log(unit), abs=5)
        ahead = peer.forecast(horizon=20).variance.iloc[0, -1] / unit**2
        assert float((fit.predict(20).volatility[..., -1] ** 2).mean()) == pytest.approx(
            ahead, rel=0.07
        )


@pytest.mark.thorough
def test_the_garch_posterior_is_that_of_quadrature(y):
    y = y.where(np.arange(DAYS) != 40) / y.std()
    axes = np.linspace(0, 1.3, 101), np.linspace(0, 0.7, 51), np.linspace(0, 1.02, 81)
    a0, a1, a2 = np.meshgrid(*((axis[1:] + axis[:-1]) / 2 for axis in axes))
    variance, log_density = a0 + a2 * np.nanmean(y**2), 0
    for error in y:
        if not np.isnan(error):
            log_density = log_density - 0.5 * (np.log(variance) + error**2 / variance)
        variance = a0 + a1 * (variance if np.isnan(error) else error**2) + a2 * variance
    weight = np.exp(log_density - log_density.max())
    fit = quick(y, svjax.GARCH(), draws=5000, missing="ignore")
    for name, grid in {"a0": a0, "a1": a1, "a2": a2}.items():
        assert_mean(fit.posterior[name], np.average(grid, weights=weight), label=name)


@pytest.mark.parametrize("errors", ["constant", pytest.param("sv", marks=pytest.mark.slow)])
@ignoring_vague_mu
def test_the_papers_simulated_cases(errors, x64):
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(1000), rng.normal(0, 0.01, 1000)])
    truth = {"beta[0]": 0.1, "beta[1]": 0.5}
    if errors == "sv":
        params = {"mu": np.log(0.0001), "phi": 0.97, "sigma": 0.3}
        model, noise = svjax.SV(), svjax.simulate(1, 1000, **params).y
    else:
        model, noise, params = svjax.Homoskedastic(), rng.normal(0, 0.01, 1000), {"sigma": 0.01}
    table = quick(X @ [0.1, 0.5] + noise, model, X, draws=1500).summary()
    for name, value in (truth | params).items():
        assert abs(table["mean"][name] - value) < 3 * table["sd"][name] < 0.5 * abs(value), name


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
@pytest.mark.thorough
def test_every_model_gives_the_same_kind_of_fit(model, returns, X, tmp_path):
    designs = {name: X * [1, i + 1] for i, name in enumerate(returns)}
    y = returns.add(0.1 + 0.5 * X["x"], axis=0)
    quick(y, model, designs, draws=500).save(tmp_path / "fit.nc")
    fit = svjax.load(tmp_path / "fit.nc")
    assert fit.posterior["beta"].dims == ("chain", "draw", "series", "coef")
    slopes = fit.posterior["beta"].sel(coef="x").mean(["chain", "draw"])
    np.testing.assert_allclose(slopes, [0.5, 0.25, 0.5 / 3], atol=0.003)
    np.testing.assert_allclose(fit.residuals().std(), 1, atol=0.1)
    new = pd.DataFrame({"x": [2.0, -2.0], "const": 1.0})
    np.testing.assert_allclose(
        fit["USD"].predict(X=new).quantiles(0.5).iloc[:, 0], [1.1, -0.9], atol=0.01
    )
    assert fit.to_arviz().constant_data["X"].shape == (3, DAYS, 2)
    assert len(fit["USD"].plot(forecast=3)) == 1 + 2 * (2 + len(model.parameter_names()))
    xr.testing.assert_equal(quick(y, model, X, draws=500)["USD"].posterior, fit["USD"].posterior)
    with pytest.raises(ValueError, match="new days need X"):
        fit.predict(2)


def test_autoregressive_forecasts_feed_their_own_lags():
    rng, y = np.random.default_rng(0), [0.0, 0.0]
    for _ in range(DAYS):
        y.append(1 + 1.2 * y[-1] - 0.5 * y[-2] + rng.normal())
    fit = quick(y, svjax.Homoskedastic(), "ar2", draws=3000)
    const, lag1, lag2 = (fit.posterior["beta"].sel(coef=name) for name in ("const", "lag1", "lag2"))
    assert float(lag2.mean()) == pytest.approx(-0.5, abs=0.15) and fit.y.index[0] == 2
    future = fit.predict(3).y
    path = [y[-2], y[-1], *(future.sel(step=step) for step in (1, 2, 3))]
    for older, old, new in zip(path, path[1:], path[2:], strict=False):
        shock = (new - const - lag1 * old - lag2 * older) / fit.posterior["sigma"]
        assert stats.kstest(shock.values.ravel(), stats.norm.cdf).pvalue > 1e-3


def test_a_prior_that_swamps_small_data_is_pointed_out(y, X):
    with pytest.warns(svjax.ConvergenceWarning, match="inflates sigma"):
        quick(y / 100, svjax.Homoskedastic(svjax.InverseGamma(0.001, 0.001)), X).summary()


def test_the_default_priors_leave_the_least_squares_of_a_small_or_a_large_y(y, X):
    level = 4.6 + y.cumsum()
    for values, design in [(y / 1e4, X), (1e9 * (y + 0.01), X), (level, X.assign(x=level - y))]:
        fit = quick(values, svjax.Homoskedastic(), design, draws=2000)
        beta, (squares,), *_ = np.linalg.lstsq(design, values)
        draws = fit.posterior["beta"].values.reshape(-1, 2)
        assert (np.abs(draws.mean(axis=0) - beta) < 0.15 * draws.std(axis=0)).all()
        assert fit.posterior["sigma"].mean() == pytest.approx((squares / len(y)) ** 0.5, rel=0.01)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [svjax.Homoskedastic(), svjax.SV()], ids=["constant", "SV"])
def test_the_bayes_factor_for_a_mean_is_free_of_units_and_finds_one(y, model):
    y, found = y + 3.5 * y.std() / len(y) ** 0.5, []
    for unit in (1, 1e-3):
        fits = [quick(unit * y, model, X, draws=1000) for X in ("constant", None)]
        found.append(np.subtract(*(fit.log_marginal_likelihood().value for fit in fits)))
    # Schwarz's approximation is exact in the limit for a prior of unit information.
    t = fits[0].posterior["beta"].mean() / fits[0].posterior["beta"].std()
    assert found == pytest.approx([found[0]] * 2, abs=0.3) and found[0] > 1
    assert found[0] == pytest.approx(float(t**2 - np.log(len(y))) / 2, abs=0.6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.assign(twice=2 * X["x"]), "rank-deficient: column 'twice'"),
        (lambda X: X.assign(x=X["x"].shift()), "NaN or inf in column 'x'"),
        (lambda X: X[1:], "299 rows"),
        (lambda X: X.shift(freq="D"), "dates of X"),
        (lambda X: X.assign(x="a"), "'x' must hold numbers"),
        (lambda X: {"EUR": X}, "lacks 'USD'"),
        (lambda X: "ma1", "'constant'"),
    ],
)
def test_bad_regressors_are_explained(y, X, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        svjax.sample(y, X=change(X))
