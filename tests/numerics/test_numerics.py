"""The chain's draw and likelihood against dense algebra, and the small numerical parts."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import linalg, stats

from svjax.numerics.chain import Days, conditionals, pin
from svjax.numerics.evidence import blocked_evidence, sequential_evidence, tree_evidence
from svjax.numerics.gamma import draw_gamma, student_log_constant
from svjax.numerics.newton import solve_backwards
from svjax.numerics.noise import Noise, _threefry, folded_in
from svjax.numerics.proposals import Moments
from svjax.numerics.recursions import affine_recursion
from svjax.numerics.reference import Reference
from svjax.numerics.whitening import Chain, whiten

N = 37
EVIDENCES = {
    "sequential": sequential_evidence,
    "blocked": partial(blocked_evidence, dtype=float),
    "blocked in float32": blocked_evidence,
    "a tree": partial(tree_evidence, dtype=float),
}
chains = given(st.integers(0, 2**32 - 1), st.floats(-0.99, 0.999), st.floats(0.01, 2))


def random_chain(seed, phi, sigma):
    rng = np.random.default_rng(seed)
    precision = rng.uniform(0.1, 9, N) * (rng.random(N) > 0.2)
    slope, innovation = phi + 0.02 * rng.normal(size=N), sigma**2 * rng.uniform(0.5, 1, N)
    return Days(rng.normal(size=N), precision, slope, innovation, 0.1 * rng.normal(size=N), 1 - phi)


def dense_prior(days, first_variance, level):
    solve = np.linalg.inv(np.eye(N) - np.diag(days.slope[:-1], -1))
    mean = solve @ np.append(level, days.drift[:-1] + days.reversion * level)
    return mean, solve @ np.diag(np.append(first_variance, days.innovation[:-1])) @ solve.T


def dense_posterior(days, first_variance):
    mean, cov = dense_prior(days, first_variance, 0)
    precision = np.linalg.inv(cov) + np.diag(days.precision)
    return mean + np.linalg.solve(precision, days.precision * (days.value - mean)), precision


@partial(jax.jit, static_argnums=1)
def draw_moments(days, parallel):
    """A draw is linear in its noise, so the Jacobian gives its covariance exactly."""
    draw = partial(conditionals(days, jnp.array(0.7), parallel=parallel).path, parallel=parallel)
    root = jax.jacfwd(draw)(jnp.zeros(N))
    return draw(jnp.zeros(N)), root @ root.T


@partial(jax.jit, static_argnums=1)
def integrate(days, method):
    def make_days(inputs):
        return Days(*inputs, days.reversion.astype(inputs[0].dtype))

    return EVIDENCES[method](make_days, days[:5], jnp.array(0.7))


@pytest.mark.parametrize("parallel", [False, True])
@chains
def test_the_draw_has_the_dense_posterior(parallel, seed, phi, sigma):
    days = random_chain(seed, phi, sigma)
    mean, precision = dense_posterior(days, 0.7)
    with jax.enable_x64(True):
        drawn_mean, drawn_cov = draw_moments(days, parallel)
    np.testing.assert_allclose(drawn_mean, mean, atol=1e-7)
    np.testing.assert_allclose(drawn_cov, np.linalg.inv(precision), atol=1e-7)


def test_pinned_days_condition_the_draw_and_its_normals_invert_it(x64):
    days, x = random_chain(0, 0.9, 0.3), np.random.default_rng(1).normal(size=N)
    pinned = np.arange(N) % 6 == 0
    mean, precision = dense_posterior(days, 0.7)
    cov = np.linalg.inv(precision[~pinned][:, ~pinned])
    mean = mean[~pinned] - cov @ precision[~pinned][:, pinned] @ (x - mean)[pinned]
    drawn_mean, drawn_cov = draw_moments(pin(days, jnp.array(pinned), jnp.array(x)), False)
    np.testing.assert_allclose(drawn_mean[~pinned], mean, atol=1e-10)
    np.testing.assert_allclose(drawn_cov[~pinned][:, ~pinned], cov, atol=1e-10)
    law = conditionals(days, jnp.array(0.7), parallel=False)
    np.testing.assert_allclose(law.path(law.normals(jnp.array(x)), parallel=False), x, atol=1e-10)


@pytest.mark.parametrize("method", EVIDENCES)
@chains
def test_the_likelihood_is_the_dense_one(method, seed, phi, sigma):
    days = random_chain(seed, phi, sigma)
    with jax.enable_x64(True):
        constant, score, precision = map(float, integrate(days, method))
    seen = days.precision > 0
    for level in (-1.0, 0.0, 2.0):
        mean, cov = dense_prior(days, 0.7, level)
        cov = cov[seen][:, seen] + np.diag(1 / days.precision[seen])
        expected = stats.multivariate_normal(mean[seen], cov).logpdf(days.value[seen])
        expected -= 0.5 * np.log(days.precision[seen] / (2 * np.pi)).sum()
        tolerance = 2e-6 if "32" in method else 1e-9
        found = constant + score * level - precision * level**2 / 2
        assert found == pytest.approx(expected, rel=tolerance, abs=100 * tolerance)


@pytest.mark.parametrize(
    "wide",
    [pytest.param(True, marks=pytest.mark.slow), pytest.param(False, marks=pytest.mark.thorough)],
    ids=["float64", "float32"],
)
@pytest.mark.parametrize("parallel", [False, True])
def test_a_long_nearly_constant_chain_against_a_banded_solve(parallel, wide):
    n, phi, variance = 100_000, float(np.float32(0.999)), 0.001**2
    rng = np.random.default_rng(0)
    precision, noise = rng.uniform(0.1, 4, n), rng.normal(size=n)
    value = 0.05 + rng.normal(size=n) / np.sqrt(precision)
    diagonal = precision + np.r_[1, np.full(n - 2, 1 + phi**2), 1] / variance
    factor = linalg.cholesky_banded([np.full(n, -phi / variance), diagonal])
    mean = linalg.cho_solve_banded((factor, False), precision * value)
    log_determinant = 2 * np.log(factor[1]).sum() + n * np.log(variance) - np.log(1 - phi**2)
    constant = -0.5 * (log_determinant + precision * value @ (value - mean))

    @jax.jit
    def run(inputs, noise, phi, variance):
        def make_days(inputs):
            return Days(
                *inputs, *(v.astype(inputs[0].dtype) for v in (phi, variance, 0 * phi, 1 - phi))
            )

        first = variance / ((1 - phi) * (1 + phi))
        path = conditionals(make_days(inputs), first, parallel=parallel).path(
            noise, parallel=parallel
        )
        methods = [blocked_evidence, tree_evidence] if parallel else [sequential_evidence]
        return path, [method(make_days, inputs, first).constant for method in methods]

    with jax.enable_x64(wide):
        path, found = run((value, precision), noise, np.float64(phi), np.float64(variance))
    expected = mean + linalg.solve_banded((0, 1), factor, noise)
    assert path.dtype == (np.float64 if wide else np.float32)
    np.testing.assert_allclose(path, expected, atol=1e-8 if wide else 2e-5)  # its sd is 0.02
    np.testing.assert_allclose(found, constant, rtol=0, atol=0.02)


@partial(jax.jit, static_argnums=3)
def whitened(chain, level, vector, parallel):
    whitening = whiten(chain, parallel=parallel)
    path = partial(whitening.path, level, parallel=parallel)
    return (
        path(jnp.zeros(N)),
        jax.jacfwd(path)(jnp.zeros(N)),
        whitening.normals(level, path(vector)),
        whitening.pull_back(vector, parallel=parallel),
        whitening.variance(parallel=parallel),
        whitening[-2:],
    )


@pytest.mark.parametrize("parallel", [False, True])
@chains
def test_the_whitening_has_the_dense_posterior(parallel, seed, phi, sigma):
    days, vector = random_chain(seed, phi, sigma), np.random.default_rng(seed).normal(size=N)
    chain = Chain(
        days.precision,
        days.precision * days.value,
        *(
            np.append(first, np.broadcast_to(field, N)[:-1])
            for first, field in [
                (0, days.slope),
                (0, days.drift),
                (1, 1 - phi),
                (0.7, days.innovation),
            ]
        ),
    )
    with jax.enable_x64(True):
        found = jax.tree.map(np.asarray, whitened(chain, jnp.array(0.4), vector, parallel))
    mean, root, noise, pulled, variance, (score, precision) = found
    prior, cov = dense_prior(days, 0.7, 0.4)
    posterior = np.linalg.inv(np.linalg.inv(cov) + np.diag(days.precision))
    expected = prior + posterior @ (days.precision * (days.value - prior))
    for ours, dense in [
        (mean, expected),
        (root @ root.T, posterior),
        (noise, vector),
        (pulled, root.T @ vector),
        (variance, np.diag(posterior)),
    ]:
        np.testing.assert_allclose(ours, dense, atol=1e-7)
    with jax.enable_x64(True):
        level = [float(each) for each in integrate(days, "sequential")[1:]]
    np.testing.assert_allclose([score, precision], level, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("days", [1, 2, 16, 17, 130, 1100])
def test_blocks_give_the_plain_recursion_at_any_length(days, reverse, x64):
    slope, shift = np.random.default_rng(days).uniform(0.9, 1.05, (2, days))
    x, expected, order = 0.3, np.zeros(days), range(days)[:: -1 if reverse else 1]
    for day in order:
        expected[day] = x = slope[day] * x + shift[day]
    found = affine_recursion(slope, shift, jnp.array(0.3), parallel=True, reverse=reverse)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.thorough
def test_the_whitening_in_blocks_stays_accurate_in_float32_on_100_000_days():
    n, rng = 100_000, np.random.default_rng(0)
    precision = rng.chisquare(1, n) / 2 * (np.arange(n) // 5000 % 7 != 3)  # with long gaps
    score, normals = np.sqrt(precision) * rng.normal(size=n), rng.normal(size=n)
    twin = jax.jit(lambda chain: whiten(chain, parallel=True))
    path = jax.jit(lambda found, normals: found.path(jnp.array(0.4), normals, parallel=True))
    for phi, sigma in [(0.97, 0.2), (0.9999, 0.001), (1, 0.1), (1, 0.002)]:
        phi, first = float(np.float32(phi)), np.arange(n) == 0
        slope, reversion = np.where(first, 0, phi), np.where(first, 1, 1 - phi)
        innovation = np.where(first, 4, sigma**2)
        found = twin(Chain(precision, score, slope, np.zeros(n), reversion, innovation))
        # Backwards in time, so that the factor is that of the normals in their order.
        tie = np.append(slope[1:] / innovation[1:], 0)
        diagonal = precision + 1 / innovation + phi * tie
        factor = linalg.cholesky_banded([-tie[::-1], diagonal[::-1]])
        pull = reversion / innovation - tie * (1 - phi)
        response = linalg.cho_solve_banded((factor, False), pull[::-1])[::-1]
        mean = linalg.cho_solve_banded((factor, False), score[::-1])[::-1] + 0.4 * response
        deviation = linalg.solve_banded((0, 1), factor, normals[::-1])[::-1]
        x = path(found, normals)
        assert x.dtype == np.float32
        assert np.max(np.abs(x - mean - deviation)) < 0.002 * deviation.std(), (phi, sigma)
        assert float(found.level_score) == pytest.approx(score @ response, rel=1e-3, abs=1e-3)
        # It is the log Jacobian, so its error is that of a Metropolis ratio.
        assert np.log(np.asarray(found.sd, float) * factor[1][::-1]).sum() == pytest.approx(
            0, abs=0.02
        )


@pytest.mark.parametrize("wary", [False, True])
def test_the_reference_law_draws_from_its_density(x64, wary):
    moments = Moments(jnp.array([1.0, -2.0]), jnp.array([[0.5, -0.1], [-0.1, 0.2]]), 0)
    noise = Noise(jax.random.key(1), jnp.float64)
    law = Reference.of(
        moments, jnp.array([-0.4, 0.05]), [0, 1], moments.mean, jnp.array(False), noise, wary
    )
    points, exist = law.draw(jax.random.normal(jax.random.key(2), (2, 100_000)))
    grid = np.stack(np.meshgrid(np.linspace(-25, 6, 900), np.linspace(-6, 15, 900))).reshape(2, -1)
    weight = np.exp(law.log_density(grid, law.normals(grid)))
    for drawn, axis in zip(np.asarray(points)[:, exist], grid, strict=True):
        for power in (1, 2, 3):
            error = (drawn**power).std() / len(drawn) ** 0.5
            assert (
                abs((drawn**power).mean() - np.average(axis**power, weights=weight)) < 4.5 * error
            )


def test_gamma_draws_and_the_student_constant():
    for shape in (1.01, 3.0, 40.0):
        draws = jax.jit(draw_gamma)(jax.random.key(0), jnp.full(50_000, shape))
        assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3
    nu = np.array([2.1, 5, 30, 2000])
    expected = stats.t.logpdf(0, nu, scale=np.sqrt(1 - 2 / nu))
    np.testing.assert_allclose(student_log_constant(jnp.array(nu)), expected, atol=3e-6)


@given(st.integers(0, 2**32 - 1), st.integers(0, 2**32 - 1))
def test_the_hash_is_that_of_jax(seed, number):
    key, counters = jax.random.key(seed), np.uint32([number, 0, 7, seed, number, 2**31])
    data = jax.random.key_data(key)
    assert folded_in(data, counters[0]) == jax.random.fold_in(key, counters[0])
    ours = np.concatenate(_threefry(data, *np.split(counters, 2)))
    np.testing.assert_array_equal(ours, threefry_2x32(data, counters))


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_noise_never_hands_out_a_number_twice(x64, impl):
    @jax.vmap
    def draw(key):
        noise = Noise(key, jnp.float64, reserve=40)
        parts = [noise.normal(size) for size in (15, 33, 15, 15, 15, 15, 41, 1)]
        return jnp.concatenate([*parts, jax.random.normal(noise.key(), (3,))])

    draws = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0, impl=impl), 4000)))
    assert stats.kstest(draws.ravel(), stats.norm.cdf).pvalue > 1e-3
    assert np.abs(np.corrcoef(draws.T) - np.eye(draws.shape[1])).max() < 5 / 4000**0.5


def test_newtons_method_finds_a_recursion_on_which_its_first_rounds_overflow():
    def step_back(later):
        return 0.5 + 0.1 * jnp.sin(1000 * later) * (jnp.abs(later - 3) < 1) + 0.5 * later

    guess = jnp.full((60, 1), 3.0)  # there the slopes' product is past any float32
    found = jax.jit(partial(solve_backwards, step_back))(guess)
    np.testing.assert_allclose(found[::-1, 0], 1 - 0.5 ** np.arange(1, 61), atol=1e-5)
    assert np.isnan(solve_backwards(lambda later: later * np.nan, guess[:2])).all()
