"""Which time each row is for."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from svjax.inputs.prices import stamps
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.dates import fits_format, parse_dates
from svjax.inputs.prices.grid import Cells
from svjax.inputs.prices.headers import date_part, read_header
from svjax.inputs.prices.request import Request


def date_columns(body: Body) -> dict[str, int]:
    """Those that together give a row's time: a date or its parts, and perhaps a clock."""
    layout = body.layout
    if layout.dates is None:
        return {}
    found = {"date": layout.dates}
    named = layout.names | {layout.dates: layout.date_name}
    parts = {part: column for column, name in named.items() if (part := date_part(name))}
    bare = all(
        len(text.removesuffix(".0")) <= 4 or text.isalpha()
        for text in body.column(layout.dates)[:5].texts()
    )
    if layout.dates in parts.values() and "year" in parts and bare:
        found = parts
    for column, name in layout.names.items():
        cells = body.column(column)
        clock = all(stamps.is_clock(cells.text(row)) for row in range(min(20, len(cells))))
        if not clock and read_header(name) == ("time", "") and not date_part(name):
            digits = all(text.isdigit() and len(text) <= 6 for text in cells[:20].texts())
            timed = name.lower().strip("<>") not in ("per", "period", "week", "weekday")
            clock = digits and timed and body.count_repeats(found.values()) > 0
        if clock:
            return found | {"clock": column}
    return found


def read_times(
    body: Body, when: dict[str, int], rows: Int[np.ndarray, " n"], request: Request
) -> pd.DatetimeIndex:
    """Local wall-clock dates. The time of day is kept only if some day has several rows."""
    cells = body.column(when["date"])[rows] if "date" in when else _joined(body, when, rows)
    numbers, format = body.row_numbers[rows], request.date_format
    if "clock" in when and format and len(rows):  # it may be of both columns together
        clock = body.column(when["clock"])[rows]
        if fits_format(f"{cells.text(0)} {clock.text(0)}", format):
            cells = Cells.of_texts((cells.texts() + " " + clock.texts()).tolist())
    dates = parse_dates(cells, numbers, request.dayfirst, format)
    if (local := dates.as_index()).hasnans:
        row = local.isna().argmax()
        raise ValueError(
            f"row {numbers[row]}, column {body.layout.date_name!r}: {cells.text(row)!r} is not a "
            f"date {f'of the form {format!r}' if format else 'like the others'}. Correct or delete "
            "the row, or set date_format."
        )
    days = local.normalize()
    if "clock" in when and (local - days).nunique() == 1:  # else the dates have their own times
        which, distinct = body.column(when["clock"])[rows].distinct
        seconds = stamps.seconds_of_day(distinct)[which]
        if np.isnan(seconds).any():
            place = body.place(rows[np.isnan(seconds).argmax()], when["clock"])
            raise ValueError(f"{place} is not a time like the others. Correct or delete the row.")
        local = days + np.round(seconds * 1e6).astype("timedelta64[us]")
        days = local.normalize()
    # Two times on a few days are rows given twice. Three are bars, even among daily rows.
    times = local.unique().normalize().value_counts()
    if not request.intraday and len(times) > 0.9 * times.sum() and times.max() < 3:
        local = days
    elif not np.isnat(dates.offsets).any():  # wall-clock times repeat when the clocks go back
        local = (local - dates.offsets).tz_localize("UTC")
    return pd.DatetimeIndex(local, freq=None, name="date")


def _joined(body: Body, when: dict[str, int], rows: Int[np.ndarray, " n"]) -> Cells:
    order = ["year", "month", "day"] if "month" in when else ["year", "quarter"]
    parts = [
        [
            f"q{text.removesuffix('.0')[-1:]}" if part == "quarter" else text.removesuffix(".0")
            for text in body.column(when[part])[rows].texts()
        ]
        for part in order
        if part in when
    ]
    return Cells.of_texts(["-".join(each) for each in zip(*parts, strict=True)])
