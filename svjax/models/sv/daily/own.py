"""The days of a user's `Likelihood`, whose sites come from its slopes. Where it is not concave, a
site is a mere slope."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from svjax.models.data import Data
from svjax.models.laws.law import Sites
from svjax.models.laws.own import SUPPORTS, OwnDay, OwnLaw
from svjax.models.parameter import REAL, Parameter
from svjax.models.sv.daily.interface import (
    LOG_CHI_SQUARED,
    Beta,
    DailyLikelihood,
    Expand,
    Expansion,
    Level,
    Origin,
    SigmaCorrection,
    by_block,
    moving_average,
)
from svjax.models.sv.daily.peaks import Peaks
from svjax.models.sv.params import Params
from svjax.models.sv.state import State, own_tuned_names, to_point
from svjax.models.sv.tuning import Profile
from svjax.numerics.priors import Fixed
from svjax.numerics.proposals import Point
from svjax.numerics.recursions import Parallel, Path, Scalar
from svjax.numerics.xla.batching import when
from svjax.numerics.xla.hints import once
from svjax.numerics.xla.meshes import varying_like

_MOST_ROUNDS = 40  # of the search for a profile's level
_ODD_WEIGHT, _EVEN_WEIGHT = 50, 500
_NEIGHBOURS_PRECISION = 10  # a day with more than this mostly decides its own h
_WALL = 2  # the slope, times the sd of h, that stands for an end of the support


class _Fitted(NamedTuple):
    sites: Sites
    fall: Path  # as in `SigmaCorrection`
    middle: Path  # the log likelihood at the point
    missed: Scalar  # as in `Expansion`


@dataclass(frozen=True, eq=False, repr=False)
class Own(DailyLikelihood):
    law: OwnLaw
    data: PyTree
    observed: Bool[Array, " n"]
    effect: Path  # the part of h that Z explains

    def under(self, params: Params) -> Self:
        return replace(self, law=self.law.under(params.present()))

    def rescaled(self, effect: Path) -> Self:
        return replace(self, effect=self.effect + effect)

    def given_tau(self, data: Data, state: State, h: Path) -> tuple[Path, None]:
        return self.days(h), None

    def log_squares(self, data: Data, beta: Beta) -> Path:
        return self._peaks().place + LOG_CHI_SQUARED[0]

    def rough_path(self, data: Data, beta: Beta, parallel: Parallel) -> tuple[Scalar, Path]:
        own = lax.stop_gradient(self)
        level, place, _ = peaks = own._peaks()
        weight = (precision := own._curvature(place)) / (1 + precision)
        rise = jnp.clip(place - level, -8, 8)  # a wild day must not lift those around it
        sums = (moving_average(each, 0, parallel) for each in (weight * rise, weight))
        smooth = level + next(sums) / (next(sums) + 0.01)
        h = smooth + (place - smooth) * precision / (precision + _NEIGHBOURS_PRECISION)
        return level, peaks.within_reach(own.days, h)

    def profile(self, state: State) -> Profile:
        profile, own, tuned = state.tuning.profile, state.tuning.own, own_tuned_names(state.params)
        if own is None or len(own.mean) == len(tuned):
            return profile
        change = (self.entries(state.params) - own.mean)[len(tuned) :]
        fall = jnp.sum(change[:, None] * own.line.path[len(tuned) :], axis=0)
        level = profile.level - jnp.sum(change * own.line.level[len(tuned) :])
        return profile._replace(mean=profile.mean - fall, level=level)

    def sampled(self, params: Params) -> dict[str, Parameter]:
        """The law's parameters that are not fixed, in the order of their entries."""
        priors = {name: self.law.stated.priors[name] for name, _ in params.own}
        return {name: SUPPORTS[type(p)] for name, p in priors.items() if not isinstance(p, Fixed)}

    def entries(self, params: Params) -> Point:
        """Those, in their unconstrained coordinates."""
        free = [
            each.free(getattr(params, name)).ravel() for name, each in self.sampled(params).items()
        ]
        return jnp.concatenate([jnp.zeros(0, self.effect.dtype), *free])

    def least_curvature(self, params: Params) -> Float[Array, "d d"]:
        """Towards a bound the density may be flat in the coordinate, and a step must stay short."""
        bounded = [
            np.full(np.size(getattr(params, name)), support != REAL)
            for name, support in self.sampled(params).items()
        ]
        return jnp.asarray(np.diag(np.concatenate(bounded)) / 4, self.effect.dtype)

    def shifted(self, params: Params, change: Point) -> Params:
        point, values = self.entries(params) + change, {}
        for name, support in self.sampled(params).items():
            old = getattr(params, name)
            values[name] = support.bound(point[: old.size].reshape(old.shape))
            point = point[old.size :]
        return params._replace(**values)

    def level(self, data: Data, state: State, typical: Params) -> Level:
        """By Newton's method from the burn-in's level."""
        profile, own = self.profile(state), self.under(typical)
        sd = jnp.sqrt(jnp.clip(profile.variance, 1e-6, 4))

        def improve(carry: tuple) -> tuple:
            rounds_left, level, *_ = carry
            precision, score, *_ = (fitted := own.fitted(level + profile.mean, sd)).sites
            information = jnp.sum(precision) + 1
            step = jnp.sum(score) / information
            far = (jnp.abs(step) > 0.1) & (step**2 * information > 4)
            level += jnp.where(far, jnp.clip(step, -1.5, 1.5), 0)
            return jnp.where(far, rounds_left - 1, 0), level, fitted

        rounds = jnp.where(profile.updates > 0, _MOST_ROUNDS, 0).astype(jnp.int32)
        start = varying_like(
            (rounds, profile.level, _Fitted(Sites(sd, sd), sd, sd, sd[0])), self, profile
        )
        _, level, fitted = lax.while_loop(lambda carry: carry[0] > 0, improve, start)
        variance = by_block(fitted.sites.precision)
        variance += 1 + (variance / 10) ** 2  # a tenth off does no harm
        return Level(level, fitted.sites.score, variance, found=fitted)

    def information(self, data: Data, params: Params, h: Path, tuning: Array) -> Path:
        whole = replace(self, effect=jnp.zeros_like(self.effect))
        return self._curvature(jnp.where(tuning, h, whole._peaks().place - self.effect))

    def expansions(self, data: Data, state: State) -> Expand:
        def around(
            point: Path, sd: Path, origin: Origin, correction: SigmaCorrection | None
        ) -> Expansion:
            sd, names = jnp.maximum(sd, 1e-3), own_tuned_names(origin.params)
            fit = partial(self.under(origin.params).fitted, point, sd)
            fitted = (
                fit()
                if origin.level is None
                else when(jnp.asarray(origin.fresh), fit, origin.level.found)
            )
            found = _Around(self, point, sd, fitted, correction, fitted.missed)
            if not names:
                return found
            assert state.tuning.own is not None
            line = state.tuning.own.line
            total = jnp.sum(jnp.where(self.observed, line.path, 0), axis=1)
            falls = line.level + total / jnp.maximum(data.observations, 1)
            return replace(found, origin=to_point(origin.params, names), falls=falls[: len(names)])

        return around

    def days(self, base: Path) -> Path:
        return jnp.where(self.observed, self.law.log_density(self._at(base)), 0)

    def with_slopes(self, base: Path) -> tuple[Path, Path]:
        value, slope = self.law.with_slope(self._at(base))
        return jnp.where(self.observed, value, 0), jnp.where(self.observed, slope, 0)

    def fitted(self, point: Path, sd: Path | float) -> _Fitted:
        (low, below), (middle, slope), (high, above) = (
            once(self.with_slopes(point + x)) for x in (-sd, 0, sd)
        )
        # Towards an end of the support the slope has no bound, and past it there is none.
        below = jnp.minimum(below, slope + 4 * jnp.abs((middle - low) / sd - slope))
        above = jnp.maximum(above, slope - 4 * jnp.abs((high - middle) / sd - slope))
        below, above = (jnp.where(jnp.isfinite(each), each, 0) for each in (below, above))
        below, above = (
            jnp.where(low > -jnp.inf, below, jnp.maximum(slope, 0) + _WALL / sd),
            jnp.where(high > -jnp.inf, above, jnp.minimum(slope, 0) - _WALL / sd),
        )
        precision, score = jnp.maximum((below - above) / (2 * sd), 0), (below + above) / 2
        odd, even = (high - low) / 2 - sd * score, (high + low + precision * sd**2) / 2 - middle
        missed = jnp.fmin(_ODD_WEIGHT * odd**2 + _EVEN_WEIGHT * even**2, 1e3)
        middle = jnp.where(jnp.isfinite(middle), middle, 0)
        return once(
            _Fitted(Sites(precision, score), below - 2 * slope + above, middle, jnp.sum(missed))
        )

    def _at(self, base: Path) -> OwnDay:
        return OwnDay(self.data, base + self.effect)

    def _curvature(self, base: Path) -> Path:
        return jnp.minimum(self.fitted(base, 0.25).sites.precision, 1e12)

    def _peaks(self) -> Peaks:
        return Peaks.of(self.with_slopes, varying_like(jnp.zeros_like(self.effect), self))


@dataclass(frozen=True)
class _Around(Expansion):
    own: Own
    point: Path
    sd: Path
    at_the_point: _Fitted
    correction: SigmaCorrection | None
    missed: Scalar
    origin: Array | None = None  # the law's tuned parameters that the point is for
    falls: Array | None = None  # what a unit more of each takes off the level of h

    def lift(self, params: Params) -> Scalar | float:
        if self.origin is None or self.falls is None:
            return 0.0
        return jnp.sum(self.falls * (self.origin - to_point(params, own_tuned_names(params))))

    def sites(self, params: Params) -> Sites:
        fitted = self.at_the_point
        if self.origin is not None:
            fitted = self.own.under(params).fitted(self.point + self.lift(params), self.sd)
        if self.correction is None:
            return fitted.sites
        return self.correction(fitted.sites, fitted.fall, params.sigma)

    def possible(self, params: Params, x: Path) -> Bool[Array, " n"]:
        return self.days(params, x)[0] > -jnp.inf

    def days(self, params: Params, x: Path) -> tuple[Path, None]:
        h = self.point + self.lift(params) + x
        return self.own.under(params).days(h) - self.at_the_point.middle, None


class OwnDays(NamedTuple):
    """For the quadrature, with x as h less its mean."""

    data: PyTree
    observed: Bool[Array, "*n"]
    mean: Array
    rough: Array

    def at(self, x: Array) -> OwnDay:
        return OwnDay(self.data, self.mean + x)

    def guess(self, parallel: Parallel) -> Path:
        return self.rough - self.mean
