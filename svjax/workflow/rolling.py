"""The loop of a backtest over the days."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.evaluation import scoring
from svjax.evaluation.result import Scores
from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import Each
from svjax.workflow.tracker import ByTrack, Fitting, Memory, Tracker

_BY_TRACK = "log_predictive", "effective_draws", "variance"


class Kept(NamedTuple):
    """Of each forecast."""

    levels: Float[np.ndarray, " levels"]
    draws: int


class Mark(NamedTuple):
    """The day of a refit. From there the same scores follow, with no need for the particles."""

    day: int
    memory: Memory


class Roll:
    """A scorer's days from `begin` on. In its scores, the figures of a track have a last axis."""

    def __init__(self, tracker: Tracker, begin: int, kept: Kept) -> None:
        self._tracker, self._scorer, self._kept = tracker, tracker.scorer, kept
        self.first, self.end = tracker.schedule.first, len(self._scorer.y)
        self.begin = self.day = min(begin, self.end)  # the days before `day` are done
        self.scores = _blank_scores(self._scorer, self.first, kept)
        self.mark = Mark(self.day, tracker.memory)
        self.failure: Exception | None = None

    def resume(self, mark: Mark, scores: Scores) -> None:
        self.mark, self.day = mark, mark.day
        self._tracker.resume(mark.memory)
        for own, earlier in zip(self.scores, scores, strict=True):
            own[: mark.day - self.first] = earlier[: mark.day - self.first]

    def run(self, tick: Callable[[int], object]) -> Fitting[None]:
        try:
            while self.day < self.end:
                yield from self._pass_a_day()
                self.day += 1
                tick(1)
            self.mark = Mark(self.end, self._tracker.memory._replace(chains=None))
        except (ArithmeticError, ValueError) as error:  # which need not stop the other series
            row = self.day - self.first
            blanks = _blank_scores(self._scorer, self.day, self._kept)
            for own, blank in zip(self.scores, blanks, strict=True):
                own[row] = blank[0]  # the day may be half written
            self.scores.failed[row:], self.scores.variance[row:] = True, self._variance
            tick(self.end - self.day)
            self.failure, self.day = error, self.end

    def track(self, index: int) -> Scores:
        return self.scores._replace(
            **{name: getattr(self.scores, name)[:, index] for name in _BY_TRACK}
        )

    @property
    def _variance(self) -> ByTrack:
        return self._tracker.memory.variance

    def _pass_a_day(self) -> Fitting[None]:
        tracker, scores, row = self._tracker, self.scores, self.day - self.first
        seen = self.day - tracker.schedule.horizon + 1
        if tracker.is_due():
            self.mark = Mark(self.day, tracker.memory)
            yield from tracker.refit(seen)
        scores.left_out[row] = ~tracker.present
        if (cloud := tracker.cloud) is not None:
            rng = np.random.default_rng([tracker.fitter.settings.seed, *self._scorer.stream, seen])
            scores.health[row], scores.refitted[row] = tracker.health, tracker.age == 0
            prediction = self._scorer.predict(cloud.particles, tracker.present, seen, self.day, rng)
            scores.counted[row] = prediction.counted
            if prediction.shown is not None:
                _note_forecast(scores, row, *prediction.shown, cloud.weight, self._kept, rng)
            for track, log_density in enumerate(prediction.log_densities):
                if log_density is not None:
                    score = yield from tracker.score(track, log_density, seen)
                    scores.log_predictive[row, track] = score.log_mean
                    scores.effective_draws[row, track] = score.effective_draws
            tracker.take_in(seen, rng)
        scores.variance[row] = self._variance


def _note_forecast(
    scores: Scores, row: int, day: Outlook, drawn: Each, weight: Each, kept: Kept, rng: Generator
) -> None:
    scores.mean[row] = np.sum(weight * day.location)
    guess = np.quantile(drawn, kept.levels, weights=weight, method="inverted_cdf")
    scores.quantiles[row] = day.quantiles(weight, kept.levels, guess)
    if kept.draws:  # a stream of their own, so that asking changes nothing else
        scores.draws[row] = rng.spawn(1)[0].choice(drawn, kept.draws, p=weight)
    if not np.isnan(y := scores.y[row]):
        scores.pit[row] = day.rank(weight, y, rng)


def _blank_scores(scorer: scoring.Scorer, first: int, kept: Kept) -> Scores:
    days, members = len(scorer.y) - first, len(scorer.data.names)
    return Scores(
        y=scorer.y[first:].copy(),
        quantiles=np.full((days, len(kept.levels)), np.nan),
        draws=np.full((days, kept.draws), np.nan),
        log_predictive=np.full((days, scorer.tracks), np.nan),
        effective_draws=np.full((days, scorer.tracks), np.nan),
        variance=np.zeros((days, scorer.tracks)),
        **{name: np.full(days, np.nan) for name in ("pit", "mean", "health")},
        **{name: np.zeros(days, bool) for name in ("refitted", "failed")},
        **{name: np.zeros((days, members), bool) for name in ("counted", "left_out")},
    )
