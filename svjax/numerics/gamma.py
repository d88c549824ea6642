"""Gamma variates as cubes of nearly normal ones (Marsaglia and Tsang 2000), for shape >= 1."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

Values = Float[Array, "*batch"]

# Each round accepts at least 95%, so only a NaN shape reaches this limit.
_MAX_ROUNDS = 30


def gamma_from_score(score: Values, shape: Values) -> Values:
    """Map a nearly standard normal score to a gamma variate; not positive if there is none."""
    mode = shape - 1 / 3
    return mode * (1 + score * lax.rsqrt(9 * mode)) ** 3


def score_from_gamma(gamma: Values, shape: Values) -> Values:
    mode = shape - 1 / 3
    return (jnp.exp(jnp.log(gamma / mode) / 3) - 1) * jnp.sqrt(9 * mode)


def score_log_kernel(gamma: Values, shape: Values) -> Values:
    """The score's log density, which is near -score^2 / 2, up to a function of the shape."""
    mode = shape - 1 / 3
    return mode * (1 - gamma / mode + jnp.log(gamma / mode))


def score_log_constant(shape: Values) -> Values:
    """The function of the shape that `score_log_kernel` leaves out, up to a constant."""
    return (shape - 0.5) * jnp.log1p(-1 / (3 * shape)) - _stirling_error(shape)


def student_log_constant(nu: Values) -> Values:
    """The log density at zero of a Student-t with variance one."""
    half = nu / 2
    ratio = half * jnp.log1p(1 / nu) - 0.5 + _stirling_error(half + 0.5) - _stirling_error(half)
    return ratio - 0.5 * (jnp.log1p(-2 / nu) + math.log(2 * math.pi))


def _stirling_error(x: Values) -> Values:
    """log Gamma(x) less Stirling's formula. Differences of `gammaln` lose too much in float32."""
    far = x + 6
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * far**2)) / far**2) / far**2) / far
    rising = math.prod(1 + step / x for step in range(1, 6))
    return series + (far - 0.5) * jnp.log1p(6 / x) - 6 - jnp.log(rising)


def draw_gamma(key: PRNGKeyArray, shape: Values) -> Values:
    """Exact draws, all elements at once: `jax.random.gamma` loops over them on a CPU."""

    def attempt(carry: tuple[Array, Values]) -> tuple[Array, Values]:
        rounds, gamma = carry
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, rounds))
        score = jax.random.normal(normal_key, shape.shape, jnp.float32).astype(shape.dtype)
        uniform = jax.random.uniform(uniform_key, shape.shape, jnp.float32).astype(shape.dtype)
        proposal = gamma_from_score(score, shape)
        accepted = jnp.log(uniform) < score_log_kernel(proposal, shape) + 0.5 * score**2
        return rounds + 1, jnp.where(jnp.isnan(gamma) & accepted, proposal, gamma)

    def unfinished(carry: tuple[Array, Values]) -> Array:
        return (carry[0] < _MAX_ROUNDS) & jnp.isnan(carry[1]).any()

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.full_like(shape, jnp.nan)))[1]
