"""Which rows of a sheet are the header and the data, and which column holds the dates."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from svjax.inputs.convert.labels import listing
from svjax.inputs.prices.cells import SAMPLE_ROWS, Row
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.headers import date_part, read_header
from svjax.inputs.prices.numbers import has_value, is_missing, readings
from svjax.inputs.prices.stamps import are_stamps, is_clock

_DATE_NAME = re.compile(
    r"(.*[ _])?(dates?|datum|day|time|timestamp|datetime|period|fecha|year|month)", re.IGNORECASE
)


class Layout(NamedTuple):
    rows: list[Row]
    width: int
    names: dict[int, str]  # of the columns of values
    dates: int | None
    date_name: str
    notes: list[str]  # what the user should be told

    def sample(self) -> Iterator[Any]:
        return (row.cell(column) for row in self.rows for column in self.names)

    def is_continental(self, separator: str | None) -> bool:
        dotted = self.dates is not None and re.match(
            r"\d+\.\d+\.", str(self.rows[0].cell(self.dates))
        )
        return separator == ";" or bool(dotted and separator != ",")


def find_layout(rows: list[Row], date_column: str | None, *, ragged: bool = False) -> Layout:
    """`ragged` rows may lack their last cells, as those of a spreadsheet do."""
    dates = _date_column(rows[:SAMPLE_ROWS], date_column)
    numeric = [i for i, row in enumerate(rows) if _has_number(row, dates)]
    if not numeric:
        raise ValueError("it holds no rows of numbers. Check the file, or set sep.")
    first = _first_data_row(rows, numeric, dates)
    header, notes = _header(rows[:first], dates, len(rows[first].cells)), []
    if (end := _end_of_table(rows, [i for i in numeric if i >= first], header, dates)) is not None:
        notes.append(f"Another table follows row {rows[end].number}. Only the first is read.")
        rows, numeric = rows[: end + 1], [end]
    # Notes may follow the data, and pasted files repeat their header.
    titles = [row.cells for row in header]
    body = [row for row in rows[first : numeric[-1] + 1] if row.cells not in titles]
    body += [row for row in rows[numeric[-1] + 1 :] if _is_data(row, dates) or dates is None]
    for edge, neighbour in [(0, 1), (-1, -2)] * (dates is not None and len(body) > 2):
        if is_clock(body[edge].cell(dates or 0)) and _is_data(body[neighbour], dates):
            number = body.pop(edge).number
            notes.append(
                f"Row {number} has a time but no date, as a live quote does. It is left out."
            )
    width = max(len(row.cells) for row in body)
    names = _names(header, [c for c in range(width) if c != dates], body)
    last = max(names, default=0)
    if header and not ragged and (short := [r.number for r in body if 1 < len(r.cells) <= last]):
        notes.append(
            f"Row(s) {listing(short)} have fewer cells than the header. The last columns are "
            "taken as missing there; check that the file is whole."
        )
    date_name = str(header[-1].cell(dates) if header and dates is not None else "") or "date"
    return Layout(body, width, names, dates, date_name, notes)


def is_spare(cells: list[Any]) -> bool:
    """Whether a column is empty, or holds the row numbers that R and pandas write."""
    texts = [str(cell) for cell in cells if not is_missing(cell)]
    counted = (texts == [str(i + j) for i in range(len(texts))] for j in (0, 1))
    return not texts or (len(texts) > 2 and any(counted))


def _date_column(sample: list[Row], name: str | None) -> int | None:
    cells = [(column, cell) for row in sample for column, cell in enumerate(row.cells)]
    if name is not None:
        if not (found := [column for column, cell in cells if cell == name]):
            raise ValueError(f"there is no column {name!r} to take the dates from.")
        return found[0]
    columns: dict[int, list[Any]] = {}
    for column, cell in cells:
        columns.setdefault(column, []).extend([cell] * (cell != ""))
    for column, filled in columns.items():
        if 3 * sum(map(looks_like_date, filled)) > len(filled):
            return column
    for column, filled in columns.items():
        named_so = any(
            isinstance(cell, str) and read_header(cell).kind == "time" for cell in filled[:3]
        )
        if (named_so or column == 0) and len(columns) > 1 and are_stamps(filled, named_so=named_so):
            return column
    named = (
        c for c, cell in cells if _DATE_NAME.fullmatch(str(cell)) or date_part(str(cell)) == "year"
    )
    return next(named, None)


def _end_of_table(
    rows: list[Row], numeric: list[int], header: list[Row], dates: int | None
) -> int | None:
    """The last row before a break after which the rows do not go on as before."""
    if dates is None:
        return None
    titles = [row.cells for row in header]
    for end, start in pairwise(numeric):
        between = [row for row in rows[end + 1 : start] if not _is_data(row, dates)]
        if not between and rows[start].number - rows[end].number == start - end:
            continue
        renamed = any(
            row.cells not in titles
            and not all(map(is_missing, row.cells[:dates] + row.cells[dates + 1 :]))
            and not re.search(r"\d", str(row.cell(dates)))
            for row in between
        )
        before, after = (str(rows[i].cell(dates)) for i in (end, start))
        reshaped = before.isdigit() and after.isdigit() and len(before) - len(after) > 1
        earlier = (
            [row.cells for row in rows[: end + 1] if row.cell(dates) == rows[start].cell(dates)]
            if between
            else []
        )
        # In a long table, a new ticker may start again under the same header.
        restarted = (
            bool(earlier) and rows[start].cells not in earlier and not _has_text(rows[start], dates)
        )
        if renamed or reshaped or restarted:
            return end
    return None


def _has_text(row: Row, dates: int) -> bool:
    return not all(readings(cell) for column, cell in enumerate(row.cells) if column != dates)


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


def _header(above: list[Row], dates: int | None, width: int) -> list[Row]:
    """The rows that can name the columns; the one that does comes last."""

    def labels(row: Row) -> list[Any]:
        return [cell for column, cell in enumerate(row.cells) if column != dates and cell != ""]

    labelled = [row for row in above if labels(row)]
    for end in reversed(range(len(labelled))):  # a row of units may follow the names
        if dates is not None and _DATE_NAME.fullmatch(str(labelled[end].cell(dates))):
            return labelled[: end + 1]
    # So may rows that describe some of the columns.
    counts = [
        sum(not looks_like_date(cell) for cell in labels(row)) * (len(row.cells) <= width + 1)
        for row in labelled
    ]
    if not labelled or counts[-1] >= width - (dates is not None):
        return labelled
    return labelled[: len(counts) - counts[::-1].index(max(counts))]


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
        if not is_spare([row.cell(column) for row in filled]):
            raise ValueError(
                f"row {filled[0].number} has {filled[0].cell(column)!r} in column {column + 1}, "
                "which the header does not name. Name it, or quote numbers that hold the separator."
            )
    return names
