"""The loop of a backtest, for one series."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from svjax.evaluation import scoring
from svjax.evaluation.result import Scores
from svjax.fitting.sampling import broken_series, require_enough
from svjax.forecasting.cloud import Cloud
from svjax.forecasting.particles import Particles
from svjax.inputs.labels import day_text
from svjax.inputs.observations import Observations
from svjax.models.protocol import Model
from svjax.running.driver import run_job
from svjax.running.job import Job, Run, Settings
from svjax.running.placement import Hardware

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


def roll(data: Observations, begin: int, schedule: Schedule, tick: Callable[[], Any]) -> Scores:
    y = data.y[0] if schedule.horizon == 1 else data.values[0, data.lags or 0 :]
    scores = _blank(y[schedule.first :], schedule)
    offset = 0.0 if data.offset is None else data.offset[0]
    run, cloud, age, oldest, influences = None, None, 0, 0, []
    for target in range(begin, len(y)):
        seen, row = target - schedule.horizon + 1, target - schedule.first
        x = None if data.X is None else data.X[0, seen]
        rng = np.random.default_rng([schedule.settings.seed, data.positions[0], seen])
        if cloud is None or age >= schedule.refit_every or cloud.health() < _REFIT_BELOW:
            oldest = max(0, seen - (schedule.window or seen))
            run = _fit(data, range(oldest, seen), seen, schedule, run)
            particles = Particles.of_run(schedule.model, run, 0)
            cloud = Cloud(particles, _COPIES if particles.sd.any() or schedule.horizon > 1 else 1)
            age, scores.refitted[row] = 0, True
            influences.append(np.zeros(cloud.islands))
        scores.health[row], weight = cloud.health(), cloud.weight
        if (day := scoring.simulate_target(cloud, data, seen, target, rng)) is not None:
            scores.mean[row] = np.sum(weight * day.location)
            scores.quantiles[row] = scoring.quantiles(day, weight, schedule.levels)
            if schedule.kept_draws:  # a stream of their own, so that asking changes nothing else
                scores.draws[row] = rng.spawn(1)[0].choice(day.y, schedule.kept_draws, p=weight)
        if day is not None and not np.isnan(y[target]):
            scores.pit[row] = np.clip(scoring.probability_below(day, weight, y[target]), 0, 1)
            log_density = day.before.log_density(y[target] - day.location)
            score = cloud.score(log_density)
            if schedule.bridge and score.effective_draws < _BRIDGE_BELOW * cloud.draws:
                later = _fit(data, range(oldest, seen + 1), seen, schedule, run)
                informed = Cloud(Particles.of_run(schedule.model, later, 0), 1)
                its_density = informed.particles.log_density(
                    y[target] - informed.particles.location(x)
                )
                score, other_side = scoring.bridge(cloud, log_density, informed, its_density)
                influences.insert(0, other_side)
            scores.log_predictive[row], influence, scores.effective_draws[row] = score
            influences[-1] += influence
        cloud.observe(data.y[0, seen], x, rng, offset)
        age += 1
        tick()
    variance = sum(len(part) / (len(part) - 1) * np.sum(part**2) for part in influences)
    return scores._replace(variance=np.array(variance, float))


def _blank(y: Float[np.ndarray, " days"], schedule: Schedule) -> Scores:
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
    y = np.where(np.arange(length) < len(days), data.y[:, rows], np.nan)
    require_enough(schedule.model, data, 0, y[0])
    settings = schedule.settings
    job = Job(
        schedule.model,
        settings if previous is None else replace(settings, burnin=-(-settings.burnin // 10)),
        y,
        None if data.X is None else data.X[:, rows],
        streams=np.array([[data.positions[0], days.stop, ahead]]),
        offset=data.offset,
        last=ahead - days.start - 1,
        length=max(1, len(days), ahead - days.start),
        previous=None if previous is None else previous.chains,
    )
    run, _ = run_job(job, schedule.hardware, announce=schedule.progress)
    if broken_series(run).any():
        raise FloatingPointError(
            f"{data.subject(0)}: the fit for {day_text(data.time[ahead])} failed numerically. "
            "Look for extreme or constant values before that day, or start later."
        )
    return run
