"""The table that the rows make: by date, with a column for each series."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from svjax.inputs.convert.labels import day_text, listing
from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.selection import Selection
from svjax.inputs.prices.tickers import Tickers
from svjax.inputs.prices.times import read_times

_BYTES_FOR_A_CELL = 24  # with room for its returns


def tabulate(
    body: Body,
    when: dict[str, int],
    tickers: Tickers,
    selection: Selection,
    request: Request,
    beside: Sequence[Float[np.ndarray, "columns rows"]] = (),
) -> list[pd.DataFrame]:
    """The selection's table, and one like it for each of `beside`. A repeated row counts once."""
    layers = np.array([list(selection.columns.values()), *beside])
    rows = np.flatnonzero(~np.isnan(layers[0]).all(axis=0))
    if not when:
        return [pd.DataFrame(each[:, rows].T, columns=list(selection.columns)) for each in layers]
    # All the series show how the dates are written, but only the chosen ones get a column.
    times = read_times(body, when, rows, request)
    chosen = np.isin(tickers.of_row[rows], selection.series)
    rows, times = rows[chosen], times[chosen]
    layers, series = layers.take(rows, axis=2), tickers.of_row[rows]
    nameless = rows[np.array([not name for name in tickers.names])[series]]
    if tickers.column is not None and len(nameless):
        cell = body.place(nameless[0], tickers.column)
        raise ValueError(f"{cell} names no series. Fill it in, or delete the row.")
    time, index = times.factorize(sort=True)
    _require_one_value(
        body, rows, times, time * len(tickers.names) + series, np.concatenate(layers)
    )

    values, titles = layers[0], list[str]()
    places = np.full((len(values), len(tickers.names)), -1)
    for place, name, own in zip(places, selection.columns, values, strict=True):
        counts = np.bincount(series[~np.isnan(own)], minlength=len(place))
        for each in selection.series:
            title = tickers.title(name, each, len(values))
            if counts[each] or title in request.expected:
                place[each] = len(titles)
                titles.append(title)
    gone = [name for name, place in zip(tickers.names, places.T, strict=True) if place.max() < 0]
    if gone := sorted(set(gone) & set(request.names) - request.expected):
        raise ValueError(f"the series {listing(gone)} hold no values. Choose other ones.")
    require_room(
        len(layers) * len(index) * len(titles) * _BYTES_FOR_A_CELL,
        f"a table of its {len(titles):,} series at their {len(index):,} times",
        "Choose some series with columns (on the command line, --columns), or put the prices on "
        "common times first.",
    )
    tables = np.full((len(layers), len(titles), len(index)), np.nan)
    for place, own in zip(places, layers.swapaxes(0, 1), strict=True):
        given = ~np.isnan(own[0])
        tables[:, place[series[given]], time[given]] = own[:, given]
    index = pd.DatetimeIndex(index, freq=None, name="date")
    return [pd.DataFrame(table.T, index, titles, copy=False) for table in tables]


def _require_one_value(
    body: Body,
    rows: Int[np.ndarray, " n"],
    times: pd.DatetimeIndex,
    keys: Int[np.ndarray, " n"],
    values: Float[np.ndarray, "columns n"],
) -> None:
    if pd.Index(keys).is_unique:
        return
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    again = np.flatnonzero(first[which] != np.arange(len(keys)))
    new, old = values[:, again], values[:, first[which[again]]]
    if len(clashes := again[((new != old) & ~(np.isnan(new) & np.isnan(old))).any(axis=0)]):
        second, numbers = clashes[0], body.row_numbers[rows]
        raise ValueError(
            f"row {numbers[second]}, column {body.layout.date_name!r}: the date "
            f"{day_text(times[second])} is a duplicate of row {numbers[first[which[second]]]}, "
            "with other values. Keep one row for each date. If the rows are for several "
            "series, set series_column (on the command line, --series-column)."
        )
