"""Which rows of a sheet are the header and the data, and which column holds the dates."""

import re
import warnings
from typing import Any, NamedTuple

from svjax.inputs.labels import listing
from svjax.inputs.prices.cells import SAMPLE_ROWS, Row, Sheet
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.numbers import has_value, is_missing, readings
from svjax.inputs.warning import DataWarning

_DATE_NAME = re.compile(
    r"(.*[ _])?(dates?|datum|day|time|timestamp|datetime|period|fecha|year|month)", re.IGNORECASE
)


class Layout(NamedTuple):
    rows: list[Row]
    names: dict[int, str]  # of the columns of values
    dates: int | None
    date_name: str


def find_layout(sheet: Sheet, date_column: str | None) -> Layout:
    rows = sheet.rows
    dates = _date_column(rows[:SAMPLE_ROWS], date_column)
    numeric = [i for i, row in enumerate(rows) if _has_number(row, dates)]
    if not numeric:
        raise ValueError("it holds no rows of numbers. Check the file, or set sep.")
    first = _first_data_row(rows, numeric, dates)
    header = _header(rows[:first], dates)
    # Notes may follow the data, and pasted files repeat their header.
    body = [
        row for row in rows[first : numeric[-1] + 1] if all(row.cells != h.cells for h in header)
    ]
    body += [row for row in rows[numeric[-1] + 1 :] if _is_data(row, dates) or dates is None]
    width = max(len(row.cells) for row in body)
    names = _names(header, [c for c in range(width) if c != dates], body)
    if header and sheet.separator:
        _check_widths(body, names)
    return Layout(
        body,
        names,
        dates,
        str(header[-1].cell(dates) if header and dates is not None else "") or "date",
    )


def _date_column(sample: list[Row], name: str | None) -> int | None:
    cells = [(column, cell) for row in sample for column, cell in enumerate(row.cells)]
    if name is not None:
        if not (found := [column for column, cell in cells if cell == name]):
            raise ValueError(f"there is no column {name!r} to take the dates from.")
        return found[0]
    for column in sorted({column for column, _ in cells}):
        filled = [row.cell(column) for row in sample if row.cell(column) != ""]
        if 3 * sum(map(looks_like_date, filled)) > len(filled):
            return column
    named = (column for column, cell in cells if _DATE_NAME.fullmatch(str(cell)))
    return next(named, None)


def _has_number(row: Row, dates: int | None) -> bool:
    others = (cell for column, cell in enumerate(row.cells) if column != dates)
    return any(has_value(readings(cell)) for cell in others)


def _is_data(row: Row, dates: int | None) -> bool:
    return dates is not None and len(row.cells) > 1 and looks_like_date(row.cell(dates))


def _first_data_row(rows: list[Row], numeric: list[int], dates: int | None) -> int:
    if dates is None:
        return numeric[0]
    # A mistyped date still has digits, so its row is reported and not taken for the header.
    first = next((i for i in numeric if re.search(r"\d", str(rows[i].cell(dates)))), numeric[0])
    while first and _is_data(rows[first - 1], dates):
        first -= 1
    return first


def _header(above: list[Row], dates: int | None) -> list[Row]:
    """The rows that can name the columns; the one that does comes last."""
    labelled = [row for row in above if any(c != "" for i, c in enumerate(row.cells) if i != dates)]
    for end in reversed(range(len(labelled))):  # a row of units may follow the names
        if dates is not None and _DATE_NAME.fullmatch(str(labelled[end].cell(dates))):
            return labelled[: end + 1]
    return labelled


def _names(header: list[Row], columns: list[int], body: list[Row]) -> dict[int, str]:
    def label(row: Row, column: int) -> str:
        return " ".join(str(row.cell(column)).split())

    if not header:
        return {column: f"column {column + 1}" for column in columns}
    names = {column: label(header[-1], column) for column in columns if label(header[-1], column)}
    if len(set(names.values())) < len(names) and len(header) > 1:  # such as Close over a ticker
        names = {c: f"{label(header[-2], c)} {name}".strip() for c, name in names.items()}
    listed = list(names.values())
    if repeated := sorted({name for name in listed if listed.count(name) > 1}):
        raise ValueError(f"row {header[-1].number} names {listing(repeated)} twice. Rename one.")
    for column in sorted(set(columns) - set(names)):
        filled = [row for row in body if not is_missing(row.cell(column))]
        if filled and not _counts_rows([r.cell(column) for r in filled]):
            raise ValueError(
                f"row {filled[0].number} has {filled[0].cell(column)!r} in column {column + 1}, "
                "which the header does not name. Name it, or quote numbers that hold the separator."
            )
    return names


def _counts_rows(cells: list[Any]) -> bool:
    """R and pandas write row numbers under an empty name."""
    texts = list(map(str, cells))
    return len(texts) > 2 and any(texts == [str(i + j) for i in range(len(texts))] for j in (0, 1))


def _check_widths(body: list[Row], names: dict[int, str]) -> None:
    last = max(names, default=0)
    if short := [row.number for row in body if 1 < len(row.cells) <= last]:
        warnings.warn(
            f"Row(s) {listing(short)} have fewer cells than the header. The last columns are "
            "taken as missing there; check that the file is whole.",
            DataWarning,
            stacklevel=2,
        )
