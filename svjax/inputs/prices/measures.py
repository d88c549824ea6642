"""The realized measures in a file: columns of their own, or the ranges of its bars."""

from collections.abc import Mapping, Sequence

import numpy as np

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import printable
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import range_columns
from svjax.inputs.prices.grid import Flags, Floats
from svjax.inputs.prices.headers import Names
from svjax.inputs.prices.selection import NOT_A_NUMBER, Selection
from svjax.inputs.series.realized import RANGE_FACTOR, range_variance
from svjax.inputs.warning import DataWarning, warn
from svjax.models.laws.measured import NOT_NEGATIVE

# A layer like the prices, if there is one; and the columns behind each price's measure.
Measures = tuple[list[list[Floats]], dict[str, list[str]]]


def read_measures(body: Body, names: Names, selection: Selection, wanted: Flags) -> Measures:
    request, prices = body.request, selection.columns
    if not (request.realized or request.ranges):
        return [], {}
    sources = _sources(body, names, list(prices))
    found = [_measure(body, sources.get(c, []), wanted & ~np.isnan(prices[c])) for c in prices]
    if request.realized or np.greater(found, 0).any():
        return [found], {names[c]: [body.names[x] for x in sources[c]] for c in sorted(sources)}
    if request.ranges == "if any":
        return [], {}
    raise ValueError(
        f"it has no high and low for {listing([names[c] for c in prices])}, or none that differ. "
        "Leave out --range, or head those columns High and Low."
    )


def _sources(body: Body, names: Names, prices: list[int]) -> Mapping[int, Sequence[int]]:
    """The column of each price's measure, or those of its high and low."""
    request, columns = body.request, {name: column for column, name in body.names.items()}
    if not request.realized:
        filled = {c: name for c, name in names.items() if body.has_numbers(c)}
        return range_columns(filled, body.floats, prices)
    stated = request.measure_names
    if isinstance(request.realized, Mapping):
        prices = [column for column in prices if names[column] in request.realized]
        stated = [printable(request.realized[names[column]]) for column in prices]
    if absent := listing([name for name in stated if name not in columns]):
        raise ValueError(
            f"there is no column {absent} for --realized. It has {listing([*columns], 30)}."
        )
    if len(stated) != len(prices):
        raise ValueError(
            f"its series are in {listing([names[c] for c in prices])}, but --realized names "
            f"{listing(stated)}. Give it once for each and in that order, or choose with --columns."
        )
    return {price: [columns[name]] for price, name in zip(prices, stated, strict=True)}


def _measure(body: Body, columns: Sequence[int], rows: Flags) -> Floats:
    """Only these rows count, and are checked."""

    def refuse(faults: Flags, column: int, complaint: str) -> None:
        if count := faults.sum():
            message = f"{body.place(int(faults.argmax()), column)} {complaint}"
            if body.request.ranges != "if any":  # what nobody asked for must not stop a fit
                raise ValueError(message)
            warn(f"The range is left out on {count} row(s). In the first, {message}", DataWarning)
            found[:, faults] = np.nan

    found = np.where(rows, [body.floats(c) for c in columns] or [np.full(1, np.nan)], np.nan)
    blank_codes(found, lambda i: f"Column {body.names[columns[i]]!r}", "levels")
    for column, own in zip(columns, found, strict=False):
        refuse(np.isinf(own), column, NOT_A_NUMBER)
    if len(columns) < 2:
        refuse(found[0] < 0, min(columns, default=0), f"is negative. {NOT_NEGATIVE}")
        return found[0]
    high, low = found
    found[:, (high == 0) & (low == 0)] = np.nan  # as a day without trades often has them
    refuse(high < low, columns[0], "is under its low. Correct them, or empty the cells.")
    if body.request.differences:
        return (high - low) ** 2 / RANGE_FACTOR
    for column, own in zip(columns, found, strict=True):
        refuse(own <= 0, column, "is not a positive price. Correct or empty the cell.")
    return range_variance(high, low)
