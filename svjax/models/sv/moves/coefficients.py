"""The two regressions: of y on X, and of a realized measure on the day's error.

Given h and tau, beta is that of weighted least squares. Skew and a measure make the squares a
little nonlinear in it, and then that is a proposal (Gamerman 1997).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.measure import MEASURE_NAMES, regressors
from svjax.models.regression import Coefficients, LeastSquares, least_squares, log_prior
from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import gamma_from_score, score_from_gamma
from svjax.numerics.hints import settled
from svjax.numerics.proposals import cholesky, solve_lower, solve_upper
from svjax.numerics.recursions import Scalar

_CAUTIOUS_SHARE = 0.15  # of steps are short, since far from the posterior only those pass


@dataclass(frozen=True)
class DrawCoefficients:
    """Draw beta, and the parameters of a realized measure. Does nothing without either."""

    def __call__(self, sweep: Sweep) -> Sweep:
        if sweep.data.measured is not None:
            sweep = _draw_measure(sweep)
        if (beta := sweep.state.params.beta) is None:
            return sweep
        law, misfit = _linearized(sweep)
        normals = sweep.noise.normal(len(beta))
        if sweep.has_plain_errors:
            return _with(sweep, beta=law.displaced(normals))

        lot, size = sweep.noise.uniform(2)
        stride = jnp.where(lot < _CAUTIOUS_SHARE, jnp.exp(-5 * size), 1)
        memory = jnp.sqrt(1 - stride**2)
        new = law.displaced(memory * _scores(law, beta) + stride * normals)
        reverse, new_misfit = _linearized(_with(sweep, beta=new))
        back = (_scores(reverse, beta) - memory * _scores(reverse, new)) / stride
        volume = jnp.sum(jnp.log(jnp.abs(jnp.diag(reverse.root) / jnp.diag(law.root))))
        change = jnp.sum(misfit - new_misfit) + jnp.sum(normals**2 - back**2) / 2 + volume
        prior = log_prior(sweep.model.beta, new) - log_prior(sweep.model.beta, beta)
        accepted = sweep.passes(change + prior)
        return _with(sweep, beta=jnp.where(accepted, new, beta)).reporting(beta=accepted)


def _with(sweep: Sweep, **values: Array) -> Sweep:
    return sweep.with_state(sweep.state._replace(params=sweep.state.params._replace(**values)))


def _scores(law: LeastSquares, beta: Coefficients) -> Coefficients:
    return jnp.sum(law.root * (beta - law.mean)[None, :], axis=1)


def _linearized(sweep: Sweep) -> tuple[LeastSquares, Float[Array, " n"]]:
    """The law of beta by Gauss and Newton, and minus each day's log likelihood."""
    state, data, law = sweep.state, sweep.data, sweep.law
    beta, weight = state.params.beta, sweep.error_weight()
    assert beta is not None
    day = data.standardized(beta, state.h, signed=True)
    shock, own = law.shock(day.z, state.tau), law.of_shock
    width = 1.0 if law.skew is None else own.stretch(shock) / own.b
    # Standard normal terms, each with its slope in the error.
    terms = [((shock - own.mode) / width, weight / width)]
    misfit = -sweep.days(state.h)[0]
    if (leverage := sweep.leverage()) is not None:
        scale = jnp.where(leverage.linked, (1 - leverage.rho**2) ** -0.5, 0)
        terms.append((scale * (leverage.rho * shock - leverage.eta), scale * leverage.rho * weight))
        misfit -= leverage.log_density(leverage.shock)
    if law.measure is not None:
        slope = law.measure.slope_in_z(day) * jnp.exp(-state.h / 2)
        terms.append((-law.measure.miss(day), jnp.where(data.observed, slope, 0)))
    precision = jnp.where(data.observed, sum(slope**2 for _, slope in terms), 1)
    residual = jnp.where(data.observed, sum(term * slope for term, slope in terms), 0) / precision
    return least_squares(data, sweep.model.beta, jnp.sqrt(precision), residual, beta), misfit


def _draw_measure(sweep: Sweep) -> Sweep:
    """The coefficients from their normal law given sd, and then sd."""
    model, params, measure = sweep.model, sweep.state.params, sweep.law.measure
    assert measure is not None
    day = sweep.standardized(sweep.state.h)
    miss, weight = measure.miss(day), jnp.where(day.measured, 1 / measure.sd, 0)
    every = dict(zip(MEASURE_NAMES, (1, *regressors(day)), strict=False))
    columns = {name: weight * every[name] for name in model.sampled(*every)}
    columns, miss = settled((columns, miss))
    precision = [[jnp.sum(a * b) for b in columns.values()] for a in columns.values()]
    scores = [jnp.sum(column * miss) for column in columns.values()]
    for i, name in enumerate(columns):
        prior = model.prior(name)
        precision[i][i] += prior.sd**-2
        scores[i] += (prior.mean - getattr(params, name)) / prior.sd**2
    root = cholesky(precision)
    steps = solve_upper(root, [each + sweep.noise.normal() for each in solve_lower(root, scores)])
    changes = dict(zip(columns, settled(steps), strict=True))
    values = {name: getattr(params, name) + change for name, change in changes.items()}
    if not model.sampled("realized_sd"):
        return _with(sweep, **values)
    miss -= sum(changes[name] * column for name, column in columns.items())
    count = jnp.sum(day.measured, dtype=miss.dtype)
    sd, accepted = _draw_sd(sweep, measure.sd, jnp.sum(miss**2) * measure.sd**2, count)
    return _with(sweep, **values, realized_sd=sd).reporting(realized_sd=accepted)


def _draw_sd(sweep: Sweep, sd: Scalar, squares: Scalar, count: Scalar) -> tuple[Scalar, Array]:
    """The proposal for squares / (2 * sd^2) is nearly its gamma law, with heavier tails."""
    shape, scale = count / 2 + 1, squares / 2 + 1e-3 + 0.3 * (count == 0)

    def log_weight(sd: Scalar) -> Scalar:
        gamma = scale / sd**2
        target = (1 - count) * jnp.log(sd) - squares / (2 * sd**2)
        target += sweep.model.log_kernel("realized_sd", sd)
        return target + score_from_gamma(gamma, shape) ** 2 / 2 - jnp.log(gamma) / 3

    new = jnp.sqrt(scale / gamma_from_score(sweep.noise.normal(), shape).clip(1e-30))
    accepted = sweep.noise.accepts(log_weight(new) - log_weight(sd))
    return settled((jnp.where(accepted, new, sd), accepted))
