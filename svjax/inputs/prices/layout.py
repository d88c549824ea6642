"""Which rows of a sheet are the header and the data, and which column holds the dates."""

import re
from collections.abc import Callable
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from svjax.inputs.convert.labels import listing
from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.dates import fits_format, looks_like_date
from svjax.inputs.prices.grid import TOO_LARGE, Cells, Grid, Row
from svjax.inputs.prices.headers import date_part, is_date_name, read_header
from svjax.inputs.prices.naming import as_name, column_names, header_rows
from svjax.inputs.prices.numbers import is_missing, readings
from svjax.inputs.prices.request import Request, as_list
from svjax.inputs.prices.stamps import are_stamps, is_clock, is_number

SAMPLE_ROWS = 120  # from which the separator and the column of dates are judged
_BYTES_FOR_A_CELL = 48


class Layout(NamedTuple):
    rows: Int[np.ndarray, " rows"]  # of the grid
    names: dict[int, str]  # of the columns of values
    dates: int | None
    date_name: str
    notes: list[str]  # what the user should be told


def find_layout(grid: Grid, request: Request, *, ragged: bool, headed: bool) -> Layout:
    """`ragged` rows may lack their last cells, as those of a spreadsheet do."""
    # The first rows of a long table may all have one time.
    later = range(SAMPLE_ROWS, len(grid), len(grid) // 10 + 1)
    dates = _date_column(grid.head(SAMPLE_ROWS) + [grid.row(row) for row in later], request)
    dated = _dated_rows(grid, dates, request.date_format)
    numeric = _rows_with_numbers(grid, dates)
    numeric = numeric[numeric >= headed]
    if not len(numeric):
        raise ValueError("it holds no rows of numbers. Check the file, or set sep.")
    first = 1 if headed else _first_data_row(grid, numeric, dates, dated, request)
    above = [grid.row(position) for position in range(max(0, first - SAMPLE_ROWS), first)]
    header = above if headed else header_rows(above, dates, grid.widths[first], request.date_column)
    numeric, end, notes = numeric[numeric >= first], len(grid), []
    if dates is not None and (last := _end_of_table(grid, numeric, above, dates, dated)):
        notes.append(f"Another table follows row {grid.numbers[last]}. Only the first is read.")
        numeric, end = np.array([last]), last + 1
    # Notes may follow the data, and pasted files repeat their header.
    rows = np.arange(first, numeric[-1] + 1)
    after = np.arange(numeric[-1] + 1, end)
    after = after if dates is None else after[dated[after]]
    rows = np.append(rows[headed | ~_repeats_of(above, grid, rows)], after).astype(int)
    for edge, neighbour in [(0, 1), (-1, -2)] * (dates is not None and len(rows) > 2):
        if is_clock((row := grid.row(rows[edge])).cell(dates or 0)) and dated[rows[neighbour]]:
            rows = np.delete(rows, edge)
            notes.append(
                f"Row {row.number} has a time but no date, as a live quote does. It is left out."
            )
    names = _names(grid, rows, header, dates)
    short = rows[(grid.widths[rows] > 1) & (grid.widths[rows] <= max(names, default=0))]
    if header and not ragged and len(short):
        notes.append(
            f"Row(s) {listing(grid.numbers[short].tolist())} have fewer cells than the header. "
            "The last columns are taken as missing there; check that the file is whole."
        )
    date_name = as_name(header[-1].cell(dates)) if header and dates is not None else ""
    return Layout(rows, names, dates, date_name or "date", notes)


def _date_column(sample: list[Row], request: Request) -> int | None:
    by_column = zip_longest(*(row.cells for row in sample))
    columns = {column: list(filter(None, cells)) for column, cells in enumerate(by_column)}

    def share(test: Callable[[str], bool], column: int) -> float:
        return sum(map(test, columns[column])) / max(1, len(columns[column]))

    def named_so(column: int) -> bool:
        return any(read_header(cell).kind == "time" for cell in columns[column][:3])

    if request.date_column is not None:
        name = as_name(request.date_column)
        rows = sorted(sample, key=lambda row: -len(row.cells))  # a title may have the name too
        found = [c for row in rows for c, cell in enumerate(row.cells) if as_name(cell) == name]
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
    stamps = [c for c in columns if are_stamps(columns[c], named_so=named_so(c))]
    stamps = stamps if len(columns) > 1 else []
    cells = ((column, cell) for row in sample for column, cell in enumerate(row.cells))
    named = next((c for c, cell in cells if is_date_name(cell) or date_part(cell) == "year"), None)
    # A population rises too, so a column that is named for dates and may hold them comes first.
    counts = {x for x in columns.get(named or 0, []) if re.search(r"\d", x) and not is_clock(x)}
    if named is not None and len(counts) > 1:
        stamps = [column for column in stamps if named_so(column) or column == 0]

    def claim(column: int) -> tuple[bool, bool]:
        """Trades have rising numbers too, but shorter ones than times in milliseconds."""
        return named_so(column), max(len(x) for x in columns[column] if is_number(x)) > 12

    return max(stamps, key=claim, default=named)


def _rows_with_numbers(grid: Grid, dates: int | None) -> Int[np.ndarray, " rows"]:
    so_far = np.cumulative_sum(grid.where(readings), dtype=np.int32, include_initial=True)
    counts = so_far[grid.first + grid.widths] - so_far[grid.first]
    return np.flatnonzero(counts > (0 if dates is None else grid.column(dates).where(readings)))


def _dated_rows(grid: Grid, dates: int | None, format: str | None) -> Bool[np.ndarray, " rows"]:
    dated = np.zeros(len(grid), bool)
    if dates is not None:
        cells = grid.column(dates)
        for _, rows in cells.by_shape():
            dated[rows] = any(looks_like_date(cells.text(row), format) for row in rows[:3])
    return dated & (grid.widths > 1)


def _first_data_row(
    grid: Grid,
    numeric: Int[np.ndarray, " rows"],
    dates: int | None,
    dated: Bool[np.ndarray, " rows"],
    request: Request,
) -> int:
    if dates is None:  # missing values may come first, though not before the header
        first, marks = numeric[0], set(map(str, as_list(request.na_values)))
        while first > 1 and all(is_missing(x) or x in marks for x in grid.row(first - 1).cells):
            first -= 1
        return first
    # A mistyped date still has digits, so its row is reported and not taken for the header.
    cells = ((position, grid.row(position).cell(dates)) for position in numeric)
    found = (row for row, cell in cells if re.search(r"\d", cell) and cell != request.date_column)
    first = next(found, numeric[0])
    while first and dated[first - 1]:
        first -= 1
    return first


def _repeats_of(
    titles: list[Row], grid: Grid, rows: Int[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Only a row that starts with the same shape as a title is looked at."""
    shapes = grid.shape_of[grid.first]
    starts = shapes[np.searchsorted(grid.numbers, [title.number for title in titles])]
    found, texts = np.isin(shapes[rows], starts), {tuple(title.cells) for title in titles}
    found[found] = [tuple(grid.row(position).cells) in texts for position in rows[found]]
    return found


def _end_of_table(
    grid: Grid,
    numeric: Int[np.ndarray, " rows"],
    header: list[Row],
    dates: int,
    dated: Bool[np.ndarray, " rows"],
) -> int | None:
    """The last row before a break after which the rows do not go on as before."""
    titles, cells = [row.cells for row in header], grid.column(dates)
    # Between two rows of numbers: other rows than days without a price, or empty ones.
    others = np.cumsum(~dated)[numeric[1:] - 1] > np.cumsum(~dated)[numeric[:-1]]
    empty = np.diff(grid.numbers[numeric]) > np.diff(numeric)
    for gap in np.flatnonzero(others | (empty & (np.diff(cells.lengths[numeric]) < -1))):
        end, start = numeric[gap : gap + 2]
        between = [grid.row(row) for row in range(end + 1, start) if not dated[row]]
        renamed = any(
            row.cells not in titles
            and not all(map(is_missing, row.cells[:dates] + row.cells[dates + 1 :]))
            and not re.search(r"\d", row.cell(dates))
            for row in between
        )
        before, after = cells.text(end), cells.text(start)
        reshaped = before.isdigit() and after.isdigit() and len(before) - len(after) > 1
        if renamed or reshaped or (between and _starts_again(grid, cells, start, dates)):
            return end
    return None


def _starts_again(grid: Grid, cells: Cells, start: int, dates: int) -> bool:
    """With other values. In a long table, a new ticker may do so under the same header."""
    row = grid.row(start).cells
    if not all(readings(cell) or is_missing(cell) for cell in row[:dates] + row[dates + 1 :]):
        return False
    which, _ = cells.distinct
    earlier = np.flatnonzero(which[:start] == which[start])
    return len(earlier) > 0 and all(
        grid.row(position).cells != row for position in earlier.tolist()
    )


def _names(
    grid: Grid, rows: Int[np.ndarray, " rows"], header: list[Row], dates: int | None
) -> dict[int, str]:
    columns = [column for column in range(grid.widths[rows].max()) if column != dates]
    what = f"its {len(rows):,} rows of up to {len(columns):,} columns"
    if not header:
        require_room(len(rows) * len(columns) * _BYTES_FOR_A_CELL, what, TOO_LARGE)
        return {column: f"column {column + 1}" for column in columns}
    named = column_names(header, dates)
    names = {column: named[column] for column in columns if column in named}
    require_room(len(rows) * len(names) * _BYTES_FOR_A_CELL, what, TOO_LARGE)
    unnamed = [column for column in columns if column not in names]
    missing = grid.where(is_missing) if unnamed else np.empty(0, bool)
    for column in unnamed:
        rows = rows[grid.widths[rows] > column]
        if len(filled := rows[~missing[grid.first[rows] + column]]):
            _require_row_numbers(grid, filled, column)
    return names


def _require_row_numbers(grid: Grid, filled: Int[np.ndarray, " rows"], column: int) -> None:
    """R and pandas write those without a name."""
    texts = grid.column(column, filled).texts().tolist()
    counted = (texts == [str(i + j) for i in range(len(texts))] for j in (0, 1))
    if len(texts) <= 2 or not any(counted):
        raise ValueError(
            f"row {grid.numbers[filled[0]]} has {texts[0]!r} in column {column + 1}, "
            "which the header does not name. Name it, or quote numbers that hold the separator."
        )
