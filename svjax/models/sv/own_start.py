"""Where the parameters of a `Likelihood` start."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.laws.own import shape_under
from svjax.models.parameter import REAL
from svjax.models.protocol import Draw
from svjax.models.sv.daily.peaks import VAGUE_SD, anchors, best_level
from svjax.models.sv.params import Params
from svjax.models.sv.priors import SVPriors
from svjax.numerics import priors
from svjax.numerics.proposals import Point, covariance_root
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.meshes import varying_like

_MOST_TUNED = 6  # scalars that `Transport` takes; more would hold it up
# Of each try from the priors' centres, in their scales.
_DISTANCES = np.repeat([0, 0.1, 0.5, 1, 2, 4, 8], [1, 3, 4, 4, 4, 4, 4])
_NEWTON_STEPS, _SHARES = 12, np.array([0, 2, 1, 0.3, 0.1, 0.01])


def possible_values(model: SVPriors, data: Data, spread: Array, given: Draw) -> tuple[Params, Path]:
    """The first that are tried under which each day has a density at some h; and its log there."""
    stated, dtype = data.likelihood.law.stated, data.y.dtype
    rng, tries = np.random.default_rng(0), {}
    for name, prior in stated.priors.items():
        shape, support = (len(_DISTANCES), *shape_under(prior)), model.parameters[name]
        if (known := {**given, **model.fixed()}.get(name)) is not None:
            tries[name] = jnp.broadcast_to(known, shape).astype(dtype)
            continue
        sides = rng.permuted(np.resize([1, -1], shape[::-1]), axis=-1)
        centre, scale = (jnp.broadcast_to(each, shape) for each in _centre_and_scale(prior))
        free = centre + scale * jnp.asarray((sides * _DISTANCES).T, dtype)
        apart = 0 if support == REAL else 0.3 * spread[0] * scale
        tries[name] = support.bound(free + apart).astype(dtype)
    tuned = [name for name in model.sampled(*tries) if tries[name].ndim == 1][:_MOST_TUNED]
    own = dict.fromkeys([*tuned, *tries]) | {name: model.parameters[name] for name in tuned}

    def at(index: Array) -> Params:
        return Params()._with_own(tuple(own.items()), {k: each[index] for k, each in tries.items()})

    def attempt(search: tuple[Array, Path]) -> tuple[Array, Path]:
        return search[0] + 1, anchors(data.likelihood.under(at(search[0] + 1)).days, data.y)[1]

    def goes_on(search: tuple[Array, Path]) -> Array:
        last = len(_DISTANCES) - 1 if model.sampled(*tries) else 0
        return jnp.isinf(search[1]).any() & (search[0] < last)

    start = varying_like((jnp.int32(-1), 0 * data.y - jnp.inf), data, tries)
    index, heights = lax.while_loop(goes_on, attempt, start)
    return at(index), heights


@jax.default_matmul_precision("highest")
def fitted_to_a_flat_path(
    model: SVPriors, data: Data, params: Params, held: Collection[str]
) -> Params:
    """Towards their mode, by Newton's method. From the other end, where h explains all the noise
    and the law none, a chain may never come back."""
    likelihood = data.likelihood
    if not set(names := likelihood.sampled(params)) - set(held):
        return params
    moves = np.concatenate(
        [[True], *(np.full(getattr(params, k).size, k not in held) for k in names)]
    )
    least = jnp.pad(likelihood.least_curvature(params), (1, 0))

    def log_density(point: Point) -> Scalar:
        point = jnp.where(moves, point, 0)
        moved = likelihood.shifted(params, point[1:])
        prior = sum(jnp.sum(model.log_kernel_of_point(moved, [name])) for name in names)
        days = likelihood.under(moved).days(point[0] + jnp.zeros_like(data.y))
        return jnp.sum(days) + prior - (point[0] / VAGUE_SD) ** 2 / 2

    def improve(point: Point, _: None) -> tuple[Point, None]:
        bend, slope = jax.jacfwd(lambda at: (jax.grad(log_density)(at),) * 2, has_aux=True)(point)
        root = covariance_root(least - bend)
        tried = point[None, :] + jnp.outer(jnp.asarray(_SHARES, point.dtype), root @ slope @ root)
        heights = lax.map(log_density, tried)
        return tried[jnp.argmax(jnp.where(jnp.isfinite(heights), heights, -jnp.inf))], None

    level = best_level(likelihood.under(params).days, data.y)
    start = jnp.append(level, 0 * likelihood.entries(params))
    found = jnp.where(moves, lax.scan(improve, start, length=_NEWTON_STEPS)[0], 0)
    return likelihood.shifted(params, jnp.where(jnp.isfinite(found).all(), found[1:], 0))


def _centre_and_scale(prior: Any) -> tuple[Any, Any]:
    """In the unconstrained coordinate. A vague prior's centre is drawn towards zero."""
    match prior:
        case priors.Normal(mean, sd):
            pass
        case priors.MultivariateNormal(mean, cov):
            sd = jnp.sqrt(jnp.diag(cov))
        case priors.Beta(a, b):
            mean, sd = jnp.log(a / b) / 2, jnp.sqrt(1 / a + 1 / b) / 2
        case priors.Gamma(shape, rate):
            mean, sd = jnp.log(shape / rate), 2 * shape**-0.5
        case priors.InverseGamma(shape, scale):
            mean, sd = jnp.log(scale / shape), shape**-0.5
        case priors.Exponential(rate):
            mean, sd = -jnp.log(rate), 2.0
        case _:
            mean, sd = jnp.log(prior.scale), 2.0
    return jnp.clip(0, mean - sd, mean + sd), jnp.minimum(sd, 1)
