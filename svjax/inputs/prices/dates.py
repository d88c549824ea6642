"""Dates as people write them. Where the order of day and month is open, nothing is guessed."""

import datetime
import re
from functools import lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from svjax.inputs.prices.grid import TYPED, Cells, Ints
from svjax.inputs.prices.spellings import formats_of, plain
from svjax.inputs.prices.stamps import from_numbers, is_number

Times = Shaped[np.ndarray, "2 rows"]  # local, and in UTC; NaT for no date, and for no zone
NO_DATE = np.datetime64("NaT", "us")
_DIGITS = re.compile("(%[YjymdHMS])+").fullmatch  # of a format that gives nothing else
_NO_COMPACT_DATE = re.compile(r"'?(?!(19|20)\d\d(0\d|1[0-2])(?!00)[0-3]\d)\d{8}")


@lru_cache(maxsize=4096)
def looks_like_date(text: str, format: str | None = None) -> bool:
    spelt = len(text) < 80 and formats_of(plain(text)) and not _NO_COMPACT_DATE.match(text)
    return bool(spelt or (format and fits_format(text, format)))


def is_clock(text: str) -> bool:
    return ":" in text and looks_like_date(f"2000-01-01 {text}")


def fits_format(text: str, format: str) -> bool:
    try:
        return bool(datetime.datetime.strptime(_padded([text], format)[0], format))
    except (ValueError, re.error):
        return False


def parse_dates(cells: Cells, numbers: Ints, dayfirst: bool | None, format: str | None) -> Times:
    which = pd.factorize(cells.texts)[0]  # a long table has each date many times
    first = np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))
    cells, numbers, times = cells[first], numbers[first], np.full((2, len(first)), NO_DATE)
    numeric, left = cells.map(is_number), cells.map(re.compile(r"\d").search)
    stamps = numeric.sum() > len(numeric) / 2
    if format is not None and format != "%s":  # Unix times, which strptime lacks
        times[:, left] = _parsed(_padded(cells.texts[left].tolist(), format), format)
        # A workbook's own dates have no spelling, and a bare day number has no separators.
        own = np.where(numeric, not _DIGITS(format), cells.map(lambda shape: TYPED in shape))
        left, stamps = own & np.isnat(times[0]), False
    if (rows := left & numeric).any():
        times[0, rows] = from_numbers(cells[rows], day_numbers_only=not stamps)
    if (rows := left & np.isnat(times[0])).any():
        times[:, rows] = _by_spelling(cells[rows], numbers[rows], dayfirst)
    return times[:, which]


def _padded(texts: list[str], format: str) -> list[str]:
    """A date that was once a number has lost its leading zeros."""
    digits = len(format) + 2 * format.count("Y") + format.count("j") if _DIGITS(format) else 0
    return [x.strip().removesuffix(".0").zfill(digits) if digits else x.strip() for x in texts]


def _parsed(texts: list[str] | np.ndarray, format: str) -> Times:
    def parsed(format: str, **options: bool) -> np.ndarray:
        try:
            found = pd.to_datetime(texts, format=format, utc=True, errors="coerce", **options)
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format cannot be {format!r}: {error}.") from error
        return found.tz_localize(None).as_unit("us").where(found.year >= 1000).to_numpy()

    whole, local = parsed(format), re.sub(" ?%[zZ]$", "", format)
    both = np.array([whole if local == format else parsed(local, exact=False), whole])
    return np.where(np.isnat(whole) | [[False], [local == format]], NO_DATE, both)


def _by_spelling(cells: Cells, numbers: Ints, dayfirst: bool | None) -> Times:
    if cells.map(lambda shape: plain(shape) != shape).any():
        cells = Cells.of([plain(text) for text in cells.texts])
    orders = "dmy" if dayfirst is None else "d" if dayfirst else "m"
    found = {order: np.full((2, len(numbers)), NO_DATE) for order in orders}
    which, shapes = cells.by_shape
    for kind, formats in enumerate(map(formats_of, shapes)):
        for format in formats:
            times = _parsed(cells.texts[rows := which == kind], format)
            for order in set(orders) & set(format[1].lower() if formats[1:] else orders):
                found[order][:, rows] = _not_far_ahead(times) if "%y" in format else times
    if not (open_ := cells.map(lambda shape: len(formats_of(shape)) > 1)).any():
        return found[orders[0]]
    dotted = all(map(re.compile(r"\d+\.").match, cells[open_].by_shape[1]))
    best, *others = _possible_orders({order: found[order][0, open_] for order in orders}, dotted)
    if others:
        fix = "date_format, such as '%y-%m-%d'" if "y" in others else "dayfirst"
        raise ValueError(
            f"the date {cells.texts[open_][0]!r} in row {numbers[open_][0]} is ambiguous: no row "
            f"shows whether the day or the month comes first. Set {fix} "
            "(on the command line --dayfirst, --no-dayfirst or --date-format)."
        )
    return found[best]


def _not_far_ahead(times: Times) -> Times:
    """Of years in two digits."""
    found = pd.DatetimeIndex(times.ravel())
    near = found.year <= datetime.date.today().year + 5
    return found.where(near, found - pd.DateOffset(years=100)).to_numpy().reshape(2, -1)


def _possible_orders(days: dict[str, np.ndarray], dotted: bool) -> list[str]:
    """One, unless several make sense and give different dates."""
    fewest = min(np.isnat(each).sum() for each in days.values())
    days = {order: each for order, each in days.items() if np.isnat(each).sum() == fewest}
    if fewest or len(days) == 1:
        return list(days)[:1]
    if "y" in days and np.ptp(days["y"]) > min(map(np.ptp, days.values())):
        del days["y"]
    if "d" in days and dotted:
        days.pop("m", None)  # no custom writes month.day.year
    days = {order: each for order, each in days.items() if _is_monthly(each)} or days
    return list(days)[: None if len({each.tobytes() for each in days.values()}) > 1 else 1]


def _is_monthly(days: np.ndarray) -> bool:
    """An even pace in months, over the turn of a year; read the other way, such dates leap."""
    months = np.unique(days.astype("M8[D]")).astype("M8[M]").astype(int)
    steps, turns = np.diff(months), months[-1] // 12 > months[0] // 12
    return bool(len(steps) > 2 and turns and 0 < steps.min() == np.median(steps) < 12)
