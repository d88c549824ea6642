"""The regression of a realized measure on the day's error, given h."""

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.laws.measured import COEFFICIENTS, SD, Measured, regressors
from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import gamma_from_score, score_from_gamma
from svjax.numerics.proposals import Cholesky, times
from svjax.numerics.recursions import Scalar
from svjax.numerics.xla.hints import once


def draw_measure(sweep: Sweep, measure: Measured) -> Sweep:
    """The coefficients from their normal law given sd, and then sd."""
    model, params = sweep.model, sweep.state.params
    day = sweep.standardized(sweep.state.h)
    miss, weight = measure.miss(day), jnp.where(day.measured, 1 / measure.sd, 0)
    every, values = dict(zip(COEFFICIENTS, (1, *regressors(day)), strict=True)), {}
    if names := model.sampled(*every):
        columns = once(jnp.stack([weight * every[name] for name in names]))
        old = jnp.stack([getattr(params, name) for name in names])
        mean, sd = (jnp.stack([getattr(model.prior(n), f) for n in names]) for f in ("mean", "sd"))
        precision = jnp.sum(columns[:, None] * columns[None], axis=2) + jnp.diag(sd**-2)
        score = jnp.sum(columns * miss[None, :], axis=1) + (mean - old) / sd**2
        inverse = Cholesky.of(precision).inverse
        change = times(inverse.T, times(inverse, score) + sweep.noise.normal(len(names)))
        values = dict(zip(names, old + change, strict=True))
        miss -= sum(each * column for each, column in zip(change, columns, strict=True))
    if not model.sampled(SD):
        return sweep.with_params(**values)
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
