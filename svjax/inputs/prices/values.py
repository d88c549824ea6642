"""A column's cells as floats."""

from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from svjax.inputs.prices import numbers
from svjax.inputs.prices.body import Body


class Values:
    """NaN is a missing value, and inf a cell that is no number."""

    def __init__(
        self, body: Body, separator: str | None, decimal: str | None, marks: Sequence[Any]
    ) -> None:
        self._body, self._separator, self._decimal = body, separator, decimal
        self._marks = {str(mark).strip() for mark in marks}
        self._codes = [
            v
            for mark in marks
            for v in [numbers.readings(mark).get(decimal or ".")]
            if v is not None
        ]
        self._distinct = cache(self._read_distinct)

    def any_in(self, column: int) -> bool:
        distinct = self._distinct(column)[1]
        if isinstance(distinct, np.ndarray):
            return not np.isnan(distinct).all()
        return any(map(numbers.has_value, distinct))

    def is_text(self, column: int) -> bool:
        distinct = self._distinct(column)[1]
        return isinstance(distinct, list) and not all(distinct) and not self.any_in(column)

    def of(self, column: int) -> np.ndarray:
        rows, distinct = self._distinct(column)
        if isinstance(distinct, list):
            mark = (
                self._decimal or numbers.decimal_mark(distinct, np.bincount(rows)) or self._overall
            )
            mark = mark or self._default_mark(column)
            distinct = np.array([cell.get(mark, np.inf) for cell in distinct])[rows]
        return np.where(np.isin(distinct, self._codes), np.nan, distinct)

    def _read_distinct(self, column: int) -> tuple[Any, np.ndarray | list[dict[str, float]]]:
        """Floats; or the readings of each distinct cell, and which of them each row has."""
        cells = self._body.columns[column]
        if cells.dtype != object:
            return None, cells
        if self._decimal != "," and (plain := numbers.plain_column(cells)) is not None:
            return None, plain
        rows, distinct = pd.factorize(cells)
        texts = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
        return rows, [numbers.readings("" if cell in self._marks else cell) for cell in texts]

    @cached_property
    def _overall(self) -> str | None:
        columns = [self._body.columns[column] for column in self._body.layout.names]
        return numbers.decimal_mark_of(cell for row in zip(*columns, strict=True) for cell in row)

    def _default_mark(self, column: int) -> str:
        """No cell shows the decimal mark. A point is one, unless the file looks continental."""
        continental = self._body.layout.is_continental(self._separator)
        rows, distinct = self._distinct(column)
        for row, cell in enumerate(self._body.columns[column]):
            if numbers.is_ambiguous(distinct[rows[row]]) and (continental or "," in cell):
                raise ValueError(
                    f"{self._body.place(row, column)} is ambiguous: its mark may be a decimal one "
                    "or separate thousands. Set decimal to ',' or '.' (on the command line, "
                    "--decimal)."
                )
        return "."
