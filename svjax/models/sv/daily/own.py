"""A user's `Likelihood`, whose sites come from its slopes. Where it is not concave, a site is a
mere slope."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from svjax.models.data import Data
from svjax.models.laws.law import Sites
from svjax.models.likelihood import Likelihood
from svjax.models.sv.daily.interface import (
    LOG_CHI_SQUARED,
    Beta,
    DailyLikelihood,
    Expand,
    Expansion,
    Level,
    by_block,
    moving_average,
)
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.numerics.recursions import Parallel, Path, Scalar
from svjax.numerics.xla.hints import once
from svjax.numerics.xla.meshes import varying_like

# Where the search for a level first looks; it is finest near zero.
_LEVELS = 6 * np.sinh(0.4 * np.arange(-8, 9))
_REFINEMENTS, _VAGUE_SD = 6, 30
_PEAK_REACH, _PEAK_SD, _PEAK_ROUNDS = 16, 3, 12
_MOST_ROUNDS = 40  # of the search for a profile's level
_ODD_WEIGHT, _EVEN_WEIGHT = 50, 500
_NEIGHBOURS_PRECISION = 10  # a day with more than this mostly decides its own h


class Peaks(NamedTuple):
    """What each day alone says of h, under a loose prior around the best common level."""

    level: Scalar
    place: Path
    precision: Path


@dataclass(frozen=True, eq=False, repr=False)
class Own(DailyLikelihood):
    likelihood: Likelihood
    effect: Path  # the part of h that Z explains

    def rescaled(self, effect: Path) -> Self:
        return replace(self, effect=self.effect + effect)

    def given_tau(self, data: Data, state: State, h: Path) -> tuple[Path, None]:
        return self.days(h), None

    def log_squares(self, data: Data, beta: Beta) -> Path:
        return self._peaks().place + LOG_CHI_SQUARED[0]

    def rough_path(self, data: Data, beta: Beta, parallel: Parallel) -> tuple[Scalar, Path]:
        level, place, precision = lax.stop_gradient(self._peaks())
        weight = precision / (1 + precision)
        sums = (moving_average(each, 0, parallel) for each in (weight * (place - level), weight))
        smooth = level + next(sums) / (next(sums) + 0.01)
        return level, smooth + (place - smooth) * precision / (precision + _NEIGHBOURS_PRECISION)

    def level(self, data: Data, state: State, typical: Params) -> Level:
        """By Newton's method from the burn-in's level."""
        profile = state.tuning.profile
        sd = jnp.sqrt(jnp.clip(profile.variance, 1e-6, 4))

        def improve(carry: tuple) -> tuple:
            rounds_left, level, *_ = carry
            precision, score, *_ = self._fitted(level + profile.mean, sd)[0]
            information = jnp.sum(precision) + 1
            step = jnp.sum(score) / information
            far = (jnp.abs(step) > 0.1) & (step**2 * information > 4)
            level += jnp.where(far, jnp.clip(step, -1.5, 1.5), 0)
            return jnp.where(far, rounds_left - 1, 0), level, score, precision

        rounds = jnp.where(profile.updates > 0, _MOST_ROUNDS, 0).astype(jnp.int32)
        start = varying_like((rounds, profile.level + 0 * sd[0], sd, sd), self, profile)
        _, level, score, precision = lax.while_loop(lambda carry: carry[0] > 0, improve, start)
        variance = by_block(precision)
        return Level(level, score, variance + 1 + (variance / 10) ** 2)  # a tenth off does no harm

    def information(self, data: Data, params: Params, h: Path, tuning: Array) -> Path:
        whole = replace(self, effect=jnp.zeros_like(self.effect))
        return jnp.where(tuning, self._curvature(h), whole._peaks().precision)

    def expansions(self, data: Data, state: State) -> Expand:
        def around(point: Path, sd: Path, _: object) -> Expansion:
            sd, middle = jnp.maximum(sd, 1e-3), self.days(point)
            (precision, score, *_), low, high = self._fitted(point, sd)
            odd, even = (high - low) / 2 - sd * score, (high + low + precision * sd**2) / 2 - middle
            parts = middle, precision, score, _ODD_WEIGHT * odd**2 + _EVEN_WEIGHT * even**2
            middle, *sites, missed = once([jnp.where(jnp.isfinite(p), p, 0) for p in parts])
            return _Around(self, point, middle, Sites(*sites), jnp.sum(missed))

        return around

    def days(self, base: Path) -> Path:
        return _days(self.likelihood, base + self.effect)

    def _with_slopes(self, base: Path) -> tuple[Path, Path]:
        return _days_and_slopes(self.likelihood, base + self.effect)

    def _fitted(self, point: Path, sd: Path | float) -> tuple[Sites, Path, Path]:
        """Also gives the log likelihoods on either side."""
        (low, below), (high, above) = (self._with_slopes(point + x) for x in (-sd, sd))
        return Sites(jnp.maximum((below - above) / (2 * sd), 0), (below + above) / 2), low, high

    def _curvature(self, base: Path) -> Path:
        return jnp.minimum(self._fitted(base, 0.25)[0].precision, 1e12)

    def _peaks(self) -> Peaks:
        """By bisection on the slope."""
        level = best_level(self.days, self.effect)

        def halve(x: Path, step: Scalar) -> tuple[Path, None]:
            value, slope = self._with_slopes(level + x)
            rises = jnp.where(jnp.isfinite(value), slope > x / _PEAK_SD**2, x < 0)
            return x + jnp.where(rises, step, -step), None

        steps = jnp.asarray(_PEAK_REACH * 0.5 ** np.arange(1, _PEAK_ROUNDS + 1), level.dtype)
        start = varying_like(jnp.zeros_like(self.effect), self)
        place = level + lax.scan(halve, start, steps)[0]
        return Peaks(level, place, self._curvature(place))


@dataclass(frozen=True)
class _Around(Expansion):
    own: Own
    point: Path
    at_the_point: Path  # each day's log likelihood
    fitted: Sites
    missed: Scalar

    def days(self, params: Params, x: Path) -> tuple[Path, None]:
        return self.own.days(self.point + x) - self.at_the_point, None


def best_level(days: Callable[[Path], Path], like: Path) -> Scalar:
    """About the constant h that the days like best; NaN if none has a finite likelihood."""
    levels = jnp.asarray(_LEVELS, like.dtype)
    steps = np.outer(0.5 ** np.arange(1, _REFINEMENTS + 1), [1, -1]).ravel()
    tries = jnp.append(levels, jnp.asarray(steps, like.dtype))

    def attempt(best: tuple[Scalar, Scalar], turn: tuple) -> tuple[tuple[Scalar, Scalar], None]:
        value, refining = turn
        level = jnp.where(refining, best[0] + value * (2.5 + 0.5 * jnp.abs(best[0])), value)
        total = jnp.sum(days(level + jnp.zeros_like(like))) - (level / _VAGUE_SD) ** 2 / 2
        better = jnp.isfinite(total) & (total > best[1])
        return (jnp.where(better, level, best[0]), jnp.where(better, total, best[1])), None

    zero = jnp.zeros_like(like[0])
    turns = tries, jnp.arange(len(tries)) >= len(levels)
    (level, total), _ = lax.scan(attempt, (zero, zero - jnp.inf), turns)
    return jnp.where(jnp.isfinite(total), level, jnp.nan)


def _evaluated(likelihood: Likelihood, h: Path) -> Path:
    def one(h: Scalar, day: PyTree) -> Array:
        return jnp.asarray(likelihood.log_density(h, day, *likelihood.arguments), h.dtype)

    return varying_like(jax.vmap(one)(h, likelihood.data), h)


def _days_and_slopes(likelihood: Likelihood, h: Path) -> tuple[Path, Path]:
    """In forward mode, the NaN that a `where` leaves out stays out of the slope too."""
    value, slope = jax.jvp(partial(_evaluated, likelihood), (h,), (jnp.ones_like(h),))
    return value, jnp.where(jnp.isfinite(slope), slope, 0)


@jax.custom_jvp
def _days(likelihood: Likelihood, h: Path) -> Path:
    return _evaluated(likelihood, h)


@_days.defjvp
def _by_its_slopes(primals: tuple, tangents: tuple) -> tuple[Path, Path]:
    value, slope = _days_and_slopes(*primals)
    return value, slope * tangents[1]
