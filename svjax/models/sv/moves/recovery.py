"""The way back for a state that the posterior rules out, as after a change in the units of y.

Metropolis moves can stay there for ever, since their proposals have lighter tails. For any
density q and the evidence Z, the posterior gives the set where p(y, state) / q(state) < e Z a
probability below e. Here q is the prior of h with its innovations widened as needed, and Z is
bounded below by a variational fit with constant volatility. A state in that set, for e = exp(-30),
is started afresh. That is far rarer than anything the random numbers can resolve.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from svjax.models.naming import describe
from svjax.models.sv.daily.interface import LOG_CHI_SQUARED
from svjax.models.sv.daily.peaks import best_level
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.moves import mixture
from svjax.models.sv.moves.sweep import Move, Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.state import State, blank_tuning, to_point
from svjax.models.sv.tuning import HELPED_STEPS
from svjax.numerics.node import cast, select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.batching import when

RULED_OUT = 30.0  # minus the log of e
_MARGIN = RULED_OUT + 21 + 14  # for the fit's spread of 0.001 in each parameter, and the widening
_SIGMAS, _PHIS = [0.02, 0.2, 1.0], [0.5, 0.95, 0.999, 0.99999]
_USUAL = {"sigma": math.log(0.2), "phi": math.atanh(0.95)}
_TESTED_SHARE = 0.04  # of steps, where nothing else calls for the test
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


@dataclass(frozen=True, repr=False)
class Recover:
    """Start afresh if the state is one that the posterior rules out. Put it first.

    Args:
        helper: a move that also runs in the first 100 steps after any start, for a sampler that
            would be slow to find the posterior by itself.

    Example:
        >>> sampler = moves.compose(moves.Recover(moves.Whitened()), moves.Collapsed())
    """

    helper: Move | None = None

    def __post_init__(self) -> None:
        if isinstance(self.helper, type) or not (self.helper is None or callable(self.helper)):
            raise TypeError(f"helper must be a move, such as Transport(); got {self.helper!r}.")

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep = sweep.with_state(_restart_if_lost(sweep))
        if (helper := self.helper) is None:
            return sweep

        def assist(carry: tuple[Array, State]) -> tuple[Array, State]:
            state = helper(replace(sweep, state=carry[1], noise=sweep.noise.apart())).state
            tuning = state.tuning._replace(help_left=state.tuning.help_left - 1)
            return jnp.zeros_like(carry[0]), state._replace(tuning=tuning)

        # Unlike a cond, a loop is skipped under vmap too, if no chain needs it.
        start = sweep.state.tuning.help_left > 0, sweep.state
        return sweep.with_state(lax.while_loop(lambda carry: carry[0], assist, start)[1])

    def __repr__(self) -> str:
        return f"Recover({'' if self.helper is None else describe(self.helper)})"


def _restart_if_lost(sweep: Sweep) -> State:
    """All is conditional on beta, tau and the error law's parameters, which stay as they are."""
    state = sweep.state
    if sweep.has_plain_errors:
        fits, u = _plain_fits, state.tuning.shared_uniform(1.0)
        gap = sweep.data.mean(sweep.data.residual_log_square(state.params.beta) - state.h)
        likely = jnp.abs(gap - LOG_CHI_SQUARED[0]) < 2
        likely &= jnp.isfinite(state.params.mu + state.params.phi + state.params.sigma)
    else:
        fits, u = _fits_by_quadrature, state.tuning.shared_uniform(sweep.noise.uniform())
        refused = jnp.asarray(sweep.acceptance.get("exactness", 0)) == 0  # or no path was tried
        likely = when(refused, lambda: _is_at_its_level(sweep), jnp.ones_like(state.h0, bool))
    return when(~likely | (u > 1 - _TESTED_SHARE), lambda: _tested(sweep, fits(sweep)), state)


def _is_at_its_level(sweep: Sweep) -> Array:
    """A wrong one shows in the sum of the slopes."""
    h = sweep.state.h
    days, slopes = jax.jvp(lambda h: sweep.days(h)[0], (h,), (jnp.ones_like(h),))
    squares = jnp.sum(slopes**2)
    return (jnp.sum(slopes) ** 2 < 25 * (squares + 1)) & jnp.isfinite(jnp.sum(days) + squares)


# For each variance, h has it and lies half of it above the level. This gives a lower bound on the
# mean log likelihood, and an upper one on the shocks' mean square.
_Flat = Callable[[Array], tuple[Array, Array | float]]


class _Fits(NamedTuple):
    """The days' log likelihood: at the state, and for a flat path."""

    own: Scalar
    level: Scalar  # of the flat path
    spread: _Flat
    hoped: _Flat | None = None  # a cheap stand-in, by which to pass most states


def _plain_fits(sweep: Sweep) -> _Fits:
    state, data, exact, leverage = sweep.state, sweep.data, sweep.options.exact, sweep.leverage()
    log_square = data.residual_log_square(state.params.beta)
    log_square = log_square if state.tau is None else log_square - jnp.log(state.tau)
    centre = data.mean(log_square)
    square = data.mean(jnp.exp(jnp.minimum(log_square - centre, 70)))
    level = centre + jnp.log(jnp.where(data.observations > 0, square, 1))

    def flat(variance: Array) -> tuple[Array, float]:
        # The mixture's curvature is at most 9, and its slope a few at most.
        loss = variance / 4 if exact else 6 * variance + 1.2 * variance**2
        total = data.total(mixture.log_density(log_square - level, None, exact=exact))
        return total - data.observations * loss, 1.0

    days = mixture.log_density(log_square - state.h, leverage, exact=exact)
    days = days if leverage is None else days + leverage.eta**2 / 2
    return _Fits(data.total(days), level, flat)


def _fits_by_quadrature(sweep: Sweep) -> _Fits:
    state, data, leverage = sweep.state, sweep.data, sweep.leverage()
    level = best_level(lambda h: sweep.days(h)[0], state.h)

    def at(h: Scalar) -> tuple[Scalar, Scalar]:
        days, shock = sweep.days(h + jnp.zeros_like(state.h))
        return jnp.sum(days), jnp.ones_like(h) if shock is None else data.mean(shock**2)

    def flat(variance: Array) -> tuple[Array, Array]:
        nodes, weights = cast((_NODES, _WEIGHTS / _WEIGHTS.sum()), level.dtype)
        points = level + variance[:, None] / 2 + jnp.sqrt(variance)[:, None] * nodes[None, :]
        total, square = (
            jnp.sum(each.reshape(points.shape) * weights[None, :], axis=1)
            for each in lax.map(at, points.ravel())
        )
        return total, square

    days = sweep.days(state.h)[0]
    if leverage is not None:
        days += leverage.log_density(leverage.shock) + leverage.eta**2 / 2
    return _Fits(jnp.sum(days), level, flat, lambda _: at(level))


def _tested(sweep: Sweep, fits: _Fits) -> State:
    candidates = _candidates(sweep, fits.level)
    weight = fits.own + _log_weight(sweep)

    def is_lost(bound: Array) -> Array:
        return (weight < jnp.max(bound) - _MARGIN) | ~jnp.isfinite(weight)

    support, bound = _evidence_bound(sweep, candidates, fits.level, fits.hoped or fits.spread)

    def restarted() -> State:
        new = _restarted(sweep, candidates, support, fits.level)
        if fits.hoped is None:
            return new
        _, bound = _evidence_bound(sweep, candidates, fits.level, fits.spread)
        return select(is_lost(bound), new, sweep.state)

    return when(is_lost(bound), restarted, sweep.state)


def _restarted(sweep: Sweep, candidates: Params, support: Array, level: Scalar) -> State:
    # The bound is best for no volatility at all, which is a poor place to start.
    state, point = sweep.state, to_point(candidates, list(_USUAL))
    liking = support - sum(2 * (point[i] - usual) ** 2 for i, usual in enumerate(_USUAL.values()))
    best = {name: each[jnp.argmax(liking)] for name, each in candidates.present().items()}
    params, h = _flat_or_rough(sweep, state.params._replace(**best), level)
    blank = blank_tuning(params, state.h, sweep.data.observations)
    tuning = state.tuning._replace(help_left=jnp.full_like(level, HELPED_STEPS))
    # A burn-in with enough steps left learns again.
    relearn = tuning._replace(
        cov=blank.cov, updates=blank.updates, profile=tuning.profile._replace(updates=blank.updates)
    )
    tuning = select(tuning.burnin_left >= HELPED_STEPS, relearn, tuning)
    state = State(params, h, h[0], state.tau, tuning)
    return state.noting(restarted=jnp.array(True), finite=jnp.isfinite(h[0]))


def _flat_or_rough(sweep: Sweep, params: Params, level: Scalar) -> tuple[Params, Path]:
    """No flat path will do beside a wild day, or where the days' supports do not overlap."""
    data, flat = sweep.data, jnp.full_like(sweep.state.h, level)
    typical, rough = sweep.likelihood.rough_path(data, params.beta, sweep.options.parallel_time)
    start = Dynamics.start(jnp.zeros(2, level.dtype), typical, rough, data.inner)
    suited = params._replace(**{name: start[name] for name in sweep.model.sampled(*_USUAL, "mu")})
    loss = jnp.sum(sweep.days(rough)[0] - sweep.days(flat)[0])
    return select(loss > data.observations + RULED_OUT, (suited, rough), (params, flat))


def _log_weight(sweep: Sweep) -> Scalar:
    """log p(state) / q(state), where q has a Cauchy law for each parameter."""
    state, dynamics = sweep.state, sweep.dynamics
    mu, sigma = dynamics.mu, dynamics.sigma
    squares = jnp.sum(sweep.data.unpadded(dynamics.innovations(state.h0, state.h)) ** 2)
    squares += ((state.h0 - mu) / sigma) ** 2 * dynamics.start_tie
    count = sweep.data.days + (not dynamics.has_own_start)
    # A smooth path is a fine start, unless it hides how far off a huge sigma is.
    widening = jnp.maximum(squares / count, jnp.where(sigma > 2, 1e-6, 1))
    weight = -count / 2 * (widening - 1 - jnp.log(widening))
    point = jnp.append(to_point(state.params, ["sigma", "phi"]), mu)
    return weight + _log_prior(sweep, state.params) + jnp.sum(jnp.log(math.pi * (1 + point**2)))


def _candidates(sweep: Sweep, level: Scalar) -> Params:
    """A grid of sigma and phi, the current ones included, each with its best mu."""
    params, model = sweep.state.params, sweep.model
    sigmas, phis = (
        jnp.array([getattr(params, name), *grid * len(model.sampled(name))], level.dtype)
        for name, grid in {"sigma": _SIGMAS, "phi": _PHIS}.items()
    )
    sigma, phi = (axis.ravel() for axis in jnp.meshgrid(sigmas, phis))
    grid = Params(jnp.full_like(phi, params.mu), phi, sigma)
    if not model.sampled("mu"):
        return grid
    prior = model.prior("mu")
    shrink = 1 / (1 + prior.sd**2 * _level_precision(sweep, grid))
    return grid._replace(mu=level + shrink * (prior.mean - level))


def _evidence_bound(
    sweep: Sweep, candidates: Params, level: Scalar, flat: _Flat
) -> tuple[Array, Array]:
    """For each candidate: the prior's support for a flat path, and a bound on log Z.

    The fit is an AR(1) with the candidate's sigma, and a tenth less than its persistence.
    """
    mu, phi, sigma = candidates.mu, candidates.phi, candidates.sigma
    days, share = sweep.data.days, 1 / (1 - (0.9 * phi) ** 2)
    variance = sigma**2 * share
    start_mean, start_variance = sweep.model.dynamics(candidates).start_law
    start = variance / start_variance
    # The mean of h is half its variance above the level, so that E exp(-h) stays as it is.
    gap = 0.5 * (level + variance / 2 - mu) ** 2 * _level_precision(sweep, candidates)
    if sweep.model.has_own_start:
        gap += 0.5 * (level + variance / 2 - start_mean) ** 2 / start_variance
    divergence = gap + days * (0.1 * phi) ** 2 * share / 2 + (start - 1 - jnp.log(start)) / 2
    likelihood, square = flat(variance)
    bound = likelihood - divergence
    if sweep.dynamics.has_leverage:
        rho, excess = sweep.dynamics.rho, 2 * divergence / days
        tie = rho**2 * (1 + square + excess) + 2 * jnp.abs(rho) * jnp.sqrt(excess * square)
        bound -= days * tie / (2 * (1 - rho**2))
    prior = _log_prior(sweep, candidates)
    support = prior - 0.5 * (level - mu) ** 2 * _level_precision(sweep, candidates)
    usable = jnp.isfinite(bound + prior)
    return jnp.where(usable, support, -jnp.inf), jnp.where(usable, bound + prior, -jnp.inf)


def _level_precision(sweep: Sweep, params: Params) -> Array:
    """Of mu, given a whole path."""
    start = sweep.model.dynamics(params).start_tie
    return (sweep.data.days * (1 - params.phi) ** 2 + start) / params.sigma**2


def _log_prior(sweep: Sweep, params: Params) -> Array:
    model = sweep.model
    prior = model.log_kernel_of_point(params, model.sampled("sigma", "phi"))
    return prior + (model.log_kernel("mu", params.mu) if model.sampled("mu") else 0)
