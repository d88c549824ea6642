"""The shape of the errors' law, and their Student-t scale factors.

A t error is a normal one times the root of an inverse gamma tau (Geweke 1993).
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from svjax.models.errors import ErrorLaw
from svjax.models.measure import Standardized
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.state import from_point, law_of, to_point, tuned_names
from svjax.numerics.gamma import (
    draw_gamma,
    gamma_from_score,
    score_from_gamma,
    score_log_constant,
    score_log_kernel,
)
from svjax.numerics.node import select
from svjax.numerics.proposals import Point, choose_among_candidates
from svjax.numerics.recursions import Path, Scalar

_CANDIDATES = 6


@dataclass(frozen=True)
class DrawTails:
    """Draw nu and skew with tau integrated out, and then tau. Does nothing for normal errors."""

    def __call__(self, sweep: Sweep) -> Sweep:
        if sweep.state.tau is None and not sweep.model.sampled("skew"):
            return sweep
        day = sweep.standardized(sweep.state.h)
        if names := sweep.model.sampled("nu", "skew"):
            sweep = _draw_shape(sweep, day, names)
        return sweep if sweep.state.tau is None else draw_tau(sweep, _folded(sweep, day))


def _folded(sweep: Sweep, day: Standardized) -> Path:
    return jnp.where(sweep.data.observed, sweep.law.folded(day), 0)


def _draw_shape(sweep: Sweep, day: Standardized, names: list[str]) -> Sweep:
    """Under leverage tau does not integrate out, so its nearly normal score is held instead.

    That score is close to independent of nu, and the move mixes almost as well.
    """
    state, data, leverage = sweep.state, sweep.data, sweep.leverage()
    params, score = state.params, None
    if leverage is not None and params.nu is not None and state.tau is not None:
        gamma = (params.nu - 2 + _folded(sweep, day)) / (2 * state.tau)
        score = score_from_gamma(gamma, (params.nu + 1) / 2)

    def log_density(point: Point) -> tuple[Scalar, None]:
        candidate = from_point(params, names, point)
        law: Any = ErrorLaw.of({"nu": candidate.nu, "skew": candidate.skew})
        days, gamma = law.log_density(day, 0.0, jnp.log), None
        if score is not None:
            gamma = gamma_from_score(score, shape := (law.nu + 1) / 2)
            days += score_log_kernel(gamma, shape) + score_log_constant(shape)
        if leverage is not None:
            days += leverage.log_density(law.held_shock(day, gamma)[0])
        return data.total(days) + sweep.model.log_kernel_of_point(candidate, names), None

    point, _, moved = choose_among_candidates(
        jax.vmap(log_density),
        to_point(params, names),
        state.tuning.moments,
        [tuned_names(params).index(name) for name in names],
        _CANDIDATES,
        sweep.noise,
    )
    proposal = state._replace(params=from_point(params, names, point))
    if score is not None and (nu := proposal.params.nu) is not None and state.tau is not None:
        square = law_of(proposal.params).folded(day)
        tau = (nu - 2 + square) / (2 * gamma_from_score(score, (nu + 1) / 2))
        proposal = proposal._replace(tau=jnp.where(data.observed, tau, state.tau))
    return sweep.with_state(select(moved, proposal, state)).reporting(**{"_".join(names): moved})


def draw_tau(sweep: Sweep, square: Path) -> Sweep:
    """From the conditional without leverage, which under leverage serves as a proposal.

    `square` is that of `ErrorLaw.folded`, and zero on an unobserved day.
    """
    state, leverage = sweep.state, sweep.leverage()
    nu = state.params.nu
    assert nu is not None and state.tau is not None
    shape = (nu + sweep.data.observed.astype(square.dtype)) / 2
    tau = (nu - 2 + square) / (2 * draw_gamma(sweep.noise.key(), shape))
    if leverage is not None:
        mode = sweep.law.of_shock.mode
        shock = mode + (leverage.shock - mode) * jnp.sqrt(state.tau / tau)
        change = leverage.log_density(shock) - leverage.log_density(leverage.shock)
        accepted = sweep.noise.accepts(change)
        tau = jnp.where(accepted, tau, state.tau)
        sweep = sweep.reporting(tau=sweep.share_of_days(accepted))
    return sweep.with_state(state._replace(tau=tau))
