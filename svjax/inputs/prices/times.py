"""Which time each row is for."""

import numpy as np
import pandas as pd

from svjax.inputs.convert.clock_changes import without_repeated_hours
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.dates import fits_format, is_clock, parse_dates
from svjax.inputs.prices.grid import Cells, Flags, Ints
from svjax.inputs.prices.headers import date_part, read_header
from svjax.inputs.prices.stamps import is_number

When = dict[str, int]  # the columns that give a row's time: a date or its parts, and a clock
_UNIT = pd.to_datetime(["2000-01-01"]).unit  # pandas' own choice


def date_columns(body: Body) -> When:
    if body.dates is None:
        return {}
    parts = {part: column for column, name in body.names.items() if (part := date_part(name))}
    first = body.column(body.dates)[:5].by_text[1]
    bare = "year" in parts and all(len(x.removesuffix(".0")) <= 4 or x.isalpha() for x in first)
    when = parts if bare and body.dates in parts.values() else {"date": body.dates}
    for column, name in body.names.items():
        texts = [text.strip() for text in body.column(column)[:20].texts]
        timed = read_header(name) == ("time", "") and column not in {body.dates, *parts.values()}
        timed &= name.lower().strip("<>") not in ("per", "period", "week", "weekday")
        timed &= all(text.isdigit() and len(text) <= 6 for text in texts)
        if all(map(is_clock, texts)) or (timed and body.count_repeats(when.values())):
            return when | {"clock": column}
    return when


def read_times(body: Body, when: When, rows: Ints, series: Ints) -> tuple[pd.Index, list[float]]:
    """Trading days, unless a series has several rows a day; and the `midnights` among them."""
    request, format = body.request, body.request.date_format
    parts = {part: body.column(column)[rows] for part, column in when.items()}
    cells, clock = parts.get("date") or _joined(parts), parts.get("clock")
    if clock and format and fits_format(f"{cells.texts[0]} {clock.texts[0]}", format):
        cells = Cells.of(cells.texts + " " + clock.texts)
    found = parse_dates(cells, body.row_numbers[rows], request.dayfirst, format)
    local, utc = map(pd.DatetimeIndex, found)
    kind = f"date of the form {format!r}" if format else "date like the others"
    _require_all(body, rows[local.isna()], body.dates or 0, f"{kind}. Set date_format, or correct")
    if clock and (local - local.normalize()).nunique() == 1:  # else the dates have their own times
        local, utc = local.normalize() + _times_of_day(clock), utc + pd.NaT
        _require_all(body, rows[local.isna()], when["clock"], "time like the others. Correct")
    hours, zoned = list(request.midnights), utc.notna() | cells.map(is_number)
    if request.intraday or (not local.is_normalized and _are_bars(local, series)):
        local = without_repeated_hours(local, series) if utc.hasnans else utc.tz_localize("UTC")
    elif not local.is_normalized:
        local, hours = _trading_days(local, utc.where(utc.notna(), local), zoned, series, hours)
    return local.as_unit(_UNIT), hours


def _are_bars(times: pd.DatetimeIndex, series: Ints) -> bool:
    """Two times on a few days are rows given twice. Three are bars, even among daily rows."""
    which, distinct = times.factorize()
    pairs = pd.unique(series * len(distinct) + which)
    days = distinct.normalize().factorize()[0][pairs % len(distinct)]
    counts = np.bincount(pd.factorize(pairs // len(distinct) * len(distinct) + days)[0])
    return len(counts) <= 0.9 * len(pairs) or counts.max() > 2


def _require_all(body: Body, unread: Ints, column: int, complaint: str) -> None:
    if len(unread):
        raise ValueError(f"{body.place(unread[0], column)} is not a {complaint} or delete the row.")


def _joined(parts: dict[str, Cells]) -> Cells:
    order = ["year", "month", "day"] if "month" in parts else ["year", "quarter"]
    texts = [[x.strip().removesuffix(".0") for x in parts[p].texts] for p in order if p in parts]
    if order[-1] == "quarter" and "quarter" in parts:
        texts[1] = [f"Q{text[-1:]}" for text in texts[1]]
    return Cells.of(["-".join(each) for each in zip(*texts, strict=True)])


def _times_of_day(cells: Cells) -> np.ndarray:
    """Of clock times up to 24:00, or of the numbers HH, HHMM or HHMMSS."""
    which, texts = cells.by_text
    width = max(len(text) + len(text) % 2 for text in texts)
    clocks = [text.zfill(width).ljust(6, "0") if text.isdigit() else text for text in texts]
    stamps = [f"1970-01-02 00{x[2:]}" if x[:2] == "24" else f"1970-01-01 {x}" for x in clocks]
    return parse_dates(Cells.of(stamps), np.arange(len(texts)), None, None)[0].view("m8[us]")[which]


def _trading_days(
    local: pd.DatetimeIndex, utc: pd.DatetimeIndex, zoned: Flags, series: Ints, known: list[float]
) -> tuple[pd.DatetimeIndex, list[float]]:
    """A midnight that is written in a zone further west falls on the day before its own.

    Such rows show by their Sundays, where closes have Fridays; or by 23:00 for part of the year.
    """

    def count(rows: Flags) -> Ints:
        return np.bincount(series, rows)[series]

    days, nearest = local.normalize(), (utc + pd.Timedelta(hours=13)).normalize()
    hours = (utc.hour + utc.minute / 60).to_numpy()
    # Markets that open on Sundays close around noon in UTC, and by 18:00 on their own clocks.
    closes = np.where(zoned, (abs(hours - 12) < 1) & (count(hours == 11) == 0), hours < 18)
    late = (nearest > days) & (hours % 0.25 == 0) & ~closes
    sundays, fridays = (count(late & (days.day_of_week == day)) for day in (6, 4))
    likely = np.isin(hours, known) | (count(hours == 23) * count(np.isin(hours, [0, 22])) > 0)
    late &= (sundays > 4 * fridays) | (likely & (fridays <= 3 * sundays + 2))
    return days.where(~late, nearest), np.union1d(known, hours[late]).tolist()
