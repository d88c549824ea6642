"""The realized measures in a file: columns of their own, or the ranges of its bars."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import printable
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import range_columns
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.selection import NOT_A_NUMBER, Selection
from svjax.inputs.prices.tickers import Tickers
from svjax.inputs.prices.values import Values
from svjax.inputs.series.realized import RANGE_FACTOR, range_variance
from svjax.inputs.warning import DataWarning, warn
from svjax.models.laws.measured import NOT_NEGATIVE

Rows = Bool[np.ndarray, " rows"]
Column = Float[np.ndarray, " rows"]


class Measures(NamedTuple):
    values: Float[np.ndarray, "columns rows"]  # for each column of the selection
    sources: dict[str, list[str]]  # the columns behind those that have one


def read_measures(
    body: Body, values: Values, tickers: Tickers, selection: Selection, request: Request
) -> Measures | None:
    names, cells = body.layout.names, _Cells(body, values, request.ranges == "if any")
    columns = {name: column for column, name in names.items()}
    if request.realized:
        sources = _named_sources(list(selection.columns), list(columns), request)
    elif request.ranges:
        filled = {c: name for c, name in names.items() if c != tickers.column and values.any_in(c)}
        pairs = range_columns(filled, values.of, [columns[name] for name in selection.columns])
        sources = {names[c]: [names[each] for each in pairs[c]] for c in sorted(pairs)}
    else:
        return None
    wanted = np.isin(tickers.of_row, selection.series)
    found = np.full((len(selection.columns), len(wanted)), np.nan)
    for row, (name, prices) in zip(found, selection.columns.items(), strict=True):
        if own := [columns[each] for each in sources.get(name, [])]:
            rows = wanted & ~np.isnan(prices)
            row[:] = cells.range(own, rows, request) if own[1:] else cells.measure(own[0], rows)
    if request.realized or (found > 0).any():
        return Measures(found, sources)
    if request.ranges == "if any":
        return None
    raise ValueError(
        f"it has no high and low for {listing(list(selection.columns))}, or none that differ. "
        "Leave out --range, or head those columns High and Low."
    )


def _named_sources(prices: list[str], columns: list[str], request: Request) -> dict[str, list[str]]:
    stated = request.measure_names
    if isinstance(request.realized, Mapping):
        stated = [printable(request.realized[name]) for name in prices if name in request.realized]
        prices = [name for name in prices if name in request.realized]
    if absent := [name for name in stated if name not in columns]:
        raise ValueError(
            f"there is no column {listing(absent)} for --realized. It has {listing(columns, 30)}."
        )
    if len(stated) != len(prices):
        raise ValueError(
            f"its series are in {listing(prices)}, but --realized names {listing(stated)}. Give "
            "--realized once for each of them and in that order, or choose some with --columns."
        )
    return {price: [measure] for price, measure in zip(prices, stated, strict=True)}


class _Cells(NamedTuple):
    """Only the `rows` with a price count, and are checked."""

    body: Body
    values: Values
    unasked: bool  # a range that nobody asked for must not stop a fit

    def measure(self, column: int, rows: Rows) -> Column:
        found = self._numbers(column, rows)
        self._refuse(found < 0, column, f"is negative. {NOT_NEGATIVE}")
        return found

    def range(self, columns: list[int], rows: Rows, request: Request) -> Column:
        high, low = both = np.array([self._numbers(column, rows) for column in columns])
        both[:, (high == 0) & (low == 0)] = np.nan  # as a day without trades often has them
        faults = high < low
        self._refuse(faults, columns[0], "is under its low. Correct them, or empty the cells.")
        both[:, faults] = np.nan
        if request.differences:
            return (high - low) ** 2 / RANGE_FACTOR
        for column, prices in zip(columns, both, strict=True):
            self._refuse(prices <= 0, column, "is not a positive price. Correct or empty the cell.")
            prices[prices <= 0] = np.nan
        return range_variance(high, low)

    def _numbers(self, column: int, rows: Rows) -> Column:
        found = np.where(rows, self.values.of(column), np.nan)
        blank_codes([found], lambda _: f"Column {self.body.layout.names[column]!r}")
        self._refuse(np.isinf(found), column, NOT_A_NUMBER)
        return np.where(np.isinf(found), np.nan, found)

    def _refuse(self, faults: Rows, column: int, complaint: str) -> None:
        if not faults.any():
            return
        message = f"{self.body.place(int(faults.argmax()), column)} {complaint}"
        if not self.unasked:
            raise ValueError(message)
        warn(
            f"The range is left out on {faults.sum()} row(s). In the first, {message}", DataWarning
        )
