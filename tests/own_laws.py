"""Laws for a `Likelihood`, each with a draw, and the normal score of a draw given h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats


class Law(NamedTuple):
    log_density: object
    draw: object
    normal: object


def or_zero(log_density):
    return lambda h, y: jnp.where(jnp.isnan(y), 0, log_density(h, y))


def normal(h, y):
    return -0.5 * (h + y**2 * jnp.exp(-h))


def _poisson_score(key, y, h):
    below = jnp.where(y > 0, stats.poisson.cdf(y - 1, jnp.exp(h)), 0)
    level = below + jax.random.uniform(key, y.shape) * stats.poisson.pmf(y, jnp.exp(h))
    return special.ndtri(jnp.clip(level, 1e-12, 1 - 1e-12))


COUNTS = Law(
    or_zero(lambda h, y: y * h - jnp.exp(h)),
    lambda key, h: jax.random.poisson(key, jnp.exp(h)).astype(h.dtype),
    _poisson_score,
)
IN_MEAN = Law(
    or_zero(lambda h, y: normal(h, y - 0.8 * jnp.exp(h))),
    lambda key, h: 0.8 * jnp.exp(h) + jnp.exp(h / 2) * jax.random.normal(key, h.shape),
    lambda key, y, h: (y - 0.8 * jnp.exp(h)) * jnp.exp(-h / 2),
)


def _with_jumps(function, h, y):
    return 0.8 * function(y, 0, jnp.exp(h / 2)) + 0.2 * function(y, -1, jnp.sqrt(jnp.exp(h) + 4))


def _draw_jumps(key, h):
    error, jump, lot = jax.random.normal(key, (3, *h.shape))
    return jnp.exp(h / 2) * error + (special.ndtr(lot) < 0.2) * (2 * jump - 1)


# Neither of these is log-concave. The second has two modes on most days.
JUMPS = Law(
    or_zero(lambda h, y: jnp.log(_with_jumps(stats.norm.pdf, h, y))),
    _draw_jumps,
    lambda key, y, h: special.ndtri(_with_jumps(stats.norm.cdf, h, y)),
)
FOLDED = Law(
    or_zero(lambda h, y: -2 * (y - jnp.abs(h + 1)) ** 2),
    lambda key, h: jnp.abs(h + 1) + 0.5 * jax.random.normal(key, h.shape),
    lambda key, y, h: 2 * (y - jnp.abs(h + 1)),
)
