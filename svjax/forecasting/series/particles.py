"""Posterior draws carried forward in time, for any model of one series."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from svjax.forecasting.outlook import outlook_given
from svjax.forecasting.particles import Each, hermite, log_sum_exp
from svjax.inputs.observations import Row
from svjax.models.laws.law import Law, Standardized
from svjax.models.protocol import SeriesModel
from svjax.models.repeats import Spells
from svjax.numerics.quadrature import fanned_nodes
from svjax.running.job import Arrays, Run

Flags = Bool[np.ndarray, " particles"] | bool

_DEFENSIVE = 0.2


@dataclass(frozen=True)
class SeriesParticles:
    """Draws of the parameters, each with the normal law of the coming day's log-variance."""

    model: SeriesModel
    draw: Arrays
    mean: Each
    sd: Each
    spells: Spells
    law: Law
    effect: Each | float = 0.0  # the part of `mean` that is z'gamma
    credence = 1.0  # one h can follow any break

    @classmethod
    def of_run(cls, model: SeriesModel, run: Run, series: int) -> Self:
        def flat(array: np.ndarray) -> np.ndarray:
            return array[series].reshape(-1, *array.shape[3:]).astype(float)

        draw = {name: flat(array) for name, array in run.parameters.items() if name != "h_last"}
        mean, sd = flat(run.origin["mean"]), flat(run.origin["sd"])
        counts = (flat(run.origin[n]) if n in run.origin else 0 * sd for n in Spells._fields)
        return cls(model, draw, mean, sd, Spells(*counts), model.law(draw))

    def take(self, index: Int[np.ndarray, " taken"]) -> Self:
        parts = self.draw, self.mean, self.sd, self.spells, self.effect
        *taken, effect = jax.tree.map(lambda each: each[index] if np.ndim(each) else each, parts)
        return type(self)(self.model, *taken, self.law.take(index), effect)  # type: ignore[call-arg]

    def given(
        self, x: Float[np.ndarray, "*particles k"] | None, z: Float[np.ndarray, " j"] | None
    ) -> Self:
        """For a coming day with these regressors, in its mean and in its log-variance."""
        effect = self.effect if z is None else self.draw["gamma"] @ z
        mean = self.mean if z is None else self.mean - self.effect + effect
        return replace(self, law=self.law.given(x), mean=mean, effect=effect)

    def log_density_of(self, row: Row) -> Each:
        return self.given(row.x, row.z).log_density(row.y - self.location(row.x))

    def location(self, x: Float[np.ndarray, "*particles k"] | None) -> Each:
        """x'beta, for one row of regressors or a row for each particle."""
        if x is None or not self.law.is_of_errors:
            return np.zeros_like(self.mean)
        return np.einsum("...k,...k->...", self.draw["beta"], x)

    def draw_h(self, rng: Generator) -> Each:
        """Of the coming day."""
        return self.mean + self.sd * rng.standard_normal(len(self.mean))

    def after(self, h: Each, shock: Each | float, *, observed: Flags = True) -> Self:
        mean, sd = self.model.next_law(self.draw, h - self.effect, shock, observed)
        return replace(self, mean=mean, sd=sd, effect=0.0)

    @property
    def forgets_shocks(self) -> bool:
        """Whether tomorrow's h is the same, whatever today's shock is."""
        return np.array_equal(self.after(self.mean, 0.0).mean, self.after(self.mean, 1.0).mean)

    def log_density(self, error: Each) -> Each:
        """Of the coming day's error, with h integrated out on nodes around its conditional mode."""
        day = self.law.at(error, self.mean)
        if not self.sd.any():
            return self.law.log_density(day, self.mean)
        centre, spread = self._conditional(day)
        if not self.law.is_of_errors:  # it may jump, or have two modes
            offsets = np.arange(len(centre)) * 0.618034 % 1
            score, log_weights = fanned_nodes(centre, spread, 16, offsets)
            return log_sum_exp(self._log_density_at(day, self.sd * score)[0] + log_weights)
        nodes, log_weights = hermite(5 if self.sd.max() < 0.5 else 20)
        score = centre + spread * nodes
        terms = self._log_density_at(day, self.sd * score)[0]
        return np.log(spread) + log_sum_exp(terms + log_weights - score**2 / 2)

    def take_in(
        self, row: Row, rng: Generator, observations: int, foreseen: bool
    ) -> tuple[Self, Each, Each]:
        particles = self.given(row.x, row.z)
        if np.isnan(row.y):
            h = particles.draw_h(rng)
            following = particles.after(h, 0.0, observed=False)._counted(False, observed=False)
            return following, h, np.zeros_like(h)
        error = row.y - particles.location(row.x)
        if row.reach:
            return particles._observe_repeat(error, row.reach, observations, rng)
        error = np.copysign(np.hypot(error, row.offset**0.5), error) if row.offset else error
        following, h, log_weight = particles._observe(error, row.realized, rng)
        if foreseen:  # the day's y is in the weights and the counts already
            log_weight -= particles.log_density(error)
            following = following._counted(False, observed=False)
        elif particles.spells.started.any():
            log_weight += np.log1p(-particles._stale_chance(observations))
            following = following._counted(False)
        return following, h, log_weight

    def _observe(
        self, error: Each, realized: float | None, rng: Generator
    ) -> tuple[Self, Each, Each]:
        """Draw the day's h given its data. Returns the next particles, h, and log weights."""
        day, law = self.law.at(error, self.mean, realized), self.law
        x = log_weight = np.zeros_like(self.mean)
        if self.sd.any():
            score, log_weight = self._proposed(day, realized is not None, rng)
            x = self.sd * score
        log_density, day = self._log_density_at(day, x)
        gamma = None if law.tau_shape is None else rng.standard_gamma(law.tau_shape)
        following = self.after(self.mean + x, law.shock_of(day, gamma))
        return following, self.mean + x, log_weight + log_density

    def _proposed(self, day: Standardized, measured: bool, rng: Generator) -> tuple[Each, Each]:
        """(h - mean) / sd from near its law given the day, and the log of the prior over that."""
        (centre, spread), normals = self._conditional(day), rng.standard_normal(len(self.sd))
        if self.law.is_of_errors:
            # A least spread keeps the weights' variance finite.
            least = 0.8 * np.minimum(2 * self.law.resolution / self.sd, 1) if measured else 0.8
            score = centre + (spread := np.maximum(spread, least)) * normals
            return score, np.log(spread) + (normals**2 - score**2) / 2
        # For any other law, a share of draws from the prior does (Hesterberg 1995).
        score = np.where(rng.random(len(normals)) < _DEFENSIVE, normals, centre + spread * normals)
        near = (score**2 - ((score - centre) / spread) ** 2) / 2 + np.log((1 - _DEFENSIVE) / spread)
        return score, -np.logaddexp(near, np.log(_DEFENSIVE))

    def _observe_repeat(
        self, error: Each, reach: float, observations: int, rng: Generator
    ) -> tuple[Self, Each, Each]:
        """The same for a day that is stale, or has a move within `reach`."""
        chance, h = self._stale_chance(observations), self.draw_h(rng)
        given = outlook_given(self.law, h, rng)
        ends = [given.standardized(error + side * reach) for side in (-1, 1)]
        low, high = map(given.law.below, ends)
        weight = chance + (1 - chance) * (high - low)
        lot, place = rng.random((2, len(h)))
        stale = lot * weight < chance
        shock = np.clip(given.law.quantile(low + place * (high - low)), *ends)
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

    def _log_density_at(self, day: Standardized, x: np.ndarray) -> tuple[np.ndarray, Standardized]:
        """At an h that is x above its mean."""
        day = day.raised(x, np.exp(np.minimum(-x / 2, 150)))
        return self.law.log_density(day, self.mean + x), day

    def _conditional(self, day: Standardized) -> tuple[Each, Each]:
        """The mode and spread of (h - mean) / sd given the day."""
        shift, growth = self.law.conditional(day, self.sd**2)
        return shift / self.sd, growth**-0.5
