"""Draws of the parameters given the standardized path (h - mu) / sigma.

Given that path and the indicators, mu and sigma are the coefficients of a weighted regression
(Kastner and Frühwirth-Schnatter 2014).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from svjax.models.protocol import Acceptance
from svjax.models.sv.moves.centered import as_gamma, metropolis, persistence_proposal, random_walk
from svjax.models.sv.moves.combinators import NONCENTERED, ParameterMove, Update
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.transitions import summarize
from svjax.models.sv.params import Params
from svjax.numerics.node import select
from svjax.numerics.priors import InverseGamma
from svjax.numerics.recursions import Path, Scalar


@dataclass(frozen=True)
class Noncentered(ParameterMove):
    """Draw mu and sigma as regression coefficients, and then phi and rho.

    Args:
        blocks: 2 for (mu, sigma) at once, or 3 for each on its own.

    Example:
        >>> sampler = moves.compose(moves.DrawPath(), moves.Noncentered())
    """

    blocks: int = 2
    parameterization = NONCENTERED

    def __post_init__(self) -> None:
        if self.blocks not in (2, 3):
            raise ValueError(
                f"blocks must be 2 or 3, since phi is a block of its own here; got {self.blocks!r}."
            )

    def updates(self, sweep: Sweep) -> Sequence[Update]:
        candidates = [
            (("mu", "sigma"), Update(self._draw_level_and_scale, moves_h=True)),
            (("phi", "rho"), Update(_draw_persistence, moves_h=False)),
        ]
        return [update for names, update in candidates if sweep.model.sampled(*names)]

    def _draw_level_and_scale(
        self, sweep: Sweep, start: Scalar, standard: Path
    ) -> tuple[Params, Acceptance]:
        model, noise, old = sweep.model, sweep.noise, sweep.state.params
        precision, score = _likelihood_of_change(sweep)
        if model.has_own_start:  # its prior is then one more observation
            mean, variance = sweep.dynamics.start_law
            precision, standard = jnp.append(precision, 1 / variance), jnp.append(standard, start)
            score = jnp.append(score, (mean - sweep.state.h0) / variance)
        level_precision, level_score = jnp.sum(precision), jnp.sum(score)
        cross = jnp.sum(precision * standard)
        sample_level = bool(model.sampled("mu"))
        if sample_level:
            prior = model.prior("mu")
            level_precision += prior.sd**-2
            level_score += (prior.mean - old.mu) / prior.sd**2

        def with_level(params: Params) -> Params:
            if not sample_level:
                return params
            mean = old.mu + (level_score - cross * (params.sigma - old.sigma)) / level_precision
            return params._replace(mu=mean + noise.normal() / jnp.sqrt(level_precision))

        if not model.sampled("sigma"):
            return with_level(old), {}

        # Drawing mu before and after sigma keeps three blocks reversible.
        params = with_level(old) if self.blocks == 3 else old
        stand_in = _stand_in_precision(model.prior("sigma"))
        scale_precision = jnp.sum(precision * standard**2) + stand_in
        scale_score = jnp.sum(score * standard) - stand_in * old.sigma
        if self.blocks == 2 and sample_level:
            scale_precision -= cross**2 / level_precision
            scale_score -= cross * level_score / level_precision
        else:
            scale_score -= cross * (params.mu - old.mu)
        sigma = old.sigma + (scale_score + noise.normal() * scale_precision**0.5) / scale_precision

        def log_excess(sigma: Scalar) -> Scalar:
            # Under leverage, a negative sigma would flip the sign of rho too.
            size = sigma if sweep.dynamics.has_leverage else jnp.abs(sigma)
            jacobian = jnp.log(size) if model.has_own_start else 0  # of h0, which does not cancel
            return model.log_kernel("sigma", size) + jacobian + 0.5 * stand_in * sigma**2

        accepted = noise.accepts(log_excess(sigma) - log_excess(old.sigma))
        params = select(accepted, params._replace(sigma=sigma), params)
        return with_level(params), {"noncentered_sigma": accepted}


def _likelihood_of_change(sweep: Sweep) -> tuple[Path, Path]:
    """Each day's precision and score for a change of h_t, with the standardized path held."""
    drawn, leverage, h = sweep.indicators, sweep.leverage(), sweep.state.h
    assert drawn is not None
    precision, score = drawn.precision, drawn.precision * (drawn.value - h)
    if leverage is None or drawn.shock_slope is None:
        return precision, score
    rho = leverage.rho
    pull = rho * drawn.shock_slope / (1 - rho**2)
    surprise = leverage.eta - rho * drawn.linear_shock(h)
    return precision + pull * rho * drawn.shock_slope, score - pull * surprise


def _stand_in_precision(prior: Any) -> Scalar:
    """Of a centred normal for sigma: the prior itself if that is chi-squared, else a wide one."""
    if isinstance(prior, InverseGamma):
        return 0.1 * prior.shape / prior.scale
    shape, rate = as_gamma(prior)
    return rate / jnp.maximum(shape, 0.5)


def _draw_persistence(sweep: Sweep, _: Scalar, standard: Path) -> tuple[Params, Acceptance]:
    """With mu and sigma held, h says the same about phi and rho as the standardized path."""
    sums = summarize(sweep, sweep.state.h0, sweep.state.h)
    rho = random_walk("rho", 2.4 / len(standard) ** 0.5)
    return metropolis(sweep, sums, [[persistence_proposal(sums, False)], [rho]], "noncentered")
