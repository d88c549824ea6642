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

from svjax.numerics.adaptive import AdaptiveProposal
from svjax.numerics.chain import Chain, evidence, messages, whiten
from svjax.numerics.gamma import draw_gamma
from svjax.numerics.newton import solve_backwards
from svjax.numerics.noise import Noise, _threefry, folded_in
from svjax.numerics.proposals import Cholesky, Moments
from svjax.numerics.recursions import SHORT_SERIES, affine_recursion

N = 37
chains = given(st.integers(0, 2**32 - 1), st.floats(-0.99, 0.999), st.floats(0.01, 2))


def random_chain(seed, phi, sigma, N=N):
    rng = np.random.default_rng(seed)
    precision = rng.uniform(0.1, 9, N) * (rng.random(N) > 0.2)
    slope, innovation = phi + 0.02 * rng.normal(size=N), sigma**2 * rng.uniform(0.5, 1, N)
    score, drift = precision * rng.normal(size=N), 0.1 * rng.normal(size=N)
    slope[0], innovation[0] = 0, 0.7
    return Chain(precision, score, slope, drift, np.append(1, np.full(N - 1, 1 - phi)), innovation)


def dense(chain, level):
    """The posterior's mean and precision, and the log evidence."""
    difference = np.eye(len(chain.score)) - np.diag(chain.slope[1:], -1)
    shift = chain.drift + chain.reversion * level
    precision = difference.T / chain.innovation @ difference + np.diag(chain.precision)
    score = chain.score + difference.T @ (shift / chain.innovation)
    mean = np.linalg.solve(precision, score)
    volume = np.linalg.slogdet(precision)[1] + np.log(chain.innovation).sum()
    return mean, precision, (score @ mean - shift @ (shift / chain.innovation) - volume) / 2


@partial(jax.jit, static_argnums=3)
def whitened(chain, level, vector, parallel):
    """A draw is linear in its normals, so the Jacobian gives its covariance exactly."""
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
    chain, vector = random_chain(seed, phi, sigma), np.random.default_rng(seed).normal(size=N)
    with jax.enable_x64(True):
        found = jax.tree.map(np.asarray, whitened(chain, jnp.array(0.4), vector, parallel))
    mean, root, normals, pulled, variance, level = found
    expected, precision, _ = dense(chain, 0.4)
    below, middle, above = (dense(chain, level)[2] for level in (-1, 0, 1))
    for ours, theirs in [
        (mean, expected),
        (root @ root.T, np.linalg.inv(precision)),
        (normals, vector),
        (pulled, root.T @ vector),
        (variance, np.diag(np.linalg.inv(precision))),
        (level, [(above - below) / 2, 2 * middle - above - below]),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


def test_days_that_are_joined_in_trips_have_the_dense_posterior(x64):
    days = SHORT_SERIES
    chain, vector = random_chain(0, 0.9, 0.3, days), np.random.default_rng(1).normal(size=days)

    @jax.jit
    def uses(chain, vector):
        whitening = whiten(chain, parallel=False)
        paths = (whitening.path(0.4, each, parallel=False) for each in (0 * vector, vector))
        return *paths, whitening.pull_back(vector, parallel=False), whitening[-2:]

    mean, drawn, pulled, level = uses(chain, vector)
    expected, precision, _ = dense(chain, 0.4)
    inverse_root = np.linalg.cholesky(precision[::-1, ::-1]).T[::-1, ::-1]
    below, middle, above = (dense(chain, level)[2] for level in (-1, 0, 1))
    np.testing.assert_allclose(mean, expected, atol=1e-9)
    np.testing.assert_allclose(inverse_root @ (drawn - mean), vector, atol=1e-9)
    np.testing.assert_allclose(inverse_root.T @ pulled, vector, atol=1e-9)
    np.testing.assert_allclose(level, [(above - below) / 2, 2 * middle - above - below], 1e-7)


def test_joined_days_with_nearly_exact_data_do_not_overflow_float32():
    chain = random_chain(0, 0.9, 0.3, SHORT_SERIES)
    x = np.random.default_rng(1).normal(size=SHORT_SERIES)
    chain = chain._replace(precision=0 * x + 1e25, score=1e25 * x)
    mean = jax.jit(lambda chain: whiten(chain, parallel=False).path(0.0, 0 * x, parallel=False))
    np.testing.assert_allclose(mean(chain), x, atol=1e-5)


@pytest.mark.parametrize("size", [1, 2, 9])
@given(seed=st.integers(0, 2**32 - 1))
def test_a_small_matrix_has_numpys_factor_and_its_inverse(size, seed):
    rng = np.random.default_rng(seed)
    columns = rng.normal(size=(size, size + 3)) * 10 ** rng.uniform(-4, 4, (size, 1))
    with jax.enable_x64(True):
        lower, inverse = map(np.asarray, jax.jit(Cholesky.of)(columns @ columns.T))
    np.testing.assert_allclose(lower, np.linalg.cholesky(columns @ columns.T), 1e-6)
    np.testing.assert_allclose(inverse @ lower, np.eye(size), atol=1e-9)


def test_pinned_days_condition_the_draw(x64):
    chain, x = random_chain(0, 0.9, 0.3), np.random.default_rng(1).normal(size=N)
    pinned = np.arange(N) % 6 == 0
    mean, precision, _ = dense(chain, 0.4)
    cov = np.linalg.inv(precision[~pinned][:, ~pinned])
    mean = mean[~pinned] - cov @ precision[~pinned][:, pinned] @ (x - mean)[pinned]
    drawn, root, *_ = whitened(chain.pinned(pinned, x, 0.4), jnp.array(0.4), x, False)
    np.testing.assert_allclose(drawn[~pinned], mean, atol=1e-10)
    np.testing.assert_allclose(drawn[pinned], x[pinned], atol=1e-10)
    np.testing.assert_allclose((root @ root.T)[~pinned][:, ~pinned], cov, atol=1e-10)


@pytest.mark.parametrize("parallel", [False, True])
def test_a_message_is_the_evidence_of_the_later_days(parallel, x64):
    chain, day = random_chain(0, 0.9, 0.3), 11
    precision, score, tilt = (each[day] for each in messages(chain, parallel=parallel))

    def given_x(x):
        later = Chain(*(each[day + 1 :].copy() for each in chain))
        later.drift[0] += later.slope[0] * x
        return dense(later, 0.4)[2] + x * (chain.score[day] - chain.precision[day] * x / 2)

    for x in (-1.0, 2.0):
        expected = x * (score + 0.4 * tilt - precision * x / 2)
        assert given_x(x) - given_x(0.0) == pytest.approx(float(expected))


integrate = jax.jit(partial(evidence, link=lambda day: day), static_argnames=("parallel", "dtype"))


@pytest.mark.parametrize(("parallel", "dtype"), [(False, "f8"), (None, "f4"), (True, "f8")])
@chains
def test_the_evidence_is_the_dense_one(parallel, dtype, seed, phi, sigma):
    chain, tolerance = random_chain(seed, phi, sigma), 2e-6 if dtype == "f4" else 1e-9
    with jax.enable_x64(True):
        constant, score, precision = map(float, integrate(chain, parallel=parallel, dtype=dtype))
    for level in (-1.0, 0.0, 2.0):
        found = constant + score * level - precision * level**2 / 2
        assert found == pytest.approx(dense(chain, level)[2], rel=tolerance, abs=100 * tolerance)


@pytest.mark.parametrize(
    "wide",
    [pytest.param(True, marks=pytest.mark.slow), pytest.param(False, marks=pytest.mark.thorough)],
    ids=["float64", "float32"],
)
@pytest.mark.parametrize("parallel", [False, True])
def test_a_long_nearly_constant_chain_against_a_banded_solve(parallel, wide):
    n, phi, variance = 100_000, float(np.float32(0.999)), 0.001**2
    rng = np.random.default_rng(0)
    precision, normals = rng.uniform(0.1, 4, n), rng.normal(size=n)
    score = 0.05 * precision + rng.normal(size=n) * np.sqrt(precision)
    diagonal = precision + np.r_[1, np.full(n - 2, 1 + phi**2), 1] / variance
    # Backwards in time, so that the factor is that of the normals in their order.
    factor = linalg.cholesky_banded([np.full(n, -phi / variance), diagonal[::-1]])
    mean = linalg.cho_solve_banded((factor, False), score[::-1])[::-1]
    volume = 2 * np.log(factor[1]).sum() + n * np.log(variance) - np.log(1 - phi**2)
    slope, innovation = np.full(n, phi), np.full(n, variance)
    slope[0], innovation[0] = 0, variance / (1 - phi**2)

    @jax.jit
    def run(chain, normals):
        path = whiten(chain, parallel=parallel).path(0 * normals[0], normals, parallel=parallel)
        return path, integrate(chain, parallel=parallel).constant

    with jax.enable_x64(wide):
        path, found = run(Chain(precision, score, slope, 0 * score, 1 - slope, innovation), normals)
    expected = mean + linalg.solve_banded((0, 1), factor, normals[::-1])[::-1]
    assert path.dtype == (np.float64 if wide else np.float32)
    np.testing.assert_allclose(path, expected, atol=1e-8 if wide else 2e-5)  # its sd is 0.02
    assert float(found) == pytest.approx((score @ mean - volume) / 2, abs=0.02)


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
def test_the_adaptive_proposal_draws_from_its_density(x64, wary):
    moments = Moments(jnp.array([1.0, -2.0]), jnp.array([[0.5, -0.1], [-0.1, 0.2]]), 0)
    noise = Noise(jax.random.key(1), jnp.float64)
    law = AdaptiveProposal.of(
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


def test_gamma_draws():
    for shape in (1.01, 3.0, 40.0):
        draws = jax.jit(draw_gamma)(jax.random.key(0), jnp.full(50_000, shape))
        assert stats.kstest(draws, stats.gamma(shape).cdf).pvalue > 1e-3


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
