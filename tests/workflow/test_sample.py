"""Settings, inputs and awkward data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    DAYS,
    HEAVY,
    assert_mean,
    assert_same_posterior,
    ignoring_jumps,
    ignoring_vague_mu,
    quick,
)

import svjax
from svjax import moves


def test_labels_and_shapes_carry_through(fit, panel, returns):
    assert dict(fit.posterior.sizes) == {"chain": 4, "draw": 2500}
    assert list(fit.posterior) == ["mu", "phi", "sigma", "h_last"]
    assert panel.posterior["mu"].dims == ("chain", "draw", "series")
    assert panel.latent["h"].dims == ("chain", "draw", "series", "time")
    assert list(panel.posterior["series"]) == list(returns) == list(panel.acceptance.index)
    assert panel.latent.indexes["time"].equals(returns.index)
    pd.testing.assert_frame_equal(panel.y, returns, check_names=False)
    last = fit.posterior["h_last"].sel(draw=fit.latent["draw"])
    np.testing.assert_array_equal(last, fit.latent["h"][..., -1])
    assert fit.latent.sizes["draw"] == 250 and fit.timing.sampling > 0
    assert fit.posterior["mu"].dtype == np.float64 and not jax.config.jax_enable_x64


def test_the_seed_decides_the_draws_and_the_container_does_not(y):
    whole = (1e5 * y).round().replace(0, 1).astype(int)
    first = quick(whole).posterior
    for same in (whole.tolist(), whole.to_numpy(), jnp.array(whole), whole.astype("Int64")):
        xr.testing.assert_equal(quick(same).posterior, first)
    xr.testing.assert_equal(quick(whole, threads=1).posterior, first)
    assert not np.any(quick(whole, seed=1).posterior["mu"] == first["mu"])
    assert not np.any(first["mu"][0] == first["mu"][1])


def test_the_three_thinnings_select_from_the_same_chain(y):
    full = quick(y, draws=600, thin_latent=1)
    thinned = quick(y, draws=200, thin=3, thin_latent=7, thin_time=4)
    np.testing.assert_array_equal(thinned.posterior["phi"], full.posterior["phi"][:, 2::3])
    np.testing.assert_array_equal(thinned.latent["h"], full.latent["h"][:, 2::21, 3::4])
    assert thinned.latent.indexes["time"].equals(y.index[3::4])
    np.testing.assert_allclose(thinned.acceptance, full.acceptance, rtol=1e-5)
    assert len(thinned.volatility()) == DAYS


def test_tuning_ends_with_the_burn_in(fit):
    assert (fit.run.chains["state.tuning.updates"] == fit.settings.burnin).all()


def test_starting_values_reach_each_chain_and_series(returns):
    phi = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
    h = np.random.default_rng(0).normal(size=returns.shape)
    fit = quick(returns, sampler=moves.compose(), initial={"phi": phi, "mu": -3, "h": h}, draws=1)
    np.testing.assert_array_equal(fit.posterior["phi"][:, 0], phi)
    np.testing.assert_array_equal(fit.latent["h"][1, 0], h.T)
    with pytest.warns(svjax.ConvergenceWarning, match="too few draws"):
        assert (fit.summary().xs("mu", level=1)["mean"] == -3).all()
    with pytest.raises(ValueError, match="sampler compose"):
        svjax.extend(fit, 1, sampler="auto")


def test_the_progress_bar_shows_the_rate_and_can_be_turned_off(y, capsys):
    quick(y)
    assert capsys.readouterr() == ("", "")
    quick(y, progress=True)
    assert "it/s" in capsys.readouterr().err


@pytest.mark.thorough
def test_unobserved_days_carry_no_information(y, recwarn):
    short = y.copy()
    short.iloc[:70], short.iloc[-80:] = np.nan, np.nan
    padded = quick(short, draws=5000)
    assert not [w for w in recwarn if w.category is svjax.DataWarning]
    assert_same_posterior(padded.posterior, quick(short.dropna(), draws=5000).posterior)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_scale_only_shifts_mu(y, fit, scale):
    scaled = quick(y * scale / y.std(), draws=4000).posterior
    scaled["mu"] = scaled["mu"] - 2 * np.log(scale / y.std())
    assert_same_posterior(scaled, fit.posterior, ["phi", "sigma"])
    assert float(scaled["mu"].median()) == pytest.approx(
        float(fit.posterior["mu"].median()), abs=0.1
    )


@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
@ignoring_vague_mu
def test_awkward_series_keep_moving(y):
    rng = np.random.default_rng(0)
    awkward = {
        "zeros": y.where(rng.random(DAYS) > 0.3, 0),
        "outlier": y.where(np.arange(DAYS) != 100, 36 * y.std()),
        "constant volatility": rng.normal(size=DAYS),
        "unit root": svjax.simulate(0, DAYS, phi=0.999, sigma=0.1).y,
        "peg": y * np.where(np.arange(DAYS) < 150, 1, 1e-4),
        "cauchy": rng.standard_cauchy(DAYS),
    }
    fit = quick(pd.DataFrame(awkward), draws=1500, chains=4)
    assert not fit.failed and (fit.sample_stats["exactness"].mean("draw") > 0.3).all()
    assert (fit.summary()["r_hat"] < 1.05).all()
    assert fit["constant volatility"].posterior["sigma"].median() < 0.3


@pytest.mark.thorough
def test_an_offset_is_added_to_the_squares(y):
    with_offset = quick(y, offset=1e-5).posterior
    xr.testing.assert_allclose(with_offset, quick(np.sign(y) * np.sqrt(y**2 + 1e-5)).posterior)


def test_two_days_and_one_draw():
    fit = svjax.sample([0.01, -0.02], draws=1, burnin=0, chains=1, progress=False)
    assert np.isfinite(fit.posterior.to_dataarray()).all() and fit.volatility().shape == (2, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "dtype"), [("auto", "float64"), ("auto", "float32"), ("collapsed", "float64")]
)
def test_a_hundred_thousand_days(sampler, dtype, x64):
    y = svjax.simulate(0, 100_000, mu=-9, phi=0.98, sigma=0.2).y
    burnin = 600 if sampler == "auto" else 150  # its tuning must outlast a long way in
    fit = quick(y, draws=150, burnin=burnin, thin_latent=0, sampler=sampler, dtype=dtype)
    assert fit.acceptance["exactness"] > 0.3
    assert fit.acceptance["transport"] > 0.4 if sampler == "auto" else fit.acceptance["path"] > 0.8
    assert_mean(fit.posterior["sigma"], 0.2, float(fit.posterior["sigma"].std()))


@pytest.mark.slow
@ignoring_jumps
def test_student_t_finds_the_outliers_of_a_short_series_and_suits_gaussian_data():
    y = np.random.default_rng(0).normal(size=(150, 2))
    y[[20, 90], 0] = 12, -15
    fit = quick(y, HEAVY, draws=1500, keep_tau=True)
    assert set(np.argsort(fit[0].latent["tau"].mean(["chain", "draw"]).values)[-2:]) == {20, 90}
    nu = fit.posterior["nu"].median(["chain", "draw"])
    assert nu[0] < 7 and nu[1] > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be 1"),
        ({"burnin": 1.5}, "burnin must be a whole"),
        ({"chains": True}, "chains"),
        ({"seed": -1}, "seed"),
        ({"exact": "no"}, "exact"),
        ({"dtype": "float16"}, "dtype"),
        ({"sampler": "gibbs"}, "'auto'"),
        ({"model": "SV"}, "svjax.SV"),
        ({"model": svjax.SV(mu=svjax.Normal([0, 1], 1))}, "jax.vmap"),
        ({"model": svjax.GARCH(), "sampler": "asis"}, "only one sampler"),
        ({"missing": "drop"}, "missing"),
        ({"offset": -1}, "offset"),
        ({"keep_tau": True}, "Student-t"),
        ({"initial": {"sigma": -1}}, "sigma"),
        ({"initial": {"h": [0, 0]}}, "shape"),
        ({"devices": 2}, "devices"),
        ({"draws": 10**9, "thin_latent": 1}, "Raise thin_latent"),
        ({"draws": 10**11}, "Lower draws"),
    ],
)
def test_bad_settings_are_explained(y, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        svjax.sample(y, **options)
