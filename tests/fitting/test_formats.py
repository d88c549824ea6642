"""Files of every released format open whole, and go on as chains of the same posterior.

The file named "figures" has those that the release itself gave for its fixtures.
A checkpoint needs its y to the last bit, which processors round otherwise, so y comes from a fit.
"""

import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import BOTH, ROOT, assert_same_posterior, ignoring_stops

import svjax
from svjax.fitting.factor import search
from svjax.workflow.sampling import refit

FIXTURES = ROOT / "tests/fixtures"
RELEASED = json.loads((FIXTURES / "format-2-figures.json").read_text())
RETURNS = svjax.log_returns(svjax.load_exrates()[["USD", "JPY"]].iloc[2100:2161], demean=True)
FIRST_BOTH = replace(BOTH, beta=svjax.Normal(0, 1e4))
RESUMED = {"draws": 30, "burnin": 490, "chains": 2, "thin_latent": 10, "progress": False}


def assert_goes_on(fit, *names):
    """It keeps its draws, and its later ones are of the posterior that a fresh fit finds."""
    longer, draws = svjax.extend(fit, 3000, progress=False).posterior, fit.run.draws
    assert longer.isel(draw=slice(draws)).equals(fit.posterior)
    settings = replace(fit.settings, draws=3000, burnin=500, seed=1)
    fresh = refit(replace(fit, settings=settings), fit.data).posterior
    for name in names:
        both = (each[name].transpose(..., "chain", "draw").values for each in (longer, fresh))
        for own, other in zip(*(each.reshape(-1, *each.shape[-2:]) for each in both), strict=True):
            assert_same_posterior({name: own}, {name: other}, [name])


def assert_has_the_draws_of(checkpoint, fit):
    """Each of these was stopped after 10 of its 30 draws."""
    with np.load(FIXTURES / checkpoint) as stored:
        sigma = fit.run.parameters["sigma"][0]
        np.testing.assert_array_equal(sigma[:, :10], stored["parameters.sigma"][:, :10])
        assert sigma.shape[1] == 30 and (sigma[:, 10:] > 0).all()


@pytest.mark.optimized
@pytest.mark.thorough
def test_a_panel_of_format_1_opens_whole_and_goes_on(tmp_path):
    fit = svjax.load(FIXTURES / "format-1-panel.nc")
    assert fit.model == FIRST_BOTH and fit.settings.sampler == "collapsed" and fit.data.lags == 1
    np.testing.assert_allclose(fit.y, RETURNS[1:])
    assert fit.latent["tau"].shape == (2, 2, 2, 59) and "exactness" in fit.acceptance
    fit.save(tmp_path / "again.nc")
    again = svjax.load(tmp_path / "again.nc")
    assert svjax.extend(again, 5, sampler="auto", progress=False).settings.sampler == "collapsed"
    assert_goes_on(again, "phi", "sigma", "nu", "rho", "h_last")


def test_a_garch_fit_of_format_1_goes_on():
    fit = svjax.load(FIXTURES / "format-1-garch.nc")
    assert fit.model == svjax.GARCH(svjax.Normal(0, 1e5)) and fit.settings.sampler == "auto"
    assert_goes_on(fit, "a1", "a2")


@pytest.mark.parametrize("sampler", ["auto", "collapsed"])
@pytest.mark.optimized
@pytest.mark.thorough
def test_a_checkpoint_of_format_1_resumes(sampler, tmp_path):
    path = shutil.copy(FIXTURES / "format-1.checkpoint", tmp_path)
    y = svjax.load(FIXTURES / "format-1-panel.nc").data.values[0]
    with pytest.raises(ValueError, match="other settings"):
        svjax.sample(y, checkpoint=path, sampler="asis", **RESUMED)
    for _ in range(2):  # the second time, from the file as the first left it
        fit = svjax.sample(y, checkpoint=path, sampler=sampler, **RESUMED)
        assert fit.settings.sampler == "collapsed"
        assert_has_the_draws_of("format-1.checkpoint", fit)
    with np.load(path) as stored:
        assert stored["svjax_checkpoint"] == 2
    assert_goes_on(fit, "phi", "sigma", "h_last")


def test_a_file_of_format_1_opens_whole():
    fit = svjax.load(ROOT / "tests/fixtures/format-1.nc")
    assert fit.model == FIRST_BOTH and list(fit) == ["USD", "JPY"] and fit.data.lags == 1
    expected = svjax.log_returns(svjax.load_exrates()[["USD", "JPY"]][:22])[1:]
    np.testing.assert_allclose(fit.y, expected)
    assert fit.y.index.equals(expected.index) and fit.latent["tau"].shape == (2, 4, 2, 20)
    assert float(fit.posterior["beta"].sum()) == pytest.approx(7.29444321)
    assert np.isfinite(fit.predict(2).y).all()


@pytest.mark.slow
def test_a_file_of_format_1_continues():
    fit = svjax.extend(svjax.load(ROOT / "tests/fixtures/format-1.nc"), 4, progress=False)
    assert fit.posterior.sizes["draw"] == 12


def test_a_fit_and_a_checkpoint_of_format_2_open_and_go_on(y, tmp_path):
    fit = svjax.load(FIXTURES / "format-2.nc")
    assert fit.settings.sampler == "auto" and fit.run.chains["state.tuning.profile.updates"].all()
    np.testing.assert_allclose(fit.y, y)
    longer = svjax.extend(fit, 10, progress=False)
    path = shutil.copy(FIXTURES / "format-2.checkpoint", tmp_path)  # left after those 10 draws
    resumed = svjax.sample(fit.y, checkpoint=path, **RESUMED | {"draws": 20})
    np.testing.assert_array_equal(resumed.posterior["sigma"][:, :10], fit.posterior["sigma"])
    np.testing.assert_array_equal(resumed.posterior["sigma"], longer.posterior["sigma"])


@pytest.mark.parametrize("name", ["repeats", "walk-z", "factors"])
@ignoring_stops
def test_each_kind_of_fit_of_format_2_opens_whole(name):
    fit, expected = svjax.load(FIXTURES / f"format-2-{name}.nc"), RELEASED[name]
    assert re.sub(r"  stopped: .*\n", "", repr(fit)) == expected["repr"]
    np.testing.assert_allclose(fit.volatility(0.5).iloc[[0, -1]], expected["volatility"])
    risk = -fit.predict(2).y.quantile(0.1, ("chain", "draw")).transpose("step", ...)
    np.testing.assert_allclose(np.ravel(risk), expected["value_at_risk"])


@pytest.mark.optimized
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*different modes")
@pytest.mark.parametrize("name", ["repeats", "walk-z", "factors"])
def test_each_kind_of_fit_of_format_2_goes_on(name):
    names = {"repeats": ["phi"], "walk-z": ["gamma"], "factors": ["factor_sigma"]}[name]
    assert_goes_on(svjax.load(FIXTURES / f"format-2-{name}.nc"), "sigma", *names)


def test_a_panel_that_ess_thinned_opens_whole_and_goes_on():
    fit = svjax.load(FIXTURES / "format-2-strides.nc")
    strides, draws = fit.run.chains["stride"], fit.run.draws
    assert strides[:, 0].tolist() == [1, 2] and "thinned by 2," in repr(fit["hard"])
    assert fit.settings.ess == 100
    longer = svjax.extend(fit, 5, progress=False)
    np.testing.assert_array_equal(longer.run.chains["iteration"], 300 + (draws + 5) * strides)


def factor_run(path, **options):
    """The call behind format-2-factors.checkpoint, which was stopped after 10 of its draws."""
    data = svjax.load(FIXTURES / "format-2-factors.nc").data
    y = data.by_day(data.values)
    return svjax.sample(y, svjax.FactorSV(1), checkpoint=path, **RESUMED | {"starts": 2} | options)


@pytest.mark.versions
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*8 exact zero returns", "ignore:.*different modes")
def test_a_factor_checkpoint_resumes_with_another_batch_size_or_jax(tmp_path):
    path = shutil.copy(FIXTURES / "format-2-factors.checkpoint", tmp_path)
    with pytest.raises(ValueError, match="other starting values"):
        factor_run(path, starts=0)
    resumed = factor_run(path, batch_size=2)
    assert_has_the_draws_of("format-2-factors.checkpoint", resumed)
    with pytest.raises(ValueError, match="other starts"):
        factor_run(path, starts=3)
    with pytest.raises(ValueError, match="other starting values"):
        factor_run(path, initial={"loadings": np.ones((3, 1))})
    assert factor_run(path, batch_size=2).posterior.equals(resumed.posterior)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*8 exact zero returns", "ignore:.*different modes")
def test_a_new_factor_checkpoint_needs_no_second_search(tmp_path, monkeypatch):
    whole = factor_run(path := tmp_path / "run")
    with np.load(path) as stored, open(early := tmp_path / "early", "wb") as file:
        unbegun = {name: 0 * stored[name] for name in stored if name.startswith("acceptance.")}
        np.savez(file, **{**stored, **unbegun, "done": np.array([-1, -1])})
    assert factor_run(early).posterior.equals(whole.posterior)
    monkeypatch.setattr(search, "log_evidence", None)
    assert factor_run(path, batch_size=2).posterior.equals(whole.posterior)


def test_a_fit_of_format_3_opens_whole():
    """Of a peg, and of a stock with a gap and a bad price, under "auto"."""
    fit = svjax.load(FIXTURES / "format-3.nc")
    assert "a level that reverts (for 'peg')" in fit.choice and fit.data.span[1].max() == 11
    assert fit.set_aside[["series", "value"]].round(1).to_numpy().tolist() == [["stock", 2.3]]
    assert not fit.posterior["beta"].sel(series="stock", coef="level").any()
    risk = -fit.predict(20).y.sum("step").quantile(0.1, ("chain", "draw"))
    np.testing.assert_allclose(risk, [0.00272315, 0.084237419], 1e-5)
