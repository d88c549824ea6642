"""The data rows of a sheet as columns. A long, regular text goes through pandas' own parser."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.inputs.prices import numbers, stamps
from svjax.inputs.prices.cells import Sheet
from svjax.inputs.prices.headers import read_header
from svjax.inputs.prices.layout import Layout, find_layout, is_spare

_LONG = re.compile(r"[\d.,]{16}|\d[eE]")
_COMMON_MARKS = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "null"]


class Body(NamedTuple):
    layout: Layout
    columns: list[np.ndarray]  # of cells, or of floats where those are beyond doubt
    row_numbers: np.ndarray

    def place(self, row: int, column: int) -> str:
        cell = self.columns[column][row]
        cell = f"{cell:.15g}" if isinstance(cell, np.number) else cell
        name = self.layout.names.get(column, self.layout.date_name)
        return f"row {self.row_numbers[row]}, column {name!r}: {cell!r}"


def read_body(
    sheet: Sheet, date_column: str | None, series_column: str | None, decimal: str | None
) -> Body:
    if sheet.text is not None:
        try:
            return _in_bulk(sheet, find_layout(sheet.rows, date_column), series_column, decimal)
        except ValueError:  # row by row, the fault is either mended or named
            pass
    layout = find_layout(sheet.all_rows(), date_column, ragged=sheet.separator is None)
    columns = [
        np.array([row.cell(column) for row in layout.rows], object)
        for column in range(layout.width)
    ]
    return Body(layout, columns, np.array([row.number for row in layout.rows]))


def _in_bulk(sheet: Sheet, layout: Layout, series_column: str | None, decimal: str | None) -> Body:
    assert sheet.text is not None and sheet.separator is not None
    first, sep = layout.rows[0].number, sheet.separator
    text = sheet.text.split("\n", first - 1)[-1].rstrip("\n")
    count = text.count("\n") + 1
    if layout.notes or layout.rows[-1] != sheet.rows[-1] or "\n#" in text:
        raise ValueError("irregular")
    mark = decimal or numbers.decimal_mark_of(layout.sample())
    as_text = {
        column
        for column in range(layout.width)
        if layout.names.get(column) == series_column
        or read_header(layout.names.get(column, "")).kind in ("series", "time")
        or column not in layout.names
        or (mark is None and layout.is_continental(sep))
    }
    if layout.dates is not None and all(
        stamps.is_number(r.cell(layout.dates)) for r in layout.rows
    ):
        as_text.remove(layout.dates)
    frame = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if sep == " " else sep,
        header=None,
        dtype=dict.fromkeys(as_text, object),
        decimal=mark or ".",
        skipinitialspace=True,
        keep_default_na=False,
        na_values={
            column: _COMMON_MARKS for column in range(layout.width) if column not in as_text
        },
        low_memory=False,
        **_precision(layout),
    )
    last = frame.iloc[:, -1]
    short = text.count(sep) != count * (layout.width - 1) and (last.isna() | (last == "")).any()
    if frame.shape != (count, layout.width) or short:
        raise ValueError("irregular")
    columns = [_cells(frame[column]) for column in frame]
    for column in set(range(layout.width)) - {*layout.names, layout.dates}:
        if not is_spare(pd.unique(columns[column]).tolist()):
            raise ValueError("irregular")
    if any(
        np.any(columns[c] == name)
        for c, name in layout.names.items()
        if columns[c].dtype == object and c not in as_text
    ):
        raise ValueError("the header comes again")
    return Body(layout, columns, first + np.arange(count))


def _precision(layout: Layout) -> dict[str, Any]:
    """Before pandas 3.1, its quick parser is exact only up to 15 digits."""
    cells = " ".join(map(str, layout.sample()))
    older = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    return {"float_precision": "round_trip"} if older and _LONG.search(cells) else {}


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float)
    if column.dtype == object and not column.hasnans:
        return column.to_numpy()
    return column.astype(object).where(column.notna(), "").to_numpy()
