"""The anchor that the burn-in learnt: set at the level that today's data ask for, and tested."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.laws.law import Symmetric
from svjax.models.likelihood import OwnLaw
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.rough import LOG_CHI_SQUARED
from svjax.models.sv.tuning import Profile
from svjax.numerics.hints import settled
from svjax.numerics.meshes import varying_like
from svjax.numerics.recursions import Path, Scalar

_LEVEL_ROUNDS, _MOST_ROUNDS = 3, 40
_BLOCK = 32  # days


class Anchor(NamedTuple):
    """Each day's h is near level + shape, give or take the root of the variance."""

    level: Scalar
    shape: Path
    variance: Path


def learnt_anchor(sweep: Sweep, tails: Symmetric) -> tuple[Anchor, Bool[Array, ""]]:
    """The profile at the level that suits the data, and whether it is for data of another shape."""
    data, profile = sweep.data, sweep.state.tuning.profile
    spread: Array | float = 2 * _BLOCK  # the variance of a block's imbalance
    if data.own_law is not None:
        level, imbalance, precision = _own_level(data.own_law, profile)
        spread = _by_block(precision)
        spread += 1 + (spread / 10) ** 2  # to be off by a tenth does no harm
    else:
        log_square = data.residual_log_square(sweep.state.params.beta)
        excess = log_square - profile.mean + jnp.minimum(profile.variance, 4) / 2
        level = data.mean(excess) - LOG_CHI_SQUARED[0]
        if data.background is None:
            level, imbalance = _plain_level(data, excess, level, tails)
        else:
            level, imbalance = _hidden_level(sweep, data.background, level)
    # Each term is at most a chi-squared if the profile fits; the cap discounts a crash.
    misfit = jnp.sum(jnp.minimum(_by_block(imbalance) ** 2 / spread, 9))
    fits = (misfit <= 1.5 * data.observations / _BLOCK + 9) & jnp.isfinite(level)
    return Anchor(level, profile.mean, profile.variance), ~fits


def _by_block(values: Path) -> Array:
    return jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK).sum(axis=1)


def _own_level(law: OwnLaw, profile: Profile) -> tuple[Scalar, Path, Path]:
    """By Newton's method from the burn-in's level; and each day's slope and curvature there."""
    sd = jnp.sqrt(jnp.clip(profile.variance, 1e-6, 4))

    def improve(carry: tuple) -> tuple:
        rounds_left, level, *_ = carry
        below, above = (law.days_and_slopes(level + profile.mean + x)[1] for x in (-sd, sd))
        score, precision = (below + above) / 2, jnp.maximum((below - above) / (2 * sd), 0)
        information = jnp.sum(precision) + 1
        step = jnp.sum(score) / information
        far = (jnp.abs(step) > 0.1) & (step**2 * information > 4)
        level += jnp.where(far, jnp.clip(step, -1.5, 1.5), 0)
        return jnp.where(far, rounds_left - 1, 0), level, score, precision

    rounds = jnp.where(profile.updates > 0, _MOST_ROUNDS, 0).astype(jnp.int32)
    start = varying_like((rounds, profile.level + 0 * sd[0], sd, sd), law, profile)
    return lax.while_loop(lambda carry: carry[0] > 0, improve, start)[1:]


def _plain_level(data: Data, excess: Path, level: Scalar, tails: Symmetric) -> tuple[Scalar, Path]:
    """A better level, and twice each day's slope of the log likelihood there."""
    square = settled(jnp.where(data.observed, jnp.exp(jnp.minimum(excess - level, 40)), 0))
    # At the right level, the days' pulls on h average one half. For normal errors one round does.
    scale, unit = jnp.ones_like(level), jnp.exp(-tails.lift)
    for _ in range(max(1, tails.newton_steps)):
        standard = square * (unit / scale)
        twice_pull = 2 * tails.pull(standard)[0] * standard
        mean = jnp.where(data.observations > 0, data.mean(twice_pull), 1)
        scale *= mean ** (0.5 / tails.fisher_information)
    return level + jnp.log(scale), jnp.where(data.observed, twice_pull / mean - 1, 0)


def _hidden_level(sweep: Sweep, background: Path, level: Scalar) -> tuple[Scalar, Path]:
    """The same against a background, by Fisher scoring. It stops where no error shows."""
    data, profile = sweep.data, sweep.state.tuning.profile
    own = jnp.exp(level + profile.mean - jnp.minimum(profile.variance, 4) / 2)
    own = settled(jnp.where(data.observed, own, 0))

    def improve(_: Array, current: tuple[Scalar, Path]) -> tuple[Scalar, Path]:
        weight = 1 / (current[0] * own + background)
        share = current[0] * own * weight
        imbalance, information = share * (data.y**2 * weight - 1), jnp.sum(share**2) + 1e-20
        least = jnp.minimum(0.3 * lax.rsqrt(information), 1)
        return current[0] * jnp.clip(1 + jnp.sum(imbalance) / information, least, 100), imbalance

    scale, imbalance = lax.fori_loop(0, _LEVEL_ROUNDS, improve, (jnp.ones_like(level), own))
    level += jnp.log(scale)
    if "mu" in sweep.model.fixed():  # that may be far above any h
        level = jnp.minimum(level, sweep.state.params.mu + 4 - data.mean(profile.mean))
    return level, imbalance
