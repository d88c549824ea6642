"""The loop of a backtest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.evaluation import scoring
from svjax.evaluation.result import Scores
from svjax.forecasting.particles import Each
from svjax.workflow.tracker import Tracker


class Kept(NamedTuple):
    """Of each forecast."""

    levels: Float[np.ndarray, " levels"]
    draws: int


def roll(tracker: Tracker, begin: int, kept: Kept, tick: Callable[[], object]) -> list[Scores]:
    """Score the days from `begin` on. The tracks differ only in their scores."""
    scorer, schedule = tracker.scorer, tracker.schedule
    scores = _blank_scores(scorer.y[schedule.first :], len(scorer.data.names), kept)
    log_predictive, effective_draws = np.full((2, scorer.tracks, len(scores.y)), np.nan)
    for target in range(begin, len(scorer.y)):
        seen, row = target - schedule.horizon + 1, target - schedule.first
        rng = np.random.default_rng([tracker.fitter.settings.seed, *scorer.stream, seen])
        posterior = tracker.cloud_after(seen)
        scores.left_out[row] = ~tracker.present
        tick()
        if posterior is None:
            continue
        cloud, scores.health[row] = posterior
        scores.refitted[row] = tracker.age == 0
        prediction = scorer.predict(cloud.particles, tracker.present, seen, target, rng)
        scores.counted[row] = prediction.counted
        if prediction.outlook is not None:
            _note_forecast(scores, row, prediction.outlook, cloud.weight, kept, rng)
        for track, log_density in enumerate(prediction.log_densities):
            if log_density is not None:
                score = tracker.score(track, log_density, seen)
                log_predictive[track, row], _, effective_draws[track, row] = score
        tracker.take_in(seen, rng)
    return [
        scores._replace(
            log_predictive=log_predictive[track],
            effective_draws=effective_draws[track],
            variance=np.array(tracker.variance(track), float),
        )
        for track in range(scorer.tracks)
    ]


def _note_forecast(
    scores: Scores, row: int, day: scoring.Outlook, weight: Each, kept: Kept, rng: Generator
) -> None:
    scores.mean[row] = np.sum(weight * day.location)
    scores.quantiles[row] = scoring.quantiles(day, weight, kept.levels)
    if kept.draws:  # a stream of their own, so that asking changes nothing else
        scores.draws[row] = rng.spawn(1)[0].choice(day.y, kept.draws, p=weight)
    if not np.isnan(y := scores.y[row]):
        scores.pit[row] = np.clip(scoring.probability_below(day, weight, y), 0, 1)


def _blank_scores(y: Float[np.ndarray, " days"], members: int, kept: Kept) -> Scores:
    daily = ("log_predictive", "pit", "mean", "health", "effective_draws")
    return Scores(
        y=y,
        refitted=np.zeros(len(y), bool),
        quantiles=np.full((len(y), len(kept.levels)), np.nan),
        draws=np.full((len(y), kept.draws), np.nan),
        variance=np.zeros(()),
        counted=np.zeros((len(y), members), bool),
        left_out=np.zeros((len(y), members), bool),
        **{name: np.full(len(y), np.nan) for name in daily},
    )
