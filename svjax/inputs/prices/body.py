"""The data rows of a sheet, by column."""

import re
from collections.abc import Iterable
from functools import cache, cached_property

import pandas as pd

from svjax.inputs.prices.cells import Sheet
from svjax.inputs.prices.layout import find_layout
from svjax.inputs.prices.request import Request


class Body:
    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.grid = grid = sheet.grid
        self._separator = sheet.separator
        self.layout = find_layout(grid, request, ragged=not sheet.separator, headed=sheet.headed)
        self.row_numbers = grid.numbers[self.layout.rows]
        self.column = cache(lambda column: grid.column(column, self.layout.rows))

    def place(self, row: int, column: int) -> str:
        name = self.layout.names.get(column, self.layout.date_name)
        return f"row {self.row_numbers[row]}, column {name!r}: {self.column(column).text(row)!r}"

    def count_repeats(self, columns: Iterable[int]) -> int:
        """The rows whose cells in these columns an earlier row has too."""
        keys = pd.DataFrame({column: self.column(column).distinct[0] for column in columns})
        return int(keys.duplicated().sum())

    @cached_property
    def is_continental(self) -> bool:
        dates = self.layout.dates
        dotted = dates is not None and re.match(r"\d+\.\d+\.", self.column(dates).text(0))
        return self._separator == ";" or bool(dotted and self._separator != ",")
