"""What macro models add to the step: a vector state, future paths of h, and the manual's VAR."""

import re

import geweke
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import svjax
from svjax import SV, Fixed, MultivariateNormal, Normal

pytestmark = pytest.mark.usefixtures("x64")
KEYS = jax.random.split(jax.random.key(0), 20_000)


def assert_standard_normal(scores):
    """In their means and in all their products. The first axis is of independent draws."""
    limit = geweke.LIMIT / len(scores) ** 0.5
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=limit)
    products, unit = scores.T @ scores / len(scores), np.eye(scores.shape[1])
    np.testing.assert_array_less(np.abs(products - unit), limit * np.sqrt(1 + unit))


def dense_posterior(y, noise, innovation, start, design, slope, drift):
    n, k = len(y), len(start.mean)
    steps = np.eye(n * k)
    steps[k:, :-k] -= linalg.block_diag(*slope)
    weights = steps.T @ np.linalg.inv(linalg.block_diag(start.cov, *innovation))
    seen = ~np.isnan(y.ravel())
    rows = linalg.block_diag(*design)[seen]
    pull = rows.T @ np.linalg.inv(linalg.block_diag(*noise)[np.ix_(seen, seen)])
    precision = weights @ steps + pull @ rows
    score = weights @ np.append(start.mean, drift) + pull @ y.ravel()[seen]
    return np.linalg.solve(precision, score), precision


def assert_drawn_from(mean, precision, y, *variances, **options):
    x = jax.vmap(lambda key: svjax.draw_gaussian_path(key, y, *variances, **options))(KEYS)
    assert x.dtype == y.dtype
    assert_standard_normal((np.reshape(x, (len(x), -1)) - mean) @ np.linalg.cholesky(precision))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_a_vector_path_is_that_of_dense_algebra(seed):
    rng, (n, m, k) = np.random.default_rng(seed), (5, 2, 3)
    y = np.where(rng.random((n, m)) < 0.3, np.nan, rng.normal(size=(n, m)))
    variances = [
        stats.wishart(size + 1, np.eye(size)).rvs(days, rng) for days, size in [(n, m), (n - 1, k)]
    ]
    options = {
        "start": MultivariateNormal(rng.normal(size=k), np.eye(k) + 0.5),
        "design": rng.normal(size=(n, m, k)),
        "slope": rng.normal(size=(n - 1, k, k)),
        "drift": rng.normal(size=(n - 1, k)),
    }
    assert_drawn_from(*dense_posterior(y, *variances, **options), y, *variances, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_numbers_and_diagonals_stand_for_matrices(dtype):
    rng, n = np.random.default_rng(0), 6
    y, design, noise = rng.normal(size=n), rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)
    exact = dense_posterior(
        y[:, None],
        noise[:, None, None],
        [np.diag([0.01, 0.2])] * (n - 1),
        MultivariateNormal([1, 1], 100 * np.eye(2)),
        design[:, None],
        [np.eye(2)] * (n - 1),
        np.zeros((n - 1, 2)),
    )
    options = {"start": Normal(1, 10), "design": design}
    assert_drawn_from(*exact, y.astype(dtype), noise, [0.01, 0.2], **options)

    def total(noise):
        return svjax.draw_gaussian_path(KEYS[0], y, noise, 0.1, **options).sum()

    np.testing.assert_allclose(jax.grad(total)(1.0), (total(1.001) - total(0.999)) / 0.002, 1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"design": np.ones((3, 2))}, "last axis for the state"),
        ({"innovation_variance": np.ones(3)}, "one of the shapes"),
        ({"innovation_variance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"noise_variance": -1.0}, "must be positive"),
        ({"start": 0.0}, "MultivariateNormal"),
    ],
    ids=range(5),
)
def test_a_faulty_vector_model_is_named(change, message):
    model = {"noise_variance": 1, "innovation_variance": 1, "design": np.ones((6, 2))}
    with pytest.raises((ValueError, TypeError), match=message):
        svjax.draw_gaussian_path(KEYS[0], np.ones(6), **model | {"start": Normal(0, 1)} | change)


Y = np.append(np.resize([0.3, -1.0, 0.8], 19), -2.5)


def futures(state, **options):
    many = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 10_000, *leaf.shape)), state)
    return np.asarray(svjax.draw_future_h(KEYS[0], many, 3, **options)).reshape(-1, 3)


@pytest.mark.thorough
@pytest.mark.parametrize(("phi", "start"), [(Fixed(1), {}), (Fixed(0.8), {"mu": -2.0})])
def test_future_paths_follow_the_dynamics(phi, start):
    Z, mu = np.cos(np.arange(23.0))[:, None], start.get("mu", 0)
    state = svjax.init(Y, SV(phi=phi, gamma=Fixed(0.7)), Z=Z[:20], sigma=0.5, **start)
    h = np.insert(futures(state, Z=Z[20:]), 0, state.h[-1], axis=1) - 0.7 * Z[19:, 0] - mu
    assert_standard_normal((h[:, 1:] - phi.value * h[:, :-1]) / 0.5)
    with pytest.raises(ValueError, match=r"Z of shape \(3, 1\)"):
        futures(state)


@pytest.mark.slow
@pytest.mark.parametrize("last", [-2.5, np.nan])
def test_under_leverage_the_last_error_moves_the_first_future_day(last):
    y = np.append(Y[:-1], last)
    model = SV(*map(Fixed, (0.0, 0.8, 0.25)), rho=Fixed(-0.6), nu=Fixed(5))
    state = svjax.step(svjax.init(y, model), KEYS[1], y, model)
    h = np.insert(futures(state), 0, state.h[-1], axis=1)
    eta = (h[:, 1:] - 0.8 * h[:, :-1]) / 0.5
    if np.isfinite(last):
        eta[:, 0] = (eta[:, 0] + 0.6 * last / np.sqrt(np.exp(h[0, 0]) * state.tau[-1])) / 0.8
    assert_standard_normal(eta)


def _joint_test_of_the_var(code):
    """Geweke's, for three series of eight days. All its scores should be standard normal."""
    exec(code, found := {"jax": jax, "jnp": jnp, "np": np, "svjax": svjax})
    rng, chains, n, m = np.random.default_rng(0), 2000, 8, 3
    X, (rows, columns) = np.sin(np.arange(1, n + 1))[:, None], np.tril_indices(m, -1)
    model = SV(phi=Fixed(1), sigma=svjax.Exponential(4), h0=Normal(-1, 0.7))
    priors = {"B": Normal(0, 1), "a": Normal(0, 1), "h": model, "Q": (np.eye(m), 8)}
    priors["S"] = {size: (np.eye(size), size + 5) for size in (1, 2)}

    def covariances(scale, degrees):
        return stats.invwishart(degrees, scale).rvs(chains, rng).reshape(chains, *scale.shape)

    def walk(cov):
        steps = np.einsum("cij,ctj->cti", np.linalg.cholesky(cov), rng.normal(size=(chains, n, m)))
        steps[:, 0] = rng.normal(size=(chains, m))
        return steps.cumsum(axis=1)

    def advance(carry, key):
        (B, state), (data_key, key) = carry, jax.random.split(key)
        errors = jnp.exp(state[3].h.T / 2) * jax.random.normal(data_key, (n, m))
        A = jnp.tile(jnp.eye(m), (n, 1, 1)).at[:, rows, columns].set(state[0])
        Y = B * X + jnp.linalg.solve(A, errors[..., None])[..., 0]
        state, kept = found["primiceri"](state, key, Y, X, priors)
        return (kept["B"], state), (kept["B"], state, Y)

    Q, S = covariances(*priors["Q"]), np.zeros((chains, m, m))
    S[:, :1, :1], S[:, 1:, 1:] = (covariances(*priors["S"][size]) for size in (1, 2))
    sv = geweke.prior_states(model, n, None, chains * m, rng)
    sv = jax.tree.map(lambda leaf: leaf.reshape(chains, m, *leaf.shape[1:]), sv)
    starts = (walk(Q), (walk(S), Q, S, sv)), jax.random.split(KEYS[0], (chains, 20))
    visited = jax.lax.map(lambda start: jax.lax.scan(advance, *start)[1], starts)
    B, (a, Q, S, sv), Y = jax.tree.map(np.asarray, visited)

    A = np.tile(np.eye(m), (*a.shape[:-1], 1, 1))
    A[..., rows, columns] = a
    errors = np.einsum("...ij,...j->...i", A, Y - B * X).mT
    scores = geweke.scores(model, *jax.tree.map(_series_as_steps, (sv, errors)), None)
    uniforms = {}
    for name, path, cov in [("B", B, Q), ("a", a, S)]:
        steps = np.linalg.solve(np.linalg.cholesky(cov), np.diff(path, axis=2).mT)
        for i in range(m):
            uniforms[f"{name}{i} start"] = stats.norm.cdf(path[:, :, 0, i])
            uniforms[f"{name}{i} steps"] = stats.norm.cdf(steps[:, :, i])
            uniforms[f"{name}{i} variance"] = stats.chi2.cdf(1 / cov[..., i, i], 6)
    for name, each in uniforms.items():
        for kind, check in [("mean", each - 0.5), ("spread", (each - 0.5) ** 2 - 1 / 12)]:
            by_chain = check.reshape(chains, -1).mean(axis=1)
            scores[f"{name} {kind}"] = by_chain.mean() / by_chain.std() * chains**0.5
    return geweke.failures(scores)


def _series_as_steps(leaf):
    return leaf.reshape(len(leaf), -1, *leaf.shape[3:])


@pytest.mark.slow
@pytest.mark.parametrize("stale", [False, True], ids=["as printed", "with stale residuals"])
def test_the_manuals_drifting_var_keeps_the_joint_distribution(stale):
    page = (ROOT / "docs/macro.md").read_text(encoding="utf-8")
    (code,) = (b for b in re.findall(r"```python\n(.*?)```", page, re.S) if "def primiceri" in b)
    if stale:  # the kind of fault that the first order had
        code = code.replace("earlier, a)", "earlier, state[0])")
    assert bool(failed := _joint_test_of_the_var(code)) == stale, failed
