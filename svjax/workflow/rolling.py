"""The loop of a backtest, for one series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.evaluation import scoring
from svjax.evaluation.result import Scores
from svjax.fitting.factor.search import searched
from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.factor.particles import JointParticles
from svjax.forecasting.particles import Each
from svjax.forecasting.series.forecast import Day
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.convert.labels import day_text
from svjax.inputs.observations import Observations, Row
from svjax.models.protocol import Model
from svjax.running.driver import run_job
from svjax.running.job import Run, Settings
from svjax.running.placement import Hardware
from svjax.workflow.sampling import broken_series, require_enough

Islands = Float[np.ndarray, " islands"]

_REFIT_BELOW = 0.05  # health
_BRIDGE_BELOW = 0.02  # the effective share of the draws behind a score
_COPIES = 4  # particles for each draw, where h is random


@dataclass(frozen=True)
class Schedule:
    model: Model
    settings: Settings
    hardware: Hardware
    first: int  # among the modelled days
    horizon: int
    window: int | None
    refit_every: int
    bridge: bool
    levels: Float[np.ndarray, " levels"]
    kept_draws: int
    progress: bool
    starts: int  # of the search before the first fit


def roll(data: Observations, begin: int, schedule: Schedule, tick: Callable[[], Any]) -> Scores:
    """Score the days from `begin` on."""
    y = data.traded(schedule.horizon)[0]
    scores, tracker = blank_scores(y[schedule.first :], schedule), Tracker(data, schedule)
    for target in range(begin, len(y)):
        seen, row = target - schedule.horizon + 1, target - schedule.first
        rng = np.random.default_rng([schedule.settings.seed, data.positions[0], seen])
        cloud, scores.health[row] = tracker.cloud_after(seen)
        scores.refitted[row] = tracker.age == 0
        if (day := scoring.simulate_target(cloud, data, seen, target, rng)) is not None:
            note_forecast(scores, row, day, cloud.weight, schedule, rng)
            if not np.isnan(y[target]):
                score = tracker.score(day.before.log_density(y[target] - day.location), seen)
                scores.log_predictive[row], _, scores.effective_draws[row] = score
        tracker.take_in(seen, rng)
        tick()
    return scores._replace(variance=np.array(tracker.variance(), float))


class Tracker:
    """The posterior as the days go by: a cloud from the last fit, carried by importance weights."""

    def __init__(self, data: Observations, schedule: Schedule) -> None:
        self._data, self._schedule = data, schedule
        self._run: Run | None = None
        self._cloud: Cloud
        self._oldest = 0  # the first day of the last fit
        self._informed: tuple[Run, Islands] | None = None  # a fit that has seen the coming day
        self._influences: list[Islands] = []  # on the total; the last is the cloud's own
        self.age = schedule.refit_every  # days since the last fit

    def cloud_after(self, seen: int) -> tuple[Cloud, float]:
        """The posterior given `seen` days, refitted if that is due, and its health."""
        due = self.age >= self._schedule.refit_every
        if due or (health := self._cloud.health()) < _REFIT_BELOW:
            self._oldest = max(0, seen - (self._schedule.window or seen))
            self._adopt(self._fit(until=seen, ahead=seen), seen)
            self._influences.append(np.zeros(self._cloud.islands))
            health = self._cloud.health()
        return self._cloud, health

    def score(self, log_density: Each, seen: int) -> Score:
        """The day's score, given each particle's density for it."""
        score = self._cloud.score(log_density)
        thin = score.effective_draws < _BRIDGE_BELOW * self._cloud.draws
        if self._schedule.bridge and thin and not self._data.row(0, seen).reach:
            score = self._bridged(log_density, seen)
        self._influences[-1] += score.influence
        return score

    def take_in(self, day: int, rng: Generator) -> None:
        self.age += 1
        foreseen = False
        if self._informed is not None:
            (run, influence), self._informed = self._informed, None
            # In an expanding window, the bridge's fit is the very refit that such a day calls for.
            if foreseen := self._schedule.window is None:
                self._adopt(run, day + 1)
            self._influences.insert(len(self._influences) if foreseen else 0, influence)
        row = _joint_row(self._data, day) if self._schedule.model.joint else self._data.row(0, day)
        self._cloud.observe(row, rng, foreseen=foreseen)

    def variance(self) -> float:
        return error_variance(self._influences)

    def _bridged(self, log_density: Each, day: int) -> Score:
        run = self._fit(until=day + 1, ahead=day)
        informed = Cloud(SeriesParticles.of_run(self._schedule.model, run, 0), 1)
        its_density = informed.particles.log_density_of(self._data.row(0, day))
        score, other_side = scoring.bridge(self._cloud, log_density, informed, its_density)
        self._informed = run, -other_side
        return score

    def _adopt(self, run: Run, until: int) -> None:
        model: Any = self._schedule.model
        particles: Any = (
            JointParticles.of_run(model, run)
            if model.joint
            else SeriesParticles.of_run(model, run, 0)
        )
        copies = _COPIES if particles.sd.any() or self._schedule.horizon > 1 else 1
        observations = int(np.isfinite(self._data.y[0, self._oldest : until]).sum())
        self._run, self._cloud, self.age = run, Cloud(particles, copies, observations), 0

    def _fit(self, *, until: int, ahead: int) -> Run:
        return _fit(self._data, range(self._oldest, until), ahead, self._schedule, self._run)


def _joint_row(data: Observations, day: int) -> Row:
    x, reach = (None if a is None else a[:, day] for a in (data.X, data.reach_in_y))
    return Row(data.y[:, day], x, reach=0.0 if reach is None else reach)


def error_variance(influences: list[Islands]) -> float:
    """Of the Monte Carlo error in a total. Each fit's islands are independent."""
    return sum(len(part) / (len(part) - 1) * np.sum(part**2) for part in influences)


def note_forecast(
    scores: Scores,
    row: int,
    day: Day | scoring.Outlook,
    weight: Each,
    schedule: Schedule,
    rng: Generator,
) -> None:
    scores.mean[row] = np.sum(weight * day.location)
    scores.quantiles[row] = scoring.quantiles(day, weight, schedule.levels)
    if schedule.kept_draws:  # a stream of their own, so that asking changes nothing else
        scores.draws[row] = rng.spawn(1)[0].choice(day.y, schedule.kept_draws, p=weight)
    if not np.isnan(y := scores.y[row]):
        scores.pit[row] = np.clip(scoring.probability_below(day, weight, y), 0, 1)


def blank_scores(y: Float[np.ndarray, " days"], schedule: Schedule) -> Scores:
    daily = ("log_predictive", "pit", "mean", "health", "effective_draws")
    return Scores(
        y=y,
        refitted=np.zeros(len(y), bool),
        quantiles=np.full((len(y), len(schedule.levels)), np.nan),
        draws=np.full((len(y), schedule.kept_draws), np.nan),
        variance=np.zeros(()),
        **{name: np.full(len(y), np.nan) for name in daily},
    )


def _fit(
    data: Observations, days: range, ahead: int, schedule: Schedule, previous: Run | None
) -> Run:
    """Fit these days, to forecast day `ahead`. Later ones are masked, to keep one shape."""
    length = min((schedule.window or len(data.time)) + schedule.refit_every, len(data.time))
    rows = np.arange(days.start, days.start + length).clip(max=len(data.time) - 1)
    settings, seen = schedule.settings, np.arange(length) < len(days)
    settings = settings if previous is None else replace(settings, burnin=-(-settings.burnin // 10))
    whole = data.with_repeats(days.start, days.stop + (data.lags or 0)).job(
        schedule.model, settings
    )
    job = replace(
        whole,
        y=np.where(seen, whole.y[..., rows], np.nan),
        X=None if whole.X is None else whole.X[..., rows, :],
        Z=None if whole.Z is None else whole.Z[..., rows, :],
        reach=None if whole.reach is None else np.where(seen, whole.reach[..., rows], 0),
        streams=np.array([[whole.streams[0, 0], days.stop, ahead]]),
        last=ahead - days.start - 1,
        length=max(1, len(days), ahead - days.start),
        previous=None if previous is None else previous.chains,
    )
    for series, y in enumerate(job.y.reshape(-1, length)):
        require_enough(schedule.model, data, series, y)
    if previous is None:
        job, _ = searched(job, schedule.hardware, schedule.starts, announce=schedule.progress)
    run, _ = run_job(job, schedule.hardware, announce=schedule.progress)
    if broken_series(run).any():
        raise FloatingPointError(
            f"{data.subject(0)}: the fit for {day_text(data.time[ahead])} failed numerically. "
            "Look for extreme or constant values before that day, or start later."
        )
    return run
