"""Each day's log density of y, given the days before it and their measures, by quadrature.

The joint likelihood does not give these, so this is a forward filter. The law of h is kept on a
small grid, which is laid anew each day around its mode.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from svjax.models.laws.law import Law
from svjax.models.sv.likelihood import Centred, Errors, transition
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar

_GRID = np.linspace(-6, 6.5, 30)  # in standard deviations; h has its longer tail to the right
_LEAST_OVERLAP = 0.7  # a component's sd, over the spacing of the grid that it comes from


class _Mixture(NamedTuple):
    """Normal components with one variance."""

    log_weights: Float[Array, "shares grid"]
    means: Float[Array, "shares grid"]
    variance: Scalar

    @property
    def moments(self) -> tuple[Scalar, Scalar]:
        """The mean of the components' means, and their variance."""
        weights = jnp.exp(self.log_weights)
        mean = jnp.sum(weights * self.means)
        return mean, jnp.sum(weights * (self.means - mean) ** 2)

    def smoothed(self, spacing: Scalar) -> "_Mixture":
        """With no gaps between the components, and the same mean and variance."""
        mean, between = self.moments
        added = jnp.clip((_LEAST_OVERLAP * spacing) ** 2 - self.variance, 0, between / 2)
        means = mean + (self.means - mean) * jnp.sqrt(1 - added / (between + 1e-30))
        return _Mixture(self.log_weights, means, self.variance + added)

    def log_density(self, x: Float[Array, " grid"]) -> Float[Array, " grid"]:
        squares = (x[:, None] - self.means.ravel()[None, :]) ** 2 / self.variance
        terms = logsumexp(self.log_weights.ravel()[None, :] - squares / 2, axis=1)
        return terms - jnp.log(2 * math.pi * self.variance) / 2


@jax.jit
def daily_log_densities(errors: Errors, model: Centred) -> Path:
    law = model.law

    def advance(coming: _Mixture, day: Errors) -> tuple[_Mixture, Scalar]:
        _, alone = _on_grid(coming, day._replace(gap=None), law)
        x, terms = _on_grid(coming, day, law)
        means, variance, log_shares = transition(day, model, x)
        log_weights = log_shares[:, None] + (terms - logsumexp(terms))[None, :]
        following = _Mixture(log_weights, means, variance).smoothed(x[1] - x[0])
        return following, logsumexp(alone)

    zero = jnp.zeros(len(_GRID), errors.sign.dtype)
    like = 0 * transition(jax.tree.map(lambda each: each[0], errors), model, zero)[0]
    first = _Mixture(like - math.log(like.size), like, model.dynamics.first_variance + like[0, 0])
    return lax.scan(advance, first, errors)[1]


def _on_grid(coming: _Mixture, day: Errors, law: Law) -> tuple[Array, Array]:
    """Points around the mode of x given the day, and the logs of their terms in the integral."""
    mean, between = coming.moments
    variance = between + coming.variance
    shift, growth = select(day.observed, law.conditional(day.at(mean), variance), (0, 1))
    x = mean + shift + jnp.asarray(_GRID, mean.dtype) * jnp.sqrt(variance / growth)
    own = jnp.where(day.observed, law.log_density(day.at(x), x), 0)
    return x, coming.log_density(x) + own + jnp.log(x[1] - x[0])
