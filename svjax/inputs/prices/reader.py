"""`read_prices`."""

import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from svjax.inputs.labels import day_text, listing
from svjax.inputs.prices import numbers
from svjax.inputs.prices.cells import SAMPLE_ROWS, Row, Sheet, read_cells
from svjax.inputs.prices.dates import parse_dates
from svjax.inputs.prices.layout import Layout, find_layout
from svjax.inputs.warning import DataWarning

Readings = list[dict[str, float]]

_NOT_POSITIVE = (
    "is not a positive price. Correct or empty the cell, or choose other columns. "
    "For a file of returns, set positive=False (on the command line, --returns)."
)


def read_prices(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    positive: bool = True,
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
        columns: the names of the columns to read; by default all that hold numbers.
        positive: refuse values of zero or less. Pass False for a file of returns.
        dayfirst: whether 01/02/2024 is in February.
        date_format: as for `datetime.strptime`.
        decimal: "." or ",".
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ','; got {decimal!r}.")
    path = Path(path).expanduser()
    try:
        content = read_cells(path, sep, encoding, sheet)
        layout = find_layout(content, date_column)
        values = _read_values(content, layout, columns, decimal, positive)
        table = _with_dates(values, layout, dayfirst, date_format)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if content.guessed_encoding and (odd := [name for name in table if not name.isascii()]):
        _warn(
            f"{path} is not UTF-8, and was read as Windows-1252. "
            f"If {listing(odd)} looks wrong, set encoding."
        )
    return table


def _read_values(
    sheet: Sheet,
    layout: Layout,
    wanted: str | Sequence[str] | None,
    decimal: str | None,
    positive: bool,
) -> pd.DataFrame:
    positions = {name: column for column, name in layout.names.items()}
    wanted = [wanted] if isinstance(wanted, str) else wanted
    if absent := [name for name in wanted or [] if name not in positions]:
        raise ValueError(
            f"there is no column {listing(absent)}. It has {listing(list(positions), 30)}."
        )
    texts = {
        name: [row.cell(positions[name]) for row in layout.rows] for name in wanted or positions
    }
    fast = sheet.separator == "," and decimal != ","
    plain = {name: numbers.plain_column(column) if fast else None for name, column in texts.items()}
    cells = {  # of a plain column, a sample is enough to vote on the decimal mark
        name: list(map(numbers.readings, column[: None if plain[name] is None else SAMPLE_ROWS]))
        for name, column in texts.items()
    }
    filled = [n for n in cells if plain[n] is not None or any(map(numbers.has_value, cells[n]))]
    if filled and not wanted:
        if text := [name for name in cells if name not in filled and not all(cells[name])]:
            _warn(f"The column(s) {listing(text)} hold no numbers, and are left out.")
        cells = {name: cells[name] for name in filled}
    overall = numbers.decimal_mark([cell for column in cells.values() for cell in column])
    table = {}
    for name, column in cells.items():
        if (values := plain[name]) is None:
            mark = decimal or numbers.decimal_mark(column) or overall
            mark = mark or _default_mark(column, name, positions[name], sheet, layout)
            values = np.array([cell.get(mark, np.inf) for cell in column])
        table[name] = values
        for bad, problem in [
            (np.isinf(values), "is not a number like the others. Correct it, or empty the cell."),
            (positive & (values <= 0), _NOT_POSITIVE),
        ]:
            if bad.any():
                raise ValueError(
                    f"{_place(layout.rows[bad.argmax()], positions[name], name)} {problem}"
                )
        if np.isnan(values).all():
            raise ValueError(f"the column {name!r} holds no values. Choose other columns.")
    if not table:
        raise ValueError("it has no named column of numbers. Check its header, or set sep.")
    return pd.DataFrame(table)


def _default_mark(column: Readings, name: str, position: int, sheet: Sheet, layout: Layout) -> str:
    """No cell shows the decimal mark. A point is one, unless the file looks continental."""
    dotted = layout.dates is not None and re.match(
        r"\d+\.\d+\.", str(layout.rows[0].cell(layout.dates))
    )
    continental = sheet.separator == ";" or (dotted and sheet.separator != ",")
    for row, cell in zip(layout.rows, column, strict=True):
        if numbers.is_ambiguous(cell) and (continental or "," in row.cell(position)):
            raise ValueError(
                f"{_place(row, position, name)} is ambiguous: its mark may be a decimal one or "
                "separate thousands. Set decimal to ',' or '.' (on the command line, --decimal)."
            )
    return "."


def _with_dates(
    table: pd.DataFrame, layout: Layout, dayfirst: bool | None, date_format: str | None
) -> pd.DataFrame:
    priced = table.notna().any(axis=1).to_numpy()
    if layout.dates is None:
        return table[priced].reset_index(drop=True)
    rows = [row for row, keep in zip(layout.rows, priced, strict=True) if keep]
    row_numbers = np.array([row.number for row in rows])
    cells = [row.cell(layout.dates) for row in rows]
    dates = parse_dates(cells, row_numbers.tolist(), layout.date_name, dayfirst, date_format)
    if dates.has_duplicates:
        date = dates[dates.duplicated()][0]
        first, second = row_numbers[dates == date][:2]
        raise ValueError(
            f"row {second}, column {layout.date_name!r}: the date {day_text(date)} is a duplicate "
            f"of row {first}. Keep one row for each date, with a column for each series."
        )
    return table[priced].set_axis(dates).sort_index()


def _place(row: Row, position: int, name: str) -> str:
    return f"row {row.number}, column {name!r}: {row.cell(position)!r}"


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
