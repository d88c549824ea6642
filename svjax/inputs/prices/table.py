"""The table that the rows make: by date, with a column for each series."""

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import day_text, listing
from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.grid import Floats
from svjax.inputs.prices.selection import Selection
from svjax.inputs.prices.tickers import Tickers
from svjax.inputs.prices.times import When, read_times


def tabulate(
    body: Body, when: When, tickers: Tickers, selection: Selection, beside: list[list[Floats]]
) -> tuple[list[pd.DataFrame], list[float]]:
    """The selection's table, and one like it for each of `beside`; and the `midnights`."""
    layers = np.array([list(selection.columns.values()), *beside])
    given, request = ~np.isnan(layers[0]), body.request
    rows, names = np.flatnonzero(given.any(axis=0)), [body.names[c] for c in selection.columns]
    if not when:
        return [pd.DataFrame(layer[:, rows].T, columns=names) for layer in layers], []
    # All the series show how the dates are written. In a wide table, each may have its own rows.
    owners = tickers.of_row * len(names) + given.argmax(axis=0)
    times, midnights = read_times(body, when, rows, owners[rows])
    chosen = np.isin(tickers.of_row[rows], selection.series)
    rows, times, series = rows[chosen], times[chosen], tickers.of_row[rows[chosen]]
    if tickers.column is not None and len(nameless := rows[np.equal(tickers.names, "")[series]]):
        cell = body.place(nameless[0], tickers.column)
        raise ValueError(f"{cell} names no series. Fill it in, or delete the row.")
    places, titles = np.full((len(names), len(tickers.names)), -1), list[str]()
    for place, name, own in zip(places, names, given[:, rows], strict=True):
        counts = np.bincount(series[own], minlength=len(place))
        for each in selection.series:
            if (title := tickers.title(name, each, len(names))) in request.expected or counts[each]:
                place[each] = len(titles)
                titles.append(title)
    gone = {name for name, place in zip(tickers.names, places.T, strict=True) if place.max() < 0}
    if gone := gone & set(request.names) - request.expected:
        raise ValueError(f"the series {listing(sorted(gone))} hold no values. Choose other ones.")
    time, index = times.factorize(sort=True)
    repeated = pd.Index(time * len(tickers.names) + series).duplicated(keep=False)
    require_room(
        24 * len(layers) * len(index) * len(titles),  # bytes, with room for the returns
        f"a table of its {len(titles):,} series at their {len(index):,} times",
        "Choose some with columns (on the command line, --columns), or give them common times.",
    )
    tables = np.full((len(layers), len(titles), len(index)), np.nan)
    for place, own in zip(places, layers[..., rows].swapaxes(0, 1), strict=True):
        at = np.flatnonzero(~np.isnan(own[0]))
        tables[:, place[series[at]], time[at]] = own[:, at]
        at = at[repeated[at]]
        kept = tables[:, place[series[at]], time[at]]  # the last of each
        if len(lost := at[((kept != own[:, at]) & ~np.isnan(own[:, at])).any(axis=0)]):
            same = at[(time[at] == time[lost[0]]) & (series[at] == series[lost[0]])]
            first, last = body.row_numbers[rows[[lost[0], same[-1]]]]
            raise ValueError(
                f"row {last}, column {body.names[body.dates or 0]!r}: the date "
                f"{day_text(times[lost[0]])} is a duplicate of row {first}, with other values. "
                "Keep one row for each date. If the rows are for several series, set "
                "series_column (on the command line, --series-column)."
            )
    return [pd.DataFrame(x.T, index.rename("date"), titles, copy=False) for x in tables], midnights
