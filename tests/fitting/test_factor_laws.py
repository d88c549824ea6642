"""The laws that a factor model takes from the data, and the checks of its tails."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, ROOT, ignoring_stops, quick
from scipy import stats

import svjax
from svjax.fitting.factor.errors import forecast_errors
from svjax.fitting.factor.laws import with_laws

OPEN = svjax.FactorSV(1, series="auto", factor="auto")
SAVED = ROOT / "tests/fixtures/format-2-factors.nc"


def simulated(days, count=6, seed=0, **options):
    loadings = np.linspace(0.008, 0.014, count)[:, None]
    return np.asarray(svjax.simulate(seed, days, loadings=loadings, **options).y, float)


@pytest.mark.parametrize(
    ("options", "series", "factor"),
    [
        ({}, set(), set()),
        ({"nu": 4.0}, {"nu"}, set()),
        ({"factor": {"rho": -0.8, "sigma": 0.25}}, set(), {"nu", "rho"}),
    ],
)
def test_each_block_gets_the_parts_that_made_it(options, series, factor):
    model, reasons = with_laws(OPEN, simulated(1200, **options).T, 1, "ABCDEF")
    for block, parts in [(model.series, series), (model.factor, factor)]:
        assert {name for name in ("nu", "rho") if getattr(block, name)} == parts
    assert not model.unchosen and len(reasons) == 2


def test_only_a_fit_can_choose():
    with pytest.raises(ValueError, match="choose the law of series"):
        svjax.init(simulated(50), OPEN)


def as_known(days, **truth):
    """A fit at the parameters of `simulated`, on data that may have others."""
    fit, y = svjax.load(SAVED), simulated(days, 3, **truth)
    each = np.ones((*fit.run.parameters["mu"].shape[:3], 3))
    draw = {"mu": -10 * each, "phi": 0.98 * each, "sigma": 0.2 * each, "h_last": -10 * each}
    draw |= {f"factor_{k}": v[..., :1] * (k in ("phi", "sigma")) for k, v in draw.items()}
    draw["loadings"] = (each * np.linspace(0.008, 0.014, 3))[..., None]
    mean = np.concatenate([draw["mu"], draw["factor_mu"]], axis=-1)
    h = np.repeat(mean[:, :, 0, :, None], days, axis=-1)
    chains = fit.run.chains | {"moments.mean": h, "moments.squares": 0 * h + fit.run.draws}
    run = fit.run._replace(
        parameters=draw, origin={"mean": mean, "sd": 0 * mean + 0.2}, chains=chains
    )
    bare = dict.fromkeys(["lags", "given_X", "reach", "stale", "spans", "centre"])
    data = replace(fit.data, values=y.T, index=pd.RangeIndex(days), coef=(), **bare)
    return replace(fit, model=svjax.FactorSV(1), run=run, data=data)


def test_under_the_right_model_the_scores_are_standard_normal():
    fit = as_known(3000)
    errors = forecast_errors(fit.model, fit.run, fit.data.y, None, None)
    for scores in errors.normal_scores(np.array([0.5, -0.2, 0.7])):
        assert stats.kstest(scores, "norm").pvalue > 1e-3 and abs(scores.std() - 1) < 0.05
    assert fit._checks["passed"].all()


def test_a_portfolios_tail_fails_if_the_factor_jumps():
    fit = as_known(1500)
    jumps = 0.06 * (np.random.default_rng(0).random(1500) < 0.02)
    fit = replace(fit, data=replace(fit.data, values=fit.data.values - jumps))
    tails = fit.check().loc["portfolio"]
    assert not tails.loc["portfolio's lower tail", "passed"]
    assert "t errors" in tails.loc["portfolio's lower tail", "advice"]
    assert fit.check([1, 0, -0.75]).loc["portfolio", "passed"].all()  # which has no jumps


@ignoring_stops
def test_what_is_known_of_a_fit_is_saved_with_it(tmp_path, monkeypatch):
    fit = svjax.load(SAVED)
    checks, modes = fit.check(), fit.modes
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("svjax.fitting.factor.fit.factor_checks", None)
    again = svjax.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.check(), checks)
    assert again.modes == modes and "_checks" not in vars(again.mode(0))


@pytest.mark.thorough
@pytest.mark.optimized
def test_a_fit_says_which_laws_it_chose():
    fit = quick(simulated(DAYS, 3, sigma=0.1), OPEN, draws=500)
    assert fit.model == svjax.FactorSV(1) and fit.choice.count("Chose normal errors") == 2


@ignoring_stops
def test_fewer_paths_stay_beside_their_own_draws():
    fit = svjax.load(SAVED)
    fewer = fit._with_paths(fit.settings.chains)
    assert fewer.latent.sizes["draw"] == 1 < fit.latent.sizes["draw"]
    assert fewer.latent.equals(fit.latent.sel(draw=fewer.latent["draw"]))
