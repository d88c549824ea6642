"""One day's forecast from a cloud of particles, scored against what came."""

from collections import deque
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import log_expit, ndtr, ndtri

from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.particles import Each
from svjax.forecasting.series.forecast import Day, simulate_days
from svjax.inputs.observations import Observations

_NEWTON_STEPS = 3


class Outlook(NamedTuple):
    """Of a day: each particle's normal law for y, and a draw from it."""

    location: Each
    scale: Each
    y: Each


def simulate_target(
    cloud: Cloud, data: Observations, seen: int, target: int, rng: Generator
) -> Day | None:
    """Day `target` of a single series after `seen` days; None if a regressor is missing."""
    X = recent = None
    if data.X is not None:
        if np.isnan(data.X[0, target if data.lags is None else seen]).any():
            return None
        X, recent = (data.X[0, seen:], None) if data.lags is None else (None, data.X[0, seen, 1:])
    Z = None if data.Z is None else data.Z[0, seen:]
    return deque(simulate_days(cloud.particles, target - seen + 1, X, recent, rng, Z), maxlen=1)[0]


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


def probability_below(day: Day | Outlook, weight: Each, y: Any) -> Any:
    """The normal part of the error is integrated out, which leaves little Monte Carlo error."""
    return np.sum(weight * ndtr((y - day.location) / day.scale), axis=-1)


def quantiles(
    day: Day | Outlook, weight: Each, levels: Float[np.ndarray, " k"]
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
