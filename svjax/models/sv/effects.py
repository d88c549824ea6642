"""Regressors in the log-variance, and the level that a random walk lacks.

Given gamma, y * exp(-z'gamma / 2) follows the plain model, whose h is the base. So the moves get
that, and need to know of neither.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from svjax.models.data import Data
from svjax.models.regression import prior_rows
from svjax.models.sv.daily.interface import LOG_CHI_SQUARED
from svjax.models.sv.priors import SVPriors
from svjax.models.sv.state import State
from svjax.numerics.recursions import Path

Gamma = Float[Array, " j"]


def to_base(state: State, data: Data) -> tuple[State, Data]:
    """A random walk gets a mu to measure h from. It is no parameter, so it depends on y alone."""
    params = state.params._replace(gamma=None)
    if (gamma := state.params.gamma) is not None:
        effect = data.effect(gamma)
        state, data = state._replace(h=state.h - effect), data.rescaled(effect)
    if params.mu is None:
        params = params._replace(mu=data.mean(data.log_square) - LOG_CHI_SQUARED[0])
    return state._replace(params=params), data


def from_base(state: State, model: SVPriors, gamma: Gamma | None, data: Data) -> State:
    params = state.params._replace(mu=None) if model.is_random_walk else state.params  # type: ignore[arg-type]
    if gamma is None:
        return state._replace(params=params)
    effect = data.effect(gamma)
    tuning = state.tuning._replace(effect=effect)
    return state._replace(params=params._replace(gamma=gamma), h=state.h + effect, tuning=tuning)


def centred(model: SVPriors, data: Data) -> tuple[Gamma, Float[Array, "j n"]]:
    """The part of Z that the level can make up for, and the rest on the observed days."""
    assert data.Z is not None
    observed = data.observed[None, :]
    centre = jnp.sum(jnp.where(observed, data.Z, 0), axis=1) / jnp.maximum(data.observations, 1)
    centre *= "mu" not in model.fixed()
    return centre, jnp.where(observed, data.Z - centre[:, None], 0)


@jax.default_matmul_precision("highest")
def rough_gamma(model: SVPriors, data: Data, log_square: Path) -> Gamma:
    """By least squares on the log squared errors, with the prior."""
    centre, Z = centred(model, data)
    shift, variance = LOG_CHI_SQUARED
    level = model.fixed()["mu"] + shift if "mu" in model.fixed() else data.mean(log_square)
    response = jnp.maximum(log_square, data.mean(log_square) - 12) - level
    root, mean = prior_rows(model.gamma_prior, centre)
    precision = Z @ Z.T / variance + root.T @ root
    precision += 1e-5 * jnp.diag(jnp.diag(precision))
    score = Z @ (response - mean @ Z) / variance
    return mean + cho_solve(cho_factor(precision), score)
