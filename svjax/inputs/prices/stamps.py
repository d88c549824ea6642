"""Dates that are written as plain numbers."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from svjax.inputs.prices.grid import Cells
from svjax.inputs.prices.numbers import as_floats

_NUMBER = re.compile(r"-?\d+([.,]\d*)?|[1-9]\d{0,2}([,. '\xa0\u202f])\d{3}(\2\d{3}){2,}")
_CALENDAR_STEPS = [1, 3, 7, *range(28, 34), *range(89, 95), 365, 366]  # in days


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.strip()))


def are_stamps(texts: Sequence[str], named_so: bool = False) -> bool:
    """Whether a column's numbers are dates. A price keeps no such pace or direction."""
    numbers = [text for text in texts if is_number(text) and len(text) > 4]
    dates = pd.DatetimeIndex(from_numbers(Cells.of(numbers)) if numbers else []).dropna()
    if len(dates) < max(3, 0.6 * len(numbers), len(texts) / 4):
        return False
    digits = np.median([len(re.split("[.,]", text)[0]) for text in numbers])
    steps = np.diff(12 * dates.year + dates.month if digits in (4, 6) else dates.asi8 / 86_400e6)
    steps = steps[steps != 0].round(9)
    even = max(Counter(steps).values(), default=0) >= max(2, len(steps) / 2)
    # A long table starts again with each series.
    one_way = len(steps) >= 4 and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9
    if digits == 5:  # day numbers, which are of the size of prices
        paced = np.isin(abs(steps), _CALENDAR_STEPS) | (even & (abs(steps) < 1))
        return one_way and paced.mean() > 0.7 and (dates.year.max() > 1990 or np.ptp(steps) > 0)
    slow = dates.second.nunique() <= 2 or len(dates) > 20
    return named_so or (even and slow) or (one_way and digits not in (4, 6))


def from_numbers(cells: Cells, day_numbers_only: bool = False) -> np.ndarray:
    """The times of a spreadsheet's day numbers, of compact dates, or of Unix times."""
    numbers = np.fmin(as_floats(cells, "."), as_floats(cells, ","))
    if 10_000 <= (typical := np.median(np.abs(numbers))) < 80_000 or day_numbers_only:
        days = np.where((numbers >= 10_000) & (numbers < 80_000), numbers, np.nan)
        return np.datetime64("1899-12-30", "us") + np.round(days * 86_400).astype("m8[s]")
    if typical < 10_000 and (numbers % 1).any():  # 1871.1 is October
        numbers, typical = np.round(100 * numbers, 6), 100 * typical
    if (digits := len(f"{typical:.0f}")) in range(4, 15, 2):
        valid = (numbers % 1 == 0) & (np.abs(numbers / 10 ** (digits - 4) - 1900) <= 300)
        texts = np.where(valid, numbers, 0).astype(np.int64).astype(str)
        dates = pd.to_datetime(texts, format="%Y%m%d%H%M%S"[: digits - 2], errors="coerce")
        if digits <= 8 or dates.notna().mean() > 0.99:
            return dates.as_unit("us").to_numpy()
    # Each number has its own unit, but one near 1970 is too small to show it.
    power = np.searchsorted([1e11, 1e14, 1e17], np.abs(numbers), side="right")
    seconds = numbers / 1000.0 ** np.maximum(power, int(typical >= 1e11))
    seconds = np.where((np.abs(seconds) < 5e9) & (typical >= 1e8), seconds, np.nan)
    return np.round(seconds * 1e6).astype("M8[us]")
