"""What period a row is, and how many a year has, by the dates of a series."""

import numpy as np
import pandas as pd
from jaxtyping import Bool

from svjax.inputs.convert.labels import read_as_dates

_BY_WEEKDAYS = {6: 312, 7: 365}
_TRADING_DAYS = 252
_USUAL = np.array([52, 26, 12, 4, 2, 1])
_FEWEST_DAILY = 15
_PARTS = {"days": 1, "hours": 24, "minutes": 1440, "seconds": 86_400}
_NAMES = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "quarter": 91.3, "year": 365.25}


def step_in_days(index: pd.Index) -> float:
    """A day if there is a real stretch of daily rows, and otherwise the median step."""
    dates = dates_or_nat(index)
    if dates is None or len(dates := dates.dropna()) < 2:
        return 1.0
    steps = np.diff(dates.sort_values().to_numpy()) / np.timedelta64(1, "D")
    daily = np.sum(np.abs(steps - 1) < 0.1)
    return 1.0 if daily >= max(_FEWEST_DAILY, len(steps) / 10) else float(np.median(steps))


def periods_in_words(index: pd.Index) -> str:
    """The unit of a horizon, in the plural: with its length, where the name does not give that."""
    name, days = period_name(index), step_in_days(index)
    if name in _NAMES:
        return f"{name}s"
    count, unit = next((days * n, unit) for unit, n in _PARTS.items() if days * n >= 1 or n > 1440)
    return f"{name}s of {count:.3g} {unit[:-1] if round(count, 2) == 1 else unit}"


def period_name(index: pd.Index) -> str:
    """Rows without dates count as days."""
    spacing = step_in_days(index)
    named = (name for name, days in _NAMES.items() if abs(spacing / days - 1) < 0.1)
    return next(named, "bar" if spacing < 1 else "day" if spacing <= 3.5 else "period")


def periods_per_year(
    index: pd.Index, recorded: Bool[np.ndarray, " n"], traded: Bool[np.ndarray, " n"], spanned: bool
) -> float:
    """Rows without trading count for nothing: filled weekends leave a year at 252 days.

    A series whose returns are `spanned` has the steps of its table, however few rows it fills.
    """
    dates = dates_or_nat(index)
    if dates is None or (recorded := recorded & dates.notna()).sum() < 2:
        return _TRADING_DAYS
    if (spacing := step_in_days(index if spanned else dates[recorded])) > 3.5:
        count = 365.25 / spacing
        nearest = _USUAL[np.abs(np.log(_USUAL / count)).argmin()]
        return float(nearest if abs(count / nearest - 1) < 0.15 else count)
    bars = dates[recorded & traded].normalize().value_counts().sort_index()
    weekdays = np.bincount(bars.index.day_of_week, minlength=7)
    days = _BY_WEEKDAYS.get(int(np.sum(weekdays > weekdays.max() / 4)), _TRADING_DAYS)
    if len(bars) < 7 and weekdays[5:].all():
        days = _BY_WEEKDAYS[7]
    if spacing > 0.9:
        return days
    # The first and the last day may be cut short.
    bars = bars[bars > 1] if spanned and bars.max() > 2 else bars
    return days * float(bars.iloc[1:-1].mean() if len(bars) > 2 else bars.max())


def dates_or_nat(index: pd.Index) -> pd.DatetimeIndex | None:
    """New rows that came without dates are labelled by their positions, which give NaT."""
    if (
        index.dtype != object
        or not (undated := np.array([isinstance(x, int) for x in index])).any()
    ):
        return read_as_dates(index)
    dates = None if undated.all() else read_as_dates(pd.Index(index[~undated].tolist()))
    return None if dates is None else dates.append(pd.DatetimeIndex([pd.NaT] * undated.sum()))
