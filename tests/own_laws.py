"""Laws for a `Likelihood`, each with a draw, and the normal score of a draw given h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy import special, stats

from svjax import Beta, Gamma, Likelihood, MultivariateNormal, Normal


class Law(NamedTuple):
    log_density: object
    draw: object
    normal: object
    priors: dict = {}  # noqa: RUF012

    def of(self, y):
        return Likelihood(self.log_density, y, **self.priors)


def or_zero(log_density):
    return lambda h, y, **values: jnp.where(jnp.isnan(y), 0, log_density(h, y, **values))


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


def _normal_law(mean_and_sd, **priors):
    def score(key, y, h, **values):
        mean, sd = mean_and_sd(h, **values)
        return (y - mean) / sd

    def draw(key, h, **values):
        mean, sd = mean_and_sd(h, **values)
        return mean + sd * jax.random.normal(key, h.shape)

    log_density = or_zero(lambda h, y, **values: stats.norm.logpdf(y, *mean_and_sd(h, **values)))
    return Law(log_density, draw, score, priors)


# Parameters of each support, which trade off against the level of h and against its shape.
SCALARS = _normal_law(
    lambda h, price, noise, share: (price + share * h, jnp.sqrt(noise + jnp.exp(h))),
    price=Normal(0.5, 1),
    noise=Gamma(3, 6),
    share=Beta(6, 2),
)
VECTOR = _normal_law(
    lambda h, b, noise: (b[0] + b[1] * h, jnp.sqrt(noise)),
    b=MultivariateNormal([0, 1], [[1, 0.1], [0.1, 0.1]]),
    noise=Gamma(4, 4),
)


def pareto(h, y, shape):
    """Generalized, with the scale exp(h). Under a negative shape it is NaN for a low h."""
    return -h - (1 / shape + 1) * jnp.log1p(shape * y * jnp.exp(-h))


def draw_pareto(key, h, shape):
    return jnp.exp(h) * jnp.expm1(shape * jax.random.exponential(key, jnp.shape(h))) / shape


PARETO = Law(
    or_zero(pareto),
    draw_pareto,
    lambda key, y, h, shape: special.ndtri((1 + shape * y * jnp.exp(-h)) ** (-1 / shape)),
    {"shape": Normal(-0.3, 0.1)},
)
# Flat in h between two walls, so that no site says anything.
ROUNDED = Law(
    or_zero(lambda h, y: jnp.where(jnp.abs(y - h) < 0.5, 0.0, -jnp.inf)),
    lambda key, h: h + jax.random.uniform(key, h.shape) - 0.5,
    lambda key, y, h: special.ndtri(y - h + 0.5),
)
