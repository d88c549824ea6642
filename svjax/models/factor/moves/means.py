"""The regression of each series, beside the factors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.factor.moves.sweep import FactorMove, FactorSweep
from svjax.models.regression import least_squares, prior_rows, series_axis
from svjax.numerics import small
from svjax.numerics.recursions import Path
from svjax.numerics.small import Factored
from svjax.numerics.xla.batching import each_of


@dataclass(frozen=True)
class DrawMeans(FactorMove):
    """Draw each series' beta given the factors. Does nothing without regressors.

    A regressor that all series share could as well be part of the factors, so it is then traded
    against those.

    Example:
        >>> sampler = moves.compose(moves.CollapseVolatilities(), moves.DrawMeans())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        if (beta := sweep.state.beta) is None:
            return sweep

        def draw(
            data: Data, prior: Any, weight: Path, residual: Path, beta: Array, normals: Array
        ) -> Array:
            return least_squares(data, prior, jnp.sqrt(weight), residual, beta).displaced(normals)

        prior = sweep.model.series.beta
        priors = jax.vmap(lambda own, _: own, (series_axis(prior), 0))(prior, beta)
        (target, weight), normals = sweep.weighted(), sweep.noise.normal(*beta.shape)
        residual = jnp.where(sweep.data.observed, target - sweep.common(), 0)
        return _trade(
            sweep, priors, each_of(draw, sweep.data, priors, weight, residual, beta, normals)
        )


def _trade(sweep: FactorSweep, priors: Any, beta: Array) -> FactorSweep:
    """For each shared regressor x in turn: f -= c x, and its coefficients += L c."""
    loadings, size, X = sweep.state.loadings, sweep.model.factors, sweep.data.X
    assert X is not None
    observed = sweep.data.observed[:, :, None]
    regressors = jnp.where(observed.any(axis=0), jnp.max(X, 0, where=observed, initial=-jnp.inf), 0)
    shared = jnp.all((regressors[None] == X) | ~observed, axis=(0, 1))
    root, mean = jax.vmap(prior_rows)(priors, beta)
    errors, weight = sweep.factor_weights()

    def trade(current: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], None]:
        (beta, taken), (x, shared, unit, precision, normals) = current, own
        system = jnp.diag(weight @ x**2) + (precision @ unit)[None, :] * loadings.T @ loadings
        score = (weight * (errors - taken)) @ x - jnp.sum((beta - mean) * precision, 1) @ loadings
        change = Factored.of(system[small.pairs(size)], size).draw(score, normals)
        change = jnp.where(shared & jnp.any(x != 0), change, 0)
        return (beta + jnp.outer(loadings @ change, unit), taken + jnp.outer(change, x)), None

    units = jnp.eye(len(shared), dtype=beta.dtype)
    precisions = jnp.einsum("irc,ird->cid", root, root)
    each = regressors.T, shared, units, precisions, sweep.noise.normal(len(shared), size)
    beta, taken = lax.scan(trade, (beta, jnp.zeros_like(errors)), each)[0]
    return sweep.with_state(beta=beta, f=sweep.state.f - taken)
