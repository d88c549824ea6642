"""The data rows of a grid, by column."""

import re
from collections.abc import Iterable
from functools import cache, cached_property

import numpy as np
import pandas as pd

from svjax.inputs.prices import numbers
from svjax.inputs.prices.grid import Cells, Floats, Grid
from svjax.inputs.prices.layout import find_layout
from svjax.inputs.prices.request import Request


class Body:
    def __init__(self, grid: Grid, request: Request) -> None:
        self.request, self._separator, self.notes = request, grid.separator, list[str]()
        rows, self.dates, self.names = find_layout(grid, request, self.notes)
        self.row_numbers = grid.numbers[rows]
        self.column = cache(lambda column: grid.columns[column][rows])
        self._values, self.floats = cache(self._unmarked), cache(self._floats)

    def place(self, row: int, column: int) -> str:
        text = self.column(column).texts[row].strip()
        return f"row {self.row_numbers[row]}, column {self.names[column]!r}: {text!r}"

    def count_repeats(self, columns: Iterable[int]) -> int:
        """The rows whose cells in these columns an earlier row has too."""
        return pd.DataFrame({c: self.column(c).by_text[0] for c in columns}).duplicated().sum()

    def has_numbers(self, column: int) -> bool:
        return any(map(numbers.readings, self._values(column).by_shape[1]))

    def is_text(self, column: int) -> bool:
        return not (self.has_numbers(column) or self._values(column).map(numbers.is_missing).all())

    def _floats(self, column: int) -> Floats:
        """NaN is a missing value, and inf a cell that is no number."""
        cells = self._values(column)
        mark = self.request.decimal or numbers.decimal_mark([cells]) or self._overall_mark
        floats = numbers.as_floats(cells, mark := mark or self._default_mark(column))
        if marks := self.request.marks(self.names[column]):
            own, *others = (numbers.as_floats(Cells.of(marks), each) for each in (mark, ".", ","))
            codes = np.where(np.isinf(own), np.fmin(*others), own)
            floats[np.isin(floats, codes[np.isfinite(codes)])] = np.nan
        return floats

    def _unmarked(self, column: int) -> Cells:
        cells, marks = self.column(column), self.request.marks(self.names[column])
        return Cells.of(["" if x.strip() in marks else x for x in cells.texts]) if marks else cells

    @cached_property
    def _overall_mark(self) -> str | None:
        return numbers.decimal_mark(self._values(c) for c in self.names if c != self.dates)

    def _default_mark(self, column: int) -> str:
        """No cell shows the decimal mark. A point is one, unless the file looks continental."""
        dotted = re.match(r"\d+\.\d+\.", self.column(self.dates or 0).texts[0])
        open_ = "" if self._separator == ";" or (dotted and self._separator != ",") else ","
        doubtful = self._values(column).map(lambda x: numbers.is_ambiguous(x) and open_ in x)
        if len(rows := np.flatnonzero(doubtful)):
            raise ValueError(
                f"{self.place(rows[0], column)} is ambiguous: its mark may be a decimal one or "
                "separate thousands. Set decimal to ',' or '.' (on the command line, --decimal)."
            )
        return "."
