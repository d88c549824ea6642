"""`read_prices`."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import listing
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.prices import rows
from svjax.inputs.prices.body import Body, read_body
from svjax.inputs.prices.cells import SAMPLE_ROWS, read_cells
from svjax.inputs.prices.choice import choose_columns, side_columns
from svjax.inputs.prices.values import Values
from svjax.inputs.warning import DataWarning

_NOT_POSITIVE = (
    "is not a positive price. Correct or empty the cell, or choose other columns. "
    "For a file of returns, set positive=False (on the command line, --returns)."
)
_NOT_A_NUMBER = (
    "is not a number like the others. Correct it, or empty the cell. If it marks a missing value, "
    "name it in na_values (on the command line, --na-values)."
)
CHOICE = "svjax_choice"  # the key in `DataFrame.attrs` that says which columns were chosen


class Request(NamedTuple):
    columns: list[str]
    positive: bool
    auto_columns: bool
    series_column: str | None


def read_prices(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    positive: bool = True,
    auto_columns: bool = False,
    series_column: str | None = None,
    na_values: Any = None,
    date_column: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a text file or an xlsx workbook of up to 100 MiB: floats by date, oldest first.

    The layout is detected. Rows and columns without any price are dropped, and a file without
    dates keeps its order. The keywords settle what a file leaves open.

    Args:
        columns: the names of the columns to read; by default all that hold numbers. For a long
            table, also the names of series.
        positive: refuse values of zero or less. Pass False for a file of returns.
        auto_columns: read only what `svjax fit` would: of bars the adjusted close, else the close;
            and never volumes, changes, dividends, flags or times.
        series_column: in a long table, the column that names each row's series.
        na_values: a further mark for a missing value, or a list of them.
        dayfirst: whether 01/02/2024 is in February.
        date_format: as for `datetime.strptime`.
        decimal: "." or ",".
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    path = Path(path).expanduser()
    request = Request(_as_list(columns), positive, auto_columns, series_column)
    try:
        content = read_cells(path, sep, encoding, sheet)
        body = read_body(content, date_column, series_column, decimal)
        values = Values(body, content.separator, decimal, _as_list(na_values))
        notes = list(body.layout.notes)
        table = _read_table(body, values, request, dayfirst, date_format, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if content.guessed_encoding and (odd := [name for name in table if not name.isascii()]):
        notes.append(
            f"{path} is not UTF-8, and was read as Windows-1252. "
            f"If {listing(odd)} looks wrong, set encoding."
        )
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return table


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else [given] if isinstance(given, str | int | float) else list(given)


def _read_table(
    body: Body,
    values: Values,
    request: Request,
    dayfirst: bool | None,
    date_format: str | None,
    notes: list[str],
) -> pd.DataFrame:
    when = rows.date_columns(body)
    names = {c: name for c, name in body.layout.names.items() if c not in when.values()}
    series = _series_column(body, values, when, request)
    if series is not None:
        names.pop(series, None)
    positions = {name: column for column, name in names.items()}
    absent = [name for name in request.columns if name not in positions]
    if absent and series is None:
        raise ValueError(
            f"there is no column {listing(absent)}. It has {listing(list(positions), 30)}."
        )
    asked = [positions[name] for name in request.columns if name in positions]
    if asked:
        table, choice = (
            pd.DataFrame({names[c]: _checked(body, values, c, request) for c in asked}),
            "",
        )
    else:
        table, choice = _unasked(body, values, names, request, series is not None, notes)
    priced = np.flatnonzero(table.notna().any(axis=1))
    table = table.iloc[priced].reset_index(drop=True) if len(priced) < len(table) else table
    if when:
        dates = rows.read_dates(body, when, priced, dayfirst, date_format)
        table = rows.tabulate(body, table, priced, dates, series)
    if series is not None:
        choice = f"{choice} Each {body.layout.names[series]!r} is a series.".strip()
        spelling = table.columns.str.casefold().str.replace(r"\W", "", regex=True)
        if alike := table.columns[spelling.duplicated(keep=False)].tolist():
            notes.append(f"The series {listing(alike)} are spelt alike, but are kept apart.")
        table = _named_series(table, absent, [names[column] for column in asked])
    if choice:
        table.attrs[CHOICE] = choice
    return table


def _series_column(
    body: Body, values: Values, when: dict[str, int], request: Request
) -> int | None:
    if request.series_column is None:
        return rows.find_series_column(body, values, when, request.auto_columns)
    names = body.layout.names
    if request.series_column not in names.values():
        raise ValueError(
            f"there is no column {request.series_column!r} to take the series from. "
            f"It has {listing(list(names.values()), 30)}."
        )
    if not when:
        raise ValueError("a long table needs dates, and none were found. Set date_column.")
    return next(column for column, name in names.items() if name == request.series_column)


def _unasked(
    body: Body,
    values: Values,
    names: dict[int, str],
    request: Request,
    long: bool,
    notes: list[str],
) -> tuple[pd.DataFrame, str]:
    """The columns to read when none is named, and what to say of that choice."""
    filled = {column: name for column, name in names.items() if values.any_in(column)}
    if not filled:
        if names:
            _checked(body, values, next(iter(names)), request)
        raise ValueError("it has no named column of numbers. Check its header, or set sep.")
    beside, choosing = side_columns(names), request.auto_columns or long
    text = [n for c, n in names.items() if values.is_text(c) and not (choosing and c in beside)]
    if text and not long:
        notes.append(f"The column(s) {listing(text)} hold no numbers, and are left out.")

    def sample(column: int) -> np.ndarray:
        return values.of(column)[:SAMPLE_ROWS]

    def choose() -> list[int]:
        chosen = choose_columns(filled, sample, not request.positive)
        # Such as the number of decimals, which statistical offices give in every row.
        varying = [column for column in chosen if pd.Series(values.of(column)).nunique() > 1]
        return varying if varying and choosing else chosen

    if choosing:
        if not (chosen := choose()):
            raise ValueError(
                f"none of its columns ({listing(list(filled.values()))}) seems to hold a price. "
                "Name one in columns (on the command line, --columns)."
            )
        table = pd.DataFrame({names[c]: _checked(body, values, c, request) for c in chosen})
        rest = [name for column, name in filled.items() if column not in chosen]
        return table, f"Taking {listing(list(table))}, and not {listing(rest)}." * bool(rest)
    found, faulty = {}, []
    for column, name in filled.items():
        try:
            found[name] = _checked(body, values, column, request)
        except ValueError:
            if column in (chosen := choose()) or not chosen:
                raise
            faulty.append(name)
    if faulty:
        notes.append(f"The column(s) {listing(faulty)} are no series of prices, and are left out.")
    return pd.DataFrame(found), ""


def _checked(body: Body, values: Values, column: int, request: Request) -> np.ndarray:
    floats, name = values.of(column), body.layout.names[column]
    blank_codes([floats], lambda _: f"Column {name!r}")
    for bad, problem in [
        (np.isinf(floats), _NOT_A_NUMBER),
        (request.positive & (floats <= 0), _NOT_POSITIVE),
    ]:
        if bad.any():
            raise ValueError(f"{body.place(int(bad.argmax()), column)} {problem}")
    if np.isnan(floats).all():
        raise ValueError(f"the column {name!r} holds no values. Choose other columns.")
    return floats


def _named_series(table: pd.DataFrame, series: list[str], columns: list[str]) -> pd.DataFrame:
    wanted = [f"{c} {s}" for c in columns for s in series] if len(columns) > 1 else series
    if absent := [name for name in wanted if name not in table]:
        raise ValueError(
            f"there is no column or series {listing(absent)}. "
            f"Its series are {listing(list(table), 30)}."
        )
    return table[wanted].dropna(how="all") if wanted else table
