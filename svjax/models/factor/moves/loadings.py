"""The loadings given the factors, and the scale of each column's prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from svjax.models.factor.moves.sweep import FactorMove, FactorSweep
from svjax.numerics import small
from svjax.numerics.priors import Shrinkage
from svjax.numerics.small import Factored

_STEPS = 6


@dataclass(frozen=True)
class DrawLoadings(FactorMove):
    """Draw each series' loadings from their full conditional; then, under `Shrinkage`, the scales.

    A scale is updated given its column, and again with its column in tow (Yu and Meng 2011).

    Example:
        >>> sampler = moves.compose(moves.DrawFactors(), moves.DrawLoadings())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        (target, weight), f, size = sweep.weighted(), sweep.state.f, sweep.model.factors
        rows, columns = small.pairs(size)
        f = jnp.where(sweep.calendar.observed[None, :], f, 0)
        # Each series' loadings have the log likelihood score' l - l' gram l / 2.
        gram, score = weight @ (f[rows] * f[columns]).T, (weight * target) @ f.T
        free, (mean, precision) = sweep.model.free(len(target)), sweep.loading_prior()
        system = jnp.where(free[:, rows] & free[:, columns], gram, 0)
        system += jnp.where((rows == columns)[None, :], jnp.where(free, precision, 1)[:, rows], 0)
        normals = sweep.noise.normal(size, len(target))
        drawn = Factored.of(system.T, size).draw((score + precision * mean).T, normals).T
        sweep = sweep.with_state(loadings=jnp.where(free, drawn, 0))
        if not isinstance(sweep.model.loadings, Shrinkage):
            return sweep
        return _scale_columns(_draw_scales(sweep), gram[:, small.positions(size)], score)


def _draw_scales(sweep: FactorSweep) -> FactorSweep:
    state = sweep.state
    assert state.shrinkage is not None
    count = sweep.model.free(len(state.loadings)).sum(axis=0).astype(state.f.dtype)
    squares = jnp.sum((state.loadings / jnp.outer(state.tuning.unit, state.shrinkage)) ** 2, axis=0)

    def log_density(change: Array) -> Array:
        return -count * change - squares * jnp.exp(-2 * change) / 2 + log_scale_prior(sweep, change)

    change = random_walk(sweep, log_density, jnp.asarray(1.7 / np.sqrt(count)))
    return sweep.with_state(shrinkage=state.shrinkage * jnp.exp(change))


def _scale_columns(sweep: FactorSweep, gram: Float[Array, "m k k"], score: Array) -> FactorSweep:
    """The standardized loadings stay, so that a scale near zero still moves."""
    loadings, size = sweep.state.loadings, sweep.model.factors
    cross = jnp.sum(loadings[:, :, None] * gram * loadings[:, None, :], axis=0)
    slope = jnp.sum(loadings * (score - jnp.sum(gram * loadings[:, None, :], axis=2)), axis=0)

    def log_density(change: Array) -> Array:
        growth = jnp.expm1(change)
        return (
            growth @ slope - growth @ cross @ growth / 2 + jnp.sum(log_scale_prior(sweep, change))
        )

    count = 2 * size  # each column in turn, by steps of any size
    strides = 3 * jnp.exp(-4 * sweep.noise.uniform(count)) * sweep.noise.normal(count)
    steps = jnp.tile(jnp.eye(size, dtype=slope.dtype), (2, 1)) * strides[:, None]
    growth = jnp.exp(_metropolis(log_density, steps, sweep.noise.uniform(count)))
    return with_columns_times(sweep, growth)


def log_scale_prior(sweep: FactorSweep, change: Float[Array, " k"]) -> Float[Array, " k"]:
    """Of the logs of the scales plus `change`, up to a constant."""
    prior, scales = sweep.model.loadings, sweep.state.shrinkage
    assert isinstance(prior, Shrinkage) and scales is not None
    scales = scales * jnp.exp(change)
    return jnp.where((scales >= prior.low) & (scales <= prior.high), -change, -jnp.inf)


def log_column_prior(sweep: FactorSweep) -> Callable[[Array], Array]:
    """The log prior of each column times exp(change), with the Jacobian. Its scale goes along."""
    loadings, (mean, precision) = sweep.state.loadings, sweep.loading_prior()
    if sweep.state.shrinkage is not None:
        return partial(log_scale_prior, sweep)
    count = sweep.model.free(len(loadings)).sum(axis=0).astype(loadings.dtype)
    squares, cross = (jnp.sum(loadings * precision * each, axis=0) for each in (loadings, mean))
    return lambda change: count * change + jnp.exp(change) * (cross - jnp.exp(change) * squares / 2)


def with_columns_times(sweep: FactorSweep, growth: Float[Array, " k"]) -> FactorSweep:
    loadings, scales = sweep.state.loadings * growth[None, :], sweep.state.shrinkage
    return sweep.with_state(
        loadings=loadings, shrinkage=None if scales is None else scales * growth
    )


def random_walk(sweep: FactorSweep, log_density: Callable[[Array], Array], stride: Array) -> Array:
    """A few Metropolis steps from zero, for independent coordinates side by side."""
    shape = _STEPS, len(stride)
    steps = stride[None, :] * sweep.noise.normal(*shape)
    return _metropolis(log_density, steps, sweep.noise.uniform(*shape))


def _metropolis(
    log_density: Callable[[Array], Array], steps: Float[Array, "count k"], uniforms: Array
) -> Float[Array, " k"]:
    """From zero. A step has a uniform for each term of the density: one, or one a coordinate."""

    def attempt(point: Array, drawn: tuple[Array, Array]) -> tuple[Array, None]:
        proposal = point + drawn[0]
        accepted = drawn[1] < log_density(proposal) - log_density(point)
        return jnp.where(accepted, proposal, point), None

    return lax.scan(attempt, jnp.zeros_like(steps[0]), (steps, jnp.log(uniforms)))[0]
