"""`backtest`: forecasts for each day from the days before it."""

import datetime
import warnings
from typing import Any, Literal

import numpy as np
import pandas as pd
from tqdm import tqdm

from svjax.evaluation.joint import roll_jointly
from svjax.evaluation.result import Backtest, Scores
from svjax.fitting.factor.search import read_starts
from svjax.forecasting.quantiles import Levels, as_levels
from svjax.inputs.convert.labels import as_dates, day_text, plain_index
from svjax.inputs.doubts.messages import repeat_doubts
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import read_weights
from svjax.inputs.series.reading import read_observations
from svjax.inputs.warning import DataWarning
from svjax.models.catalog import read_model
from svjax.models.protocol import Model, Options
from svjax.numerics.checks import whole_number
from svjax.running.convergence import ConvergenceWarning
from svjax.running.interrupts import interruptible
from svjax.running.job import Settings
from svjax.running.placement import Hardware
from svjax.workflow.rolling import Schedule, roll

_REFIT_EVERY = 50
_LATE_TRAINING = 100  # days before a series that starts late is scored
_FEWEST_EFFECTIVE = 10


def backtest(
    y: Any,
    model: Model | None = None,
    X: Any = None,
    *,
    start: Any,
    Z: Any = None,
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
    zeros: Literal["auto", "missing", "small"] = "auto",
    offset: Any = None,
    in_percent: bool = False,
    dtype: Any = "float64",
    weights: Any = None,
    starts: int | None = None,
    **hardware: Any,
) -> Backtest:
    """Forecast each day from `start` on, using only the days before it, and score the forecast.

    Args:
        start: the first day to score, as a position in y or a date.
        horizon: how many days ahead each forecast is made. A given X or Z counts as known by
            then, so for lags of y use X="ar1" and the like.
        window: fit only so many of the latest days. By default the window expands.
        method: "filter" carries the draws forward by importance weights, and refits on a
            schedule and when the weights degenerate. "refit" fits anew each day.
        refit_every: the longest run of days without a refit; by default 50, and at most a
            twentieth of a moving window.
        quantiles: the predictive quantiles to keep.
        predictive_draws: how many draws of y to keep for each day.
        burnin: of the first fit. Later ones start warm, and take a tenth of it.
        weights: for a `FactorSV`, the portfolio, as in `FactorForecast.portfolio`. The result is
            then a `JointBacktest`.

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
    data = read_observations(
        y,
        X,
        Z,
        model,
        missing=missing,
        zeros=zeros,
        offset=offset,
        exact=exact,
        in_percent=in_percent,
    )
    model.validate(Options(sampler, exact), len(data.coef), {})
    model.validate_effects(len(data.effects), {})
    horizon = whole_number("horizon", horizon, 1)
    schedule = Schedule(
        model=model,
        settings=Settings(
            draws=draws,
            burnin=burnin,
            chains=chains,
            seed=seed,
            sampler=sampler,
            exact=exact,
            dtype=dtype,
        ),
        hardware=Hardware(**hardware),
        first=_first_day(start, data, horizon),
        horizon=horizon,
        window=window,
        refit_every=whole_number("refit_every", refit_every, 1),
        # A bridge needs a fit whose likelihood for the day is the one that is scored.
        bridge=method == "filter" and horizon == 1 and exact and offset is None and not model.joint,
        levels=as_levels(quantiles),
        kept_draws=whole_number("predictive_draws", predictive_draws, 0),
        progress=progress,
        starts=read_starts(starts, model),
    )
    if draws * chains < 8:
        raise ValueError("A backtest needs at least 8 draws in all. Raise draws.")
    if data.reading == "drawn":
        for message in repeat_doubts(data):
            warnings.warn(message, DataWarning, stacklevel=2)
    unseen = schedule.first - horizon + 1 + (data.lags or 0)
    data = data.with_repeats(stop=unseen).with_later_repeats(unseen)
    if weights is not None and not model.joint:
        raise ValueError(
            "weights are for FactorSV. For another model, backtest the portfolio's own y."
        )
    with interruptible(), tqdm(desc="Backtest", unit="day", disable=not progress) as bar:
        if model.joint:
            bar.reset(len(data.time) - schedule.first)
            result: Backtest = roll_jointly(data, read_weights(weights, data), schedule, bar.update)
        else:
            result = _roll_each(data, schedule, bar)
    if (thin := result.scores.effective_draws < _FEWEST_EFFECTIVE).any():
        series, day = np.argwhere(thin)[0]
        warnings.warn(
            f"{result.data.subject(series)}: the score for {day_text(result.time[day])} rests "
            "on fewer "
            f"than {_FEWEST_EFFECTIVE} effective draws, as do {thin.sum() - 1} other(s). Such "
            "scores are noisy and tend to be too low: raise draws, or with little data tighten "
            "the priors.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _roll_each(data: Observations, schedule: Schedule, bar: Any) -> Backtest:
    singles = [data.select([series], panel=False) for series in range(len(data.names))]
    begins = [_first_scored(single, schedule) for single in singles]
    bar.reset(sum(max(0, len(data.time) - begin) for begin in begins))
    scores = [roll(*pair, schedule, bar.update) for pair in zip(singles, begins, strict=True)]
    stacked = Scores(*map(np.array, zip(*scores, strict=True)))
    return Backtest(
        schedule.model, data, stacked, schedule.levels, schedule.horizon, schedule.window
    )


def position_of(start: Any, index: pd.Index) -> int:
    index = plain_index(index)
    if index.dtype == object and isinstance(start, str | datetime.date):
        index = index if (dates := as_dates(index)) is None else dates
        start = (
            start
            if dates is None or isinstance(start, str)
            else pd.Timestamp(start).tz_localize(None)
        )
    position: Any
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
    return position


def _first_day(start: Any, data: Observations, horizon: int) -> int:
    lags = data.lags or 0
    first = max(position_of(start, data.index) - lags, 0)
    if first < horizon - 1:
        raise ValueError(f"With horizon={horizon}, start must be {horizon - 1 + lags} or later.")
    return first


def _first_scored(data: Observations, schedule: Schedule) -> int:
    """A series with no data by `start` is scored only after its own first days."""
    training, opening = schedule.first - schedule.horizon + 1, int(np.isfinite(data.y[0]).argmax())
    if not 0 < training <= opening:
        return schedule.first
    wait = min(training, _LATE_TRAINING)
    warnings.warn(
        f"{data.subject(0)} has no data before start, and is scored after its first {wait} days.",
        DataWarning,
        stacklevel=5,
    )
    return opening + wait + schedule.horizon - 1
