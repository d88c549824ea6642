"""Dates that are written as plain numbers, and times of day in a column of their own."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from svjax.inputs.prices.numbers import readings

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?", re.IGNORECASE)
_DIGITS = re.compile(r"-?\d+(\.\d*)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([,. '\xa0\u202f])\d{3})(?:\1\d{3}){2,}")
_COMPACT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def is_number(text: str) -> bool:
    return bool(_DIGITS.fullmatch(text) or _GROUPED.fullmatch(text))


def are_stamps(cells: list[str], *, named_so: bool = False) -> bool:
    """Whether a column holds YYYYMM or Unix times. A price keeps no such pace or direction."""
    numbers = np.array([next(iter(readings(x).values())).value for x in cells if is_number(x)])
    if len(numbers) < max(3, len(cells) / 3) or np.median(numbers) < 100_000:
        return False
    if (dates := from_numbers(numbers)) is None or dates.isna().mean() > 0.4:
        return False
    dates = dates.dropna()
    monthly = np.median(numbers) < 1e6
    steps = np.diff(12 * dates.year + dates.month if monthly else dates.asi8)
    steps = steps[steps != 0]
    even = max(Counter(steps).values(), default=0) >= max(2, len(steps) / 2)
    if named_so or monthly:
        return named_so or even
    # A long table starts again with each series.
    one_way = len(steps) >= 4 and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9
    return one_way or (even and (dates.second.nunique() <= 2 or len(dates) > 20))


def from_numbers(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Compact dates or Unix times in any unit; None if the numbers are of another size."""
    if not np.isfinite(numbers).any() or (typical := np.nanmedian(np.abs(numbers))) < 1000:
        return None
    digits = len(str(int(typical)))
    if digits in _COMPACT and 1600 <= typical // 10 ** (digits - 4) < 2200:
        whole = np.where(numbers % 1 == 0, numbers, 0).astype(np.int64)
        parts = (whole * 10 ** (14 - digits))[:, None] // 10 ** np.arange(10, -1, -2)
        parts[:, 1:] %= 100
        parts[:, digits // 2 - 1 : 3] = 1
        units = ["year", "month", "day", "hour", "minute", "second"]
        dates = pd.to_datetime(pd.DataFrame(parts, columns=units), errors="coerce")
        valid = (
            (parts[:, 0] >= 1600) & (parts[:, 0] < 2200) & (parts[:, 3:] < [24, 60, 60]).all(axis=1)
        )
        if digits <= 8 or (valid & dates.notna()).mean() > 0.99:
            return pd.DatetimeIndex(dates.where(valid))
    if typical < 1e8:
        return None
    # Each number has its own unit, but one near 1970 is too small to show it.
    power = np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), side="right")
    seconds = numbers / 1000.0 ** np.maximum(power, int(typical >= 1e11))
    known = np.abs(seconds) < 5e9
    times = np.round(np.where(known, seconds, 0) * 1e6).astype("datetime64[us]")
    return pd.DatetimeIndex(times).where(known)


def is_clock(cell: object) -> bool:
    return bool(_CLOCK.fullmatch(str(cell)))


def seconds_of_day(cells: np.ndarray) -> np.ndarray:
    """Of clock times, or of the numbers HH, HHMM or HHMMSS; NaN for anything else."""
    longest = max((len(cell) for cell in cells), default=0)

    def seconds(text: str) -> float:
        if text.isdigit():
            digits = text.zfill(longest + longest % 2).ljust(6, "0")
            text = f"{digits[:2]}:{digits[2:4]}:{digits[4:]}"
        if not (found := _CLOCK.fullmatch(text)):
            return np.nan
        hour, minute, second = int(found[1]), int(found[2]), float(found[3] or 0)
        hour = hour % 12 + 12 * (found[4].lower() == "pm") if found[4] else hour
        return (
            3600 * hour + 60 * minute + second
            if hour <= 24 and max(minute, second) < 60
            else np.nan
        )

    return np.array([seconds(cell) for cell in cells], float)
