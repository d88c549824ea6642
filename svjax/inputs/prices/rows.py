"""Which day and which series each row is for, and the table that the rows make."""

import unicodedata

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import day_text
from svjax.inputs.prices import stamps
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.dates import parse_dates
from svjax.inputs.prices.headers import date_part, read_header
from svjax.inputs.prices.values import Values


def date_columns(body: Body) -> dict[str, int]:
    """Those that together give a row's time: a date or its parts, and perhaps a clock."""
    layout = body.layout
    if layout.dates is None:
        return {}
    found = {"date": layout.dates}
    named = layout.names | {layout.dates: layout.date_name}
    parts = {part: column for column, name in named.items() if (part := date_part(name))}
    bare = not any(
        len(str(cell).removesuffix(".0")) > 4 and not str(cell).isalpha()
        for cell in body.columns[layout.dates][:5]
    )
    if layout.dates in parts.values() and "year" in parts and bare:
        found = parts
    for column, name in layout.names.items():
        head = body.columns[column][:20]
        clock = all(map(stamps.is_clock, head))
        if not clock and read_header(name) == ("time", "") and not date_part(name):
            digits = all(str(cell).isdigit() and len(str(cell)) <= 6 for cell in head)
            timed = name.lower().strip("<>") not in ("per", "period", "week", "weekday")
            clock = digits and timed and _keys(body, found).duplicated().any()
        if clock:
            return found | {"clock": column}
    return found


def find_series_column(body: Body, values: Values, when: dict[str, int], eager: bool) -> int | None:
    """The column that tells apart the rows of one date. If `eager`, a ticker does so anyway."""
    names = {c: name for c, name in body.layout.names.items() if c not in when.values()}
    tickers = [c for c, name in names.items() if read_header(name).kind == "series"]
    others = [c for c in names if c not in tickers and values.is_text(c)]
    if not when or not (tickers or others):
        return None
    twice = _keys(body, when).duplicated().sum()
    for column in tickers + others:
        count = len(pd.unique(body.columns[column]))
        if not 1 < count <= len(body.row_numbers) / 2:
            continue
        sure = column in tickers and values.is_text(column)
        if twice > (0 if sure else len(body.row_numbers) / 5):
            if _keys(body, when | {"series": column}).duplicated().sum() <= twice / 2:
                return column
        elif eager and sure and not twice:
            return column
    return None


def read_dates(
    body: Body, when: dict[str, int], rows: np.ndarray, dayfirst: bool | None, format: str | None
) -> pd.DatetimeIndex:
    """Local wall-clock dates. The time of day is kept only if some day has several rows."""
    cells = body.columns[when["date"]][rows] if "date" in when else _joined(body, when, rows)
    which, distinct = pd.factorize(cells, use_na_sentinel=False)
    numbers = body.row_numbers[rows]
    local, offsets = parse_dates(
        distinct, lambda i: numbers[np.argmax(which == i)], dayfirst, format
    )
    local = local[which]
    if local.hasnans:
        row = local.isna().argmax()
        cell = f"{cells[row]:.0f}" if isinstance(cells[row], np.number) else cells[row]
        raise ValueError(
            f"row {numbers[row]}, column {body.layout.date_name!r}: {cell!r} is not a date like "
            "the others. Correct or delete the row, or set date_format."
        )
    if "clock" in when:
        times, distinct = pd.factorize(body.columns[when["clock"]][rows])
        seconds = stamps.seconds_of_day(distinct)[times]
        if np.isnan(seconds).any():
            place = body.place(rows[np.isnan(seconds).argmax()], when["clock"])
            raise ValueError(f"{place} is not a time like the others. Correct or delete the row.")
        local = local.normalize() + np.round(seconds * 1e6).astype("timedelta64[us]")
    days = local.normalize()
    if days.nunique() > 0.9 * local.nunique():
        local = days
    elif offsets is not None:  # wall-clock times repeat when the clocks go back
        local = (local - offsets[which]).tz_localize("UTC")
    return pd.DatetimeIndex(local, freq=None, name="date")


def tabulate(
    body: Body, table: pd.DataFrame, rows: np.ndarray, dates: pd.DatetimeIndex, series: int | None
) -> pd.DataFrame:
    """By date, with a column for each series. A row that comes twice counts once."""
    if series is None and dates.is_unique:
        return table.set_axis(dates).sort_index()
    keys = pd.DataFrame({"date": dates})
    if series is not None:
        which, labels = pd.factorize(body.columns[series][rows])
        same, names = pd.factorize(np.array([_label(label) for label in labels], object))
        keys["series"] = same[which]
        if "" in names:
            place = body.place(rows[np.argmax(names[keys["series"]] == "")], series)
            raise ValueError(f"{place} names no series. Fill it in, or delete the row.")
    new = ~keys.duplicated().to_numpy()
    if not new.all():
        clash = ~new & ~pd.concat([keys, table], axis=1, ignore_index=True).duplicated().to_numpy()
        if clash.any():
            second = clash.argmax()
            first = (keys == keys.iloc[second]).all(axis=1).argmax()
            raise ValueError(
                f"row {body.row_numbers[rows[second]]}, column {body.layout.date_name!r}: the date "
                f"{day_text(dates[second])} is a duplicate of row {body.row_numbers[rows[first]]}, "
                "with other values. Keep one row for each date. If the rows are for several "
                "series, set series_column (on the command line, --series-column)."
            )
    if series is None:
        return table[new].set_axis(dates[new]).sort_index()
    wide = table[new].set_axis(pd.MultiIndex.from_frame(keys[new])).unstack("series").sort_index()
    several = table.shape[1] > 1
    titles = [f"{column} {names[i]}" if several else names[i] for column, i in wide.columns]
    return wide.set_axis(titles, axis=1).dropna(axis=1, how="all")


def _keys(body: Body, columns: dict[str, int]) -> pd.DataFrame:
    return pd.DataFrame({key: pd.factorize(body.columns[c])[0] for key, c in columns.items()})


def _label(cell: object) -> str:
    return (
        f"{cell:.15g}"
        if isinstance(cell, float)
        else unicodedata.normalize("NFKC", str(cell)).strip()
    )


def _joined(body: Body, when: dict[str, int], rows: np.ndarray) -> np.ndarray:
    order = ["year", "month", "day"] if "month" in when else ["year", "quarter"]
    parts = [
        [
            f"q{_label(cell)[-1:]}" if part == "quarter" else _label(cell)
            for cell in body.columns[when[part]][rows]
        ]
        for part in order
        if part in when
    ]
    return np.array(["-".join(each) for each in zip(*parts, strict=True)], object)
