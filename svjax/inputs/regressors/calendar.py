"""Regressors for the log-variance that the dates give: a dummy for each weekday or time of day."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.inputs.convert.labels import read_as_dates

Calendar = dict[str, list[str]]  # for each shorthand its levels; the first has no dummy

SHORTHANDS = "weekday", "time_of_day"
_WEEKDAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])
_HALF_HOURS = np.array([f"{slot // 2:02}:{slot % 2 * 30:02}" for slot in range(48)])
_WEEK = pd.Timedelta(days=7)


def dates_of(index: pd.Index) -> pd.DatetimeIndex:
    dates = read_as_dates(index)
    if dates is None or dates.hasnans:
        raise ValueError("Z is to come from the dates, but y has none. Give y an index of dates.")
    return dates


def read_calendar(kinds: list[str], dates: pd.DatetimeIndex) -> Calendar:
    calendar = {}
    for kind in kinds:
        names, codes = _coded(kind, dates)
        calendar[kind] = names[np.unique(codes)].tolist()
        if len(calendar[kind]) < 2:
            raise ValueError(f"Z={kind!r} has nothing to tell apart in these dates. Leave it out.")
    return calendar


def columns_of(calendar: Calendar) -> list[str]:
    return [level for levels in calendar.values() for level in levels[1:]]


def dummies(
    calendar: Calendar, dates: pd.DatetimeIndex
) -> tuple[Float[np.ndarray, "n j"], Bool[np.ndarray, " n"]]:
    """Also which dates have a level that the calendar lacks. They count as its first."""
    blocks = []
    for kind, levels in calendar.items():
        names, codes = _coded(kind, dates)
        blocks.append(names[codes][:, None] == np.array(levels))
    unknown = ~np.all([block.any(axis=1) for block in blocks], axis=0)
    return np.hstack([block[:, 1:] for block in blocks]).astype(float), unknown


def following(traded: pd.DatetimeIndex, last: pd.Timestamp, steps: int) -> pd.DatetimeIndex:
    """The next dates after `last`, on the weekly timetable of the latest weeks."""
    recent = traded[traded > traded.max() - 8 * _WEEK].floor("s")
    clock, day = recent - recent.normalize(), pd.Timedelta(days=1)
    if recent.max() - recent.min() < 2 * _WEEK:
        weekdays = sorted({0, 1, 2, 3, 4, *recent.day_of_week})
        slots = pd.TimedeltaIndex(
            [weekday * day + time for weekday in weekdays for time in clock.unique()]
        )
    else:
        counts = (clock + recent.day_of_week * day).value_counts()
        slots = pd.TimedeltaIndex(counts.index[counts > counts.max() / 4])
    monday = last.normalize() - last.weekday() * day
    slots = slots.sort_values()
    week, slot = np.divmod(
        slots.searchsorted(last - monday, "right") + np.arange(steps), len(slots)
    )
    return monday + slots[slot] + pd.to_timedelta(7 * week, unit="D")


def _coded(kind: str, dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    if kind == "weekday":
        return _WEEKDAYS, dates.day_of_week.to_numpy()
    return _HALF_HOURS, (2 * dates.hour + dates.minute // 30).to_numpy()
