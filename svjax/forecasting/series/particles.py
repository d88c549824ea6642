"""Posterior draws carried forward in time, for any model of one series."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from svjax.forecasting.particles import Each, log_sum_exp
from svjax.inputs.observations import Row
from svjax.models.protocol import SeriesModel
from svjax.models.repeats import Spells
from svjax.running.job import Arrays, Run

Flags = Bool[np.ndarray, " particles"] | bool


@dataclass(frozen=True)
class SeriesParticles:
    """Draws of the parameters, each with the normal law of the coming day's log-variance."""

    model: SeriesModel
    draw: Arrays
    mean: Each
    sd: Each
    spells: Spells
    effect: Each | float = 0.0  # the part of `mean` that is z'gamma

    @classmethod
    def of_run(cls, model: SeriesModel, run: Run, series: int) -> Self:
        def flat(array: np.ndarray) -> np.ndarray:
            return array[series].reshape(-1, *array.shape[3:]).astype(float)

        draw = {name: flat(array) for name, array in run.parameters.items() if name != "h_last"}
        mean, sd = flat(run.origin["mean"]), flat(run.origin["sd"])
        counts = (flat(run.origin[n]) if n in run.origin else 0 * sd for n in Spells._fields)
        return cls(model, draw, mean, sd, Spells(*counts))

    def take(self, index: Int[np.ndarray, " taken"]) -> Self:
        draw = {name: values[index] for name, values in self.draw.items()}
        effect = self.effect[index] if isinstance(self.effect, np.ndarray) else self.effect
        spells = Spells(*(counts[index] for counts in self.spells))
        return type(self)(self.model, draw, self.mean[index], self.sd[index], spells, effect)

    def given(self, z: Float[np.ndarray, " j"] | None) -> Self:
        """For a coming day with these regressors in its log-variance."""
        if z is None:
            return self
        effect = self.draw["gamma"] @ z
        return replace(self, mean=self.mean - self.effect + effect, effect=effect)

    def log_density_of(self, row: Row) -> Each:
        return self.given(row.z).log_density(row.y - self.location(row.x))

    def location(self, x: Float[np.ndarray, "*particles k"] | None) -> Each:
        """x'beta, for one row of regressors or a row for each particle."""
        if x is None:
            return np.zeros_like(self.mean)
        return np.einsum("...k,...k->...", self.draw["beta"], x)

    def draw_scale(self, rng: Generator) -> tuple[Each, Each]:
        """The coming day's h, and its error's sd given h and tau."""
        h = self.mean + self.sd * rng.standard_normal(len(self.mean))
        scale = np.exp(np.minimum(h, 600) / 2)
        if (nu := self.draw.get("nu")) is not None:
            scale *= np.sqrt((nu / 2 - 1) / rng.standard_gamma(nu / 2))
        return h, scale

    def after(self, h: Each, shock: Each | float, *, observed: Flags = True) -> Self:
        mean, sd = self.model.next_law(self.draw, h - self.effect, shock, observed)
        return replace(self, mean=mean, sd=sd, effect=0.0)

    def log_density(self, error: Each) -> Each:
        """Of the coming day's error, with h integrated out on nodes around its conditional mode."""
        log_square = _log_square(error)
        if not self.sd.any():
            return self._log_density_given(log_square, self.mean)
        centre, spread = self._conditional(log_square)
        nodes, log_weights = _hermite(5 if self.sd.max() < 0.5 else 20)
        score = centre + spread * nodes
        terms = self._log_density_given(log_square, self.mean + self.sd * score)
        return np.log(spread) + log_sum_exp(terms + log_weights - score**2 / 2)

    def take_in(
        self, row: Row, rng: Generator, observations: int, foreseen: bool
    ) -> tuple[Self, Each, Each]:
        particles = self.given(row.z)
        if np.isnan(row.y):
            h, _ = particles.draw_scale(rng)
            following = particles.after(h, 0.0, observed=False)._counted(False, observed=False)
            return following, h, np.zeros_like(h)
        error = row.y - particles.location(row.x)
        if row.reach:
            return particles._observe_repeat(error, row.reach, observations, rng)
        error = np.copysign(np.hypot(error, row.offset**0.5), error) if row.offset else error
        following, h, log_weight = particles._observe(error, rng)
        if foreseen:  # the day is in the weights and the counts already
            log_weight -= particles.log_density(error)
            following = following._counted(False, observed=False)
        elif particles.spells.started.any():
            log_weight += np.log1p(-particles._stale_chance(observations))
            following = following._counted(False)
        return following, h, log_weight

    def _observe(self, error: Each, rng: Generator) -> tuple[Self, Each, Each]:
        """Draw the day's h given its error. Returns the next particles, h, and log weights."""
        log_square, h = _log_square(error), self.mean
        log_weight = np.zeros_like(h)
        if self.sd.any():
            centre, spread = self._conditional(log_square)
            spread = np.maximum(spread, 0.8)  # keeps the weights' variance finite
            normals = rng.standard_normal(len(h))
            score = centre + spread * normals
            h, log_weight = h + self.sd * score, np.log(spread) + (normals**2 - score**2) / 2
        square = _exp(log_square - h)
        if (nu := self.draw.get("nu")) is not None:
            square *= 2 * rng.standard_gamma((nu + 1) / 2) / (nu - 2 + square)
        following = self.after(h, np.sign(error) * np.sqrt(square))
        return following, h, log_weight + self._log_density_given(log_square, h)

    def _observe_repeat(
        self, error: Each, reach: float, observations: int, rng: Generator
    ) -> tuple[Self, Each, Each]:
        """The same for a day that is stale, or has a move within `reach`."""
        from scipy.special import erf, erfinv

        chance, (h, scale) = self._stale_chance(observations), self.draw_scale(rng)
        ends = [(error + side * reach) / scale for side in (-1, 1)]
        low, high = (erf(end / np.sqrt(2)) for end in ends)
        weight = chance + (1 - chance) * (high - low) / 2
        lot, place = rng.random((2, len(h)))
        stale = lot * weight < chance
        shock = np.clip(np.sqrt(2) * erfinv(low + place * (high - low)), *ends)
        return self.after(h, shock, observed=~stale)._counted(stale), h, np.log(weight)

    def _stale_chance(self, observations: int) -> Each:
        """Of the coming day, after so many observed days."""
        start, go_on = (yes / (yes + no) for yes, no in self.spells.beta_shapes(observations))
        return np.where(self.spells.open > 0, go_on, start)

    def _counted(self, stale: Flags, *, observed: bool = True) -> Self:
        """With one more day in the counts of spells."""
        spells, was = self.spells, self.spells.open > 0
        stale = np.broadcast_to(stale, was.shape)
        spells = spells._replace(
            started=spells.started + (stale & ~was),
            continued=spells.continued + (stale & was),
            ended=spells.ended + (~stale & was & observed),
            open=stale.astype(float),
        )
        return replace(self, spells=spells)

    @cached_property
    def _student_constant(self) -> Each:
        from scipy.special import gammaln

        nu = self.draw["nu"]
        return gammaln((nu + 1) / 2) - gammaln(nu / 2) - 0.5 * np.log(np.pi * (nu - 2))

    def _log_density_given(self, log_square: Each, h: np.ndarray) -> np.ndarray:
        square = _exp(log_square - h)
        if (nu := self.draw.get("nu")) is None:
            return -0.5 * (h + square + np.log(2 * np.pi))
        return self._student_constant - 0.5 * (h + (nu + 1) * np.log1p(square / (nu - 2)))

    def _conditional(self, log_square: Each) -> tuple[Each, Each]:
        """The mode and spread of (h - mean) / sd given the error."""
        half = self.sd**2 / 2
        # The normal case is Lambert's W, here in Winitzki's approximation.
        size = np.log1p(half * _exp(log_square - self.mean + half))
        pull = size * (1 - np.log1p(size) / (2 + size))
        shift, curvature = pull - half, pull
        if (nu := self.draw.get("nu")) is not None:
            shift = np.minimum(shift, half * nu)
            for _ in range(3):
                share = 1 - 1 / (1 + _exp(log_square - self.mean - shift) / (nu - 2))
                curvature = half * (nu + 1) * share * (1 - share)
                shift = shift + (half * ((nu + 1) * share - 1) - shift) / (1 + curvature)
        return shift / self.sd, 1 / np.sqrt(1 + curvature)


def _log_square(error: Each) -> Each:
    return 2 * np.log(np.maximum(np.abs(error), 1e-300))


def _exp(x: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(x, 300))


@cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None]
