"""Dates as people write them. Where the order of day and month is open, nothing is guessed."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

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


class _Written(NamedTuple):
    numbers: tuple[int, ...]
    orders: tuple[str, ...]  # how they can be read, such as "dmy"
    clock: str | None
    zone: str | None


def looks_like_date(cell: Any) -> bool:
    return isinstance(cell, datetime.date) or _read(cell) is not None


def parse_dates(
    cells: Sequence[Any], rows: Sequence[int], name: str, dayfirst: bool | None, format: str | None
) -> pd.DatetimeIndex:
    """Local wall-clock dates. The time of day is kept only if some day has several rows."""
    if format is not None:
        parsed = [_by_format(cell, format) for cell in cells]
    else:
        parsed = _by_shape(cells, rows, dayfirst)
    for cell, row, date in zip(cells, rows, parsed, strict=True):
        if date is None:
            raise ValueError(
                f"row {row}, column {name!r}: {cell!r} is not a date like the others. "
                "Correct or delete the row, or set date_format."
            )
    local = pd.DatetimeIndex([date.replace(tzinfo=None) for date in parsed], name="date")
    if local.normalize().nunique() > 0.9 * len(local):
        return pd.DatetimeIndex(local.normalize(), freq=None)
    if all(date.tzinfo for date in parsed):  # wall-clock times repeat when the clocks go back
        return pd.DatetimeIndex(pd.to_datetime(parsed, utc=True), name="date")
    return local


def _by_format(cell: Any, format: str) -> Any:
    try:
        return _native(cell) or datetime.datetime.strptime(str(cell), format)
    except ValueError:
        return None


def _by_shape(cells: Sequence[Any], rows: Sequence[int], dayfirst: bool | None) -> list[Any]:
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
        if len(set(map(tuple, readings.values()))) > 1:
            fix = "date_format, such as '%y-%m-%d'" if "ymd" in readings else "dayfirst"
            raise ValueError(
                f"the date {cells[open_[0]]!r} in row {rows[open_[0]]} is ambiguous: no row shows "
                f"whether the day or the month comes first. Set {fix} "
                "(on the command line --dayfirst, --no-dayfirst or --date-format)."
            )
    order = next(iter(readings))
    return [
        _build(each, order if len(each.orders) > 1 else each.orders[0]) if each else _native(cell)
        for cell, each in zip(cells, written, strict=True)
    ]


def _read(cell: Any) -> _Written | None:
    if not isinstance(cell, str | int) or len(text := str(cell).lower()) > 60:
        return None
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
    """A spreadsheet's own date, its day number, or a Unix time in seconds or milliseconds."""
    if isinstance(cell, datetime.date):
        return pd.Timestamp(cell)
    if not re.fullmatch(r"\d+(\.\d*)?", str(cell)):
        return None
    if 10_000 <= (number := float(cell)) < 80_000:
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(seconds=round(number * 86400))
    seconds = number / 1000 if number > 1e11 else number
    if 1e8 <= seconds < 5e9:
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=seconds)
    return None
