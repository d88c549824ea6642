"""Regressors for the log-variance that the dates give: a dummy for each weekday or time of day."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from svjax.inputs.convert.arrays import side_by_side
from svjax.inputs.convert.labels import read_as_dates
from svjax.inputs.convert.sessions import NIGHT, closed_before

Calendar = dict[str, list[str]]  # for each shorthand its levels; the first has no dummy

SHORTHANDS = "weekday", "time_of_day"
_WEEKDAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])
_HALF_HOURS = np.array([f"{slot // 2:02}:{slot % 2 * 30:02}" for slot in range(48)])
_OPENING = "open "  # and its half hour: the level of the first bar after a night or a break
_WEEK = pd.Timedelta(days=7)


def dates_of(index: pd.Index) -> pd.DatetimeIndex:
    dates = read_as_dates(index)
    if dates is None or dates.hasnans:
        raise ValueError("Z is to come from the dates, but y has none. Give y an index of dates.")
    return dates


def read_calendar(
    kinds: list[str], dates: pd.DatetimeIndex, traded: Bool[np.ndarray, "series n"], openings: bool
) -> Calendar:
    calendar = {}
    for kind in kinds:
        names, codes = _coded(kind, dates)
        calendar[kind] = names[np.unique(codes[traded.any(axis=0)])].tolist()
        if len(calendar[kind]) < 2:
            raise ValueError(f"Z={kind!r} has nothing to tell apart in these dates. Leave it out.")
        if kind == "time_of_day" and openings:
            calendar[kind] += _opening_levels(dates, traded)
    return calendar


def _opening_levels(dates: pd.DatetimeIndex, traded: Bool[np.ndarray, "series n"]) -> list[str]:
    """For each half hour that often opens and has other bars too; after the longest gap first."""
    names, codes = _coded("time_of_day", dates)
    spans = np.array([closed_before(dates, own) for own in traded])
    shared, longest = set(codes[(traded & (spans == 0)).any(axis=0)]), spans.max(axis=0)
    openings = pd.Series(longest, codes)[longest > 0].groupby(level=0).agg(["size", "median"])
    often = openings["size"] >= dates[traded.any(axis=0)].normalize().nunique() / 10
    slots = openings[often].sort_values("median", ascending=False, kind="stable").index
    return [_OPENING + names[slot] for slot in slots if slot in shared]


def columns_of(calendar: Calendar) -> list[str]:
    return [level for levels in calendar.values() for level in levels[1:]]


def dummies(
    calendar: Calendar, dates: pd.DatetimeIndex, traded: Bool[np.ndarray, "series n"]
) -> tuple[Float[np.ndarray, "#series n j"], Bool[np.ndarray, " n"]]:
    """Also which dates have a level that the calendar lacks. They count as its first."""
    blocks = []
    for kind, levels in calendar.items():
        names, codes = _coded(kind, dates)
        found = pd.Index(levels).get_indexer(names)[codes][None]
        if any(level.startswith(_OPENING) for level in levels):
            found = np.array([_with_openings(found[0], levels, dates, own) for own in traded])
            found = found[:1] if ((found == found[0]) | ~traded).all() else found
        blocks.append(found[..., None] == np.arange(len(levels)))
    unknown = ~np.all([block.any(axis=(0, 2)) for block in blocks], axis=0)
    return side_by_side([block[..., 1:] for block in blocks]).astype(float), unknown


def slots_of(kind: str, dates: pd.DatetimeIndex, traded: Bool[np.ndarray, " n"]) -> np.ndarray:
    """The name of each date's level, in the calendar that this one series would get."""
    names, codes = _coded(kind, dates)
    openings = _opening_levels(dates, traded[None]) if kind == "time_of_day" else []
    levels = [*names, *openings]
    return np.array(levels)[_with_openings(codes, levels, dates, traded) if openings else codes]


def _with_openings(
    found: Int[np.ndarray, " n"],
    levels: list[str],
    dates: pd.DatetimeIndex,
    traded: Bool[np.ndarray, " n"],
) -> Int[np.ndarray, " n"]:
    """A night that ends at an unusual time counts as the longest usual one."""
    names, codes = _coded("time_of_day", dates)
    own = pd.Index(levels).get_indexer(np.char.add(_OPENING, names))[codes]
    # A half hour without a level had no trading, so a repeated price there ends no night.
    spans = closed_before(dates, traded & ((found >= 0) | (own >= 0)))
    others = np.isin(codes, codes[traded & (spans == 0)])
    first = next(i for i, level in enumerate(levels) if level.startswith(_OPENING))
    found = np.where((spans >= NIGHT) & others, first, found)
    return np.where((spans > 0) & (own >= 0), own, found)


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
