"""The regression of y on X.

Given h and tau, plain errors make beta that of weighted least squares. Under any other law that is
a proposal, by one step of Fisher scoring (Gamerman 1997).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.laws.measured import Measured
from svjax.models.regression import Coefficients, LeastSquares, least_squares, log_prior
from svjax.models.sv.moves.measure import draw_measure
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.tuning import TUNED_AFTER
from svjax.numerics.recursions import Scalar

_CAUTIOUS_SHARE = 0.15  # of steps are short, since far from the posterior only those pass
_LEAN = 0.95


@dataclass(frozen=True)
class DrawCoefficients:
    """Draw beta, and the parameters of a realized measure. Does nothing without either.

    Example:
        >>> sampler = moves.compose(moves.DrawCoefficients(), moves.Whitened())
    """

    def __call__(self, sweep: Sweep) -> Sweep:
        if isinstance(law := sweep.law, Measured):
            sweep = draw_measure(sweep, law)
        if sweep.data.X is None:
            return sweep
        beta = sweep.state.params.beta
        normal, misfit = _linearized(sweep)
        normals = sweep.noise.normal(len(beta))
        memory = _lean(sweep)
        step = jnp.sqrt(1 - memory**2)
        if not sweep.has_plain_errors:
            u, size = sweep.noise.uniform(2)
            step = jnp.where(u < _CAUTIOUS_SHARE, jnp.exp(-5 * size), step)
            memory = jnp.where(u < _CAUTIOUS_SHARE, jnp.sqrt(1 - step**2), memory)
        kept = jnp.where(memory == 0, 0, memory * _scores(normal, beta))
        new = normal.displaced(kept + step * normals)
        if sweep.has_plain_errors:
            return sweep.with_params(beta=new)

        reverse, new_misfit = _linearized(sweep.with_params(beta=new))
        back = (_scores(reverse, beta) - memory * _scores(reverse, new)) / step
        volume = jnp.sum(jnp.log(jnp.abs(jnp.diag(reverse.root) / jnp.diag(normal.root))))
        change = jnp.sum(misfit - new_misfit) + jnp.sum(normals**2 - back**2) / 2 + volume
        prior = log_prior(sweep.model.beta, new) - log_prior(sweep.model.beta, beta)
        accepted = sweep.passes(change + prior)
        return sweep.with_params(beta=jnp.where(accepted, new, beta)).reporting(beta=accepted)


def _lean(sweep: Sweep) -> Scalar:
    """Leverage ties beta to the level of h. So a tuned draw is overrelaxed (Adler 1981)."""
    rho, none = sweep.dynamics.rho, jnp.zeros_like(sweep.state.h0)
    if rho is None:
        return none
    return jnp.where(sweep.state.tuning.updates < TUNED_AFTER, none, -_LEAN * jnp.abs(rho) ** 0.5)


def _scores(law: LeastSquares, beta: Coefficients) -> Coefficients:
    return jnp.sum(law.root * (beta - law.mean)[None, :], axis=1)


def _linearized(sweep: Sweep) -> tuple[LeastSquares, Float[Array, " n"]]:
    """The law of beta by Gauss and Newton, and minus each day's log likelihood."""
    state, data, law = sweep.state, sweep.data, sweep.law
    beta, weight = state.params.beta, sweep.error_weight()
    assert beta is not None
    day = data.standardized(beta, state.h, signed=True)
    shock = law.errors.shock(day.z, state.tau)
    score, slope = law.errors.of_shock.as_normal(shock)
    terms = [(score, slope * weight)]  # standard normal terms, each with its slope in the error
    misfit = -sweep.days(state.h)[0]
    if (leverage := sweep.leverage()) is not None:
        scale = jnp.where(leverage.linked, (1 - leverage.rho**2) ** -0.5, 0)
        terms.append((scale * (leverage.rho * shock - leverage.eta), scale * leverage.rho * weight))
        misfit -= leverage.log_density(leverage.shock)
    for score, slope in law.further_terms(day):
        terms.append((score, jnp.where(data.observed, slope * jnp.exp(-state.h / 2), 0)))
    precision = jnp.where(data.observed, sum(slope**2 for _, slope in terms), 1)
    residual = jnp.where(data.observed, sum(term * slope for term, slope in terms), 0) / precision
    return least_squares(data, sweep.model.beta, jnp.sqrt(precision), residual, beta), misfit
