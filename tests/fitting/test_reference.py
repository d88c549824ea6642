from dataclasses import replace

import numpy as np
import pytest
from arch.data import sp500
from helpers import (
    BOTH,
    HEAVY,
    LEVERAGED,
    PAPER,
    assert_mean,
    assert_same_posterior,
    ignoring_jumps,
    ignoring_repeats,
    quick,
)
from reference import NUTS, PAPER_USD, STOCHVOL

import svjax

PRICES = svjax.load_exrates()
RETURNS = svjax.log_returns(PRICES, demean=True)
SP500 = svjax.log_returns(sp500.load()["Adj Close"]).loc["2007":"2014"]
SP500 -= SP500.mean()
LEVELS = svjax.SV(phi=svjax.Beta(1, 1), beta=svjax.Normal(0, 1e5))
slow, thorough = pytest.mark.slow, pytest.mark.thorough
pytestmark = pytest.mark.optimized


def assert_matches(fit, reference):
    for name, (mean, sd, ess) in reference.items():
        beta = name.startswith("beta")
        draws = fit.posterior["beta"][..., int(name[-1])] if beta else fit.posterior[name]
        assert_mean(draws, mean, sd / ess**0.5, name)
        if name not in ("mu", "nu"):  # whose tails are too heavy for an sd to settle
            assert float(draws.std()) == pytest.approx(sd, rel=0.15 + 3 / (2 * ess) ** 0.5), name


@ignoring_repeats
@thorough
def test_the_papers_algorithm_gives_the_papers_table():
    fit = quick(RETURNS["USD"], PAPER, sampler="asis", exact=False, draws=10_000, burnin=1000)
    assert_matches(fit, PAPER_USD)
    assert_matches(fit, STOCHVOL["USD-paper"])


@slow
@ignoring_jumps
@ignoring_repeats
def test_the_approximate_sampler_matches_stochvol():
    names = [name for name in STOCHVOL if name in RETURNS]
    fit = quick(RETURNS[names], exact=False, draws=1500, burnin=500)
    for name in names:
        assert_matches(fit[name], STOCHVOL[name])


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"dtype": "float32"}, marks=thorough)], ids=["float64", "float32"]
)
@ignoring_jumps
def test_the_default_matches_nuts_where_the_mixture_is_off(options):
    fit = quick(RETURNS[["CHF", "TRY"]], draws=2500, burnin=500, **options)
    assert fit.posterior["sigma"].dtype == options.get("dtype", "float64")
    for name in fit:
        assert_matches(fit[name], NUTS[name])


@pytest.mark.thorough
def test_raw_returns_with_zeros_give_the_same_fit_in_any_unit():
    raw = svjax.log_returns(PRICES["DKK"])
    with pytest.warns(svjax.DataWarning, match="163 exact zero"):
        fits = [quick(unit * raw, draws=2000, burnin=500).posterior for unit in (1, 100)]
    assert_same_posterior(*fits, names=["phi", "sigma"])


@pytest.mark.parametrize(
    "dtype", [pytest.param("float64", marks=slow), pytest.param("float32", marks=thorough)]
)
@ignoring_repeats
def test_log_prices_on_their_own_lag(dtype):
    fit = quick(np.log(PRICES["USD"]), LEVELS, "ar1", exact=False, draws=2500, dtype=dtype)
    assert_matches(fit, STOCHVOL["USD-ar1-levels"])


@pytest.mark.parametrize(
    ("case", "y", "model"),
    [
        pytest.param("sp500-t", SP500, HEAVY, marks=slow),
        pytest.param("sp500-leverage", SP500, LEVERAGED, marks=slow),
        pytest.param("sp500-t-leverage", SP500, BOTH, marks=thorough),
        pytest.param("USD-t", RETURNS["USD"], HEAVY, marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_heavy_tails_and_leverage_match_nuts(case, y, model):
    assert_matches(quick(y, model, draws=4000, burnin=1000), NUTS[case])


@thorough
def test_the_range_matches_nuts():
    bars = sp500.load().loc["2015":"2018"]
    y = svjax.log_returns(bars["Close"], demean=True)
    ranges = svjax.range_variance(bars["High"], bars["Low"])
    fit = quick(y, LEVERAGED, realized=ranges, draws=4000, burnin=1000)
    assert_matches(fit, NUTS["sp500-2015-range"])


@thorough
def test_skew_matches_nuts():
    y = svjax.log_returns(sp500.load().loc["2011":"2014", "Close"], demean=True)
    fit = quick(y, replace(HEAVY, skew=svjax.Beta(10, 10)), draws=4000, burnin=1000)
    assert_matches(fit, NUTS["sp500-2011-skew"])


@pytest.mark.thorough
def test_simulated_tails_and_leverage_are_recovered(x64):
    truth = {"mu": -9, "phi": 0.95, "sigma": 0.3, "nu": 5, "rho": -0.6}
    fit = quick(svjax.simulate(0, len(SP500), **truth).y, BOTH, draws=1500, burnin=500)
    for name, value in truth.items():
        draws = fit.posterior[name]
        assert abs(draws.mean() - value) < 3 * draws.std() < 0.6 * abs(value), name


@slow
@pytest.mark.parametrize("parallel_time", [None, True, False])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@ignoring_jumps
def test_long_runs_match_nuts(dtype, parallel_time):
    options = {"draws": 8000, "burnin": 1000, "dtype": dtype, "parallel_time": parallel_time}
    assert_matches(quick(RETURNS["TRY"], **options), NUTS["TRY"])
    assert_matches(quick(SP500, BOTH, **options), NUTS["sp500-t-leverage"])


@slow
def test_the_approximate_leverage_sampler_is_close_on_model_data(x64):
    y = svjax.simulate(3, 1000, phi=0.95, sigma=0.3, rho=-0.4).y
    model = replace(LEVERAGED, mu=svjax.Normal(-10, 2))
    exact, approximate = (quick(y, model, draws=5000, exact=e).posterior for e in (True, False))
    for name in ("mu", "phi", "sigma", "rho"):
        assert abs(exact[name].mean() - approximate[name].mean()) < 0.3 * exact[name].std()
