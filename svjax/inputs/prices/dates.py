"""Dates as people write them. Where the order of day and month is open, nothing is guessed."""

import datetime
import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from svjax.inputs.prices.stamps import from_numbers, is_number

# Beginnings of the months' names in English, German, French, Spanish, Italian, Dutch, Portuguese.
_MONTHS = [
    *("jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|mae", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov"),
    "dec|dez|dic",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(
    r"(?:t|,? +)(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?) ?(z|utc|gmt|[+-]\d\d:?\d\d)?$"
)
_SHAPE = re.compile(r"[a-z\d]+(?:(?:[-/.,年月 ]+| de )[a-z\d]+){0,2}[.日]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(0\d|1[0-2])([0-3]\d)")
_QUARTER = re.compile(r"(\d{4})[-/:. ]?[qt]([1-4])|(?:[qt]([1-4])[-/ ]?|([1-4])[qt][-/ ]?)(\d{4})")
_NUMBER = re.compile(r"-?\d*[.,]\d+")
_SAMPLE = 40
_UNIT = pd.DatetimeIndex([datetime.datetime(2000, 1, 1)]).unit  # pandas' own choice


class _Written(NamedTuple):
    numbers: tuple[int, ...]
    orders: tuple[str, ...]  # how they can be read, such as "dmy"
    clock: str | None
    zone: str | None


class Dates(NamedTuple):
    local: pd.DatetimeIndex  # NaT where a cell is no date
    offsets: pd.TimedeltaIndex | None  # from UTC, if every cell has one


@lru_cache(maxsize=4096)
def looks_like_date(cell: object) -> bool:
    return isinstance(cell, datetime.date) or _read(cell) is not None


def parse_dates(
    cells: np.ndarray, row_of: Callable[[int], int], dayfirst: bool | None, format: str | None
) -> Dates:
    """`row_of` gives the row of a cell, for messages."""

    def one_by_one(some: np.ndarray) -> Dates:
        cells = [_tidy(cell) for cell in some.tolist()]
        if format is not None:
            return _as_index([_by_format(cell, format) for cell in cells])
        return _as_index(_by_shape(cells, row_of, dayfirst))

    picks = np.unique(np.linspace(0, len(cells) - 1, _SAMPLE).astype(int))
    if format is None and np.mean([is_number(cell) for cell in cells[picks]]) > 0.5:
        numbers = cells if cells.dtype != object else [x if is_number(x) else "nan" for x in cells]
        if (local := from_numbers(np.array(numbers, float))) is not None and not (
            local.hasnans and any(looks_like_date(cell) for cell in cells[local.isna()])
        ):
            return Dates(local.as_unit(_UNIT), None)
    if len(cells) > 2 * _SAMPLE and cells.dtype == object:
        with suppress(ValueError, TypeError):
            return _all_alike(cells, picks, one_by_one(cells[picks]), format)
    return one_by_one(cells)


def _all_alike(cells: np.ndarray, picks: np.ndarray, sample: Dates, format: str | None) -> Dates:
    """By one format, which must give the sample. Raises if there is none."""
    offsets = None
    if sample.offsets is not None and format is None:
        width = 1 if cells[0][-1] in "zZ" else len(re.findall(r"[+-][\d:]+$|.{3}$", cells[0])[0])
        which, zones = pd.factorize(np.array([cell[-width:] for cell in cells], object))
        offsets = _as_index([pd.Timestamp(f"2000-01-01 00:00 {zone}") for zone in zones]).offsets
        offsets = None if offsets is None else offsets[which]
        cells = np.array([cell[:-width].rstrip() for cell in cells], object)
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(cells[0], dayfirst=first) for first in (False, True)]
    for each in [format] if format else dict.fromkeys(filter(None, guesses)):
        with suppress(ValueError):
            if (pd.to_datetime(cells[picks], format=each) == sample.local).all():
                local = pd.to_datetime(cells, format=each, cache=False)
                return Dates(local.as_unit(_UNIT), offsets)
    raise ValueError("The dates have no one format.")


def _as_index(dates: list[Any]) -> Dates:
    local = pd.DatetimeIndex([date and date.replace(tzinfo=None) for date in dates]).as_unit(_UNIT)
    zoned = all(date and date.tzinfo for date in dates)
    return Dates(local, pd.TimedeltaIndex([date.utcoffset() for date in dates]) if zoned else None)


def _tidy(cell: Any) -> Any:
    if isinstance(cell, float) and cell.is_integer():
        return int(cell)
    return cell.strip() if isinstance(cell, str) else cell


def _by_format(cell: Any, format: str) -> Any:
    try:
        return _native(cell) or datetime.datetime.strptime(str(cell), format)
    except ValueError:
        return None


def _by_shape(
    cells: Sequence[Any], row_of: Callable[[int], int], dayfirst: bool | None
) -> list[Any]:
    written = [_read(cell) for cell in cells]
    open_ = [i for i, each in enumerate(written) if each and len(each.orders) > 1]
    orders = ["dmy", "mdy", "ymd"] if dayfirst is None else ["dmy" if dayfirst else "mdy"]
    readings = {order: [_build(written[i], order) for i in open_] for order in orders}
    fewest = min(dates.count(None) for dates in readings.values())
    readings = {order: dates for order, dates in readings.items() if dates.count(None) == fewest}
    if open_ and not fewest and len(readings) > 1:
        spans = {order: max(dates) - min(dates) for order, dates in readings.items()}
        if "ymd" in spans and spans["ymd"] > min(spans.values()):
            del readings["ymd"]
        if "dmy" in readings and all(re.match(r"\d+\.", str(cells[i])) for i in open_):
            readings.pop("mdy", None)  # no custom writes month.day.year
        monthly = {order: dates for order, dates in readings.items() if _is_monthly(dates)}
        readings = monthly or readings
        if len(set(map(tuple, readings.values()))) > 1:
            fix = "date_format, such as '%y-%m-%d'" if "ymd" in readings else "dayfirst"
            raise ValueError(
                f"the date {cells[open_[0]]!r} in row {row_of(open_[0])} is ambiguous: no row "
                f"shows whether the day or the month comes first. Set {fix} "
                "(on the command line --dayfirst, --no-dayfirst or --date-format)."
            )
    order = next(iter(readings))
    return [
        _build(each, order if len(each.orders) > 1 else each.orders[0]) if each else _native(cell)
        for cell, each in zip(cells, written, strict=True)
    ]


def _is_monthly(dates: list[Any]) -> bool:
    """An even pace in months, over the turn of a year; read the other way, such dates leap."""
    months = np.sort([12 * date.year + date.month - 1 for date in dates])
    steps = np.diff(months)
    return bool(
        len(steps) > 2
        and months[-1] // 12 > months[0] // 12
        and 0 < steps.min() == np.median(steps) < 12
    )


def _read(cell: Any) -> _Written | None:
    if not isinstance(cell, str | int) or len(text := str(cell).lower()) > 60:
        return None
    if _NUMBER.fullmatch(text):
        return None
    if quarter := _QUARTER.fullmatch(text):
        number, year = sorted(int(part) for part in quarter.groups() if part)
        return _Written((year, 3 * number - 2), ("ym",), None, None)
    text = re.sub(r"^(\d{4})m(\d\d?)$|^(\d{4})年(\d\d?)月$", r"\1\3-\2\4", text)
    text = re.sub(r"^(\d{8})[ t](\d\d)(\d\d)(\d\d)(?=z?$)", r"\1 \2:\3:\4", text)
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKD", text))
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text.lstrip("'")))
    clock = zone = None
    if found := _CLOCK.search(text):
        text, clock, zone = text[: found.start()], found[1], found[2]
    if compact := _COMPACT.fullmatch(text):
        return _Written(tuple(map(int, compact.groups())), ("ymd",), clock, zone)
    if not _SHAPE.fullmatch(text):
        return None
    parts = [part for part in re.findall(r"\d+|[a-z]+", text) if part != "de"]
    kinds = "".join(
        "w" if p.isalpha() else {1: "n", 2: "n", 4: "Y"}.get(len(p), "?") for p in parts
    )
    if kinds == "Yn" and not re.fullmatch(r"\d{4}[-/]\d\d?", text):  # such as the price 1332.24
        return None
    orders = {
        **{"Ynn": ("ymd",), "Ywn": ("ymd",), "nwY": ("dmy",), "nwn": ("dmy",), "wnY": ("mdy",)},
        **{"wnn": ("mdy",), "Yn": ("ym",), "Yw": ("ym",), "wY": ("my",)},
        **{"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy", "ymd")},
    }.get(kinds)
    numbers = tuple(int(part) if part.isdigit() else _month(part) for part in parts)
    if orders is None or ("w" in kinds and not numbers[kinds.index("w")]):
        return None
    return _Written(numbers, orders, clock, zone)


def _month(word: str) -> int:
    return next((i for i, names in enumerate(_MONTHS, 1) if re.match(names, word)), 0)


def _build(written: _Written | None, order: str) -> Any:
    if written is None or order not in written.orders:
        return None
    fields = dict(zip(order, written.numbers, strict=True))
    year = fields["y"]
    if year < 100:  # the latest such year that is not far ahead
        year += 2000 if year + 2000 <= datetime.date.today().year + 5 else 1900
    try:
        date = datetime.datetime(year, fields["m"], fields.get("d", 1))
        if written.clock is None:
            return date
        return pd.Timestamp(f"{date.date()} {written.clock} {written.zone or ''}".upper())
    except ValueError:
        return None


def _native(cell: Any) -> Any:
    """A spreadsheet's own date, or its day number."""
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell)
    if not re.fullmatch(r"\d+(\.\d*)?", str(cell)):
        return None
    if 10_000 <= (number := float(cell)) < 80_000:
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(seconds=round(number * 86400))
    return None
