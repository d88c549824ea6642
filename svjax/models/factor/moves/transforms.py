"""Changes of the loadings and the factors together that leave their product as it is.

The likelihood does not see them, so only the priors decide (Liu and Sabatti 2000).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.factor.moves.loadings import log_column_prior, random_walk, with_columns_times
from svjax.models.factor.moves.sweep import FactorMove, FactorSweep
from svjax.models.sv.model import SV
from svjax.models.sv.state import State
from svjax.numerics import small
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.small import Factored


@dataclass(frozen=True)
class Rescale(FactorMove):
    """Trade each column's scale against the level of its factor's log-variance.

    This is the deep interweaving of Kastner, Frühwirth-Schnatter and Lopes (2017).

    Example:
        >>> sampler = moves.compose(moves.CollapseVolatilities(), moves.Rescale())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        state, level = sweep.state, jax.vmap(_level_evidence, (None, None, 0, 0))
        score, curvature = level(sweep.model.factor, sweep.calendar, state.factor, state.f)
        log_prior = log_column_prior(sweep)

        def log_density(change: Array) -> Array:
            """Of the loadings times exp(change), with h less twice the change."""
            return log_prior(change) - 2 * change * (score + change * curvature)

        held = 1 if state.shrinkage is not None else 2 * len(state.loadings)
        change = random_walk(sweep, log_density, 2.4 * lax.rsqrt(4 * curvature + held))
        growth, factor = jnp.exp(change), state.factor
        return with_columns_times(sweep, growth).with_state(
            f=state.f / growth[:, None],
            factor=factor._replace(h=factor.h - 2 * change[:, None], h0=factor.h0 - 2 * change),
        )


@dataclass(frozen=True)
class Shear(FactorMove):
    """For each factor a in turn: f_a -= c_b f_b and L_b += c_b L_a, over the other factors b.

    Example:
        >>> sampler = moves.compose(moves.CollapseVolatilities(), moves.Shear())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        state, size = sweep.state, sweep.model.factors
        if size == 1:
            return sweep
        free, (mean, precision) = sweep.model.free(len(state.loadings)), sweep.loading_prior()
        rows, columns = small.pairs(size)
        # Column b must be free wherever column a is.
        allowed = (free[:, None, :] >= free[:, :, None]).all(axis=0) & ~np.eye(size, dtype=bool)

        def shear(current: tuple[Array, Array], own: tuple) -> tuple[tuple[Array, Array], None]:
            (loadings, f), (a, allowed, error, weight, normals) = current, own
            column, weighted = (
                loadings[:, a, None],
                jnp.where(allowed[:, None], f * weight[None, :], 0),
            )
            diagonal = jnp.where(allowed, jnp.sum(precision * column**2, axis=0), 1)
            system = jnp.where(allowed[None, :], weighted @ f.T, 0) + jnp.diag(diagonal)
            score = weighted @ error + jnp.sum(precision * column * (mean - loadings), axis=0)
            change = jnp.where(
                allowed, Factored.of(system[rows, columns], size).draw(score, normals), 0
            )
            return (loadings + column * change[None, :], f.at[a].add(-change @ f)), None

        each = (
            jnp.arange(size, dtype=jnp.int32),
            allowed,
            *sweep.factor_weights(),
            sweep.noise.normal(size, size),
        )
        loadings, f = lax.scan(shear, (state.loadings, state.f), each)[0]
        return sweep.with_state(loadings=loadings, f=f)


def _level_evidence(model: SV, calendar: Data, state: State, f: Path) -> tuple[Scalar, Scalar]:
    """(s, p): with the shocks held, adding d to all h adds s d - p d^2 / 2 to the log density."""
    dynamics, weight = model.dynamics(state.params), 1.0
    surprise = dynamics.next_innovations(state.h, calendar.inner)
    if dynamics.has_leverage:
        shock = f * jnp.exp(-state.h / 2) * (1 if state.tau is None else lax.rsqrt(state.tau))
        surprise, weight = surprise - dynamics.rho * shock, 1 / (1 - dynamics.rho**2)
    slope, first = (1 - dynamics.phi) / dynamics.sigma, dynamics.innovation(state.h0, state.h[0])
    start, variance = dynamics.start_law
    total = first + weight * jnp.sum(jnp.where(calendar.inner, surprise, 0))
    count = 1 + weight * (calendar.days - 1)
    return -slope * total - (state.h0 - start) / variance, slope**2 * count + 1 / variance
