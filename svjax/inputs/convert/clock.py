"""The trading time between the rows of a series, in steps of its table."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from svjax.inputs.convert.clock_changes import seconds_between
from svjax.inputs.convert.periods import dates_or_nat, step_in_days

Steps = Float[np.ndarray, " gaps"]

_DAY, _SESSION = 86_400, 6.5 * 3600  # seconds
_MONTH = 365.25 / 12 * _DAY
_HOLIDAY = 3  # the most trading days in a row that pass for a holiday
_WEEKDAYS = np.arange(7) < 5


class Clock:
    """A night, a weekend and a holiday are one step. Without dates, each row is a trading day."""

    def __init__(self, index: pd.Index) -> None:
        dates = dates_or_nat(index)
        self.is_dated = dates is not None and not dates.hasnans
        if dates is None or dates.hasnans:
            return
        self._dates, self._step = dates, step_in_days(index) * _DAY
        self._day = dates.normalize().to_numpy().astype("datetime64[D]")
        self._time = (dates - dates.normalize()).total_seconds().to_numpy()
        self._week = _trading_week(self._day, _WEEKDAYS)

    def steps(self, rows: Int[np.ndarray, " rows"]) -> Steps:
        """From each of these rows to the next."""
        if not self.is_dated:
            return _without_holidays(np.diff(rows))
        day, time = self._day[rows], self._time[rows]
        seconds = seconds_between(self._dates[rows])
        if self._step > 3.5 * _DAY:
            steps = seconds / self._step
            return np.where(steps > 0.75, np.round(steps), np.where(steps > 0, steps, 1))
        week = _trading_week(day, self._week)
        days = np.maximum(np.busday_count(day[:-1], day[1:], week), day[1:] > day[:-1])
        days = days.astype(float) if week.all() else _without_holidays(days)
        if self._step > 0.9 * _DAY:
            steps = days + np.diff(_share_of_day(day, seconds, _DAY if week.all() else _SESSION))
            return np.round(np.where(steps > 0, steps, 1), 9)
        return self._bars(day, time, seconds, days, always_open=bool(week.all()))

    def steps_until(self, time: pd.Timestamp) -> int:
        """The rows that are due after the last, by that local time; in a table of bars, the days.

        It knows weekends, but no holidays.
        """
        last, day = self._day[-1], np.datetime64(time.date())
        if self._step > 3.5 * _DAY:
            months = round(self._step / _MONTH)  # whose lengths vary by a tenth
            step = months * _MONTH if self._step > 0.9 * _MONTH else self._step
            return int((day - last).astype(int) * _DAY / step + 0.15)
        if day == last and self._step < 0.9 * _DAY:
            now = min((time - time.normalize()).total_seconds(), self._time.max())
            return int(now - self._time[-1] >= self._step)
        one = np.timedelta64(1, "D")
        return int(np.busday_count(last + one, day + one, self._week))

    def _bars(
        self, day: np.ndarray, time: np.ndarray, seconds: Steps, days: Steps, *, always_open: bool
    ) -> Steps:
        """By the times of day at which the table usually has a row."""
        times, counts = np.unique(self._time, return_counts=True)
        usual = counts > counts.max() / 4
        regular = np.abs(np.diff(self._time) / (self._step or 1) - 1) < 0.1
        if counts[usual].sum() < len(self._time) / 2 or regular.mean() < 0.3:  # trades, not bars
            return np.ones(len(days))
        bars, within = usual.sum(), np.diff(np.searchsorted(times[usual], time, "right"))
        if always_open and bars * self._step > 0.99 * _DAY:
            return np.maximum(np.round(seconds / self._step), 1)
        daily = (days > 0) & (_around(days > 0) > 0) & (bars > 2)
        across = np.where(days > 1, (days - 1) * bars + 1, 1)
        return np.where(daily, days * bars, np.where(days > 0, across, np.maximum(within, 1)))


def _trading_week(day: np.ndarray, otherwise: Bool[np.ndarray, " 7"]) -> Bool[np.ndarray, " 7"]:
    """By the days that have a neighbour, since a weekly stretch says nothing of it."""
    day = np.unique(day).astype(int)
    paired = np.isin(day - 1, day) | np.isin(day + 1, day)
    counts = np.bincount((day[paired] + 3) % 7, minlength=7)  # day 0 was a Thursday
    week = counts > counts.max() / 4
    return week if week.sum() >= 5 else week | otherwise


def _without_holidays(days: np.ndarray) -> Steps:
    """A short gap is a holiday, unless those around it are gaps too."""
    return np.where((days > 1) & (days <= 1 + _HOLIDAY) & (_around(days) < 2), 1.0, days)


def _around(values: np.ndarray) -> Steps:
    return pd.Series(values, dtype=float).rolling(7, 1, center=True).median().to_numpy()


def _share_of_day(day: np.ndarray, seconds: Steps, session: float) -> Float[np.ndarray, " rows"]:
    """How much of its day has passed at each row: all, unless the day has several rows."""
    _, first, which, counts = np.unique(day, True, True, True)
    several = counts > 1
    if not several.any():
        return np.ones(len(day))
    if len(whole := counts[:-1][several[:-1]]):
        rows = float(np.median(whole))
    else:  # the last day may not be over
        rows = session / max(float(np.median(seconds[day[1:] == day[:-1]])), 1)
    several[-1] |= several[-2:][0]
    totals = np.where(several, np.maximum(counts, rows), 1)
    return (np.arange(len(day)) - first[which] + 1) / totals[which]
