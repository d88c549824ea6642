"""`ess=`: a run stops when it has enough, and says when it has not."""

import signal
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from helpers import BOTH, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax.cli import main
from svjax.fitting.diagnostics import tail_ess
from svjax.running import runner
from svjax.workflow import stopping


def least_ess(fit, names=("mu", "phi", "sigma", "h_last")):
    """By ArviZ, which must also find R-hat fine."""
    draws = [fit.posterior[name].values for name in names]
    assert max(array_stats.rhat(each) for each in draws) <= 1.01
    tails = [array_stats.ess(each, method="tail", prob=(0.05, 0.95)) for each in draws]
    return min(*tails, *(array_stats.ess(each) for each in draws))


def assert_same_run(first, second):
    for ours, theirs in zip(first.run, second.run, strict=True):
        np.testing.assert_equal(ours, theirs)


@given(st.integers(0, 999), st.floats(-0.6, 0.95), st.integers(20, 400))
def test_the_tail_ess_is_that_of_arviz(seed, phi, draws):
    values = np.random.default_rng(seed).normal(size=(3, draws))
    for draw in range(1, draws):
        values[:, draw] += phi * values[:, draw - 1]
    expected = array_stats.ess(values, method="tail", prob=(0.05, 0.95))
    assert tail_ess(values) == pytest.approx(expected, rel=1e-6)


@given(st.lists(st.integers(1, 2500), min_size=1, max_size=30), st.floats(1, 3000))
def test_a_goal_takes_each_series_far_enough_and_none_too_far(wanted, fewest):
    draws, strides = stopping.cheapest(np.array(wanted), fewest, 2500)
    assert (draws * strides >= wanted).all() and draws * strides.max() <= 2500
    assert draws * strides.sum() <= max(wanted) * len(wanted)
    assert strides.min() == 1 and (draws >= fewest or draws == max(wanted))


def test_it_stops_early_with_the_draws_of_a_plain_run(y):
    fit = svjax.sample(y, ess=600, chains=2, thin_latent=3, progress=False)
    assert least_ess(fit) >= 600 and fit.settings.draws == fit.posterior.sizes["draw"] < 2000
    assert fit.settings.burnin == 300 and "run for an ESS of 600" in repr(fit)
    assert_same_run(fit, quick(y, draws=fit.settings.draws, thin_latent=3))
    assert svjax.extend(fit, ess=500, progress=False).run.draws == fit.run.draws
    longer = svjax.extend(fit, 9000, ess=2500, progress=False)
    assert least_ess(longer) >= 2500 and longer.run.draws < 9000
    assert_same_run(longer, quick(y, draws=longer.settings.draws, thin_latent=3))


def test_a_run_that_stops_short_says_so(y):
    with pytest.warns(svjax.ConvergenceWarning, match="short of ess=5000 .* 230 draws.* is only"):
        fit = quick(y, draws=230, ess=5000)
    with pytest.warns(svjax.ConvergenceWarning, match="short of ess=5000 .* 260 draws"):
        assert svjax.extend(fit, 30, ess=5000, progress=False).run.draws == 260
    with pytest.raises(ValueError, match="ess must be"):
        quick(y, ess=0)
    with pytest.raises(TypeError, match="draws, ess, or both"):
        svjax.extend(fit)


def test_chains_that_disagree_or_stand_still_are_never_enough():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    growths = [
        stopping.Standing.of({"a": draws, "b": each}).growth(10)
        for each in (draws, draws * [[1], [1], [1], [2]], 0 * draws, draws[:, :3])
    ]
    assert growths[0] == 1 and min(growths[1:]) > 1


def test_the_burn_in_is_short_only_where_that_is_known_to_do(y):
    sizes, options = quick(y).data.sizes, quick(y).settings.options
    assert svjax.SV().settles_quickly(options, sizes) and BOTH.settles_quickly(options, sizes)
    assert not svjax.SV().settles_quickly(replace(options, sampler="asis"), sizes)
    assert not svjax.SV().settles_quickly(options, sizes._replace(effects=1))
    assert not replace(BOTH, skew=svjax.Beta(9, 9)).settles_quickly(options, sizes)
    assert svjax.sample(y, svjax.Homoskedastic(), ess=100, progress=False).settings.burnin == 1000
    assert quick(y, ess=100, draws=2000, burnin=350).settings.burnin == 350


@pytest.fixture
def uneven(returns):
    """The last series has so large a sigma that it mixes several times more slowly."""
    rng, h = np.random.default_rng(0), np.zeros(len(returns))
    for day in range(1, len(h)):
        h[day] = 0.5 * h[day - 1] + 4 * rng.normal()
    return returns.assign(hard=np.exp(h / 2 - 9) * rng.normal(size=len(h)))


PANEL = {"ess": 400, "draws": 6000, "thin_latent": 7, "missing": "ignore"}


@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
def test_easy_series_do_not_wait_for_a_hard_one(uneven, tmp_path):
    fit = quick(uneven, **PANEL)
    strides, draws = fit.run.chains["stride"][:, 0], fit.run.draws
    assert min(least_ess(fit[name]) for name in fit) >= 400 and strides[-1] >= 2 * strides.min()
    np.testing.assert_array_equal(fit.run.chains["iteration"][:, 0], 300 + draws * strides)
    assert f"thinned by {strides[-1]}," in repr(fit["hard"])
    plain = quick(uneven, **PANEL | {"ess": None, "draws": draws * strides[-1]})
    for part in ("posterior", "latent"):
        ours, theirs = (getattr(each["hard"], part) for each in (fit, plain))
        for name, values in ours.items():
            np.testing.assert_array_equal(values, theirs[name][:, :: strides[-1]])

    fit.save(tmp_path / "fit.nc")
    longer = svjax.extend(svjax.load(tmp_path / "fit.nc"), 40, progress=False)
    assert_same_run(longer, svjax.extend(svjax.extend(fit, 15, progress=False), 25, progress=False))
    np.testing.assert_array_equal(
        longer.run.chains["iteration"][:, 0], 300 + (draws + 40) * strides
    )
    stored = longer.posterior["h_last"].sel(draw=longer.latent["draw"])
    np.testing.assert_array_equal(longer.latent["h"].isel(time=-1), stored)


@pytest.mark.filterwarnings("ignore::svjax.DataWarning")
def test_an_interrupted_run_resumes_through_the_same_stages(uneven, tmp_path, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    enter, path = runner.Ledger.enter, tmp_path / "run"

    def interrupt_once_thinned(ledger, *arguments):
        if ledger.goal.strides.max() > 1 and signal.getsignal(2) is not signal.default_int_handler:
            signal.raise_signal(signal.SIGINT)
        enter(ledger, *arguments)

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="short of ess=400"):
        patch.setattr(runner.Ledger, "enter", interrupt_once_thinned)
        assert quick(uneven, checkpoint=path, threads=1, **PANEL).run.draws > 0
    with pytest.raises(ValueError, match="other settings"):
        quick(uneven, checkpoint=path, **PANEL | {"ess": 500})
    assert_same_run(quick(uneven, checkpoint=path, **PANEL), quick(uneven, **PANEL))


def test_a_checkpoint_does_not_grow_with_the_most_draws(y, tmp_path):
    paths = [tmp_path / "near", tmp_path / "far"]
    for path, draws in zip(paths, [3000, 300_000], strict=True):
        quick(y, ess=200, draws=draws, thin_latent=5, checkpoint=path)
    assert paths[0].stat().st_size == paths[1].stat().st_size


def test_the_command_takes_it(y, tmp_path, capsys):
    y.to_csv(file := tmp_path / "returns.csv")
    assert main(["fit", str(file), "--returns", "--ess", "300"]) == 0
    shown = capsys.readouterr().out
    assert "after 300 burn-in" in shown and "run for an ESS of 300" in shown


@pytest.mark.slow
def test_a_factor_fit_stops_on_the_figures_of_its_summary():
    y = svjax.simulate(0, 300, loadings=np.full((4, 1), 0.007)).y
    fit = quick(np.asarray(y), svjax.FactorSV(1), ess=150, draws=20_000)
    table = fit.summary().query("not parameter.str.startswith('factor_')")
    assert fit.run.draws < 20_000 and table["ess"].min() >= 150 and table["r_hat"].max() <= 1.01


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "t and leverage", "a random walk with X"])
def test_intervals_keep_their_coverage(case):
    """The parameters come from the priors, so the true coverage is exactly 90%."""
    count, rng = 400, np.random.default_rng(0)
    model = svjax.SV(svjax.Normal(-9, 1), svjax.Beta(20, 1.5), svjax.ChiSquared(0.1))
    truth = {"mu": rng.normal(-9, 1, count), "phi": 2 * rng.beta(20, 1.5, count) - 1}
    truth["sigma"] = np.abs(rng.normal(0, 0.1**0.5, count))
    X, start = None, {}
    if case == "t and leverage":
        model = replace(model, nu=BOTH.nu, rho=BOTH.rho)
        truth |= {"nu": 2 + rng.exponential(10, count), "rho": 2 * rng.beta(4, 4, count) - 1}
    elif case == "a random walk with X":
        X, start = rng.normal(size=(500, 1)), {"phi": 1, "h0": svjax.Normal(-9, 1)}
        priors = {"sigma2": svjax.ChiSquared(0.01), "beta": svjax.Normal(0, 0.01)}
        model = svjax.SV(phi=svjax.Fixed(1), h0=start["h0"], **priors)
        truth = {"sigma": np.abs(rng.normal(0, 0.1, count))}
    drawn = [svjax.simulate(i, 500, **start, **row) for i, row in pd.DataFrame(truth).iterrows()]
    truth["h_last"] = np.array([each.h[-1] for each in drawn])
    y = np.transpose([each.y for each in drawn])
    if X is not None:
        truth["beta"] = rng.normal(0, 0.01, count)
        y = y + X * truth["beta"]
    with warnings.catch_warnings(action="ignore"):
        fit = svjax.sample(y, model, X, ess=400, zeros="small", thin_latent=0, progress=False)
    assert fit.settings.burnin == 300
    low, high = stats.binom.ppf([1e-4, 1 - 1e-4], count, 0.9)
    for name, values in truth.items():
        ends = fit.posterior[name].quantile([0.05, 0.95], ("chain", "draw")).squeeze().values
        covered = np.sum((ends[0] < values) & (values < ends[1]))
        print(f"{name}: {covered} of {count}")
        assert low <= covered <= high, name


@pytest.mark.thorough
@pytest.mark.optimized
def test_converge_thins_a_run_that_goes_on_until_it_has_converged(y):
    options = {"sampler": "centered", "draws": 300}
    fit = quick(y, converge=400, **options)
    stride = fit.run.chains["stride"].max()
    assert fit.converged and fit.run.draws == 300 and 1 < stride < 400
    assert not quick(y, converge=2, **options).converged
    longer = quick(y, sampler="centered", draws=300 * stride)
    np.testing.assert_array_equal(fit.posterior["mu"], longer.posterior["mu"][:, ::stride])
    with pytest.raises(ValueError, match="Leave one out"):
        quick(y, converge=2, ess=100)
