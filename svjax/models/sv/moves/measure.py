"""The regression of a realized measure on the day's error, given h."""

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.laws.measured import COEFFICIENTS, SD, Measured, regressors
from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import gamma_from_score, score_from_gamma
from svjax.numerics.proposals import cholesky, solve_lower, solve_upper
from svjax.numerics.recursions import Scalar


def draw_measure(sweep: Sweep, measure: Measured) -> Sweep:
    """The coefficients from their normal law given sd, and then sd."""
    model, params = sweep.model, sweep.state.params
    day = sweep.standardized(sweep.state.h)
    miss, weight = measure.miss(day), jnp.where(day.measured, 1 / measure.sd, 0)
    every = dict(zip(COEFFICIENTS, (1, *regressors(day)), strict=True))
    columns = {name: weight * every[name] for name in model.sampled(*every)}
    precision = [[jnp.sum(a * b) for b in columns.values()] for a in columns.values()]
    scores = [jnp.sum(column * miss) for column in columns.values()]
    for i, name in enumerate(columns):
        prior = model.prior(name)
        precision[i][i] += prior.sd**-2
        scores[i] += (prior.mean - getattr(params, name)) / prior.sd**2
    root = cholesky(precision)
    steps = solve_upper(root, [each + sweep.noise.normal() for each in solve_lower(root, scores)])
    changes = dict(zip(columns, steps, strict=True))
    values = {name: getattr(params, name) + change for name, change in changes.items()}
    if not model.sampled(SD):
        return sweep.with_params(**values)
    miss -= sum(changes[name] * column for name, column in columns.items())
    count = jnp.sum(day.measured, dtype=miss.dtype)
    sd, accepted = _draw_sd(sweep, measure.sd, jnp.sum(miss**2) * measure.sd**2, count)
    return sweep.with_params(**values, realized_sd=sd).reporting(realized_sd=accepted)


def _draw_sd(sweep: Sweep, sd: Scalar, squares: Scalar, count: Scalar) -> tuple[Scalar, Array]:
    """The proposal for squares / (2 * sd^2) is nearly its gamma law, with heavier tails."""
    shape, scale = count / 2 + 1, squares / 2 + 1e-3 + 0.3 * (count == 0)

    def log_weight(sd: Scalar) -> Scalar:
        gamma = scale / sd**2
        target = (1 - count) * jnp.log(sd) - squares / (2 * sd**2)
        target += sweep.model.log_kernel(SD, sd)
        return target + score_from_gamma(gamma, shape) ** 2 / 2 - jnp.log(gamma) / 3

    new = jnp.sqrt(scale / gamma_from_score(sweep.noise.normal(), shape).clip(1e-30))
    accepted = sweep.noise.accepts(log_weight(new) - log_weight(sd))
    return jnp.where(accepted, new, sd), accepted
