"""A column's cells as floats."""

from collections.abc import Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.inputs.prices import numbers
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.grid import Cells
from svjax.inputs.prices.request import Request, as_list


class Values:
    def __init__(self, body: Body, request: Request) -> None:
        self._body, self._request = body, request
        self._cells, self.of = cache(self._unmarked), cache(self._floats)
        # All at once, since the columns of a wide table share their shapes.
        self._under = cache(lambda mark: numbers.as_floats(body.grid.everything(), mark))

    def any_in(self, column: int) -> bool:
        return any(numbers.readings(shape) for shape, _ in self._cells(column).shape_counts)

    def is_text(self, column: int) -> bool:
        shapes = (shape for shape, _ in self._cells(column).shape_counts)
        return not self.any_in(column) and not all(map(numbers.is_missing, shapes))

    def _floats(self, column: int) -> Float[np.ndarray, " rows"]:
        """NaN is a missing value, and inf a cell that is no number."""
        cells = self._cells(column)
        mark = self._request.decimal or numbers.decimal_mark([cells]) or self._overall_mark
        floats = self._under(mark := mark or self._default_mark(column))[cells.positions]
        for missing in self._na_values(column):
            found = numbers.readings(str(missing).strip())
            mine = found.get(mark if isinstance(missing, str) else ".")
            for reading in [mine] if mine else found.values():
                floats[floats == reading.value] = np.nan
        return floats

    def _na_values(self, column: int) -> list[Any]:
        stated = self._request.na_values
        if isinstance(stated, Mapping):
            stated = stated.get(self._body.layout.names[column])
        return as_list(stated)

    def _unmarked(self, column: int) -> Cells:
        cells = self._body.column(column)
        marks = [mark.strip() for mark in self._na_values(column) if isinstance(mark, str)]
        return cells.emptied(pd.Index(cells.texts(), object).isin(marks)) if marks else cells

    @cached_property
    def _overall_mark(self) -> str | None:
        return numbers.decimal_mark(map(self._cells, self._body.layout.names))

    def _default_mark(self, column: int) -> str:
        """No cell shows the decimal mark. A point is one, unless the file looks continental."""
        continental = self._body.is_continental
        doubtful = self._cells(column).where(
            lambda shape: numbers.is_ambiguous(shape) and (continental or "," in shape)
        )
        if doubtful.any():
            raise ValueError(
                f"{self._body.place(int(doubtful.argmax()), column)} is ambiguous: its mark may be "
                "a decimal one or separate thousands. Set decimal to ',' or '.' (on the command "
                "line, --decimal)."
            )
        return "."
