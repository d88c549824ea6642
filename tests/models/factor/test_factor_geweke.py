"""Geweke's joint test for the factor sampler; see `geweke.py`."""

from dataclasses import replace

import geweke
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import svjax
from svjax import SV, Beta, ChiSquared, Exponential, FactorSV, Fixed, Normal, Shrinkage
from svjax.models.factor.state import FactorTuning
from svjax.models.regression import UnitInformation
from svjax.numerics.xla.hints import only_for

DAYS, SERIES = 8, 3
OWN = SV(Normal(-1, 1), Beta(5, 2), ChiSquared(0.4), beta=Normal(0.5, 1))
COMMON = SV(Fixed(0), Beta(6, 2), ChiSquared(0.3))
TAILS, LEVERAGE = {"nu": Exponential(0.2)}, {"rho": Beta(2, 6)}
WALK = SV(phi=Fixed(1), h0=Normal(-0.5, 0.7), sigma=Exponential(4))
PLAIN = FactorSV(2, Normal(0.4, 1), OWN, COMMON)
SHRUNK = FactorSV(2, Shrinkage(0.3, 3), OWN, COMMON, restrict="upper")
X = np.stack([np.column_stack([np.ones(DAYS), np.linspace(-1, i, DAYS)]) for i in range(SERIES)])
UNIT = np.array([1.0, 0.5, 2.0])
pytestmark = pytest.mark.optimized


def stacked(model, count, chains, rng, poor):
    states = geweke.prior_states(model, DAYS, None, chains * count, rng)
    states = geweke.poorly_tuned(states, rng) if poor else states
    return jax.tree.map(lambda leaf: np.reshape(leaf, (chains, count, *leaf.shape[1:])), states)


def loading_law(model, shrinkage):
    if shrinkage is None:
        return model.loadings.mean, model.loadings.sd
    return 0, UNIT[:, None] * shrinkage[..., None, :]


def beta_law(model):
    prior = model.series.beta
    return (prior.root, 0) if isinstance(prior, UnitInformation) else (np.eye(2), 0.5)


def prior_states(model, X, chains, rng, poor):
    series = stacked(model.series, SERIES, chains, rng, poor)
    factor = stacked(model.factor, model.factors, chains, rng, poor)
    keys = jax.random.split(jax.random.key(1), (chains, model.factors))
    f = jax.vmap(jax.vmap(geweke.draw_errors))(factor, keys)
    prior, shrinkage = model.loadings, None
    if isinstance(prior, Shrinkage):
        shrinkage = 1 / rng.uniform(1 / prior.high, 1 / prior.low, (chains, model.factors))
    mean, sd = loading_law(model, shrinkage)
    loadings = (mean + sd * rng.normal(size=(chains, SERIES, model.factors))) * model.free(SERIES)
    root, mean = beta_law(model)
    normals = None if X is None else rng.normal(size=(chains, SERIES, 2, 1))
    beta = None if X is None else mean + np.linalg.solve(root, normals)[..., 0]
    unit, hidden = (np.tile(each, (chains, 1)) for each in (UNIT, [0.3, -0.3, 0]))
    tuning = FactorTuning(*np.zeros((2, chains)), unit, hidden)
    return svjax.FactorState(loadings, f, series, factor, beta, shrinkage, tuning)


def explained(state, X):
    return state.loadings @ state.f + (0 if X is None else (X @ state.beta[..., None])[..., 0])


def scores(model, states, y, X):
    states, y = jax.tree.map(np.asarray, (states, y))
    z = {}
    for block, errors in [("series", y - explained(states, X)), ("factor", states.f)]:
        pooled = jax.tree.map(
            lambda leaf: leaf.reshape(len(leaf), -1, *leaf.shape[3:]),
            (getattr(states, block), errors),
        )
        z |= {
            f"{block} {k}": v
            for k, v in geweke.scores(getattr(model, block), *pooled, None).items()
        }
    mean, sd = loading_law(model, states.shrinkage)
    standard, free = (states.loadings - mean) / sd, model.free(SERIES)
    assert not states.loadings[..., ~free].any()
    uniforms = {
        f"loading {i}{j}": stats.norm.cdf(standard[..., i, j]) for i, j in np.argwhere(free)
    }
    if X is not None:
        root, centre = beta_law(model)
        normals = (root @ (states.beta - centre)[..., None])[..., 0]
        uniforms |= {
            f"beta {i}{j}": stats.norm.cdf(normals[..., i, j]) for i, j in np.ndindex(3, 2)
        }
    if states.shrinkage is not None:
        ends = 1 / model.loadings.high, 1 / model.loadings.low
        uniforms["scale"] = (1 / states.shrinkage - ends[0]) / (ends[1] - ends[0])
    checks = {f"{name} mean": each - 0.5 for name, each in uniforms.items()}
    checks |= {f"{name} spread": (each - 0.5) ** 2 - 1 / 12 for name, each in uniforms.items()}
    level, shock = states.factor.h.mean(axis=-1), states.f * np.exp(-states.factor.h / 2)
    checks["loadings with their level"] = (standard[..., -1, :] ** 2 - 1) * np.tanh(level)
    checks["loadings with each other"] = standard[..., -1, 0] * standard[..., -1, -1]
    checks["factors with each other"] = (
        np.tanh(shock[..., 0, :]) * np.tanh(shock[..., -1, :]) * standard[..., -1, :1]
    )
    by_chain = {name: each.reshape(len(each), -1).mean(axis=1) for name, each in checks.items()}
    return z | {name: c.mean() / c.std() * len(c) ** 0.5 for name, c in by_chain.items()}


def joint_test(model, X=None, chains=1000, steps=20, wide=True, **options):
    observed = np.ones((SERIES, DAYS), bool)
    observed[0, :2] = observed[:, 5] = False

    def advance(state, key):
        keys = jax.random.split(key, SERIES + 1)
        y = explained(state, X) + jax.vmap(geweke.draw_errors)(state.series, keys[1:])
        y = jnp.where(observed, y, jnp.nan)
        state = svjax.step(state, keys[0], y.T, model, X=X, zeros="small", **options)
        return state, (state, y)

    run = jax.jit(
        lambda starts: jax.lax.map(lambda chain: jax.lax.scan(advance, *chain)[1], starts)
    )
    rng, failed = np.random.default_rng(0), {}
    for poor in (False, True):
        with jax.enable_x64(wide), only_for(jax.default_backend()):
            keys = jax.random.split(jax.random.key(0), (chains, steps))
            states, y = run((prior_states(model, X, chains, rng, poor), keys))
        for moved in (
            states.series.params.sigma,
            states.factor.params.sigma,
            states.loadings[..., -1, :],
        ):
            assert np.mean(moved[:, 0] != moved[:, -1]) > 0.8, "something hardly moves"
        found = geweke.failures(scores(model, states, y, X))
        failed |= {f"{name}{', tuned' * poor}": z for name, z in found.items()}
    return failed


@pytest.mark.parametrize(
    ("model", "options"),
    [
        pytest.param(PLAIN, {"X": X}, marks=pytest.mark.thorough, id="normal loadings, with X"),
        *(
            pytest.param(*case, marks=pytest.mark.slow, id=name)
            for name, case in {
                "shrinkage, with zeros": (SHRUNK, {}),
                "t series, factors with leverage": (
                    replace(
                        SHRUNK,
                        series=replace(OWN, **TAILS),
                        factor=replace(COMMON, **LEVERAGE),
                        restrict=None,
                    ),
                    {"X": X},
                ),
                "series with leverage, t factors, given the factors": (
                    replace(
                        PLAIN, series=replace(OWN, **LEVERAGE), factor=replace(COMMON, **TAILS)
                    ),
                    {"sampler": "conditional", "X": X},
                ),
                "as on an accelerator": (PLAIN, {"X": X, "parallel_time": True}),
                "as on an accelerator, with t series, in float32": (
                    replace(SHRUNK, series=replace(OWN, **TAILS)),
                    {"parallel_time": True, "wide": False},
                ),
                "random walks": (replace(PLAIN, series=WALK, factor=WALK), {}),
            }.items()
        ),
    ],
)
def test_the_step_keeps_the_joint_distribution(model, options):
    assert joint_test(model, **options) == {}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("series", "factor"), [(TAILS, TAILS | LEVERAGE), (TAILS | LEVERAGE, TAILS)], ids=["t", "both"]
)
def test_the_step_keeps_the_shapes_of_a_state_with_tails_and_leverage(series, factor):
    """The slow tests run these; a trace is quick enough for every change."""
    model = replace(PLAIN, series=replace(OWN, **series), factor=replace(COMMON, **factor))
    y = np.random.default_rng(0).normal(size=(30, 4))
    state = jax.eval_shape(lambda y: svjax.init(y, model), y)
    moved = jax.eval_shape(lambda state: svjax.step(state, jax.random.key(0), y, model), state)
    assert jax.tree.map(np.shape, moved) == jax.tree.map(np.shape, state)


@pytest.mark.slow
def test_each_series_has_a_default_prior_of_its_own_for_beta():
    root = np.array([[1, 0.5], [0, 1]]) * np.array([0.7, 2, 5])[:, None, None]
    model = PLAIN.unchecked(series=OWN.unchecked(beta=UnitInformation(root)))
    assert not joint_test(model, X)
