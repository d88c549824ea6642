"""`run`, for a user's own sweep."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from helpers import assert_mean, assert_same_posterior, run_python

import svjax
from svjax import ConvergenceWarning
from svjax.running.ledger import Ledger

thorough, optimized = pytest.mark.thorough, pytest.mark.optimized
DATES = pd.date_range("2020-01-01", periods=2, name="date")
FIRST = {"x": np.zeros(2), "sweeps": 0}


def run(sweep, first=FIRST, **options):
    return svjax.run(sweep, first, **{"draws": 1000, "burnin": 50, "progress": False} | options)


def autoregression(state, key, slope=0.6):
    """Its stationary law is N(1, 1)."""
    x = 1 + slope * (state["x"] - 1) + (1 - slope**2) ** 0.5 * jax.random.normal(key, (2,))
    return {"x": x, "sweeps": state["sweeps"] + 1}, {"x": x}


def test_the_draws_are_labelled_summarized_and_of_the_sweeps_law():
    result = run(autoregression, labels={"x": DATES}, thin=2)
    x, table = result.posterior["x"], result.summary()
    assert x.sizes == {"chain": 4, "draw": 1000, "date": 2} and result.converged
    assert list(table.index) == ["x[2020-01-01]", "x[2020-01-02]"]
    np.testing.assert_allclose(table["mean"], x.mean(["chain", "draw"]), rtol=1e-4)
    np.testing.assert_array_equal(result.to_arviz().posterior["x"], x)
    np.testing.assert_array_equal(result.last["x"], x[:, -1])
    assert result.last["sweeps"].tolist() == [2050] * 4 and len(np.unique(x[:, 0, 0])) == 4
    x = x.sel(date="2020-01-02").values - 1
    for values, expected in [(x, 0), (x**2, 1), (x[:, 1:] * x[:, :-1], 0.6**2)]:
        assert_mean(values, expected)


def test_a_function_of_a_key_starts_the_chains_apart_and_bad_mixing_is_told():
    def stays(x, key):
        return x, {"x": x + 0.01 * jax.random.normal(key)}

    with pytest.warns(ConvergenceWarning, match="R-hat"):
        result = run(stays, jax.random.normal)
    assert not result.converged and len(np.unique(result.last)) == 4
    with pytest.warns(ConvergenceWarning, match="not finite"):
        run(lambda x, key: (x, {"x": jnp.log(jax.random.normal(key))}), 0.0)


def test_it_runs_until_the_ess_is_reached():
    result = run(autoregression, ess=2000, draws=100_000)
    x = result.posterior["x"].values
    assert min(array_stats.ess(x[..., i]) for i in (0, 1)) >= 2000 and x.shape[1] < 5000


def test_ctrl_c_keeps_the_draws_and_only_the_same_sweep_resumes(tmp_path, monkeypatch, request):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job may ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    options, enter = {"draws": 200_000, "chains": 1, "checkpoint": tmp_path / "run"}, Ledger.enter

    def interrupting(*arguments):
        enter(*arguments)
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)

    whole = run(autoregression, **options | {"checkpoint": None, "burnin": 0}).posterior["x"]
    monkeypatch.setattr(Ledger, "enter", interrupting)
    with pytest.warns(RuntimeWarning, match="Interrupted.*resumes"):
        part = run(autoregression, **options, burnin=0).posterior["x"]
    assert 0 < part.shape[1] < 200_000
    np.testing.assert_array_equal(part, whole[:, : part.shape[1]])
    for sweep, first in [
        (lambda *given: autoregression(*given, slope=0.5), FIRST),
        (autoregression, FIRST | {"x": np.ones(2)}),
    ]:
        with pytest.raises(ValueError, match="checkpoint"):
            run(sweep, first, **options, burnin=0)
    np.testing.assert_array_equal(run(autoregression, **options, burnin=0).posterior["x"], whole)


def test_a_sweep_sees_what_it_closes_over_at_each_call():
    def sweep(x, key):
        return x, {"x": mean + jax.random.normal(key)}

    for mean in (np.zeros(1), np.full(1, 5.0)):
        assert_mean(run(sweep, 0.0).posterior["x"][..., 0], mean[0])


@pytest.mark.parametrize(
    ("sweep", "options", "message"),
    [
        (lambda x, key: x, {}, "must return a pair"),
        (lambda x, key: (x, x["x"]), {}, "a dict of what to keep"),
        (lambda x, key: (x, {"draw": 1.0}), {}, "another name"),
        (lambda x, key: (x | {"x": 1.0}, x), {}, r"state\['x'\] is \(2,\) and then \(\)"),
        (FIRST, {}, "function first"),
        (autoregression, {"labels": {"y": DATES}}, "labels has 'y'"),
        (autoregression, {"labels": {"x": DATES[:1]}}, "as many"),
        (autoregression, {"chains": 0}, "chains"),
    ],
    ids=range(8),
)
def test_a_faulty_call_is_named(sweep, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(sweep, **options)


@thorough
@optimized
def test_the_step_under_run_has_the_posterior_of_sample_and_its_faults_are_told(fit, y, x64):
    def sweep(state, key):
        sv, (scale, keeps) = state["sv"], state["knobs"]
        scale **= jax.random.bernoulli(jax.random.fold_in(key, 1))
        new = svjax.step(sv, key, scale * y.to_numpy())
        kept = jax.tree.map(lambda *each: jnp.where(keeps, *each), new, sv)
        return state | {"sv": kept}, new.params.present()

    def of(scale=1.0, keeps=True, tuning=300, **options):
        first = {"sv": svjax.init(y, burnin=tuning), "knobs": (np.float64(scale), np.array(keeps))}
        return run(sweep, first, burnin=300, chains=2, **options)

    assert_same_posterior(of(draws=3000).posterior, fit.posterior)
    for fault, message in [
        ({"scale": np.inf}, "not finite"),
        ({"keeps": False}, "stuck"),
        ({"tuning": 0}, "untuned"),
        ({"tuning": 500}, "went on tuning"),
        ({"scale": 1e8}, "restarted"),
    ]:
        with pytest.warns(ConvergenceWarning) as caught:
            of(**fault)
        assert any(message in (text := str(w.message)) and "state['sv']" in text for w in caught)


@pytest.mark.slow
def test_the_member_of_a_batch_and_a_factor_state_are_found(returns):
    table, model = returns.to_numpy().T, svjax.FactorSV(1)

    def sweep(states, key):
        batch = jax.vmap(svjax.step)(states[0], jax.random.split(key, 3), table * spoilt)
        return (batch, svjax.step(states[1], key, table.T, model)), {"phi": batch.params.phi}

    spoilt = np.array([[1], [np.inf], [1]])
    first = jax.vmap(lambda y: svjax.init(y, burnin=200))(table), svjax.init(table.T, model)
    with pytest.warns(ConvergenceWarning) as caught:
        run(sweep, first, burnin=200, draws=300, chains=1)
    texts = " ".join(str(each.message) for each in caught)
    assert "state[0] (in chain 0, member [1]) got data" in texts
    assert "state[1] (in chain 0) ran untuned" in texts


ON_DEVICES = """
import jax, numpy as np, svjax
jax.config.update("jax_num_cpu_devices", 2)
def sweep(x, key):
    return (x := x / 2 + jax.random.normal(key)), {"x": x}
found = [svjax.run(sweep, 0.0, devices=each).posterior["x"] for each in (jax.devices(), None)]
np.testing.assert_allclose(*found, atol=1e-5)
"""


@thorough
@pytest.mark.versions
def test_two_devices_give_the_same_draws():
    result = run_python("-c", ON_DEVICES)
    assert result.returncode == 0, result.stderr
