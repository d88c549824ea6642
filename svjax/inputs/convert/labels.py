"""The names of series and days: as text, and as a plain index."""

import datetime
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svjax.inputs.convert.text import printable


def listing(labels: Sequence[Hashable], most: int = 8) -> str:
    shown = ", ".join(map(repr, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def day_text(label: Hashable) -> str:
    """A time at midnight shows as its date."""
    if isinstance(label, datetime.datetime) and label is not pd.NaT:
        # Not by normalize(), which raises where a zone skips midnight.
        midnight = label.time() == datetime.time() and not getattr(label, "nanosecond", 0)
        return str(label.date() if midnight else label)
    return printable(label)


def flat_labels(labels: pd.Index) -> list[Hashable]:
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else x for x in labels.tolist()]


def plain_index(index: pd.Index) -> pd.Index:
    """The same labels in pandas' own NumPy-backed types, if they were of an extension type."""
    nullable = not isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufb"
    if nullable or isinstance(index.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        return pd.Index(index.tolist(), name=index.name)
    return index


def as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The labels as times on the local clock; None if they are of another kind."""
    index = plain_index(index)
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None)
    if index.inferred_type == "period":
        return pd.DatetimeIndex([label.start_time for label in index])
    if index.inferred_type in ("date", "datetime"):  # each label may have a zone of its own
        return pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in index])
    return None


def read_as_dates(index: pd.Index) -> pd.DatetimeIndex | None:
    """The same, for ISO dates as text too."""
    if (dates := as_dates(index)) is not None or not is_dated(index):
        return dates
    local = index.str.extract(r"(.{10}[T ]?[\d:]*)", expand=False)  # without the zone
    return pd.DatetimeIndex(pd.to_datetime(local, format="ISO8601", errors="coerce"))


def times_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """On one clock, so that they can be put in order; None unless every label is a date."""
    index = plain_index(index)
    if index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d(-\d\d|$)").all():
        times = pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)
    elif index.inferred_type in ("datetime64", "datetime", "date"):
        times = pd.to_datetime(index, utc=True)
    else:
        times = as_dates(index)
    return None if times is None or times.hasnans else times


def is_dated(index: pd.Index) -> bool:
    if (index := plain_index(index)).inferred_type == "string":
        return bool(index.str.match(r"\d{4}-\d\d-\d\d").all())
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def portable_index(index: pd.Index) -> pd.Index:
    """The labels as netCDF can hold them: numbers, times without a zone, or text."""
    if (dates := as_dates(index)) is not None:
        if not dates.is_unique and getattr(index[0], "tzinfo", None):  # an hour that came twice
            return pd.to_datetime(list(index), utc=True).tz_localize(None)
        return dates
    index = plain_index(index)
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufm"
    return index if numeric else pd.Index([str(label) for label in index], dtype=object)


def position_of(start: Any, index: pd.Index) -> int:
    """Of the first day of a backtest, which is given as a position or a date."""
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
