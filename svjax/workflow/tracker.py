"""The posterior as the days of a backtest go by: refits, and importance weights between them."""

from collections import abc
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from svjax.evaluation import scoring
from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.particles import Each, Particles
from svjax.inputs.convert.labels import day_text
from svjax.running.driver import Display
from svjax.running.job import Arrays, Job, Run
from svjax.workflow.fitter import Fitter

T = TypeVar("T")
Fitting = abc.Generator[Job, Run, T]
ByTrack = Float[np.ndarray, " tracks"]
ByIsland = Float[np.ndarray, "tracks islands"]  # the influence of a fit's islands on the totals

_BRIDGE_BELOW = 0.02  # the effective share of the draws behind a score
_COPIES = 4  # particles for each draw, where h is random


@dataclass(frozen=True)
class Schedule:
    first: int  # among the modelled days
    horizon: int
    window: int | None
    refit_every: int
    bridge: bool
    cumulative: bool = False

    def oldest(self, seen: int) -> int:
        """The first day of a fit that is made after so many days."""
        return max(0, seen - (self.window or seen))


class Memory(NamedTuple):
    """All that a refit keeps of the days before it."""

    variance: ByTrack  # of the Monte Carlo error in the totals so far
    chains: Arrays | None  # of the last fit


class Tracker:
    """A cloud of particles from the last fit of a scorer's data.

    It runs no fit itself, but yields the job and is sent the run. So many can be fitted at once.
    """

    def __init__(
        self, scorer: scoring.Scorer, fitter: Fitter, schedule: Schedule, display: Display
    ) -> None:
        self.scorer, self.fitter, self.schedule, self._display = scorer, fitter, schedule, display
        self.cloud: Cloud | None = None  # None while no series has enough days to be fitted
        self.age = 0  # days since the last fit
        self.present = np.ones(len(scorer.data.names), bool)  # the series that it has in it
        self._oldest = 0  # the first day of the last fit
        self.health = 1.0  # of the cloud
        self._informed: tuple[Run, ByIsland] | None = None  # a fit that has seen the coming day
        self.resume(Memory(np.zeros(scorer.tracks), None))

    @property
    def memory(self) -> Memory:
        return Memory(self._earlier + _variance(self._influence), self._chains)

    def resume(self, memory: Memory) -> None:
        """Forget all else, so that a refit is due."""
        self.cloud, (self._earlier, self._chains) = None, memory
        self._influence = np.zeros((self.scorer.tracks, 0))

    def is_due(self) -> bool:
        worn = self.health < self.fitter.kind.refit_below
        return self.cloud is None or worn or self.age >= self.schedule.refit_every

    def refit(self, seen: int) -> Fitting[None]:
        """To the posterior given `seen` days."""
        self.resume(self.memory)
        job = self.next_job(seen)
        if self.present.any():
            cloud = self._adopt((yield from self._fit(job, seen)), seen)
            self._influence = np.zeros((self.scorer.tracks, cloud.islands))

    def next_job(self, seen: int) -> Job:
        """Move on to the window of so many days, and to the series that have enough in it."""
        self._oldest = self.schedule.oldest(seen)
        job = self._job(until=seen, ahead=seen)
        self.present = self._have_enough(job, seen)
        return self._of_those_present(job)

    def score(self, track: int, log_density: Each, seen: int) -> Fitting[Score]:
        """The day's score, given each particle's density for it."""
        assert self.cloud is not None
        score = self.cloud.score(log_density)
        thin = track == 0 and score.effective_draws < _BRIDGE_BELOW * self.cloud.draws
        if self.schedule.bridge and thin and (density := self.scorer.density_on(seen)):
            job = self._of_those_present(self._job(until=seen + 1, ahead=seen))
            run = yield from self._fit(job, seen)
            informed = Cloud(self._particles(run), 1)
            its_density = density(informed.particles)
            score, other_side = scoring.bridge(self.cloud, log_density, informed, its_density)
            self._informed = run, np.outer(np.arange(self.scorer.tracks) == 0, -other_side)
        self._influence[track] += score.influence
        return score

    def take_in(self, day: int, rng: Generator) -> None:
        assert self.cloud is not None
        self.age += 1
        foreseen = False
        if self._informed is not None:
            (run, influence), self._informed = self._informed, None
            # In an expanding window, the bridge's fit is the very refit that such a day calls for.
            if foreseen := self.schedule.window is None:
                self._adopt(run, day + 1)
                self._influence, influence = influence, self._influence
            self._earlier = self._earlier + _variance(influence)
        row = self.scorer.row(day)
        if not self.present.all():
            row = row._replace(y=np.where(self.present, row.y, np.nan))
        self.cloud.observe(row, rng, foreseen=foreseen)
        self.health = self.cloud.health()

    def _particles(self, run: Run) -> Particles:
        return self.fitter.kind.particles(self.fitter.model, run, self.schedule.refit_every)

    def _adopt(self, run: Run, until: int) -> Cloud:
        particles = self._particles(run)
        copies = _COPIES if particles.sd.any() or self.schedule.horizon > 1 else 1
        observed = np.isfinite(self.scorer.data.y[:, self._oldest : until]).any(axis=0)
        self._chains, self.age = run.chains, 0
        self.cloud = Cloud(particles, copies, int(observed.sum()))
        self.health = self.cloud.health()
        return self.cloud

    def _job(self, *, until: int, ahead: int) -> Job:
        """Of the days before `until`, to forecast `ahead`. The rest are masked, for one shape."""
        data, schedule, days = self.scorer.data, self.schedule, range(self._oldest, until)
        length = min((schedule.window or len(data.time)) + schedule.refit_every, len(data.time))
        rows = np.arange(days.start, days.start + length).clip(max=len(data.time) - 1)
        whole = self.fitter.job(data.with_repeats(days.start, until + (data.lags or 0)))
        settings, seen = whole.settings, np.arange(length) < len(days)
        before = np.arange(length) < ahead - days.start  # a day's measure is no part of its score
        if self._chains is not None:
            settings = replace(settings, burnin=-(-settings.burnin // 10))
        return replace(
            whole,
            settings=settings,
            y=np.where(seen, whole.y[..., rows], np.nan),
            X=None if whole.X is None else whole.X[..., rows, :],
            Z=None if whole.Z is None else whole.Z[..., rows, :],
            reach=None if whole.reach is None else np.where(seen, whole.reach[..., rows], 0),
            realized=None
            if whole.realized is None
            else np.where(before, whole.realized[:, rows], np.nan),
            streams=np.array([[whole.streams[0, 0], until, ahead]]),
            last=np.array([ahead - days.start - 1]),
            length=np.array([max(1, len(days), ahead - days.start)]),
            previous=self._chains,
        )

    def _have_enough(self, job: Job, seen: int) -> Bool[np.ndarray, " series"]:
        """A model may forecast from its prior, but not for a series whose days have run out."""
        data = self.scorer.data
        least = self.fitter.model.minimum_observations(len(data.coef))
        # A window that holds one price throughout cannot show by itself that it is stale.
        traded = np.isfinite(data.traded()[:, self._oldest : seen]).sum(axis=1)
        counts = np.minimum(traded, np.isfinite(job.y).reshape(len(traded), -1).sum(axis=1))
        return counts >= np.maximum(least, np.isfinite(data.y[:, : self._oldest]).any(axis=1))

    def _of_those_present(self, job: Job) -> Job:
        """A series that is left out stays in the job with no data, and so moves no other."""
        hidden = ~self.present[:, None]
        reach = None if job.reach is None else np.where(hidden, 0, job.reach)
        return replace(job, y=np.where(hidden, np.nan, job.y), reach=reach)

    def _fit(self, job: Job, ahead: int) -> Fitting[Run]:
        data = self.scorer.data
        if job.previous is None:
            job, _ = self.fitter.search(job, self._display)
        run = self.fitter.kind.estimate(job) or (yield job)
        if run.broken.any():
            raise FloatingPointError(
                f"{data.subjects()}: the fit for "
                f"{day_text(data.time[ahead])} failed numerically. Look for extreme or constant "
                "values before that day, or start later."
            )
        return run


def _variance(influence: ByIsland) -> ByTrack:
    """The islands are independent, and so are the fits."""
    islands = influence.shape[1]
    return islands / (islands - 1) * np.sum(influence**2, axis=1)
