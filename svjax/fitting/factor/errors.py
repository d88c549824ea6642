"""A factor fit's one-day-ahead errors, with the covariance that it forecast for each day."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.fitting.checks.stretches import Stretches
from svjax.forecasting.factor.particles import JointParticles
from svjax.forecasting.factor.update import update
from svjax.models.factor.model import FactorSV
from svjax.running.job import Run

Table = Float[np.ndarray, "m n"]

_DRAWS, _PATHS = 8, 192
_BLOCK = 2**20  # numbers that are worked on at once


class Errors(NamedTuple):
    """The covariance is roots diag(common) roots' + diag(own)."""

    values: Float[np.ndarray, "n m"]  # NaN without trading
    roots: Float[np.ndarray, "m columns"]
    common: Float[np.ndarray, "n columns"]
    own: Float[np.ndarray, "n m"]
    draws: JointParticles | None = None  # those behind the forecasts
    h: Float[np.ndarray, "n 2 draws columns"] | None = None  # each day's mean and sd under each

    @property
    def standardized(self) -> Float[np.ndarray, "n m"]:
        return self.values / self._sd

    def with_correlations(
        self,
    ) -> Iterator[tuple[Float[np.ndarray, "days m"], Float[np.ndarray, "days m m"]]]:
        """The standardized errors and their forecast correlations, a few days at a time."""
        count, z, sd = len(self.roots), self.standardized, self._sd
        size = max(1, _BLOCK // (count * max(self.roots.shape)))
        for days in (slice(first, first + size) for first in range(0, len(z), size)):
            roots = self.roots * np.sqrt(self.common[days, None, :]) / sd[days, :, None]
            yield z[days], np.where(np.eye(count, dtype=bool), 1, roots @ roots.mT)

    def normal_scores(self, weights: Float[np.ndarray, " m"]) -> Float[np.ndarray, "m+1 n"]:
        """Of each series in its forecast; and of the weighted sum of those that each day has."""
        from scipy.special import ndtr, ndtri

        assert self.draws is not None and self.h is not None
        rng, draw, found = np.random.default_rng(0), np.arange(_PATHS) % self.h.shape[2], []
        size = max(1, _BLOCK // (_PATHS * self.draws.draw["loadings"][0].size))
        block = self.draws.take(np.tile(draw, size))
        for days in (slice(first, first + size) for first in range(0, len(self.values), size)):
            y = self.values[days].repeat(_PATHS, axis=0)
            mean, sd = self.h[days][:, :, draw].swapaxes(0, 1).reshape(2, len(y), -1)
            own = block if len(y) == len(block.mean) else block.take(np.arange(len(y)))
            law = own.draw_laws(mean + sd * rng.standard_normal(mean.shape), None, rng)[1]
            held = np.where(np.isnan(y), 0, weights)
            variance = np.sum(law.own * held**2, axis=1)
            variance += np.sum(law.common * (held[:, None] @ law.loadings)[:, 0] ** 2, axis=1)
            total = np.nansum(held * y, axis=1) / np.sqrt(np.where(variance, variance, np.nan))
            z = np.column_stack([y / np.sqrt(law.variances()), total])
            found.append(ndtr(z).reshape(-1, _PATHS, z.shape[1]).mean(axis=1))
        return ndtri(np.concatenate(found).T.clip(1e-15, 1 - 1e-15))

    @property
    def _sd(self) -> Float[np.ndarray, "n m"]:
        return np.sqrt(self.own + self.common @ self.roots.T**2)


def forecast_errors(
    model: FactorSV, run: Run, y: Table, X: Float[np.ndarray, "m n c"] | None, reach: Table | None
) -> Errors:
    """By the filter, under a few of the draws. Their mean loadings might fit none of them."""
    particles, stretches = JointParticles.of_run(model, run), Stretches(y.shape[1])
    if X is not None:
        y = y - np.einsum("itc,ic->it", X, particles.draw["beta"].mean(axis=0))
    reach = np.zeros(y.shape) if reach is None else reach
    chosen = np.unique(np.linspace(0, len(particles.mean) - 1, _DRAWS).astype(int))
    stretch, draw = np.divmod(np.arange(len(stretches.starts) * len(chosen)), len(chosen))
    mean, squares = (
        run.chains[f"moments.{name}"][0, chosen[draw] // run.draws, :, stretches.starts[stretch]]
        for name in ("mean", "squares")
    )
    draws, particles, h = particles.take(chosen), particles.take(chosen[draw]), []
    sd = np.sqrt(squares / run.draws + particles.sd**2)
    particles, found = replace(particles, mean=mean.astype(float), sd=sd), []
    location = particles.location(None)
    for today in stretches.days[:, stretch]:
        coming = particles.coming(location, reach.T[today])
        law = coming.given(np.exp(np.minimum(coming.mean + np.minimum(coming.sd, 2) ** 2 / 2, 600)))
        own, common = (each.reshape(len(stretches.starts), len(chosen), -1) for each in law[2:])
        found.append(np.hstack([own.mean(axis=1), common.reshape(len(own), -1) / len(chosen)]))
        h.append(
            np.stack([coming.mean, coming.sd]).reshape(2, len(own), len(chosen), -1).swapaxes(0, 1)
        )
        particles = particles.after(update(coming, y.T[today]), ~np.isnan(y.T[today]))
    own, common = np.hsplit(stretches.joined(np.array(found)), [len(y)])
    roots = np.hstack(list(draws.draw["loadings"]))
    return Errors(y.T, roots, common, own, draws, stretches.joined(np.array(h)))
