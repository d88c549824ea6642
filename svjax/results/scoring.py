"""One day's forecast from a cloud of particles, scored against what came."""

from collections import deque
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.special import ndtr, ndtri

from svjax.results.cloud import Cloud
from svjax.results.forecast import Day, simulate_days
from svjax.results.observations import Observations
from svjax.results.particles import Each

_NEWTON_STEPS = 3


def simulate_target(
    cloud: Cloud, data: Observations, seen: int, target: int, rng: Generator
) -> Day | None:
    """Day `target` of a single series after `seen` days; None if a regressor is missing."""
    X = recent = None
    if data.X is not None:
        if np.isnan(data.X[0, target if data.lags is None else seen]).any():
            return None
        X, recent = (data.X[0, seen:], None) if data.lags is None else (None, data.X[0, seen, 1:])
    return deque(simulate_days(cloud.particles, target - seen + 1, X, recent, rng), maxlen=1)[0]


def probability_below(day: Day, weight: Each, y: Any) -> Any:
    """The normal part of the error is integrated out, which leaves little Monte Carlo noise."""
    return np.sum(weight * ndtr((y - day.location) / day.scale), axis=-1)


def quantiles(day: Day, weight: Each, levels: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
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
