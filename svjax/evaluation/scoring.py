"""One day's forecast from a cloud of particles, scored against what came."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import Each, Particles
from svjax.inputs.observations import Observations, Row

Flags = Bool[np.ndarray, " series"]
P = TypeVar("P", bound=Particles, contravariant=True)


class Ahead(NamedTuple):
    """What is forecast: the day so many ahead, or the sum of those up to it that have a y."""

    horizon: int
    cumulative: bool

    def targets(self, y: Float[np.ndarray, "series n"]) -> Float[np.ndarray, "series n"]:
        """By their last day. They are NaN where that is."""
        if not self.cumulative:
            return y
        padded = np.pad(np.nan_to_num(y), ((0, 0), (self.horizon - 1, 0)))
        sums = np.lib.stride_tricks.sliding_window_view(padded, self.horizon, axis=1).sum(axis=2)
        return np.where(np.isnan(y), np.nan, sums)


class Prediction(NamedTuple):
    # For the series that is shown, its law and a draw from each particle's; None if there is none.
    shown: tuple[Outlook, Each] | None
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
    from scipy.optimize import brentq
    from scipy.special import log_expit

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
