"""Posterior draws of the factor model, carried forward in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator

from svjax.forecasting.factor import breaks
from svjax.forecasting.factor.conditional import Conditional, Rows, Y
from svjax.forecasting.factor.update import Coming, TauLaw, Update, sampled_log_density, update
from svjax.forecasting.futures import Step
from svjax.forecasting.particles import Each, matched
from svjax.inputs.observations import Row
from svjax.inputs.regressors.past import Recent
from svjax.models.factor.model import FactorSV
from svjax.models.sv.priors import law_of
from svjax.running.job import Arrays, Run

Index = Int[np.ndarray, " taken"]

_MOST_POOLED = 2.0  # of the variance of an h; the days before it seldom leave more


class JointDay(NamedTuple):
    law: Conditional  # given h and tau
    plain: Conditional  # with tau integrated out, for its covariance
    settled: Conditional  # given the next day's h too
    y: Rows
    before: "JointParticles"

    def moved(self, shift: Rows | Y, stretch: Float[np.ndarray, " #m"]) -> "JointDay":
        """With each series' mean shifted, and its error stretched."""
        mean, wider = self.law.location, np.any(stretch != 1)

        def value(y: Rows) -> Rows:
            return mean + shift + stretch * (y - mean) if wider else y + shift

        def law(old: Conditional) -> Conditional:
            if wider:
                old = old._replace(
                    loadings=stretch[:, None] * old.loadings, own=stretch**2 * old.own
                )
            return old._replace(location=value(old.location))

        return JointDay(
            law(self.law), law(self.plain), law(self.settled), value(self.y), self.before
        )

    def as_step(self, weights: Float[np.ndarray, " m"], *, feeds_back: bool) -> Step:
        """Of the weighted sum. A series without a weight may be NaN."""
        held = weights != 0
        y, outlook = self.y[:, held], self.law.outlook(weights)
        settled = outlook if self.settled is self.law else self.settled.outlook(weights)
        return Step(
            total := y @ weights[held],
            outlook,
            total - outlook.location,
            self.plain.variance(weights),
            None if feeds_back else settled,
            holdings=y,
        )


@dataclass(frozen=True)
class JointParticles:
    """The columns of `mean` and `sd` are the series' own log-variances, and then the factors'."""

    model: FactorSV
    draw: Arrays
    mean: Rows
    sd: Rows
    floor: Float[np.ndarray, " m"]  # the least variance of each series
    source: Int[np.ndarray, " particles"]  # particles with the same one are equal
    pooled: tuple[Rows, Rows] | None = None  # a mean and sd that do not hang on a draw's own path
    lasting: int = 50  # the days for which the weights on the parameters are to last
    log_odds: breaks.LogOdds = -np.inf  # of a break in each series since the fit

    @classmethod
    def of_run(cls, model: FactorSV, run: Run) -> Self:
        def flat(array: np.ndarray) -> np.ndarray:
            return array[0].reshape(-1, *array.shape[3:]).astype(float, copy=False)

        draw = {name: flat(array) for name, array in run.parameters.items()}
        floor = model.floor(run.chains["state.tuning.unit"][0, 0]).astype(float)
        mean, sd = flat(run.origin["mean"]), flat(run.origin["sd"])
        return cls(model, draw, mean, sd, floor, np.arange(len(mean)))

    def pooling(self, draws: int) -> Self:
        """Ready to take in days, from chains of so many draws.

        A draw's h is one point of its law given the draw's parameters, and the filter needs that
        law. A regression on the parameters, within each chain, gives its mean and variance.
        """
        sizes = np.log(np.sum(self.draw["loadings"] ** 2 / self.floor[:, None], axis=1))
        level = np.hstack([self.draw.get("mu", 0 * self.draw["phi"]), sizes])
        terms = [np.ones_like(level), level, self._of_both("phi"), np.log(self._of_both("sigma"))]
        X, h = (
            np.stack(each, axis=-1).reshape(-1, draws, level.shape[1], len(each)).swapaxes(1, 2)
            for each in (terms, [self.mean])
        )
        fitted = X @ (np.linalg.pinv(X, 1e-8) @ h)
        left = np.sum((h - fitted) ** 2, axis=(2, 3)) / max(1, draws - len(terms))
        fitted, left = fitted.swapaxes(1, 2).reshape(level.shape), left.repeat(draws, axis=0)
        # Where a chain changes its mode the regression fails, and a draw keeps most of its own h.
        stationary = self._of_both("sigma") ** 2 / np.maximum(1 - self._of_both("phi") ** 2, 1e-9)
        pooled = np.minimum(left, np.minimum(stationary, _MOST_POOLED))
        mean = fitted + np.sqrt(1 - pooled / (left + 1e-300)) * (self.mean - fitted)
        return replace(self, pooled=(mean, np.sqrt(self.sd**2 + pooled)))

    def take(self, index: Index) -> Self:
        draw = {name: values[index] for name, values in self.draw.items()}
        pooled = self.pooled and (self.pooled[0][index], self.pooled[1][index])
        mean, sd, source = self.mean[index], self.sd[index], self.source[index]
        return replace(self, draw=draw, mean=mean, sd=sd, source=source, pooled=pooled)

    def days(
        self,
        steps: int,
        X: Float[np.ndarray, "m steps c"] | None,
        recent: Recent | None,
        rng: Generator,
    ) -> Iterator[JointDay]:
        """Each particle's next days. With `recent`, the simulated y feed the later means."""
        particles, count = self, len(self.floor)
        rho, normals = self._of_both("rho"), rng.standard_normal(self.mean.shape)
        rest = np.sqrt(1 - rho**2)
        for step in range(steps):
            x = recent.x if recent else None if X is None else X[:, step]
            h = particles.mean + particles.sd * normals
            plain, law = self.draw_laws(h, x, rng)
            shock, normals = rng.standard_normal((2, *h.shape))
            y, settled = law.value_at(shock), law
            if not self.forgets_shocks:
                mean = law.value_at(rho * (rho * shock + rest * normals))
                own, common = np.hsplit(rest**2, [count])
                settled = Conditional(mean, law.loadings, law.own * own, law.common * common)
            yield JointDay(law, plain, settled, y, particles)
            mean, sd = particles._next_law(h, shock, True)
            particles = replace(self, mean=mean, sd=sd, source=np.arange(len(h)), pooled=None)
            recent = recent and recent.after(y)

    def draw_laws(
        self, h: Rows, x: np.ndarray | None, rng: Generator
    ) -> tuple[Conditional, Conditional]:
        """Of a day with this h: without tau, and with a draw of it."""
        laws = [law_of(draw).errors for draw in (self.draw, self._of_factors)]
        plain = Conditional.of(
            self.location(x), self.draw["loadings"], np.exp(np.clip(h, -600, 600))
        )
        own, common = (
            variance if (tau := law.draw_tau(rng.standard_gamma)) is None else variance * tau
            for law, variance in zip(laws, plain[2:], strict=True)
        )
        law = plain._replace(own=own + self.floor, common=common)
        return plain._replace(own=plain.own + self.floor), law

    def log_density(self, y: Y, location: Rows, rng: Generator) -> Each:
        """Of the coming day's y. Its exponential is an unbiased estimate for each particle."""
        first, index = self._distinct()
        found = update(self.take(first).coming(location[first]), y)
        (mean, sd), tau_law = found.moments(), found.tau_law
        tau_law = tau_law and TauLaw(tau_law.shape[index], tau_law.scale[index])
        return sampled_log_density(self.coming(location), y, (mean[index], sd[index]), tau_law, rng)

    def take_in(
        self, row: Row, rng: Generator, observations: int, foreseen: bool
    ) -> tuple[Self, Rows, Each]:
        """With many parameters, full weights would soon rest on one draw. So they are tempered."""
        first, index = self._distinct()
        own = self.take(first)
        if own.pooled is not None:
            own = replace(own, mean=own.pooled[0], sd=own.pooled[1], pooled=None)
        x = None if row.x is None else np.nan_to_num(row.x)
        found = update(own.coming(own.location(x), row.reach), row.y)
        forecast = own.draw_laws(own.mean + own.sd * rng.standard_normal(own.sd.shape), x, rng)[1]
        moved = replace(
            self, pooled=None, log_odds=breaks.log_odds_after(self.log_odds, forecast, row)
        )
        following = own.after(found, ~np.isnan(row.y))
        power = min(1, (observations / (self.lasting * self._parameter_count)) ** 0.5)
        mean, sd = (each[index] for each in found.moments())
        return (
            replace(moved, mean=following.mean[index], sd=following.sd[index]),
            mean + sd * rng.standard_normal(mean.shape),
            power * found.log_evidence(row.y)[index],
        )

    def location(self, x: Float[np.ndarray, "*particles m c"] | None) -> Rows:
        if x is None:
            return np.zeros(self.draw["loadings"].shape[:2])
        return np.sum(self.draw["beta"] * x, axis=-1)

    def coming(self, location: Rows, reach: Y | float = 0.0) -> Coming:
        """A small move has the variance of rounding added to its own."""
        parts = (self.model.series.parts | self.model.factor.parts).values()
        values = {k: self._of_both(k, v) for part in parts for k, v in part.normal_at.items()}
        floor = self.floor + np.square(reach) / 3
        return Coming(location, self.draw["loadings"], self.mean, self.sd, values, floor)

    def after(self, found: Update, observed: Bool[np.ndarray, "*particles m"]) -> Self:
        if self.forgets_shocks:  # then h moves linearly, so two points carry its moments
            mean, sd = found.moments()
            h = np.stack([mean - sd, mean + sd])
            mean, sd = matched(np.array(0.5), *self._next_law(h, 0 * h, observed))
        else:
            shock, spread = found.shocks()
            mean, sd = self._next_law(found.h, shock, observed)
            spread = self._next_law(found.h, shock + spread, observed)[0] - mean
            mean, sd = matched(found.weight, mean, np.hypot(sd, spread))
        return replace(self, mean=mean, sd=sd)

    def given(self, h: Rows) -> Conditional:
        """The day with these log-variances, about a mean of zero, with tau integrated out."""
        return self.coming(self.location(None)).given(np.exp(np.minimum(h, 600)))

    @property
    def credence(self) -> float:
        return breaks.chance_of_none(self.log_odds)

    @property
    def forgets_shocks(self) -> bool:
        """Whether tomorrow's h are the same, whatever today's shocks are."""
        return self.model.series.rho is None and self.model.factor.rho is None

    @property
    def _parameter_count(self) -> int:
        spare = {"h_last", "factor_h_last", *self.model.fixed()}
        return sum(values[0].size for name, values in self.draw.items() if name not in spare)

    @property
    def _of_factors(self) -> Arrays:
        return {k.removeprefix("factor_"): v for k, v in self.draw.items() if "factor_" in k}

    def _distinct(self) -> tuple[Index, Index]:
        """One particle of each source, and for each particle its place among those."""
        return np.unique(self.source, return_index=True, return_inverse=True)[1:]

    def _of_both(self, name: str, absent: float = 0.0) -> Rows:
        return np.hstack(
            [
                self.draw.get(prefix + name, np.full_like(self.draw[prefix + "phi"], absent))
                for prefix in ("", "factor_")
            ]
        )

    def _next_law(
        self, h: np.ndarray, shock: np.ndarray, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.floor)
        laws = (
            self.model.series.next_law(self.draw, h[..., :count], shock[..., :count], observed),
            self.model.factor.next_law(self._of_factors, h[..., count:], shock[..., count:], True),
        )
        mean, sd = (np.concatenate(each, axis=-1) for each in zip(*laws, strict=True))
        return mean, sd
