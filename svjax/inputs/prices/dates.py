"""Dates as people write them. Where the order of day and month is open, nothing is guessed."""

import datetime
import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from svjax.inputs.prices import numbers
from svjax.inputs.prices.grid import TYPED, Cells, whole_numbers
from svjax.inputs.prices.spellings import Spelling, spelling_of
from svjax.inputs.prices.stamps import from_numbers, is_number

_NO_COMPACT_DATE = re.compile(r"'?(?!(19|20)\d\d(0\d|1[0-2])[0-3]\d)\d{8}")
_FIELD_DIGITS = {"Y": 4, "j": 3, **dict.fromkeys("ymdHMS", 2)}
_UNIT = pd.DatetimeIndex([datetime.datetime(2000, 1, 1)]).unit  # pandas' own choice
_NO_DATE, _NO_TIME = np.datetime64("NaT", "us"), np.timedelta64("NaT", "us")
_SECOND = np.timedelta64(10**6, "us")


class Dates(NamedTuple):
    local: np.ndarray  # NaT where a cell is no date
    offsets: np.ndarray  # from UTC; NaT where a cell has none

    def as_index(self) -> pd.DatetimeIndex:
        years = self.local.astype("M8[Y]").astype(int) + 1970
        held = (_UNIT != "ns") | ((years > 1677) & (years < 2262))
        return pd.DatetimeIndex(np.where(held, self.local, _NO_DATE)).as_unit(_UNIT)


class _Alike(NamedTuple):
    """The cells that have one shape."""

    shape: str
    rows: Int[np.ndarray, " alike"]
    spelling: Spelling
    numbers: list[Int[np.ndarray, " alike"]]  # the day's, the clock's four and the offset's two


def looks_like_date(cell: object, format: str | None = None) -> bool:
    if isinstance(cell, datetime.date) or (format and fits_format(str(cell), format)):
        return True
    text = str(cell) if isinstance(cell, str | int) else ""
    return spelling_of(text) is not None and not _NO_COMPACT_DATE.match(text)


@lru_cache(maxsize=4096)
def fits_format(text: str, format: str) -> bool:
    try:
        datetime.datetime.strptime(_padded(text, _digits_of(format)), format)
    except (ValueError, re.error):
        return False
    return True


def parse_dates(
    cells: Cells, row_numbers: np.ndarray, dayfirst: bool | None, format: str | None
) -> Dates:
    dates = Dates(np.full(len(cells), _NO_DATE), np.full(len(cells), _NO_TIME))
    numeric = cells.where(lambda shape: is_number(shape.removeprefix(TYPED)))
    counts = numbers.as_floats(cells.emptied(~numeric), ".")
    counts[np.isinf(counts)] = numbers.as_floats(cells[np.isinf(counts)], ",")
    if format is not None and format != "%s":  # Unix times, which strptime lacks
        _by_format(cells, format, dates)
        # A workbook's own dates have no spelling, and a bare day number has no separators.
        own = np.where(numeric, not _digits_of(format), cells.where(lambda s: TYPED in s))
        own &= np.isnat(dates.local)
        cells, counts = cells.emptied(~own | numeric), np.where(own, counts, np.nan)
    elif numeric.mean() > 0.5 and (stamps := from_numbers(counts)) is not None:
        dates.local[:] = stamps.as_unit("us").to_numpy()
        cells, counts = cells.emptied(numeric), np.nan * counts
    _by_spelling(cells, row_numbers, dayfirst, dates)
    serial = (counts >= 10_000) & (counts < 80_000)  # a spreadsheet's day numbers
    seconds = np.round(counts[serial] * 86400).astype(np.int64)
    dates.local[serial] = np.datetime64("1899-12-30") + seconds * _SECOND
    return dates


def _digits_of(format: str) -> int:
    """Of a format that has nothing but digits; else 0."""
    fields = re.fullmatch(r"(?:%[YjymdHMS])+", format)
    return sum(_FIELD_DIGITS[field] for field in format[1::2]) if fields else 0


def _padded(text: str, digits: int) -> str:
    """A date that was once a number has lost its leading zeros."""
    whole = text.removesuffix(".0")
    return whole.zfill(digits) if digits and whole.isdigit() else text


def _by_format(cells: Cells, format: str, dates: Dates) -> None:
    texts = cells.emptied(~cells.where(re.compile(r"\d").search)).texts()  # pandas reads "today"
    if digits := _digits_of(format):
        texts = np.array([_padded(text, digits) for text in texts], object)

    def parsed(format: str, **options: bool) -> np.ndarray:
        try:
            found = pd.to_datetime(texts, format=format, utc=True, errors="coerce", **options)
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format cannot be {format!r}: {error}.") from error
        return found.tz_localize(None).as_unit("us").to_numpy()

    dates.local[:] = parsed(format)
    if (plain := re.sub(r"%[zZ]$", "", format)) != format:
        dates.offsets[:] = parsed(plain, exact=False) - dates.local
        dates.local[:] += dates.offsets


def _by_spelling(
    cells: Cells, row_numbers: np.ndarray, dayfirst: bool | None, dates: Dates
) -> None:
    groups = [
        _Alike(shape, rows, spelling, _numbers(cells[rows], spelling))
        for shape, rows in cells.by_shape()
        if (spelling := spelling_of(shape))
    ]
    open_ = [group for group in groups if len(group.spelling.orders) > 1]
    orders = _possible_orders(open_, dayfirst) if open_ else []
    if len(orders) > 1:
        first = min(group.rows[0] for group in open_)
        fix = "date_format, such as '%y-%m-%d'" if "ymd" in orders else "dayfirst"
        raise ValueError(
            f"the date {cells.text(first)!r} in row {row_numbers[first]} is ambiguous: no row "
            f"shows whether the day or the month comes first. Set {fix} "
            "(on the command line --dayfirst, --no-dayfirst or --date-format)."
        )
    for group in groups:
        own = group.spelling.orders
        dates.local[group.rows] = _days(group, (orders if len(own) > 1 else own)[0]) + _times(group)
        if (sign := group.spelling.zone) is not None:
            hours, minutes = group.numbers[-2:]
            dates.offsets[group.rows] = sign * (3600 * hours + 60 * minutes) * _SECOND


def _numbers(cells: Cells, spelling: Spelling) -> list[Int[np.ndarray, " alike"]]:
    ends = np.cumsum([*spelling.lengths, *spelling.clock, 2])
    parts = np.split(cells.digits(), ends, axis=1)
    return [whole_numbers(part[:, :6]) for part in parts]  # a fraction to the microsecond


def _possible_orders(groups: list[_Alike], dayfirst: bool | None) -> list[str]:
    """One, unless several make sense and give different dates."""
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    days = {order: np.concatenate([_days(group, order) for group in groups]) for order in orders}
    fewest = min(np.isnat(each).sum() for each in days.values())
    days = {order: each for order, each in days.items() if np.isnat(each).sum() == fewest}
    if fewest or len(days) == 1:
        return list(days)[:1]
    spans = {order: each.max() - each.min() for order, each in days.items()}
    if "ymd" in spans and spans["ymd"] > min(spans.values()):
        del days["ymd"]
    if "dmy" in days and all(re.match(r"\d+\.", group.shape) for group in groups):
        days.pop("mdy", None)  # no custom writes month.day.year
    days = {order: each for order, each in days.items() if _is_monthly(each)} or days
    return list(days)[: None if len({each.tobytes() for each in days.values()}) > 1 else 1]


def _is_monthly(days: np.ndarray) -> bool:
    """An even pace in months, over the turn of a year; read the other way, such dates leap."""
    months = np.unique(days).astype("M8[M]").astype(int)
    steps = np.diff(months)
    return bool(
        len(steps) > 2
        and months[-1] // 12 > months[0] // 12
        and 0 < steps.min() == np.median(steps) < 12
    )


def _days(group: _Alike, order: str) -> np.ndarray:
    if order not in group.spelling.orders:
        return np.full(len(group.rows), _NO_DATE)
    fields = dict(zip(order, group.numbers, strict=False))
    year, day = fields["y"], fields.get("d", 1)
    month = 3 * fields["q"] - 2 if "q" in fields else fields.get("m", group.spelling.month)
    if group.spelling.lengths[order.index("y")] < 4:  # the latest such year that is not far ahead
        year = year + np.where(year + 2000 <= datetime.date.today().year + 5, 2000, 1900)
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + np.asarray(day - 1, "m8[D]")
    valid = (year >= 1000) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(valid, days, _NO_DATE)


def _times(group: _Alike) -> np.ndarray:
    hour, minute, second, fraction = group.numbers[-6:-2]
    half, places = group.spelling.half, min(group.spelling.clock[-1], 6)
    valid = (hour < (13 if half == "a" else 24)) & (minute < 60) & (second < 60)
    hour = hour % 12 + 12 * (half == "p") if half else hour
    micros = (3600 * hour + 60 * minute + second) * 10**6 + fraction * 10 ** (6 - places)
    return np.where(valid, micros.astype("m8[us]"), _NO_TIME)
