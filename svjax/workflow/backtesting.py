"""`backtest`: forecasts for each day from the days before it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from svjax.models.protocol import Model, Options
from svjax.results import scoring
from svjax.results.cloud import Cloud
from svjax.results.evaluation import Backtest, Scores
from svjax.results.observations import Observations, day_text
from svjax.results.particles import Particles
from svjax.results.quantiles import Levels, as_levels
from svjax.results.summary import ConvergenceWarning
from svjax.running.driver import run_job
from svjax.running.job import Job, Run, Settings, whole_number
from svjax.running.placement import Hardware
from svjax.workflow.inputs import DataWarning, read_model, read_observations
from svjax.workflow.sampling import broken_series, require_enough

_REFIT_EVERY = 50
_REFIT_BELOW = 0.05  # health
_COPIES = 4  # particles for each draw, where h is random
_LATE_TRAINING = 100  # days before a series that starts late is scored
_FEWEST_EFFECTIVE = 3


def backtest(
    y: Any,
    model: Model | None = None,
    X: Any = None,
    *,
    start: Any,
    horizon: int = 1,
    window: int | None = None,
    method: Literal["filter", "refit"] = "filter",
    refit_every: int | None = None,
    quantiles: Levels = (0.01, 0.05, 0.5, 0.95, 0.99),
    predictive_draws: int = 0,
    draws: int = 500,
    burnin: int = 1000,
    chains: int = 4,
    seed: int = 0,
    sampler: Any = "auto",
    exact: bool = True,
    progress: bool = True,
    missing: Literal["warn", "ignore", "raise"] = "warn",
    offset: Any = None,
    dtype: Any = "float64",
    **hardware: Any,
) -> Backtest:
    """Forecast each day from `start` on, using only the days before it, and score the forecast.

    Args:
        start: the first day to score, as a position in y or a date.
        horizon: how many days ahead each forecast is made. A given X counts as known by then,
            so for lags of y use X="ar1" and the like.
        window: fit only so many of the latest days. By default the window expands.
        method: "filter" carries the draws forward by importance weights, and refits on a
            schedule and when the weights degenerate. "refit" fits anew each day.
        refit_every: the longest run of days without a refit; by default 50, and at most a
            twentieth of a moving window.
        quantiles: the predictive quantiles to keep.
        predictive_draws: how many draws of y to keep for each day.
        burnin: of the first fit. Later ones start warm, and take a tenth of it.

    The other arguments are those of `sample`, and apply to each fit.
    """
    model = read_model(model)
    if method not in ("filter", "refit"):
        raise ValueError(f"method must be 'filter' or 'refit'; got {method!r}.")
    if method == "refit" and refit_every is not None:
        raise ValueError("method='refit' fits every day. Leave out refit_every, or the method.")
    window = None if window is None else whole_number("window", window, 2)
    if refit_every is None:
        scheduled = min(_REFIT_EVERY, max(1, window // 20)) if window else _REFIT_EVERY
        refit_every = 1 if method == "refit" else scheduled
    data = read_observations(y, X, offset, missing)
    model.validate(Options(sampler, exact), len(data.coef), {})
    horizon = whole_number("horizon", horizon, 1)
    plan = _Plan(
        model,
        Settings(draws, burnin, chains, seed, sampler=sampler, exact=exact, dtype=dtype),
        Hardware(**hardware),
        _first_day(start, data, horizon),
        horizon,
        window,
        whole_number("refit_every", refit_every, 1),
        as_levels(quantiles),
        whole_number("predictive_draws", predictive_draws, 0),
    )
    if draws * chains < 8:
        raise ValueError("A backtest needs at least 8 draws in all. Raise draws.")
    singles = [data.select([series], panel=False) for series in range(len(data.names))]
    begins = [_first_scored(single, plan) for single in singles]
    total = sum(max(0, len(data.time) - begin) for begin in begins)
    with tqdm(total=total, desc="Backtest", unit="day", disable=not progress) as bar:
        scores = [_score(*pair, plan, bar.update) for pair in zip(singles, begins, strict=True)]
    stacked = Scores(*map(np.array, zip(*scores, strict=True)))
    result = Backtest(model, data, stacked, plan.levels, horizon, window)
    if (thin := stacked.effective_draws < _FEWEST_EFFECTIVE).any():
        series, day = np.argwhere(thin)[0]
        warnings.warn(
            f"{data.subject(series)}: the score for {day_text(result.time[day])} rests on fewer "
            f"than {_FEWEST_EFFECTIVE} effective draws, as do {thin.sum() - 1} other(s). Such "
            "scores are noisy and tend to be too low: raise draws, or with little data tighten "
            "the priors.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


@dataclass(frozen=True)
class _Plan:
    model: Model
    settings: Settings
    hardware: Hardware
    first: int  # among the modelled days
    horizon: int
    window: int | None
    refit_every: int
    levels: Float[np.ndarray, " levels"]
    kept_draws: int


def _score(data: Observations, begin: int, plan: _Plan, tick: Callable[[], Any]) -> Scores:
    """One series."""
    y = data.y[0] if plan.horizon == 1 else data.values[0, data.lags or 0 :]
    days = len(y) - plan.first
    scores = Scores(
        y[plan.first :],
        *np.full((5, days), np.nan),
        refitted=np.zeros(days, bool),
        quantiles=np.full((days, len(plan.levels)), np.nan),
        draws=np.full((days, plan.kept_draws), np.nan),
        variance=np.zeros(()),
    )  # type: ignore[misc]
    offset = 0.0 if data.offset is None else data.offset[0]
    run, cloud, age, influences = None, None, 0, []
    for target in range(begin, len(y)):
        seen, row = target - plan.horizon + 1, target - plan.first
        rng = np.random.default_rng([plan.settings.seed, data.positions[0], seen])
        if cloud is None or age >= plan.refit_every or cloud.health() < _REFIT_BELOW:
            run = _fit(data, seen, plan, run)
            particles = Particles.of_run(plan.model, run, 0)
            cloud = Cloud(particles, _COPIES if particles.sd.any() or plan.horizon > 1 else 1)
            age, scores.refitted[row] = 0, True
            influences.append(np.zeros(cloud.islands))
        scores.health[row], weight = cloud.health(), cloud.weight
        if (day := scoring.simulate_target(cloud, data, seen, target, rng)) is not None:
            scores.mean[row] = np.sum(weight * day.location)
            scores.quantiles[row] = scoring.quantiles(day, weight, plan.levels)
            if plan.kept_draws:  # a stream of their own, so that asking for them changes nothing
                scores.draws[row] = rng.spawn(1)[0].choice(day.y, plan.kept_draws, p=weight)
            if not np.isnan(y[target]):
                scores.pit[row] = np.clip(scoring.probability_below(day, weight, y[target]), 0, 1)
                scores.log_predictive[row], influence, scores.effective_draws[row] = cloud.score(
                    day.before.log_density(y[target] - day.location)
                )
                influences[-1] += influence
        cloud.observe(data.y[0, seen], None if data.X is None else data.X[0, seen], rng, offset)
        age += 1
        tick()
    variance = sum(len(part) / (len(part) - 1) * np.sum(part**2) for part in influences)
    return scores._replace(variance=np.array(variance, float))


def _fit(data: Observations, seen: int, plan: _Plan, previous: Run | None) -> Run:
    """Fit the first `seen` days. Later ones are masked, so every fit has one shape."""
    length = min(plan.window or len(data.time), len(data.time))
    oldest = max(0, seen - length)
    days = slice(oldest, oldest + length)
    y = np.where(np.arange(length) < seen - oldest, data.y[:, days], np.nan)
    require_enough(plan.model, data, 0, y[0])
    settings = plan.settings
    job = Job(
        plan.model,
        settings if previous is None else replace(settings, burnin=-(-settings.burnin // 10)),
        y,
        None if data.X is None else data.X[:, days],
        streams=np.array([[data.positions[0], seen]]),
        offset=data.offset,
        last=seen - oldest - 1,
        previous=None if previous is None else previous.chains,
    )
    run, _ = run_job(job, plan.hardware)
    if broken_series(run).any():
        raise FloatingPointError(
            f"{data.subject(0)}: the fit to the days before {day_text(data.time[seen])} failed "
            "numerically. Look for extreme or constant values there, or start later."
        )
    return run


def _first_day(start: Any, data: Observations, horizon: int) -> int:
    index, lags = data.index, data.lags or 0
    if isinstance(start, int | np.integer) and not isinstance(start, bool):
        position = int(start) + (len(index) if start < 0 else 0)
    else:
        try:
            position = index.slice_locs(start)[0] if index.dtype.kind not in "iuf" else None
        except (KeyError, TypeError, ValueError):
            position = None
        if position is None or start is None:
            raise ValueError(f"start must be a position, or a date in y's index; got {start!r}.")
        if position == 0 and not len(index[index.slice_indexer(None, start)]):
            raise ValueError(f"start={start!r} is before y's first day, {day_text(index[0])}.")
    if not 0 <= position < len(index):
        raise ValueError(f"start={start!r} lies outside the {len(index)} days of y.")
    first = max(position - lags, 0)
    if first < horizon - 1:
        raise ValueError(f"With horizon={horizon}, start must be {horizon - 1 + lags} or later.")
    return first


def _first_scored(data: Observations, plan: _Plan) -> int:
    """A series with no data by `start` is scored only after its own first days."""
    training, opening = plan.first - plan.horizon + 1, int(np.isfinite(data.y[0]).argmax())
    if not 0 < training <= opening:
        return plan.first
    wait = min(training, _LATE_TRAINING)
    warnings.warn(
        f"{data.subject(0)} has no data before start, and is scored after its first {wait} days.",
        DataWarning,
        stacklevel=4,
    )
    return opening + wait + plan.horizon - 1
