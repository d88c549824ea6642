"""The way back for a state that the posterior rules out, as after a change in the units of y.

Metropolis moves can stay there for ever, since their proposals have lighter tails. For any
density q and the evidence Z, the posterior gives the set where p(y, state) / q(state) < e Z a
probability below e. Here q is the prior of h with its innovations widened as needed, and Z is
bounded below by a variational fit with constant volatility. A state in that set, for e = exp(-30),
is started afresh. That is far rarer than anything the random numbers can resolve.
"""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from svjax.models.naming import describe
from svjax.models.sv.moves import mixture
from svjax.models.sv.moves.sweep import Move, Sweep
from svjax.models.sv.state import Params, State, to_point, tuned_names
from svjax.models.sv.tuning import HELPED_STEPS, Tuning
from svjax.numerics.batching import when
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar, delayed

RULED_OUT = 30.0  # minus the log of e
_MARGIN = RULED_OUT + 21 + 14  # for the fit's spread of 0.001 in each parameter, and the widening
_SIGMAS, _PHIS = [0.02, 0.2, 1.0], [0.5, 0.95, 0.999, 0.99999]
_USUAL = {"sigma": math.log(0.2), "phi": math.atanh(0.95)}


@dataclass(frozen=True, repr=False)
class Recover:
    """Start afresh if the state is one that the posterior rules out. Put it first.

    A `helper` is a move that also runs in the first 100 steps after any start, for a sampler that
    would be slow to find the posterior by itself.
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
    """All is conditional on beta, tau, nu and rho, which stay as they are."""
    state, data = sweep.state, sweep.data
    log_square = data.residual_log_square(state.params.beta)
    log_square = log_square if state.tau is None else log_square - jnp.log(state.tau)
    centre = data.mean(log_square)
    square = data.mean(jnp.exp(jnp.minimum(log_square - centre, 70)))
    level = centre + jnp.log(jnp.where(data.observations > 0, square, 1))

    candidates = _candidates(sweep, level)
    support, bound = _evidence_bound(sweep, candidates, log_square, level)
    weight = _log_weight(sweep, log_square)
    lost = (weight < jnp.max(bound) - _MARGIN) | ~jnp.isfinite(weight)
    return when(lost, lambda: _restarted(sweep, candidates, support, level), state)


def _restarted(sweep: Sweep, candidates: Params, support: Array, level: Scalar) -> State:
    # The bound is best for no volatility at all, which is a poor place to start.
    state, point = sweep.state, to_point(candidates, list(_USUAL))
    liking = support - sum(2 * (point[i] - usual) ** 2 for i, usual in enumerate(_USUAL.values()))
    mu, phi, sigma = (each[jnp.argmax(liking)] for each in candidates[:3])
    params = state.params._replace(mu=mu, phi=phi, sigma=sigma)
    blank = Tuning.blank(to_point(params, tuned_names(params)), state.h, sweep.data.observations)
    tuning = state.tuning._replace(help_left=jnp.full_like(level, HELPED_STEPS))
    # A burn-in with enough steps left learns again.
    relearn = tuning._replace(
        cov=blank.cov, updates=blank.updates, profile=tuning.profile._replace(updates=blank.updates)
    )
    tuning = select(tuning.burnin_left >= HELPED_STEPS, relearn, tuning)
    return State(params, jnp.full_like(state.h, level), level, state.tau, tuning)


def _log_weight(sweep: Sweep, log_square: Path) -> Scalar:
    """log p(y, state) / q(state), where q has a Cauchy law for each parameter."""
    state, model, leverage = sweep.state, sweep.model, sweep.leverage()
    mu, phi, sigma = state.params[:3]
    days = mixture.log_density(log_square - state.h, leverage, exact=sweep.options.exact)
    days = days if leverage is None else days + leverage.eta**2 / 2
    innovations = jnp.sum(
        sweep.data.unpadded(state.h - mu - phi * (delayed(state.h, state.h0) - mu)) ** 2
    )
    innovations += (state.h0 - mu) ** 2 * model.start_tie(phi)
    count = sweep.data.days + (not model.has_own_start)
    # A smooth path is a fine start, unless it hides how far off a huge sigma is.
    widening = jnp.maximum(innovations / (count * sigma**2), jnp.where(sigma > 2, 1e-6, 1))
    weight = sweep.data.total(days) - count / 2 * (widening - 1 - jnp.log(widening))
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
    sweep: Sweep, candidates: Params, log_square: Path, level: Scalar
) -> tuple[Array, Array]:
    """For each candidate: the prior's support for a flat path at `level`, and a bound on log Z.

    The fit is an AR(1) with the candidate's sigma, and a tenth less than its persistence.
    """
    data, exact, (mu, phi, sigma, *_) = sweep.data, sweep.options.exact, candidates
    days, share = data.days, 1 / (1 - (0.9 * phi) ** 2)
    variance = sigma**2 * share
    start_mean, start_variance = sweep.model.start_law(candidates)
    start = variance / start_variance
    # The mean of h is half its variance above the level, so that E exp(-h) stays as it is.
    gap = 0.5 * (level + variance / 2 - mu) ** 2 * _level_precision(sweep, candidates)
    if sweep.model.has_own_start:
        gap += 0.5 * (level + variance / 2 - start_mean) ** 2 / start_variance
    divergence = gap + days * (0.1 * phi) ** 2 * share / 2 + (start - 1 - jnp.log(start)) / 2
    bound = data.total(mixture.log_density(log_square - level, None, exact=exact)) - divergence
    # The mixture's curvature is at most 9, and its slope a few at most.
    bound -= data.observations * (variance / 4 if exact else 6 * variance + 1.2 * variance**2)
    if (rho := sweep.state.params.rho) is not None:
        excess = 2 * divergence / days
        tie = rho**2 * (2 + excess) + 2 * jnp.abs(rho) * jnp.sqrt(excess)
        bound -= days * tie / (2 * (1 - rho**2))
    prior = _log_prior(sweep, candidates)
    support = prior - 0.5 * (level - mu) ** 2 * _level_precision(sweep, candidates)
    usable = jnp.isfinite(bound + prior)
    return jnp.where(usable, support, -jnp.inf), jnp.where(usable, bound + prior, -jnp.inf)


def _level_precision(sweep: Sweep, params: Params) -> Array:
    """Of mu, given a whole path."""
    start = sweep.model.start_tie(params.phi)
    return (sweep.data.days * (1 - params.phi) ** 2 + start) / params.sigma**2


def _log_prior(sweep: Sweep, params: Params) -> Array:
    model = sweep.model
    prior = model.log_kernel_of_point(params, model.sampled("sigma", "phi"))
    return prior + (model.log_kernel("mu", params.mu) if model.sampled("mu") else 0)
