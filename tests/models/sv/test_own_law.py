"""A user's `Likelihood` in the step."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BOTH, DAYS, HEAVY, LEVERAGED, assert_mean, assert_same_posterior, run_python
from own_laws import draw_pareto, normal, pareto
from quadrature import smoother

import svjax
from svjax import Fixed, Likelihood
from svjax.moves import DrawPath

thorough, optimized = pytest.mark.thorough, pytest.mark.optimized
ONES, KEY = np.ones(20), jax.random.key(0)
TRUTH = {"mu": 0.5, "phi": 0.9, "sigma": 0.4}
H = np.asarray(svjax.simulate(0, DAYS, **TRUTH).h, float)
COUNTS = np.random.default_rng(0).poisson(np.exp(H)).astype(float)
COUNTS[[0, *range(40, 60), -1]] = np.nan


def poisson(h, count, exposure):
    return jnp.where(jnp.isnan(count), 0, count * h - exposure * jnp.exp(h))


@cache
def chain(model, steps):
    def advance(carry, key):
        state = svjax.step(carry[0], key, carry[1], model)
        return (state, carry[1]), state

    return jax.jit(lambda *carry: jax.lax.scan(advance, carry, jax.random.split(KEY, steps))[1])


@thorough
@optimized
@pytest.mark.parametrize("burnin", [0, 500])
def test_counts_agree_with_a_grid_smoother(burnin, x64):
    model, days = svjax.SV(*map(Fixed, (0.5, 0.9, 0.16))), Likelihood(poisson, COUNTS, 1.0)
    h = np.asarray(chain(model, 6000)(svjax.init(days, model, burnin=burnin), days).h[500:])
    mean, variance = smoother(lambda h: np.nan_to_num(COUNTS[:, None] * h - np.exp(h)), **TRUTH)
    for day in [*range(0, DAYS, 10), DAYS - 1, np.nanargmax(COUNTS)]:
        assert_mean(h[None, :, day], mean[day], label=f"mean {day}")
        assert_mean((h[None, :, day] - mean[day]) ** 2, variance[day], label=f"variance {day}")


@thorough
@optimized
def test_the_step_finds_the_posterior_from_any_start_and_after_any_change(x64):
    def run(state, days):
        states = chain(svjax.SV(), 1500)(state, days)
        draws = {name: each[None, 500:] for name, each in states.params.present().items()}
        return jax.tree.map(lambda leaf: leaf[-1], states), draws

    days = Likelihood(poisson, COUNTS, 1.0)
    tuned, expected = run(svjax.init(days, burnin=500), days)
    for start in [{"h": 40.0}, {"h": -40.0, "mu": -40.0}, {"sigma": 30.0}, {"h": 800.0}]:
        assert_same_posterior(run(svjax.init(days, burnin=500, **start), days)[1], expected)
    for shift in (-25.0, 3.0, 25.0):
        found = run(tuned, Likelihood(poisson, COUNTS, float(np.exp(shift))))[1]
        assert_same_posterior(found | {"mu": found["mu"] + shift}, expected)
    backwards = Likelihood(poisson, COUNTS[::-1], 1.0)
    assert_same_posterior(run(tuned, backwards)[1], expected)
    flat = run(tuned, Likelihood(poisson, np.nan * COUNTS, 1.0))[0]
    assert np.isfinite(flat.h).all() and (flat.h != tuned.h).all()


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "outside"), [(-0.1, np.nan), (-0.15, -np.inf), (-0.4, np.nan)])
def test_no_chain_sticks_at_the_edge_of_a_support(shape, outside, x64):
    def bounded(h, y):
        return jnp.where(1 + shape * y * jnp.exp(-h) > 0, pareto(h, y, shape), outside)

    def sweep(state, key):
        state = svjax.step(state, key, days)
        return state, state.params.present()

    days = Likelihood(bounded, draw_pareto(KEY, H, shape))
    first = svjax.init(days, burnin=500)
    assert np.isfinite(svjax.log_likelihood_given_h(days, first))
    result = svjax.run(sweep, first, burnin=500, chains=8, progress=False)  # or it would warn
    assert result.converged and np.ptp(result.posterior["sigma"].mean("draw").values) < 0.03
    assert float(result.posterior["sigma"].mean()) == pytest.approx(TRUTH["sigma"], abs=0.15)


@pytest.mark.slow
def test_one_wild_day_gives_the_posterior_of_the_plain_step(x64):
    y = np.where(np.arange(DAYS) == 100, 99999, np.random.default_rng(0).normal(size=DAYS))
    found = []
    for days in (y, Likelihood(normal, y)):
        states = chain(svjax.SV(), 5000)(svjax.init(days, burnin=500), days)
        assert states.info.moved.mean() > 0.5
        found.append({name: each[None, 500:] for name, each in states.params.present().items()})
    assert_same_posterior(*found)


@pytest.mark.slow
def test_the_normal_law_gives_the_posterior_of_the_plain_step(fit, y, x64):
    days = Likelihood(normal, y)
    draws = chain(svjax.SV(), 10_000)(svjax.init(days, burnin=500), days).params.present()
    assert_same_posterior({name: each[None, 500:] for name, each in draws.items()}, fit.posterior)


@thorough
@pytest.mark.versions
def test_a_closure_under_vmap_is_an_argument():
    def by_closure(exposure):
        days = Likelihood(lambda h, count: poisson(h, count, exposure), COUNTS[30:70])
        return svjax.build_kernel(days)(svjax.init(days), KEY).h

    def by_argument(exposure):
        days = Likelihood(poisson, COUNTS[30:70], exposure)
        algorithm = svjax.as_blackjax(days)
        return algorithm.step(KEY, algorithm.init())[0].h

    found = jax.jit(jax.vmap(by_closure))(jnp.array([1.0, 100.0]))
    np.testing.assert_allclose(found[1], jax.jit(by_argument)(100.0), atol=0.02)
    assert np.mean(found[0] - found[1]) == pytest.approx(np.log(100), abs=0.5)


SHARDED = """
import jax, jax.numpy as jnp, numpy as np, svjax
jax.config.update("jax_num_cpu_devices", 2)
counts = np.random.default_rng(0).poisson([[2.0], [200.0]], (2, 40)).astype("float32")

def chain(counts, key, exposure):
    days = svjax.Likelihood(lambda h, count: count * h - exposure * jnp.exp(h), counts)
    return svjax.warmup(svjax.init(days), key, days, steps=20).h

mesh, split = jax.sharding.Mesh(jax.devices(), "d"), jax.P("d")
mapped = jax.shard_map(
    jax.vmap(chain, (0, 0, None)), mesh=mesh, in_specs=(split, split, jax.P()), out_specs=split
)
h = jax.jit(mapped)(counts, jax.random.split(jax.random.key(0)), 2.0)
np.testing.assert_allclose(h.mean(axis=1), np.log([1, 100]), atol=0.4)
"""


@thorough
@pytest.mark.versions
def test_a_likelihood_runs_on_two_devices():
    result = run_python("-c", SHARDED)
    assert result.returncode == 0, result.stderr


def test_the_data_may_be_any_pytree_and_set_the_type(x64):
    def log_density(h, day, shared):
        return normal(h, day["y"].sum() - shared["mean"]) * day["open"]

    data = {"y": pd.DataFrame(np.ones((20, 2), "float32")), "open": [True] * 20}
    days = Likelihood(log_density, data, {"mean": 0.5})
    h = jax.eval_shape(lambda: svjax.init(days)).h
    assert (h.shape, h.dtype) == ((20,), np.float32) and "log_density" in repr(days)


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (Likelihood(lambda h, day: h * day, np.ones((20, 2))), "one real number.*sum"),
        (Likelihood(lambda h, day: (h, day), ONES), "one real number"),
        (Likelihood(lambda h, day: None, ONES), "one real number"),
        (Likelihood(normal, np.where(np.arange(20) == 7, np.nan, 1)), "not finite.*day 7"),
        (Likelihood(normal, (ONES, ONES[1:])), "first axis of days"),
        (Likelihood(normal, 1.0), "first axis of days"),
    ],
    ids=range(6),
)
def test_a_faulty_law_is_named(days, message):
    for call in (svjax.init, svjax.build_kernel, svjax.as_blackjax):
        with pytest.raises(ValueError, match=message):
            call(days)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": HEAVY}, "takes no nu"),
        ({"model": LEVERAGED}, "takes no rho"),
        ({"model": BOTH}, "takes no nu"),
        ({"model": svjax.SV(skew=Fixed(0.1))}, "takes no skew"),
        ({"X": np.ones((20, 1))}, "takes no X"),
        ({"realized": ONES}, "takes no realized"),
        ({"offset": 0.1}, "takes no offset"),
        ({"exact": False}, "cannot take a Likelihood"),
        ({"sampler": "asis"}, "cannot take a Likelihood"),
        ({"model": svjax.FactorSV(1)}, "needs an SV"),
    ],
    ids=str,
)
def test_what_describes_a_y_is_refused_by_name(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        svjax.build_kernel(Likelihood(normal, ONES), **options)


@thorough
def test_other_misuses_are_named():
    days = Likelihood(normal, ONES)
    with pytest.raises(ValueError, match="own use for the name 'phi'"):
        Likelihood(normal, ONES, phi=svjax.Normal(0, 1))
    with pytest.raises(TypeError, match="price needs a prior"):
        Likelihood(normal, ONES, price=0.3)
    with pytest.raises(ValueError, match="number or a vector"):
        svjax.init(Likelihood(normal, ONES, b=svjax.Normal(np.zeros((2, 2)), 1)))
    with pytest.raises(ValueError, match=r"probability, use \(p \+ 1\) / 2"):
        svjax.init(Likelihood(lambda h, y, p: normal(h, y) + jnp.log(p), ONES, p=svjax.Beta(2, 2)))
    with pytest.raises(TypeError, match="function first"):
        Likelihood(ONES, normal)
    with pytest.raises(TypeError, match="must hold numbers"):
        Likelihood(normal, ONES, "text")
    with pytest.raises(ValueError, match="mixture indicators cannot take"):
        jax.eval_shape(lambda: svjax.step(svjax.init(days), KEY, days, sampler=DrawPath()))
