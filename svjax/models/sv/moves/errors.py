"""The shape of the errors' law, and the scale factors tau of a mixture (Geweke 1993)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from svjax.models.laws.law import Standardized
from svjax.models.sv.daily.returns import tau_score
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.state import from_point, law_at, to_point, tuned_names
from svjax.numerics.gamma import (
    draw_gamma,
    gamma_from_score,
    score_log_constant,
    score_log_kernel,
)
from svjax.numerics.node import select
from svjax.numerics.proposals import Point, choose_among_candidates
from svjax.numerics.recursions import Scalar

_CANDIDATES = 6


@dataclass(frozen=True)
class DrawTails:
    """Draw the parameters of the errors' law with tau integrated out, and then tau.

    It does nothing for normal errors.

    Example:
        >>> sampler = moves.compose(moves.DrawTails(), moves.Collapsed())
    """

    def __call__(self, sweep: Sweep) -> Sweep:
        if not (sweep.model.has_tau or sweep.model.sampled_shapes):
            return sweep
        day = sweep.standardized(sweep.state.h)
        if names := sweep.model.sampled_shapes:
            sweep = _draw_shape(sweep, day, names)
        return sweep if sweep.state.tau is None else draw_tau(sweep, day)


def _draw_shape(sweep: Sweep, day: Standardized, names: list[str]) -> Sweep:
    state, data, leverage, score = (
        sweep.state,
        sweep.data,
        sweep.leverage(),
        tau_score(sweep.state, day),
    )

    def log_density(point: Point) -> tuple[Scalar, None]:
        candidate = from_point(state.params, names, point)
        law = sweep.model.law(candidate.present()).errors
        days, gamma = law.log_density(day, 0.0, jnp.log), None
        if score is not None:
            gamma = gamma_from_score(score, shape := law.tails.tau_shape)
            days += score_log_kernel(gamma, shape) + score_log_constant(shape)
        if leverage is not None:
            days += leverage.log_density(law.held_shock(day, gamma)[0])
        return data.total(days) + sweep.model.log_kernel_of_point(candidate, names), None

    point, _, moved = choose_among_candidates(
        jax.vmap(log_density),
        to_point(state.params, names),
        state.tuning.moments,
        [tuned_names(state.params).index(name) for name in names],
        _CANDIDATES,
        sweep.noise,
    )
    proposal = state._replace(params=from_point(state.params, names, point))
    if score is not None:
        shape, rate = law_at(proposal.params).errors.tau_given(day)
        tau = rate / gamma_from_score(score, shape)
        proposal = proposal._replace(tau=jnp.where(data.observed, tau, state.tau))  # type: ignore[arg-type]
    return sweep.with_state(select(moved, proposal, state)).reporting(**{"_".join(names): moved})


def draw_tau(sweep: Sweep, day: Standardized) -> Sweep:
    """From the conditional without leverage, which under leverage serves as a proposal."""
    state, law, observed = sweep.state, sweep.law.errors, sweep.data.observed
    square = jnp.where(observed, law.folded(day), 0)
    shape, rate = law.tails.tau_law(square, observed.astype(square.dtype))
    tau = rate / draw_gamma(sweep.noise.key(), shape)
    if (leverage := sweep.leverage()) is not None:
        mode = law.of_shock.mode
        shock = mode + (leverage.shock - mode) * jnp.sqrt(state.tau / tau)
        change = leverage.log_density(shock) - leverage.log_density(leverage.shock)
        accepted = sweep.noise.accepts(change)
        tau = jnp.where(accepted, tau, state.tau)  # type: ignore[arg-type]
        sweep = sweep.reporting(tau=sweep.share_of_days(accepted))
    return sweep.with_state(state._replace(tau=tau))
