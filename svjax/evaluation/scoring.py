"""One day's forecast from a cloud of particles, scored against what came."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import log_expit, ndtr, ndtri

from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.particles import Each, Particles
from svjax.inputs.observations import Observations, Row

_NEWTON_STEPS = 3
Flags = Bool[np.ndarray, " series"]
P = TypeVar("P", bound=Particles, contravariant=True)


class Outlook(NamedTuple):
    """Of a day: each particle's normal law for y, and a draw from it."""

    location: Each
    scale: Each
    y: Each

    def log_density(self, y: float) -> Each:
        score = (y - self.location) / self.scale
        return -np.log(self.scale) - (score**2 + np.log(2 * np.pi)) / 2


class Prediction(NamedTuple):
    outlook: Outlook | None  # for the series that is shown; None if it cannot be forecast
    log_densities: tuple[Each | None, ...]  # at what came, for each track; None if it has no score
    counted: Flags | bool  # the series in the first track's score


class Scorer(Protocol[P]):
    """How a backtest scores the series that are fitted as one model."""

    data: Observations
    y: Float[np.ndarray, " n"]  # of the series that is shown
    tracks: int  # of scores; the first is the one that counts
    stream: tuple[int, ...]  # with the seed and the day, it picks the random numbers

    def row(self, day: int) -> Row:
        """What the particles take in."""

    def predict(
        self, particles: P, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        """Of day `target`, after `seen` days, from a fit of the series that are `present`."""

    def density_on(self, day: int) -> Callable[[P], Each] | None:
        """The first track's log density a day ahead, if it is exact. A bridge needs that."""


def bridge(
    before: Cloud, log_density: Each, after: Cloud, after_log_density: Each
) -> tuple[Score, Float[np.ndarray, " islands"]]:
    """Bridge sampling (Meng and Wong 1996), for a day that few earlier draws can explain.

    With L the day's density and r its mean over `before`, the mean of L / (L + r) over `before`
    equals that of r / (L + r) over `after`, the posterior that has seen the day. Neither mean
    hangs on a far tail. Also returns the influence of the islands of `after`.
    """

    def sides(log_mean: float) -> tuple[Score, Score]:
        return (
            before.score(log_expit(log_density - log_mean)),
            after.score(log_expit(log_mean - after_log_density)),
        )

    def imbalance(log_mean: float) -> float:
        first, second = sides(log_mean)
        return first.log_mean - second.log_mean

    ends = before.score(log_density).log_mean, -after.score(-after_log_density).log_mean
    log_mean = brentq(imbalance, min(ends) - 50, max(ends) + 50, maxiter=2000)
    first, second = sides(log_mean)
    effective = min(first.effective_draws, second.effective_draws)
    return Score(log_mean, first.influence, effective), second.influence


def probability_below(day: Outlook, weight: Each, y: np.ndarray | float) -> np.ndarray:
    """The normal part of the error is integrated out, which leaves little Monte Carlo error."""
    return np.sum(weight * ndtr((y - day.location) / day.scale), axis=-1)


def quantiles(
    day: Outlook, weight: Each, levels: Float[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """The draws' own quantiles, refined by Newton's method on the probit of the distribution."""
    point = np.quantile(day.y, levels, weights=weight, method="inverted_cdf")
    best, least = point, np.full(len(levels), np.inf)
    with np.errstate(all="ignore"):  # a step that goes astray is never the best
        for step in range(_NEWTON_STEPS):
            probit = ndtri(probability_below(day, weight, point[:, None]))
            miss = probit - ndtri(levels)
            better = np.abs(miss) < least
            best, least = np.where(better, point, best), np.where(better, np.abs(miss), least)
            if step + 1 < _NEWTON_STEPS and not np.all(least < 1e-3):
                score = (point[:, None] - day.location) / day.scale
                slope = np.exp((probit[:, None] ** 2 - score**2) / 2) * (weight / day.scale)
                point = point - miss / slope.sum(axis=1)
            else:
                break
    return best
