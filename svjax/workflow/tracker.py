"""The posterior as the days of a backtest go by: refits, and importance weights between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator

from svjax.evaluation import scoring
from svjax.forecasting.cloud import Cloud, Score
from svjax.forecasting.particles import Each, Particles
from svjax.inputs.convert.labels import day_text
from svjax.running.driver import Display, run_job
from svjax.running.job import Job, Run
from svjax.workflow.fitter import Fitter

Islands = Float[np.ndarray, " islands"]

_REFIT_BELOW = 0.05  # health
_BRIDGE_BELOW = 0.02  # the effective share of the draws behind a score
_COPIES = 4  # particles for each draw, where h is random


@dataclass(frozen=True)
class Schedule:
    first: int  # among the modelled days
    horizon: int
    window: int | None
    refit_every: int
    bridge: bool

    def oldest(self, seen: int) -> int:
        """The first day of a fit that is made after so many days."""
        return max(0, seen - (self.window or seen))


class Tracker:
    """A cloud of particles from the last fit of a scorer's data."""

    def __init__(
        self, scorer: scoring.Scorer, fitter: Fitter, schedule: Schedule, display: Display
    ) -> None:
        self.scorer, self.fitter, self.schedule, self._display = scorer, fitter, schedule, display
        self._run: Run | None = None
        self._cloud: Cloud
        self._oldest = 0  # the first day of the last fit
        self._informed: tuple[Run, Islands] | None = None  # a fit that has seen the coming day
        # Of each fit's islands on each track's total; the last is the cloud's own.
        self._influences: list[Float[np.ndarray, "tracks islands"]] = []
        self.age = schedule.refit_every  # days since the last fit
        self.present = np.ones(len(scorer.data.names), bool)  # the series that it has in it

    def cloud_after(self, seen: int) -> tuple[Cloud, float] | None:
        """The posterior given `seen` days, refitted if that is due, and its health.

        None while no series has enough days to be fitted.
        """
        due = self.age >= self.schedule.refit_every
        if due or (health := self._cloud.health()) < _REFIT_BELOW:
            self._oldest = self.schedule.oldest(seen)
            job = self._job(until=seen, ahead=seen)
            self.present = self._have_enough(job, seen)
            if not self.present.any():
                self.age = self.schedule.refit_every
                return None
            self._adopt(self._fit(job, seen), seen)
            self._influences.append(np.zeros((self.scorer.tracks, self._cloud.islands)))
            health = self._cloud.health()
        return self._cloud, health

    def score(self, track: int, log_density: Each, seen: int) -> Score:
        """The day's score, given each particle's density for it."""
        score = self._cloud.score(log_density)
        thin = track == 0 and score.effective_draws < _BRIDGE_BELOW * self._cloud.draws
        if self.schedule.bridge and thin and (density := self.scorer.density_on(seen)):
            score = self._bridged(log_density, density, seen)
        self._influences[-1][track] += score.influence
        return score

    def take_in(self, day: int, rng: Generator) -> None:
        self.age += 1
        foreseen = False
        if self._informed is not None:
            (run, influence), self._informed = self._informed, None
            # In an expanding window, the bridge's fit is the very refit that such a day calls for.
            if foreseen := self.schedule.window is None:
                self._adopt(run, day + 1)
            by_track = np.outer(np.arange(self.scorer.tracks) == 0, influence)
            self._influences.insert(len(self._influences) if foreseen else 0, by_track)
        row = self.scorer.row(day)
        if not self.present.all():
            row = row._replace(y=np.where(self.present, row.y, np.nan))
        self._cloud.observe(row, rng, foreseen=foreseen)

    def variance(self, track: int) -> float:
        """Of the Monte Carlo error in a track's total. Each fit's islands are independent."""
        parts = (each[track] for each in self._influences)
        return sum(len(part) / (len(part) - 1) * np.sum(part**2) for part in parts)

    def _bridged(self, log_density: Each, density: Callable[[Particles], Each], day: int) -> Score:
        run = self._fit(self._job(until=day + 1, ahead=day), day)
        informed = Cloud(self.fitter.kind.particles(self.fitter.model, run), 1)
        its_density = density(informed.particles)
        score, other_side = scoring.bridge(self._cloud, log_density, informed, its_density)
        self._informed = run, -other_side
        return score

    def _adopt(self, run: Run, until: int) -> None:
        particles = self.fitter.kind.particles(self.fitter.model, run)
        copies = _COPIES if particles.sd.any() or self.schedule.horizon > 1 else 1
        observed = np.isfinite(self.scorer.data.y[:, self._oldest : until]).any(axis=0)
        self._run, self._cloud, self.age = run, Cloud(particles, copies, int(observed.sum())), 0

    def _job(self, *, until: int, ahead: int) -> Job:
        """Of the days before `until`, to forecast `ahead`. The rest are masked, for one shape."""
        data, schedule, days = self.scorer.data, self.schedule, range(self._oldest, until)
        length = min((schedule.window or len(data.time)) + schedule.refit_every, len(data.time))
        rows = np.arange(days.start, days.start + length).clip(max=len(data.time) - 1)
        whole = self.fitter.job(data.with_repeats(days.start, until + (data.lags or 0)))
        settings, seen = whole.settings, np.arange(length) < len(days)
        if self._run is not None:
            settings = replace(settings, burnin=-(-settings.burnin // 10))
        return replace(
            whole,
            settings=settings,
            y=np.where(seen, whole.y[..., rows], np.nan),
            X=None if whole.X is None else whole.X[..., rows, :],
            Z=None if whole.Z is None else whole.Z[..., rows, :],
            reach=None if whole.reach is None else np.where(seen, whole.reach[..., rows], 0),
            streams=np.array([[whole.streams[0, 0], until, ahead]]),
            last=np.array([ahead - days.start - 1]),
            length=np.array([max(1, len(days), ahead - days.start)]),
            previous=None if self._run is None else self._run.chains,
        )

    def _have_enough(self, job: Job, seen: int) -> Bool[np.ndarray, " series"]:
        """A model may forecast from its prior, but not for a series whose days have run out."""
        data = self.scorer.data
        least = self.fitter.model.minimum_observations(len(data.coef))
        # A window that holds one price throughout cannot show by itself that it is stale.
        traded = np.isfinite(data.traded()[:, self._oldest : seen]).sum(axis=1)
        counts = np.minimum(traded, np.isfinite(job.y).reshape(len(traded), -1).sum(axis=1))
        return counts >= np.maximum(least, np.isfinite(data.y[:, : self._oldest]).any(axis=1))

    def _fit(self, job: Job, ahead: int) -> Run:
        """A series that is left out stays in the job with no data, and so moves no other."""
        data, hidden = self.scorer.data, ~self.present[:, None]
        reach = None if job.reach is None else np.where(hidden, 0, job.reach)
        job = replace(job, y=np.where(hidden, np.nan, job.y), reach=reach)
        if job.previous is None:
            job, _ = self.fitter.search(job, self._display)
        run, _ = run_job(job, self.fitter.hardware, self._display)
        if run.broken.any():
            raise FloatingPointError(
                f"{data.subjects()}: the fit for "
                f"{day_text(data.time[ahead])} failed numerically. Look for extreme or constant "
                "values before that day, or start later."
            )
        return run
