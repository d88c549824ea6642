"""Skew and a realized measure, from a fit to its forecasts, backtests and files."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import (
    DAYS,
    FULL,
    ROOT,
    STOCK,
    behind_the_full_fixture,
    ignoring_jumps,
    ignoring_repeats,
    ignoring_vague_mu,
    quick,
)
from quadrature import quadrature

import svjax
from svjax import Fixed, plots

pytestmark = [ignoring_jumps, ignoring_repeats]
thorough, optimized = pytest.mark.thorough, pytest.mark.optimized
DATES = pd.bdate_range("2020", periods=DAYS)
KNOWN = svjax.SV(
    *map(Fixed, (-9, 0.95, 0.09, 6, -0.6)),
    skew=Fixed(-0.3),
    realized=svjax.Realized(*map(Fixed, (-1, -0.3, 0.7, 0.5))),
)


def simulated(seed, **extra):
    sim = svjax.simulate(seed, DAYS, **STOCK, **extra)
    return (pd.Series(np.array(each, float), DATES) for each in (sim.y, sim.realized))


@pytest.fixture(scope="module")
def saved():
    """The full model on simulated days."""
    return svjax.load(ROOT / "tests/fixtures/format-2-full.nc")


@thorough
@optimized
@ignoring_vague_mu
def test_a_panel_with_all_options_recovers_its_truth_and_goes_on_from_a_file(tmp_path):
    Z = (np.arange(DAYS) % 5 == 0)[:, None] * 1.0
    y, realized = (
        pd.concat(pair, axis=1, keys=["a", "b"])
        for pair in zip(*(simulated(seed, Z=Z, gamma=0.8) for seed in (1, 2)), strict=True)
    )
    y += 0.002
    y.iloc[:30, 1], y.iloc[100:103, 0], realized.iloc[50:70, 0] = np.nan, 0, np.nan
    options = {"Z": Z, "realized": realized, "burnin": 500, "checkpoint": tmp_path / "run"}
    fit = quick(y, FULL, "constant", draws=700, **options)
    for name, value in (STOCK | {"gamma": 0.8, "beta": 0.002}).items():
        draws = fit.posterior[name]
        assert (
            abs(draws.mean(("chain", "draw")) - value) < 3.5 * draws.std(("chain", "draw"))
        ).all()
    assert fit.summary()["ess"].min() > 100
    fit.save(tmp_path / "fit.nc")
    first, second = (
        svjax.extend(f, 5, progress=False) for f in (fit, svjax.load(tmp_path / "fit.nc"))
    )
    assert first.posterior.equals(second.posterior)
    assert np.isfinite(fit["b"].predict(Z=Z[:3]).expected_shortfall(cumulative=True)).all()
    with pytest.raises(ValueError, match="other data"):
        quick(y, FULL, "constant", draws=700, **options | {"realized": 2 * realized})


@thorough
@optimized
def test_a_backtest_scores_y_alone_and_never_sees_the_days_measure():
    y, realized = simulated(0)
    y.iloc[-3] = -0.2  # so that this day's score needs a second fit, which holds the day

    def scores(realized, **options):
        options |= {"draws": 1500, "chains": 2, "burnin": 300, "progress": False}
        return svjax.backtest(y[-90:], KNOWN, realized=realized, start=70, refit_every=8, **options)

    found = scores(realized)
    grid = {"reach": (-5, 7), "points": 200, "realized": realized[-90:].to_numpy()}
    expected = quadrature(y[-90:], **STOCK, **grid)[0][70:]
    np.testing.assert_allclose(found.log_predictive[:-3], expected[:-3], atol=0.06)
    np.testing.assert_allclose(found.log_predictive[-3:], expected[-3:], atol=0.25)
    for day in (-12, -3):
        other = scores(realized.mask(realized.index == DATES[day], 30 * realized))
        for name in ("log_predictive", "quantiles"):
            np.testing.assert_array_equal(*(getattr(r, name)[: day + 1] for r in (found, other)))
        assert other.value_at_risk().iloc[day + 1] > 1.1 * found.value_at_risk().iloc[day + 1]


def test_a_saved_fit_opens_whole(saved):
    y, realized = (days for _, days in behind_the_full_fixture().items())
    assert saved.model == FULL and "realized: 290 values" in repr(saved)
    np.testing.assert_allclose(saved.y, y[:-10], rtol=1e-3)
    np.testing.assert_allclose(
        saved.to_arviz().observed_data["realized"], realized[:-10], rtol=1e-3
    )
    assert set(STOCK) < set(saved.summary().index)


def test_the_filter_takes_each_days_measure_after_its_score(saved):
    y, realized = (days[-10:] for _, days in behind_the_full_fixture().items())
    found = saved.filter(y, realized=realized)
    wild = saved.filter(y, realized=realized * np.append(np.ones(9), 5))
    assert found.log_predictive.equals(wild.log_predictive)
    assert wild.predict().value_at_risk()[1] > 1.15 * found.predict().value_at_risk()[1]
    with pytest.warns(svjax.DataWarning, match="new days have none"):
        without = saved.filter(y)
    assert without.log_predictive.equals(saved.filter(y, realized=0 * realized).log_predictive)


def test_a_fit_without_a_measure_takes_none_later(fit):
    with pytest.raises(ValueError, match="no realized measure"):
        fit.filter([0.01], realized=[1e-4])


@thorough
def test_a_skewed_forecast_agrees_with_its_density_and_its_paths(saved):
    forecast, grid = saved.predict(3), np.linspace(-0.6, 0.3, 451)
    mass = saved.predict().density(grid).loc[1].to_numpy() * (grid[1] - grid[0])
    low, high = forecast.quantiles([0.01, 0.99]).loc[1]
    assert -low > 1.15 * high and -low == pytest.approx(forecast.value_at_risk()[1])
    assert np.interp([0.01, 0.99], np.cumsum(mass) - mass / 2, grid) == pytest.approx(
        [low, high], rel=0.03
    )
    sums = np.ravel([saved.predict(3, seed=seed).y.values.sum(axis=-1) for seed in range(200)])
    tail = np.sort(sums)[: len(sums) // 20]
    assert forecast.value_at_risk(0.95, cumulative=True)[3] == pytest.approx(-tail[-1], rel=0.03)
    assert forecast.expected_shortfall(0.95, cumulative=True)[3] == pytest.approx(
        -tail.mean(), rel=0.03
    )


@thorough
def test_the_plots_show_each_new_parameter_and_the_skewed_law(saved):
    titles = {ax.get_title() for ax in np.ravel(plots.densities(saved))}
    assert all(any(name in title for title in titles) for name in ("skew", "realized_sd"))
    assert "skewed t" in plots.residuals(saved)[1].get_xlabel()
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": svjax.GARCH()}, "realized measure"),
        ({"model": svjax.Homoskedastic()}, "realized measure"),
        ({"model": svjax.FactorSV(1)}, "realized measure"),
        ({"sampler": "collapsed"}, "cannot take a realized measure"),
        ({"exact": False}, "cannot take a realized measure"),
        ({"model": FULL, "realized": None}, "but there is none"),
        ({"model": svjax.SV(skew=FULL.skew), "sampler": "asis"}, "cannot take skew"),
    ],
    ids=range(7),
)
def test_what_cannot_take_them_refuses_by_name(returns, options, message):
    with pytest.raises(ValueError, match=message):
        svjax.sample(returns, **{"realized": returns**2 + 1e-5} | options)


def test_a_factor_model_refuses_skew():
    with pytest.raises(ValueError, match="skew"):
        svjax.FactorSV(1, series=svjax.SV(skew=FULL.skew))
