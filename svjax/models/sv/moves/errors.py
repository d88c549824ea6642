"""Moves on the errors: their Student-t scale factors, and the regression that leaves them.

A t error is a normal one times the root of an inverse gamma tau (Geweke 1993). Given h and tau, the
coefficients are those of weighted least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from svjax.models.regression import least_squares
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.state import from_point, to_point, tuned_names
from svjax.numerics.gamma import (
    draw_gamma,
    gamma_from_score,
    score_from_gamma,
    score_log_constant,
    score_log_kernel,
    student_log_constant,
)
from svjax.numerics.node import select
from svjax.numerics.proposals import Point, choose_among_candidates
from svjax.numerics.recursions import Path, Scalar

_NU_CANDIDATES = 6


@dataclass(frozen=True)
class DrawCoefficients:
    """Draw beta from its full conditional. Does nothing without regressors."""

    def __call__(self, sweep: Sweep) -> Sweep:
        state = sweep.state
        if (beta := state.params.beta) is None:
            return sweep
        weight, residual = sweep.error_weight(), sweep.data.residual(beta)
        if (leverage := sweep.leverage()) is not None:
            residual -= jnp.where(leverage.linked, leverage.rho * leverage.eta / weight, 0)
            weight /= jnp.where(leverage.linked, jnp.sqrt(1 - leverage.rho**2), 1)
        law = least_squares(sweep.data, sweep.model.beta, weight, residual, beta)
        params = state.params._replace(beta=law.displaced(sweep.noise.normal(len(beta))))
        return sweep.with_state(state._replace(params=params))


@dataclass(frozen=True)
class DrawTails:
    """Draw nu with tau integrated out, and then tau. Does nothing for Gaussian errors."""

    def __call__(self, sweep: Sweep) -> Sweep:
        if sweep.state.tau is None:
            return sweep
        square = jnp.exp(sweep.data.residual_log_square(sweep.state.params.beta) - sweep.state.h)
        square = jnp.where(sweep.data.observed, square, 0)
        if sweep.model.sampled("nu"):
            sweep = _draw_nu(sweep, square)
        return draw_tau(sweep, square)


def _draw_nu(sweep: Sweep, square: Path) -> Sweep:
    """Under leverage tau does not integrate out, so its nearly normal score is held instead.

    That score is close to independent of nu, and the move mixes almost as well.
    """
    state, data, leverage = sweep.state, sweep.data, sweep.leverage()
    params, tau = state.params, state.tau
    assert params.nu is not None and tau is not None
    score = score_from_gamma((params.nu - 2 + square) / (2 * tau), (params.nu + 1) / 2)

    def follow(nu: Scalar) -> tuple[Path, Path]:
        gamma = gamma_from_score(score, (nu + 1) / 2)
        return gamma, jnp.where(data.observed, (nu - 2 + square) / (2 * gamma), tau)

    def log_density(point: Point) -> tuple[Scalar, None]:
        candidate = from_point(params, ["nu"], point)
        nu = candidate.nu
        assert nu is not None
        constant = student_log_constant(nu)
        days = -(nu + 1) / 2 * jnp.log(1 + square / (nu - 2))
        if leverage is not None:
            gamma, moved_tau = follow(nu)
            constant += score_log_constant((nu + 1) / 2)
            days += score_log_kernel(gamma, (nu + 1) / 2)
            days += leverage.log_density(leverage.shock * jnp.sqrt(tau / moved_tau))
        total = data.total(days + constant)
        return total + sweep.model.log_kernel_of_point(candidate, ["nu"]), None

    point, _, moved = choose_among_candidates(
        jax.vmap(log_density),
        to_point(params, ["nu"]),
        state.tuning.moments,
        [tuned_names(params).index("nu")],
        _NU_CANDIDATES,
        sweep.noise,
    )
    proposal = state._replace(params=from_point(params, ["nu"], point))
    if leverage is not None and proposal.params.nu is not None:
        proposal = proposal._replace(tau=follow(proposal.params.nu)[1])
    return sweep.with_state(select(moved, proposal, state)).reporting(nu=moved)


def draw_tau(sweep: Sweep, square: Path, gamma: Callable = draw_gamma) -> Sweep:
    """From the conditional without leverage, which under leverage serves as a proposal."""
    state, leverage = sweep.state, sweep.leverage()
    nu = state.params.nu
    assert nu is not None and state.tau is not None
    shape = (nu + sweep.data.observed.astype(square.dtype)) / 2
    tau = (nu - 2 + square) / (2 * gamma(sweep.noise.key(), shape))
    if leverage is not None:
        shock = leverage.shock * jnp.sqrt(state.tau / tau)
        change = leverage.log_density(shock) - leverage.log_density(leverage.shock)
        accepted = sweep.noise.accepts(change)
        tau = jnp.where(accepted, tau, state.tau)
        sweep = sweep.reporting(tau=sweep.share_of_days(accepted))
    return sweep.with_state(state._replace(tau=tau))
