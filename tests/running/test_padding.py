from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import BOTH, DAYS, assert_same_posterior, quick
from hypothesis import given
from hypothesis import strategies as st

import svjax
from svjax.running import padding, programs
from svjax.running.padding import padded_length

thorough, slow = pytest.mark.thorough, pytest.mark.slow


@given(st.integers(1, 10**7))
def test_padding_adds_at_most_a_tenth(days):
    assert days <= padded_length(days) <= 1.1 * days
    assert padded_length(padded_length(days)) == padded_length(days)


def test_the_ladder_is_short():
    assert len({padded_length(days) for days in range(1000, 10_000)}) < 36


def test_one_program_serves_nearby_lengths_and_no_result_shows_the_padding(y, fit):
    traced = programs._remembered.cache_info().misses
    shorter = quick(y[:-7], thin_latent=1)
    assert programs._remembered.cache_info().misses == traced
    lengths = {size for leaf in jax.tree.leaves(shorter.run) for size in leaf.shape}
    assert DAYS - 7 in lengths and padded_length(DAYS) not in lengths
    posterior, h = shorter.posterior, shorter.latent["h"][..., -1].values
    np.testing.assert_array_equal(posterior["h_last"], h)
    tomorrow = posterior["mu"] + posterior["phi"] * (h - posterior["mu"])
    np.testing.assert_allclose(shorter.run.origin["mean"][0], tomorrow)


@pytest.mark.parametrize(
    ("model", "X", "sampler"),
    [
        (svjax.SV(), None, "auto"),
        (svjax.GARCH(), None, "auto"),
        pytest.param(BOTH, None, "auto", marks=thorough),
        pytest.param(svjax.SV(), None, "collapsed", marks=thorough),
        pytest.param(BOTH, "constant", "asis", marks=slow),
        pytest.param(BOTH, "constant", "collapsed", marks=slow),
    ],
)
def test_no_draw_depends_on_what_the_padding_holds(y, model, X, sampler, monkeypatch):
    expected, pad = quick(y[:-10], model, X, sampler=sampler, burnin=600), padding.pad

    def spoil(array, length, axis=-1, **how):
        how = {"constant_values": 3.0} if how.get("mode") == "edge" else how
        return pad(array, length, axis, **how)

    monkeypatch.setattr(padding, "pad", spoil)
    found = quick(y[:-10], model, X, sampler=sampler, burnin=600)
    jax.tree.map(np.testing.assert_array_equal, found.run, expected.run)


@pytest.mark.parametrize(
    ("model", "sampler"),
    [
        pytest.param(BOTH, "auto", marks=slow),
        pytest.param(svjax.SV(), "auto", marks=thorough),
        pytest.param(svjax.SV(), "centered", marks=slow),
        pytest.param(BOTH, "collapsed", marks=slow),
    ],
)
@pytest.mark.optimized
def test_even_heavy_padding_changes_no_posterior_and_slows_no_chain(y, model, sampler, monkeypatch):
    fits, draws = [], 200_000 if sampler == "centered" else 20_000  # a low ESS is a noisy one
    for length in (40, 304):
        monkeypatch.setattr(padding, "padded_length", lambda days, length=length: length)
        model = replace(model, mu=svjax.Normal(-10, 1))
        fits.append(quick(y[100:140], model, sampler=sampler, draws=draws, burnin=1000))
    names = [*model.parameter_names(), "h_last"]
    assert_same_posterior(*(fit.posterior for fit in fits), names=names)
    plain, padded = (fit.summary()["ess"].min() for fit in fits)
    assert padded > 0.6 * plain
