"""Which rows of a grid are the header and the data, and which column holds the dates."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import as_name
from svjax.inputs.prices.dates import fits_format, is_clock, looks_like_date
from svjax.inputs.prices.grid import Flags, Grid, Ints, Row
from svjax.inputs.prices.headers import Names, date_part, is_date_name, read_header
from svjax.inputs.prices.naming import column_names, header_rows
from svjax.inputs.prices.numbers import is_missing, readings
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.stamps import are_stamps, is_number

SAMPLE_ROWS = 120  # from which the separator and the column of dates are judged
_DIGIT = re.compile(r"\d").search


def find_layout(grid: Grid, request: Request, notes: list[str]) -> tuple[Ints, int | None, Names]:
    """The rows of data, the column of dates, and the names of all columns."""
    numeric = np.flatnonzero(grid.count(readings, but=(dates := date_column(grid, request))))
    if not len(numeric := numeric[numeric >= grid.headed]):
        raise ValueError("it holds no rows of numbers. Check the file, or set sep.")
    dated = _dated(grid, numeric, dates, request)
    # A mistyped date still has digits, so its row is reported and not taken for the header.
    leads = ((position, grid.row(position).cell(dates)) for position in numeric)
    found = (row for row, x in leads if dates is None or (_DIGIT(x) and x != request.date_column))
    first = 1 if grid.headed else next(found, numeric[0])
    while first > (grid.headed or dates is None) and dated[first - 1]:
        first -= 1
    above = [grid.row(position) for position in range(max(0, first - SAMPLE_ROWS), first)]
    width = int(np.median(grid.widths[first:][:SAMPLE_ROWS]))
    header = above if grid.headed else header_rows(above, dates, width, request.date_column)
    numeric, rows = numeric[numeric >= first], np.arange(first, len(dated))
    if dates is not None and (last := _end_of_table(grid, numeric, above, dates, dated)):
        notes.append(f"Another table follows row {grid.numbers[last]}. Only the first is read.")
        rows = rows[rows <= last]
    # Notes may follow the data, and pasted files repeat their header.
    titles, starts = [row.cells for row in above], grid.columns[dates or 0].shape_of
    alike = rows[np.isin(starts[rows], starts[:first]) & (not grid.headed)]
    again = [row for row in alike if grid.row(row).cells in titles]
    rows = rows[((rows <= numeric[-1]) | dated[rows]) & ~np.isin(rows, again)]
    for edge, neighbour in [(0, 1), (-1, -2)] * (dates is not None and len(rows) > 2):
        if is_clock((row := grid.row(rows[edge])).cell(dates)) and dated[rows[neighbour]]:
            rows = np.delete(rows, edge)
            notes.append(f"Row {row.number} has a time but no date, so it is left out.")
    return rows, dates, _names(grid, rows, header, dates, notes)


def date_column(grid: Grid, request: Request) -> int | None:
    # The first rows of a long table may all have one time.
    count = len(grid.numbers)
    sample = np.r_[: min(count, SAMPLE_ROWS), SAMPLE_ROWS : count : count // 10 + 1]
    texts = [[text.strip() for text in cells[sample].texts] for cells in grid.columns]
    columns = {c: list(filter(None, cells)) for c, cells in enumerate(texts) if any(cells)}

    def share(test: Callable[[str], bool], column: int) -> float:
        return sum(map(test, columns[column])) / len(columns[column])

    def named_so(column: int) -> bool:
        return any(read_header(cell).kind == "time" for cell in columns[column][:3])

    if request.date_column is not None:
        name, rows = as_name(request.date_column), [*zip(*texts, strict=True)]
        found = [c for row in rows[::-1] for c in columns if as_name(row[c]) == name]  # titles last
        if not (found := found or [c for c in columns if name == f"column {c + 1}"]):
            raise ValueError(f"there is no column {name!r} to take the dates from.")
        stated = max(found, key=partial(share, looks_like_date))
        if share(is_clock, stated) < 0.5:  # times of day go with the dates beside them
            return stated
    if format := request.date_format:
        fitting = {c: share(partial(fits_format, format=format), c) for c in columns}
        if found := [c for c in columns if fitting[c] > 1 / 3]:
            return max(found, key=lambda column: (named_so(column), round(fitting[column], 1)))
    for column in columns:
        if share(looks_like_date, column) > 1 / 3:
            return column
    stamps = [c for c in columns if are_stamps(columns[c], named_so(c))] * (len(columns) > 1)
    cells = (each for row in zip(*texts, strict=True) for each in enumerate(row))
    named = next((c for c, cell in cells if is_date_name(cell) or date_part(cell) == "year"), None)
    # A population rises too, so a column that is named for dates and may hold them comes first.
    counts = {x for x in columns.get(named or 0, []) if _DIGIT(x) and not is_clock(x)}
    if named is not None and len(counts) > 1:
        stamps = [column for column in stamps if named_so(column) or column == 0]
    # Trades have rising numbers too, but shorter ones than times in milliseconds.
    long = {c: max(len(x) for x in columns[c] if is_number(x)) > 12 for c in stamps}
    return max(stamps, key=lambda column: (named_so(column), long[column]), default=named)


def _dated(grid: Grid, numeric: Ints, dates: int | None, request: Request) -> Flags:
    """The rows with a date, or spelt like most; without dates, those of missing values."""
    if dates is None:
        return grid.count(lambda x: not is_missing(x) and x.strip() not in request.marks(None)) == 0
    cells = grid.columns[dates]
    usual = cells.shape_of == np.bincount(cells.shape_of[numeric]).argmax()
    return cells.map(looks_like_date) | (usual & cells.map(_DIGIT))


def _end_of_table(grid: Grid, numeric: Ints, header: list[Row], dates: int, dated: Flags) -> int:
    """The last row before a break after which the rows do not go on as before; else 0."""
    titles, cells = [row.cells for row in header], grid.columns[dates]
    filled = grid.count(lambda shape: not is_missing(shape), but=dates) > 0
    named, undated = filled & ~cells.map(_DIGIT), np.cumsum(~dated)
    digits = cells.map(lambda x: len(x.strip()) if x.strip().isdigit() else np.nan, float)[numeric]
    shorter = (np.diff(grid.numbers[numeric]) > 1) & (np.diff(digits) < -1)  # years after months
    for gap in np.flatnonzero(shorter | (undated[numeric[1:] - 1] > undated[numeric[:-1]])):
        end, start = numeric[gap : gap + 2]
        renamed = any(named[i] and grid.row(i).cells not in titles for i in range(end + 1, start))
        # In a long table, a new ticker may start again under the same header.
        row, which = grid.row(start).cells, cells.by_text[0]
        wide = all(readings(x) or is_missing(x) for x in row[:dates] + row[dates + 1 :])
        earlier = [grid.row(i).cells for i in np.flatnonzero(which[:start] == which[start]) if wide]
        if shorter[gap] or renamed or (earlier and row not in earlier):
            return end
    return 0


def _names(grid: Grid, rows: Ints, header: list[Row], dates: int | None, notes: list[str]) -> Names:
    widths = grid.widths[rows]
    columns = [column for column in range(widths.max()) if column != dates]
    names = column_names(header, dates) if header else {c: f"column {c + 1}" for c in columns}
    for column in sorted(set(columns) - set(names)):
        filled = rows[~grid.columns[column].map(is_missing)[rows]]
        texts = [text.strip() for text in grid.columns[column][filled].texts]
        counted = any(texts == [str(i + j) for i in range(len(texts))] for j in (0, 1))
        if texts and (len(texts) <= 2 or not counted):  # R and pandas write row numbers unnamed
            raise ValueError(
                f"row {grid.numbers[filled[0]]} has {texts[0]!r} in column {column + 1}, which the "
                "header does not name. Name it, or quote numbers that hold the separator."
            )
    names = {column: names[column] for column in columns if column in names}
    short = grid.numbers[rows[(widths > 1) & (widths <= max(names, default=0))]].tolist()
    if header and grid.separator and short:
        notes.append(
            f"Row(s) {listing(short)} have fewer cells than the header. The last columns are taken "
            "as missing there; check that the file is whole."
        )
    date_name = as_name(header[-1].cell(dates)) if header else ""
    return names if dates is None else names | {dates: date_name or "date"}
