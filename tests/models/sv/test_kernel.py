"""Purity, tracing, errors, and embedding in other samplers."""

from functools import partial

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import BOTH, PAPER, assert_mean, assert_same_posterior, quick, run_python
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import svjax
from svjax import moves
from svjax.models.sv.moves.whitened import ancillary

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 100)


@pytest.fixture(scope="module")
def series():
    return svjax.simulate(KEY, 60, mu=-10, phi=0.9, sigma=0.4).y


def scanned(kernel, state, keys):
    return jax.lax.scan(lambda state, key: (kernel(state, key),) * 2, state, keys)[1]


@pytest.mark.thorough
def test_single_steps_equal_one_scan(series, x64):
    y = series.astype(float)
    state = first = svjax.init(y, PAPER)
    for key in KEYS:
        state = svjax.step(state, key, y, PAPER)
    states = scanned(svjax.build_kernel(y, PAPER), first, KEYS)
    assert state.h.dtype == jnp.float64 and state.h.shape == (60,) and state.h0.shape == ()
    np.testing.assert_allclose(states.h[-1], state.h, rtol=1e-9)
    assert np.array_equal(state.tuning.cov, first.tuning.cov)
    assert len(np.unique(states.params.sigma)) > 50


@pytest.mark.parametrize(
    "model", [svjax.SV(mu=svjax.Fixed(0)), svjax.SV(phi=svjax.Fixed(0), sigma2=svjax.Fixed(1))]
)
@pytest.mark.thorough
@pytest.mark.versions
def test_a_step_compiles_in_a_while_loop_with_most_results_unused(model):
    """There JAX prunes no dead code, and what XLA prunes can break the compiler hints."""
    y = np.random.default_rng(0).normal(size=130)

    def advance(count, state):
        return svjax.step(
            state, jax.random.fold_in(KEY, count), y, model, sampler=moves.Collapsed()
        )

    run = jax.jit(lambda steps: jax.lax.fori_loop(0, steps, advance, svjax.init(y, model)).h0)
    assert np.isfinite(run(3))


@pytest.mark.thorough
@pytest.mark.versions
def test_a_draw_has_no_gradient_but_one_can_be_taken_at_it(series):
    first = svjax.init(series)

    def drawn(mean):
        return svjax.step(first, KEY, series - mean)

    def at_draw(mean):
        return svjax.log_likelihood_given_h(series - mean, jax.lax.stop_gradient(drawn(mean)))

    expected = float(np.sum((series - 0.001) * np.exp(-drawn(0.001).h)))
    assert jax.grad(at_draw)(0.001) == pytest.approx(expected, rel=1e-3)
    assert jax.jvp(at_draw, (0.001,), (1.0,))[1] == pytest.approx(expected, rel=1e-3)
    assert np.isnan(jax.jvp(lambda mean: drawn(mean).h[0], (0.001,), (1.0,))[1])
    with pytest.raises(TypeError, match=r"no gradient.*stop_gradient"):
        jax.grad(lambda mean: drawn(mean).h[0])(0.001)

    def advance(mean, state, key):
        state = svjax.warmup(state, key, series - mean, steps=2)
        return state, svjax.log_likelihood_given_h(series - mean, jax.lax.stop_gradient(state))

    def in_a_loop(mean):
        return jax.lax.scan(partial(advance, mean), first, KEYS[:3])[1].sum()

    assert jax.eval_shape(jax.vmap(jax.grad(in_a_loop)), jnp.zeros(2)).shape == (2,)


def test_new_data_and_prior_values_do_not_retrace(series):
    traces = []

    def counted(sweep):
        traces.append(1)
        return sweep

    sampler, state = moves.compose(counted, moves.DrawPath()), svjax.init(series)
    for scale, mean in [(1, 0), (2, -9.5), (0.5, np.float32(3))]:
        model = svjax.SV(mu=svjax.Normal(mean, 1))
        state = svjax.step(state, KEY, scale * series, model, sampler=sampler)
    assert len(traces) == 1 and state.h.dtype == jnp.float32


@pytest.mark.thorough
@pytest.mark.versions
def test_vmap_over_keys_series_and_priors_in_float32(series):
    def run(key, y, mean):
        model = svjax.SV(mu=svjax.Normal(mean, 0.01))
        state = svjax.warmup(svjax.init(y, model), key, y, model, steps=50)
        return state.params.mu, state.tuning.updates

    means = jnp.array([-11.0, -10.0, -9.0])
    mu, updates = jax.vmap(run)(KEYS[:3], jnp.outer(jnp.exp(means / 2 + 5), series), means)
    np.testing.assert_allclose(mu, means, atol=0.05)
    assert mu.dtype == jnp.float32 and (updates == 50).all()


def test_the_step_follows_its_data_under_strict_promotion(series, x64):
    X = jnp.ones((60, 1), jnp.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        state = jax.eval_shape(
            lambda: svjax.step(svjax.init(series, BOTH, X=X), KEY, series, BOTH, X=X)
        )
    assert {leaf.dtype for leaf in jax.tree.leaves(state)} == {np.dtype("float32")}


@pytest.mark.thorough
@given(st.floats(-8, 8), st.integers(0, 1000), st.lists(st.integers(0, 59), max_size=50))
def test_a_step_stays_finite_and_in_bounds(series, power, seed, days):
    y = np.array(series) * np.float32(10**power)
    y[days[::2]], y[days[1::2]] = np.nan, 0
    state = svjax.step(svjax.init(y), jax.random.key(seed), y)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    assert abs(state.params.phi) < 1 and state.params.sigma > 0


def test_a_phi_next_to_one_stays_finite_in_float32(series):
    first = svjax.init(series, phi=0.999999)
    for key in KEYS:
        assert np.isfinite(svjax.step(first, key, series).h).all()


def test_the_posterior_of_an_outlier_is_that_of_quadrature():
    """The mixture alone would explain a 36-sd error by its widest component."""
    model = svjax.SV(svjax.Fixed(0), svjax.Fixed(0.5), svjax.Fixed(0.04))
    y = np.array([36.0, 1e-9])
    first, second = np.meshgrid(np.linspace(0, 6, 600), np.linspace(-2, 5, 600), indexing="ij")
    log_density = stats.norm.logpdf(first, 0, 0.2 / 0.75**0.5) + stats.norm.logpdf(
        second, first / 2, 0.2
    )
    log_density += sum(
        stats.norm.logpdf(v, 0, np.exp(h / 2)) for v, h in zip(y, (first, second), strict=True)
    )
    weight = np.exp(log_density - log_density.max())
    h = quick(y, model, draws=5000, thin_latent=1).latent["h"]
    for day, grid in enumerate((first, second)):
        mean = np.average(grid, weights=weight)
        assert_mean(h[..., day], mean)
        assert_mean((h[..., day] - mean) ** 2, np.average((grid - mean) ** 2, weights=weight))


def test_the_default_draws_tau_once_without_help_from_the_compiler(series, monkeypatch):
    draws, draw_tau = [], ancillary.draw_tau
    monkeypatch.setattr(ancillary, "draw_tau", lambda *given: draws.append(1) or draw_tau(*given))
    y = series[:17]  # a length that nothing else has traced
    jax.eval_shape(lambda: svjax.step(svjax.init(y, BOTH), KEY, y, BOTH))
    assert len(draws) == 1


def test_parameterizations_invert(series):
    state = svjax.init(series)
    for transform in (moves.CENTERED, moves.NONCENTERED):
        back = transform.inverse(state.params, transform.forward(state.params, state.h))
        np.testing.assert_allclose(back, state.h, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, s: svjax.init(np.ones((3, 2))), "use jax.vmap"),
        (lambda y, s: svjax.init([1.0, np.inf]), "inf"),
        (lambda y, s: svjax.init(["a"]), "numbers"),
        (lambda y, s: svjax.init(y, phi=1.5), "between -1 and 1"),
        (lambda y, s: svjax.init(y, h=np.zeros(3)), "shape"),
        (lambda y, s: svjax.init(y, nu=5), "no starting value 'nu'"),
        (lambda y, s: svjax.step(KEY, s, y), "order is"),
        (lambda y, s: svjax.step(s, KEY, y[:5]), "shape"),
        (lambda y, s: svjax.step(s, KEY, y, BOTH), "same model"),
        (lambda y, s: svjax.step(s, KEY, y, svjax.GARCH()), "must be an SV"),
        (lambda y, s: svjax.build_kernel(y, sampler="nuts"), "'asis'"),
        (lambda y, s: moves.compose(moves.DrawPath), "DrawPath\\(\\)"),
        (lambda y, s: moves.interweave(moves.DrawPath()), "parameter moves"),
        (lambda y, s: svjax.init(y, burnin=-1), "burnin must be 0 or more"),
        (lambda y, s: svjax.as_blackjax(y, burnin=0.5), "whole number"),
        (lambda y, s: moves.Transport(0), "1 or more"),
        (lambda y, s: moves.Recover(moves.Transport), "must be a move"),
        (lambda y, s: moves.Centered(blocks=4), "1, 2 or 3"),
        (lambda y, s: svjax.Normal(0, -1), "sd must be"),
        (lambda y, s: svjax.Beta("a", 1), "must be a number"),
        (lambda y, s: svjax.SV(phi=0.9), "Fixed\\(0.9\\)"),
        (lambda y, s: svjax.SV(phi=svjax.Fixed(-1)), "between"),
        (lambda y, s: svjax.SV(nu=svjax.Fixed(2)), "between 2"),
        (lambda y, s: svjax.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda y, s: svjax.simulate(KEY, 10, sigma=-1), "sigma"),
    ],
)
def test_misuse_is_explained(series, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(series, svjax.init(series))


@pytest.mark.thorough
@pytest.mark.versions
def test_blackjax_runs_it_from_a_state_or_a_position_under_vmap(series):
    algorithm = svjax.as_blackjax(series, PAPER)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)

    def run(key, **start):
        return blackjax.util.run_inference_algorithm(key, algorithm, 20, **start)[1]

    states, info = jax.vmap(lambda key: run(key, initial_position={"phi": 0.5}))(KEYS[:2])
    assert states.h.shape == (2, 20, 60) and 0.3 < info.acceptance["exactness"].mean() <= 1
    state = svjax.init(series, PAPER)
    assert algorithm.init(state.position, KEY) is state
    assert jax.eval_shape(lambda: run(KEY, initial_state=state))[1].acceptance_rate.shape == (20,)


@pytest.mark.slow
def test_nuts_on_the_joint_agrees_with_gibbs(y, x64):
    joint = svjax.Joint(PAPER)
    values = y.to_numpy()

    def log_density(position):
        return joint.log_density(position, values)

    start = joint.position(svjax.init(values, PAPER))
    (state, tuned), _ = blackjax.window_adaptation(blackjax.nuts, log_density).run(KEY, start, 500)
    _, params = blackjax.util.run_inference_algorithm(
        KEY,
        blackjax.nuts(log_density, **tuned),
        2500,
        initial_state=state,
        transform=lambda state, _: joint.state(state.position).params,
    )
    nuts = {name: np.asarray(draws)[None] for name, draws in params.present().items()}
    assert_same_posterior(quick(y, PAPER, draws=5000).posterior, nuts)


@pytest.mark.thorough
def test_the_joint_density_is_the_models(x64):
    sim = svjax.simulate(KEY, 8, mu=-1, phi=0.8, sigma=0.5, nu=6, rho=-0.5)
    start = {**sim.params.present(), "h": sim.h, "h0": sim.h0, "tau": sim.tau}
    state = svjax.init(sim.y, BOTH, **start)
    y, h, tau = (np.asarray(array) for array in (sim.y, sim.h, sim.tau))
    shock = y * np.exp(-h / 2) / np.sqrt(tau)
    days = stats.norm.logpdf(y, 0, np.exp(h / 2) * np.sqrt(tau)).sum()
    days += stats.norm.logpdf(
        h[1:], -1 + 0.8 * (h[:-1] + 1) - 0.25 * shock[:-1], 0.5 * 0.75**0.5
    ).sum()
    start = stats.norm.logpdf(sim.h0, -1, 0.5 / 0.6) + stats.norm.logpdf(
        h[0], -0.2 + 0.8 * sim.h0, 0.5
    )
    priors = (
        stats.norm.logpdf(-1, 0, 100) + stats.halfnorm.logpdf(0.5) + stats.expon.logpdf(4, scale=10)
    )
    priors += stats.beta.logpdf(0.8, 5, 1.5, -1, 2) + stats.beta.logpdf(-0.5, 4, 4, -1, 2)
    priors += stats.invgamma.logpdf(tau, 3, scale=2).sum()
    expected = days + start + priors + np.log(0.36 * 0.5 * 4 * 0.75 * tau.prod())
    for kind, jacobian in {"centered": 0, "noncentered": np.log(0.5**9 / 0.6)}.items():
        joint = svjax.Joint(BOTH, kind)
        position = joint.position(state)
        value, gradient = jax.jit(jax.value_and_grad(joint.log_density))(position, y)
        assert float(value) == pytest.approx(float(expected + jacobian), abs=1e-9)
        assert all(np.isfinite(leaf).all() for leaf in gradient.values())
        np.testing.assert_allclose(joint.state(position).h, h)
    path = stats.norm.logpdf(h[1:], -0.2 + 0.8 * h[:-1], 0.5).sum()
    assert float(svjax.log_likelihood_given_h(y, state)) == pytest.approx(days - path)
    y = np.where(np.arange(8) == 2, np.nan, y)
    np.testing.assert_allclose(
        jax.grad(svjax.log_likelihood_given_h)(y, h),
        np.nan_to_num(-y / np.exp(h)),
    )


def test_simulations_have_the_models_moments(x64):
    sim = svjax.simulate(1, 200_000, mu=-9, phi=0.9, sigma=0.3, nu=8, rho=-0.6)
    eta = (sim.h[1:] + 9 - 0.9 * (sim.h[:-1] + 9)) / 0.3
    error = sim.y / sim.volatility
    assert stats.kstest(eta, stats.norm.cdf).pvalue > 1e-3
    assert stats.kstest(error, stats.t(8, scale=0.75**0.5).cdf).pvalue > 1e-3
    assert np.corrcoef((error / sim.tau**0.5)[:-1], eta)[0, 1] == pytest.approx(-0.6, abs=0.007)
    assert "phi=0.9" in repr(sim) and sim.summary().loc["h", "mean"] == pytest.approx(-9, abs=0.03)


def test_importing_changes_no_setting_and_starts_no_back_end():
    code = """
import sys, jax, matplotlib
before = dict(jax.config.values), dict(dict.items(matplotlib.rcParams))
import svjax
[getattr(svjax, name) for name in svjax.__all__]
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1] == dict(dict.items(matplotlib.rcParams))
assert not {"arviz", "blackjax", "matplotlib.pyplot"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)
assert jax.device_count() == 3
"""
    result = run_python("-c", code)
    assert result.returncode == 0, result.stderr
