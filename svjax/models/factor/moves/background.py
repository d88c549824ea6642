"""Normal errors that are seen against a normal background, whose variance is known.

Their log likelihood is not concave, so the sites take the curvature of Gauss and Newton. Where the
background hides the errors, it is flat to the left of a wall, and no Gaussian fits it.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.laws.law import Sites
from svjax.models.sv.daily.interface import BLOCK, DailyLikelihood, Expand, Expansion, Level
from svjax.models.sv.daily.returns import first_level
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.numerics.gamma import quick_log
from svjax.numerics.recursions import Path, Scalar

_LEVEL_ROUNDS = 3
_SHORTEST, _LONGEST = 0.3, 60.0  # of a shift


@dataclass(frozen=True, eq=False, repr=False)
class Background(DailyLikelihood):
    variance: Path
    fixed_mu: Scalar | None  # that may be far below the level at which an error would show

    has_good_sites: ClassVar[bool] = False

    def level(self, data: Data, state: State, typical: Params) -> Level:
        """By Fisher scoring. It stops where no error shows."""
        profile, (_, level) = state.tuning.profile, first_level(data, state)
        own = jnp.exp(level + profile.mean - jnp.minimum(profile.variance, 4) / 2)
        own = jnp.where(data.observed, own, 0)

        def improve(_: Array, current: tuple[Scalar, Path]) -> tuple[Scalar, Path]:
            weight = 1 / (current[0] * own + self.variance)
            share = current[0] * own * weight
            imbalance, information = share * (data.y**2 * weight - 1), jnp.sum(share**2) + 1e-20
            least = jnp.minimum(0.3 * lax.rsqrt(information), 1)
            growth = jnp.clip(1 + jnp.sum(imbalance) / information, least, 100)
            return current[0] * growth, imbalance

        scale, imbalance = lax.fori_loop(0, _LEVEL_ROUNDS, improve, (jnp.ones_like(level), own))
        level += jnp.log(scale)
        if self.fixed_mu is not None:
            level = jnp.minimum(level, self.fixed_mu + 4 - data.mean(profile.mean))
        return Level(level, imbalance, 2 * BLOCK)

    def expansions(self, data: Data, state: State) -> Expand:
        def around(point: Path, sd: Path, *_: object) -> Expansion:
            own = jnp.where(data.observed, jnp.exp(point), 0)
            weight = 1 / (own + self.variance)
            square, share, rest = data.y**2 * weight, own * weight, self.variance * weight

            def expand(growth: Path) -> tuple[Path, Path]:
                shrink = 1 / (rest + share * growth)
                part, score = share * growth * shrink, square * shrink
                return part**2 * score, part * (score - 1)

            below, above = expand(jnp.exp(-sd)), expand(jnp.exp(sd))
            sites = Sites(*((a + b) / 4 for a, b in zip(below, above, strict=True)))
            return _Around(square, share, rest, sites)

        return around


@dataclass(frozen=True)
class _Around(Expansion):
    square: Path  # of y, over its whole variance at the expansion point
    share: Path  # the error's part of that variance; zero if the day is unobserved
    rest: Path  # the background's part
    fitted: Sites

    def days(self, params: Params, x: Path) -> tuple[Path, None]:
        ratio = self.rest + self.share * jnp.exp(jnp.minimum(x, 60))
        return -0.5 * (quick_log(ratio) + self.square * (1 / ratio - 1)), None


def shift_level(sweep: Sweep) -> Sweep:
    """A random walk of the whole path, with steps of any size."""
    state, model, data = sweep.state, sweep.model, sweep.data
    if "mu" in model.fixed():
        return sweep
    size = _SHORTEST * (_LONGEST / _SHORTEST) ** sweep.noise.uniform()
    shift = size * sweep.noise.normal()
    old, new = (jnp.where(data.observed, jnp.exp(h), 0) for h in (state.h, state.h + shift))
    change = log_ratio(data.y, old, data.likelihood.variance, new)
    priors = [(model.prior("mu"), state.params.mu)] * len(model.sampled("mu"))
    for prior, value in priors + [(model.h0, state.h0)] * model.has_own_start:
        change += prior.log_kernel(value + shift) - prior.log_kernel(value)
    shift = jnp.where(sweep.noise.accepts(change), shift, 0)
    params = state.params._replace(mu=state.params.mu + shift)
    return sweep.with_state(state._replace(params=params, h=state.h + shift, h0=state.h0 + shift))


def log_ratio(y: Path, variance: Path, background: Path, new_variance: Path) -> Scalar:
    """Of the likelihoods of y ~ N(0, background + variance), the new over the old."""
    ratio = (background + new_variance) / (background + variance)
    return -0.5 * jnp.sum(quick_log(ratio) + y**2 / (background + variance) * (1 / ratio - 1))
