"""The days before a series starts are left out of each step, and change no posterior."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import BOTH, PAPER, assert_mean, assert_same_posterior, quick
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax.running import runner
from svjax.running.job import Job, Settings
from svjax.running.padding import length_for
from svjax.running.windows import windows

SETTINGS = Settings(draws=1, burnin=0, chains=1, seed=0)
EARLY = 220


def widths(starts, days=3139, several=True, **changes):
    y = np.where(np.arange(days) < np.array(starts)[:, None], np.nan, 1.0)
    job = replace(Job(svjax.SV(), SETTINGS, y, None, np.zeros((len(y), 1), int)), **changes)
    return windows(job, length_for(job), several=several).tolist(), length_for(job)


@given(st.integers(2, 9000), st.lists(st.floats(0, 1), min_size=1, max_size=40), st.booleans())
def test_a_window_holds_its_series_and_has_a_day_before_it(days, shares, several):
    starts = [int(share * (days - 1)) for share in shares]
    found, length = widths(starts, days, several)
    assert len(set(found)) <= (4 if several else 1)
    for start, width in zip(starts, found, strict=True):
        assert width == length or (days - start < width < length and start >= 2)


def test_only_what_repays_a_program_gets_one():
    assert widths([2045])[0] == [1152] and widths([30])[0] == [3328]
    assert widths([0, 2045])[0] == [3328] * 2 and widths([1340, 2045])[0] == [1920] * 2
    assert widths([0] + [2045] * 8)[0] == [3328] + [1152] * 8
    for changes in [
        {"model": svjax.SV(phi=svjax.Fixed(1))},
        {"model": svjax.SV(h0=2.0)},
        {"model": svjax.GARCH()},
        {"settings": replace(SETTINGS, keep_tau=True)},
        {"length": np.array([3000])},
    ]:
        assert widths([2045], **changes)[0] == [3328]


def late(y):
    return y.mask(np.arange(len(y)) < EARLY)


def assert_early_days_follow_the_model(fit, path="h"):
    """Given each draw's parameters, h0 and the innovations up to the first day are the prior's."""
    mu, phi, sigma = (fit.posterior[name].values[..., None] for name in ("mu", "phi", "sigma"))
    h = np.concatenate([fit.latent["h0"].values[..., None], fit.latent[path].values], axis=-1) - mu
    backwards = (h[..., : EARLY + 1] - phi * h[..., 1 : EARLY + 2]) / sigma
    for days in (slice(1), slice(None), *(slice(EARLY - i, EARLY - i + 1) for i in range(4))):
        assert_mean(backwards[..., days].mean(axis=-1), 0, label=f"mean, {days}")
        assert_mean((backwards[..., days] ** 2).mean(axis=-1), 1, label=f"variance, {days}")


@pytest.mark.thorough
@pytest.mark.optimized
def test_a_late_start_gives_the_posterior_of_all_the_days(y, monkeypatch):
    fit = quick(late(y), PAPER, draws=2000, thin_latent=1)
    assert_early_days_follow_the_model(fit)
    half = quick(late(y), PAPER, draws=1000, thin_latent=1)
    assert svjax.extend(half, 1000, progress=False).latent.equals(fit.latent)
    monkeypatch.setattr(runner, "windows", lambda job, length, **_: np.full(1, length))
    whole = quick(late(y), PAPER, draws=2000, thin_latent=1)
    assert not whole.posterior.equals(fit.posterior)
    assert_same_posterior(fit.posterior, whole.posterior, ["mu", "phi", "sigma", "h_last"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
@pytest.mark.parametrize("every", [50, 3], ids=["few repeats", "many"])
def test_the_same_with_all_parts(y, every, monkeypatch):
    y = late(y.mask(np.arange(len(y)) % every == 0, 0))
    options = {"Z": np.arange(len(y))[:, None] % 5 == 0, "draws": 4000, "thin_latent": 1}
    model = replace(PAPER, nu=BOTH.nu, rho=BOTH.rho)
    fit = quick(y, model, "constant", **options)
    assert_early_days_follow_the_model(fit, "h_base")
    monkeypatch.setattr(runner, "windows", lambda job, length, **_: np.full(1, length))
    whole = quick(y, model, "constant", **options)
    ours, theirs = (each.posterior.squeeze() for each in (fit, whole))
    assert_same_posterior(ours, theirs, list(ours))
    for day in (0, 5, EARLY - 1, EARLY):
        assert_same_posterior(*(each.latent.isel(time=day) for each in (fit, whole)), ["h"])
    np.testing.assert_allclose(fit.repeats, whole.repeats, atol=1)


@pytest.mark.slow
def test_each_series_of_a_panel_runs_in_its_own_window(returns, monkeypatch):
    monkeypatch.setattr("svjax.running.windows._WORTH_A_PROGRAM", 1)
    table = returns.assign(USD=late(returns["USD"]))
    panel, alone = (quick(each, PAPER, zeros="small") for each in (table, table["USD"]))
    np.testing.assert_allclose(panel["USD"].posterior["sigma"], alone.posterior["sigma"])
    others = quick(returns, PAPER, zeros="small")
    np.testing.assert_allclose(panel["GBP"].posterior["sigma"], others["GBP"].posterior["sigma"])
