"""`backtest`: forecasts for each day from the days before it."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack, overload

import numpy as np
import pandas as pd
from jax.typing import DTypeLike

from svjax.arguments.checks import whole_number
from svjax.evaluation.joint import JointBacktest
from svjax.evaluation.result import Backtest, Scores
from svjax.evaluation.scoring import Ahead, Scorer
from svjax.fitting.checks.table import FEWEST_DAYS
from svjax.forecasting.quantiles import Levels, as_levels
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.convert.labels import day_text, position_of
from svjax.inputs.doubts.messages import repeat_doubts
from svjax.inputs.observations import Observations
from svjax.inputs.own.parts import Likelihoods
from svjax.inputs.series.portfolio import Weights
from svjax.inputs.series.reading import DataOptions, Missing, Offset, Supplied, Zeros
from svjax.inputs.warning import warn, warn_of_data
from svjax.models.factor.model import FactorSV
from svjax.models.protocol import Model, Sampler, SeriesModel
from svjax.running.convergence import ConvergenceWarning
from svjax.running.driver import Display
from svjax.running.hosts import require_same_on_all
from svjax.running.job import Settings, float_name
from svjax.running.placement import Hardware, Hosts
from svjax.workflow.checkpoint import BacktestCheckpoint
from svjax.workflow.fitter import Fitter
from svjax.workflow.keywords import BacktestKeywords, HardwareKeywords
from svjax.workflow.rolling import Kept, Roll
from svjax.workflow.rounds import roll_all
from svjax.workflow.tracker import Schedule, Tracker

Start = Hashable  # a position, or a label of y

_REFIT_EVERY = 50
_LATE_TRAINING = 100  # days before a series that starts late is scored
_FEWEST_EFFECTIVE = 10


@overload
def backtest(
    y: Table | Likelihoods,
    model: SeriesModel | Literal["auto"] | None = None,
    X: Design | None = None,
    *,
    start: Start,
    **options: Unpack[BacktestKeywords],
) -> Backtest: ...
@overload
def backtest(
    y: Table,
    model: FactorSV,
    X: Design | None = None,
    *,
    start: Start,
    **options: Unpack[BacktestKeywords],
) -> JointBacktest: ...
@overload
def backtest(
    y: Table,
    model: Model,
    X: Design | None = None,
    *,
    start: Start,
    **options: Unpack[BacktestKeywords],
) -> Backtest: ...
def backtest(
    y: Table | Likelihoods,
    model: Model | Literal["auto"] | None = None,
    X: Design | None = None,
    *,
    start: Start,
    Z: Design | None = None,
    realized: Table | None = None,
    horizon: int = 1,
    cumulative: bool = False,
    window: int | None = None,
    method: Literal["filter", "refit"] = "filter",
    refit_every: int | None = None,
    quantiles: Levels = (0.01, 0.05, 0.5, 0.95, 0.99),
    predictive_draws: int = 0,
    draws: int = 500,
    burnin: int = 1000,
    chains: int = 4,
    seed: int = 0,
    sampler: Sampler = "auto",
    exact: bool = True,
    progress: bool = True,
    missing: Missing = "warn",
    zeros: Zeros = "auto",
    offset: Offset | None = None,
    in_percent: bool | None = None,
    differences: bool = False,
    keep_odd: bool | None = None,
    dtype: DTypeLike = "float64",
    weights: Weights | None = None,
    starts: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **hardware: Unpack[HardwareKeywords],
) -> Backtest:
    """Forecast each day from `start` on, using only the days before it, and score the forecast.

    Ctrl-C returns the days that all series have by then, with a warning.

    Args:
        y, X, Z, draws, progress: as in `sample`.
        model: as in `sample`. "auto" chooses once, from the days before `start`.
        start: the first day to score, as a position in y or a date.
        realized: a day's measure enters only later days' forecasts. The scores are of y alone.
        horizon: how many days ahead each forecast is made. A given X or Z counts as known by
            then, so for lags of y use X="ar1" and the like.
        cumulative: score the sum of y over the horizon, dated by its last day.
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
        checkpoint: a file in which to keep progress. The same call resumes from it.
        chains, seed, sampler, exact, dtype, starts, hardware: as in `sample`, for each fit.
        missing, zeros, offset, in_percent, differences, keep_odd: as in `sample`.

    Returns:
        A `Backtest`, or for a `FactorSV` a `JointBacktest`.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> score = svjax.backtest(y, start=-20).total
    """
    settings = Settings(
        draws=draws,
        burnin=burnin,
        chains=chains,
        seed=seed,
        sampler=sampler,
        exact=exact,
        dtype=float_name(dtype),
    )
    if draws * chains < 8:
        raise ValueError("A backtest needs at least 8 draws in all. Raise draws.")
    fitter = Fitter.of(model, settings, Hardware(**hardware), starts, measured=realized is not None)
    kept = Kept(as_levels(quantiles), whole_number("predictive_draws", predictive_draws, 0))
    horizon = whole_number("horizon", horizon, 1)
    window = None if window is None else whole_number("window", window, 2)
    refit_every = _refit_interval(method, refit_every, window)
    options = DataOptions(missing, zeros, offset, in_percent, differences, keep_odd)
    fitter, options = fitter.as_begun(options, checkpoint)
    known = partial(_known_rows, start, horizon, fitter.chooses)
    fitter, data = fitter.read(Supplied(y, X, Z, realized), options, known)
    fitter.validate(data, {})
    given = data.values, data.given_X, data.given_Z, data.given_realized  # no fit has all the days
    require_same_on_all(Hosts.of(fitter.hardware.devices), {"data": given})
    # A bridge needs a fit whose likelihood for the day is the one that is scored.
    bridge = method == "filter" and horizon == 1 and exact and offset is None
    ahead, first_day = (
        Ahead(horizon, bool(cumulative) and horizon > 1),
        _first_day(start, data, horizon),
    )
    schedule = Schedule(first_day, horizon, window, refit_every, bridge, ahead.cumulative)
    if data.reading == "drawn":
        warn_of_data(repeat_doubts(data))
    shown, scorers = fitter.kind.scorers(data, ahead, weights)
    begins, display = {}, Display(announce=progress)
    for scorer in scorers:
        begins[scorer] = _first_scored(scorer.data, schedule)
    _require_a_first_fit(begins, fitter, schedule)
    first = Tracker(scorers[0], fitter, schedule, display)
    seen = begins[scorers[0]] - horizon + 1
    fitter, choice = fitter.chosen(partial(first.next_job, seen), data, display)
    store = (
        None if checkpoint is None else BacktestCheckpoint(checkpoint, data, fitter, schedule, kept)
    )
    rolls, days = _roll_each(begins, fitter, schedule, kept, display, store)
    tracks = [
        Backtest(
            fitter.model,
            shown,
            _stacked(rolls, track),
            kept.levels,
            window=window,
            **ahead._asdict(),
        )
        for track in range(scorers[0].tracks)
    ]
    result = replace(fitter.kind.backtest(tracks, data), choice=choice.reason)._first(days)
    _report_failures(result, rolls)
    if days < len(tracks[0].time):
        message = (
            f"Interrupted after {days} of {len(tracks[0].time)} days. The result holds those"
            + (", and the same call resumes from the checkpoint." if store else ".")
        )
        warn(message, RuntimeWarning)
    _warn_of_series_left_out(result, data)
    _warn_of_thin_scores(result)
    return result


def _roll_each(
    begins: dict[Scorer, int],
    fitter: Fitter,
    schedule: Schedule,
    kept: Kept,
    display: Display,
    store: BacktestCheckpoint | None,
) -> tuple[list[Roll], int]:
    """Also gives how many days they all have, which after Ctrl-C is not every day."""
    rolls = [
        Roll(Tracker(scorer, fitter, schedule, display), begin, kept)
        for scorer, begin in begins.items()
    ]
    try:
        roll_all(rolls, fitter.hardware, display, store)
    except KeyboardInterrupt:
        if min(roll.day for roll in rolls) <= min(roll.begin for roll in rolls):
            raise
    return rolls, min(roll.day for roll in rolls) - schedule.first


def _stacked(rolls: Sequence[Roll], track: int) -> Scores:
    return Scores(*map(np.array, zip(*(roll.track(track) for roll in rolls), strict=True)))


def _report_failures(result: Backtest, rolls: Sequence[Roll]) -> None:
    failures = [roll.failure for roll in rolls if roll.failure is not None]
    if len(failures) == len(rolls):
        raise failures[0]
    if failed := np.flatnonzero(result.scores.failed[:, -1]).tolist():
        warn(
            f"{result.data.subjects(result.scores.failed[:, -1])} failed: such a series has no "
            "forecasts from then on, and no total. See result.failed. The first cause: "
            f"{rolls[failed[0]].failure}",
            RuntimeWarning,
        )


def _require_a_first_fit(begins: dict[Scorer, int], fitter: Fitter, schedule: Schedule) -> None:
    """A series with too few days is left out for a while. If all begin so, the call is at fault."""
    refusals = []
    for scorer, begin in begins.items():
        data, seen = scorer.data, begin - schedule.horizon + 1
        if begin < len(data.time):
            refusals += fitter.shortages(data, data.y[:, schedule.oldest(seen) : seen])
    if refusals and all(refusals):
        raise ValueError(refusals[0])


def _warn_of_series_left_out(result: Backtest, data: Observations) -> None:
    left_out = result.scores.left_out.transpose(0, 2, 1).reshape(len(data.names), -1)
    if (days := left_out.any(axis=0)).any():
        message = (
            f"{data.subjects(left_out.any(axis=1))}: too few observed days to fit, on {days.sum()} "
            f"day(s) from {day_text(result.time[days.argmax()])}. The backtest goes on without a "
            "forecast of such a series, or of a portfolio that holds it."
        )
        warn_of_data([message])


def _refit_interval(method: str, refit_every: int | None, window: int | None) -> int:
    if method not in ("filter", "refit"):
        raise ValueError(f"method must be 'filter' or 'refit'; got {method!r}.")
    if method == "refit":
        if refit_every is not None:
            raise ValueError("method='refit' fits every day. Leave out refit_every, or the method.")
        return 1
    if refit_every is None:
        return min(_REFIT_EVERY, max(1, window // 20)) if window else _REFIT_EVERY
    return whole_number("refit_every", refit_every, 1)


def _warn_of_thin_scores(result: Backtest) -> None:
    if (thin := result.scores.effective_draws < _FEWEST_EFFECTIVE).any():
        series, day = np.argwhere(thin)[0]
        warn(
            f"{result.data.subject(series)}: the score for {day_text(result.time[day])} rests on "
            f"fewer than {_FEWEST_EFFECTIVE} effective draws, as do {thin.sum() - 1} other(s). "
            "Such scores are noisy and tend to be too low: raise draws, or with little data "
            "tighten the priors.",
            ConvergenceWarning,
        )


def _known_rows(start: Start, horizon: int, chooses: bool, index: pd.Index) -> int:
    rows = position_of(start, index) - horizon + 1
    if chooses and rows < FEWEST_DAYS:
        raise ValueError(
            f'"auto" chooses from the days before start, and needs {FEWEST_DAYS}. Start later, or '
            "state the model."
        )
    return max(rows, 0)


def _first_day(start: Start, data: Observations, horizon: int) -> int:
    lags = data.lags or 0
    first = max(position_of(start, data.index) - lags, 0)
    if first < horizon - 1:
        raise ValueError(f"With horizon={horizon}, start must be {horizon - 1 + lags} or later.")
    return first


def _first_scored(data: Observations, schedule: Schedule) -> int:
    """A series with no data by `start` is scored only after its own first days."""
    training = schedule.first - schedule.horizon + 1
    opening = int(np.isfinite(data.y).any(axis=0).argmax())
    if not 0 < training <= opening:
        return schedule.first
    wait = min(training, _LATE_TRAINING)
    message = f"has no data before start, and is scored after its first {wait} days."
    warn_of_data([f"{data.subjects()} {message}"])
    return opening + wait + schedule.horizon - 1
