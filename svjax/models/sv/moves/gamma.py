"""The coefficients of the regressors in the log-variance.

Holding the base path would pin down a slow regressor, and holding h a quick one. So the path gives
way by just as much as its posterior mean would: a partial centering (Papaspiliopoulos, Roberts and
Sköld 2007). Along that line the proposal is a step of Fisher scoring (Gamerman 1997).
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from svjax.models.laws.law import Sites
from svjax.models.regression import prior_rows
from svjax.models.sv.dynamics import Days
from svjax.models.sv.effects import Gamma, centred
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.state import from_point, tuned_names
from svjax.models.sv.tuning import Line
from svjax.numerics.chain import whiten
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar, advanced, delayed
from svjax.numerics.xla.batching import when
from svjax.numerics.xla.hints import by_rows

_CAUTIOUS_SHARE = 0.04  # of steps are short, and on a fresh line: far out, only those pass
_MIRROR = 0.35  # of the way past the mode, since the rest of the state pulls gamma back
_RENEWAL = 32  # tuning updates, after which the line is laid again


@jax.default_matmul_precision("highest")
def draw_gamma_coefficients(sweep: Sweep, gamma: Gamma) -> tuple[Sweep, Gamma]:
    """The sweep is for the base path under this gamma. Its data are out of date afterwards."""
    u, size = sweep.noise.uniform(2)
    u = sweep.state.tuning.shared_uniform(u)
    sweep, line = _choose_line(sweep, gamma, u < _CAUTIOUS_SHARE)
    state, data = sweep.state, sweep.data
    (mu, phi, sigma, *_), Z = sweep.dynamics, data.Z
    assert Z is not None
    rho, weight = _ties(sweep, state.params)
    innovation = sigma * sweep.dynamics.innovations(state.h0, state.h)
    scores, slopes = _prior_rows(sweep, state.params, gamma, line)

    def log_density(change: Gamma, rise: Path, fall: Path) -> tuple[Path, Scalar, Gamma]:
        """By day; of the priors; and the slope in the line's own coordinates.

        h rises, and the base path falls.
        """
        h = state.h + rise
        (days, shock), (of_rise, shock_slope) = jax.jvp(sweep.days, (h,), (jnp.ones_like(h),))
        surprise = innovation - fall + phi * delayed(fall, change @ line.start)
        if shock is not None:
            surprise -= delayed(sigma * rho * shock, 0)
        pull, prior = weight * surprise, scores + slopes @ change
        if shock is not None:
            of_rise += sigma * rho * shock_slope * advanced(pull, 0)
        of_fall = pull - phi * advanced(pull, 0) - of_rise
        slope = Z @ of_rise - line.level * jnp.sum(of_rise) + line.path @ of_fall
        slope -= phi * pull[0] * line.start + prior @ slopes
        return days - pull * surprise / 2, -jnp.sum(prior**2) / 2, line.root @ slope

    # The expected information is further off with many coefficients on few days each.
    room = (3 * (data.observations + 1) / len(gamma) ** 2) ** (1 / 3)
    room = jnp.where(u < _CAUTIOUS_SHARE, jnp.minimum(room, 1) * jnp.exp(-10 * size), room)
    memory = jnp.sqrt(jnp.maximum(1 - room, 0)) - jnp.clip((room - 2) / 8, 0, _MIRROR)
    step, normals = jnp.sqrt(jnp.minimum(room, 1 - memory**2)), sweep.noise.normal(len(gamma))
    days, prior, slope = log_density(jnp.zeros_like(gamma), *[jnp.zeros_like(state.h)] * 2)
    point = (1 - memory) * slope + step * normals
    change = point @ line.root
    fall = change @ line.path
    rise = jnp.where(data.observed, change @ Z - change @ line.level - fall, 0)
    new_days, new_prior, slope = log_density(change, rise, fall)
    back = (point + (1 - memory) * slope) / step
    gain = jnp.sum(new_days - days) + new_prior - prior
    accepted = sweep.noise.accepts(gain + jnp.sum(normals**2 - back**2) / 2)

    change, fall = (jnp.where(accepted, each, 0) for each in (change, fall))
    level, spells = change @ line.level, state.tuning.spells
    hidden = spells.hidden * jnp.exp(-change @ Z[:, data.last] / 2)  # it is in the base's unit
    state = state._replace(
        params=state.params._replace(mu=mu - level),
        h=state.h - level - fall,
        h0=state.h0 - level - change @ line.start,
        tuning=state.tuning._replace(spells=spells._replace(hidden=hidden)),
    )
    return replace(sweep, state=state).reporting(gamma=accepted), gamma + change


def _choose_line(sweep: Sweep, gamma: Gamma, fresh: Array) -> tuple[Sweep, Line]:
    """A tuned sampler keeps one, for typical parameters: laying it costs more than the move."""
    tuning, params = sweep.state.tuning, sweep.state.params
    kept = tuning.line
    assert kept is not None
    stage = jnp.floor(tuning.updates / _RENEWAL)
    due = (stage > 0) & (stage != kept.stage)

    def laid() -> tuple[Line, Line]:
        typical = from_point(params, tuned_names(params), tuning.mean)
        typical = typical._replace(**sweep.model.fixed_scalars())
        chosen = select(due, typical, params)
        information = sweep.likelihood.information(sweep.data, chosen, sweep.state.h, due)
        line = _lay_line(sweep, chosen, gamma, stage, information)
        return line, select(due, line, kept)

    line, to_keep = when(due | fresh | (stage == 0), laid, (kept, kept))
    tuning = tuning._replace(line=to_keep)
    if "mu" in sweep.model.fixed():  # whatever model the line was laid for
        line = line._replace(level=jnp.zeros_like(line.level))
    return replace(sweep, state=sweep.state._replace(tuning=tuning)), line


def _lay_line(sweep: Sweep, params: Params, gamma: Gamma, stage: Scalar, information: Path) -> Line:
    """It depends on nothing that the move changes, so the move is a shift with no Jacobian."""
    model, data, parallel = sweep.model, sweep.data, sweep.options.parallel_time
    (centre, Z), (_, weight) = centred(model, data), _ties(sweep, params)
    dynamics, flat = model.dynamics(params._replace(rho=None)).centred(), jnp.zeros_like(data.y)

    def smoothed(column: Path) -> Path:
        chain = dynamics.chain(Days.of(Sites(information, information * column), flat, data.linked))
        return whiten(chain, parallel=parallel).path(dynamics.mu, flat, parallel=parallel)

    path = by_rows(jax.vmap(smoothed)(by_rows(Z)))
    start = dynamics.start_given(path[:, 0])[0]
    line = Line(centre, start, path, jnp.eye(len(gamma), dtype=gamma.dtype), stage)
    innovation = path - params.phi * jax.vmap(delayed)(path, start)
    rows = [(Z - path) * jnp.sqrt(information)[None, :], innovation * jnp.sqrt(weight)[None, :]]
    precision = sum(each @ each.T for each in [*rows, _prior_rows(sweep, params, gamma, line)[1].T])
    precision += 30 * jnp.finfo(gamma.dtype).eps * jnp.diag(jnp.diag(precision))
    return line._replace(
        root=solve_triangular(jnp.linalg.cholesky(precision), line.root, lower=True)
    )


def _ties(sweep: Sweep, params: Params) -> tuple[Path, Path]:
    """Each day's correlation with tomorrow's innovation, and its own innovation's precision."""
    rho = sweep.model.dynamics(params).correlation(sweep.data.linked)
    return rho, sweep.data.unpadded(1 / (params.sigma**2 * (1 - delayed(rho, 0) ** 2)))


def _prior_rows(sweep: Sweep, params: Params, gamma: Gamma, line: Line) -> tuple[Array, Array]:
    """The priors of gamma, h0 and mu, as standard normals: scores + slopes @ change."""
    model = sweep.model
    root, mean = prior_rows(model.gamma_prior, gamma)
    start, variance = model.dynamics(params).start_law
    falls = line.start + line.level * model.has_own_start
    rows = [(sweep.state.h0 - start, falls, jnp.sqrt(variance))]
    if model.sampled("mu"):
        rows.append((params.mu - model.prior("mu").mean, line.level, model.prior("mu").sd))
    scores = [root @ (gamma - mean), *((gap / sd)[None] for gap, _, sd in rows)]
    return jnp.concatenate(scores), jnp.concatenate([root, *((-b / sd)[None] for _, b, sd in rows)])
