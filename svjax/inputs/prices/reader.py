"""`read_prices`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import listing
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.files import read_grid
from svjax.inputs.prices.headers import read_header
from svjax.inputs.prices.measures import read_measures
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.selection import select
from svjax.inputs.prices.table import tabulate
from svjax.inputs.prices.tickers import find_tickers
from svjax.inputs.prices.times import date_columns
from svjax.inputs.prices.workbooks import UNSAVED
from svjax.inputs.warning import warn_of_data

CHOICE = "svjax_choice"  # the key in `DataFrame.attrs` that says which columns were chosen
_UNSAVED = "The sheet's formulas have no saved values. Open it in a spreadsheet, and save it."


class Read(NamedTuple):
    table: pd.DataFrame
    measure: pd.DataFrame | None  # with the same rows and columns
    sources: dict[str, list[str]]  # the file's columns behind each price column's measure
    midnights: list[float]  # for the `Request` of a later file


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
    """Read text, a workbook, parquet or JSON of up to 100 MiB: floats by date, oldest first.

    The layout is detected. Rows and columns without any price are dropped, and a file without
    dates keeps its order. The keywords come before any detection.

    Args:
        columns: the names of the columns to read; by default all that hold numbers. For a long
            table, also the names of series.
        positive: refuse values of zero or less. Pass False for returns, yields or spreads.
        auto_columns: read only what `svjax fit` would: of bars the adjusted close, else the close;
            and never volumes, changes, dividends, flags or times.
        series_column: in a long table, the column that names each row's series.
        na_values: a further mark for a missing value, a list of them, or a dict of those by column.
        dayfirst: whether 01/02/2024 is in February.
        date_format: as for `datetime.strptime`.
        decimal: "." or ",".
        path: of the file.
        date_column, sep, encoding, sheet: each is found by itself unless it is given.

    Returns:
        A DataFrame with a column for each series.

    Example:
        >>> svjax.load_exrates().to_csv("rates.csv")
        >>> prices = svjax.read_prices("rates.csv", columns=["USD", "GBP"])
    """
    stated = {name: value for name, value in locals().items() if name != "path"}
    return read_request(path, Request(**stated)).table


def read_request(path: str | os.PathLike[str], request: Request) -> Read:
    if request.decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {request.decimal!r}.")
    path, hints = Path(path).expanduser(), list[str]()
    try:
        grid = read_grid(path, request)
        hints += [_UNSAVED] * (UNSAVED in grid.columns[0].all_shapes)
        found = _read_table(body := Body(grid, request))
    except ValueError as error:
        raise ValueError(" ".join([f"{path}: {error}", *hints])) from None
    odd = [name for name in found.table if not name.isascii() and not read_header(name).kind]
    if grid.code_page and odd:
        hints.append(f"If {listing(odd)} looks wrong, set encoding; {grid.code_page} is a guess.")
    warn_of_data(hints + body.notes)
    return found


def _read_table(body: Body) -> Read:
    tickers = find_tickers(body, list((when := date_columns(body)).values()))
    keys, measures = {*when.values(), tickers.column}, body.request.measure_names
    names = {c: name for c, name in body.names.items() if c not in keys and name not in measures}
    selection = select(body, tickers, names)
    wanted = np.isin(tickers.of_row, selection.series)
    measure, sources = read_measures(body, names, selection, wanted)
    (table, *measured), midnights = tabulate(body, when, tickers, selection, measure)
    choice = selection.choice
    if tickers.column is not None:
        choice = f"{choice} Each {body.names[tickers.column]!r} is a series.".strip()
        spelling = table.columns.str.casefold().str.replace(r"\W", "", regex=True)
        if alike := table.columns[spelling.duplicated(keep=False)].tolist():
            body.notes.append(f"The series {listing(alike)} are spelt alike, but are kept apart.")
    if choice:
        table.attrs[CHOICE] = choice
    return Read(table, measured[0] if measured else None, sources, midnights)
