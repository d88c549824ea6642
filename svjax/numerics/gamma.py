"""Gamma variates as cubes of nearly normal ones (Marsaglia and Tsang 2000), for shape >= 1."""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.numerics.namespace import namespace
from svjax.numerics.noise import normal_quantile, uniform_pairs
from svjax.numerics.xla.hints import in_blocks, once

Values = Float[Array, "*batch"]

# Each attempt accepts at least 95%, so this limit is never reached.
_MOST_ATTEMPTS = 30


def quick_log(x: Values) -> Values:
    """In float32, which older XLA does five times faster. For terms that are summed in x's type."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def quick_exp(x: Values) -> Values:
    """Likewise, for an x that is near zero wherever the result counts."""
    return jnp.exp(x.astype(jnp.float32)).astype(x.dtype)


def gamma_from_score(score: Values, shape: Values) -> Values:
    """Map a nearly standard normal score to a gamma variate; not positive if there is none."""
    mode = shape - 1 / 3
    return mode * (1 + score * lax.rsqrt(9 * mode)) ** 3


def score_from_gamma(gamma: Values, shape: Values) -> Values:
    mode = shape - 1 / 3
    return (jnp.exp(jnp.log(gamma / mode) / 3) - 1) * jnp.sqrt(9 * mode)


def score_log_kernel(gamma: Values, shape: Values, log: Callable = jnp.log) -> Values:
    """The score's log density, which is near -score^2 / 2, up to a function of the shape."""
    mode = shape - 1 / 3
    return mode * (1 - gamma / mode + log(gamma / mode))


def score_log_constant(shape: Values) -> Values:
    """The function of the shape that `score_log_kernel` leaves out, up to a constant."""
    return once((shape - 0.5) * jnp.log1p(-1 / (3 * shape)) - stirling_error(shape))


def stirling_error(x: Values) -> Values:
    """log Gamma(x) less Stirling's formula. Differences of `gammaln` lose too much in float32."""
    far, xp = x + 6, namespace(x)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * far**2)) / far**2) / far**2) / far
    rising = math.prod(1 + step / x for step in range(1, 6))
    return series + (far - 0.5) * xp.log1p(6 / x) - 6 - xp.log(rising)


def draw_gamma(key: PRNGKeyArray, shape: Float[Array, " n"]) -> Float[Array, " n"]:
    """Exact draws, all elements at once: `jax.random.gamma` loops over them on a CPU."""
    return in_blocks(partial(_by_rejection, key), shape, jnp.arange(len(shape), dtype=jnp.uint32))


def _by_rejection(key: PRNGKeyArray, shape: Values, index: Array) -> Values:
    def attempt(carry: tuple[Array, Values]) -> tuple[Array, Values]:
        attempts, gamma = carry
        first, second = uniform_pairs(key, index, jnp.full_like(index, attempts))
        score, uniform = (each.astype(shape.dtype) for each in (normal_quantile(first), second))
        proposal = jnp.maximum(gamma_from_score(score, shape), 0)
        kernel = score_log_kernel(proposal, shape, quick_log)
        accepted = quick_log(uniform) < kernel + 0.5 * score**2
        return attempts + 1, jnp.where((gamma == 0) & accepted, proposal, gamma)

    def unfinished(carry: tuple[Array, Values]) -> Array:
        hopeful = jnp.isfinite(shape)  # a series that has failed must not hold up its batch
        return (carry[0] < _MOST_ATTEMPTS) & (hopeful & (carry[1] == 0)).any()

    return lax.while_loop(unfinished, attempt, (jnp.int32(0), jnp.zeros_like(shape)))[1]
