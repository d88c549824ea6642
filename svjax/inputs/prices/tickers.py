"""Which series each row of a long table is for."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import folded, printable
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import choose_columns
from svjax.inputs.prices.grid import Floats, Ints
from svjax.inputs.prices.headers import read_header

_ALSO_NAMED = {"asset", "coin", "pair", "series", "stock"}  # in a wide table, these may be prices
_NOTHING_ELSE = {"ticker", "symbol", "permno", "gvkey", "secid"}  # though numbers, or each rare


class Tickers(NamedTuple):
    column: int | None  # None if the table is not long
    of_row: Ints
    names: list[str]

    def title(self, column: str, ticker: int, columns: int) -> str:
        """Of a series in the table, which has so many columns for each ticker."""
        name = self.names[ticker]
        return name if name and columns == 1 else f"{column} {name}".strip()


def find_tickers(body: Body, when: list[int]) -> Tickers:
    request, names = body.request, {c: name for c, name in body.names.items() if c not in when}
    if (stated := request.series_column) is not None:
        if not (columns := [c for c, name in names.items() if name == printable(stated)]):
            raise ValueError(
                f"there is no column {stated!r}. It has {listing([*names.values()], 30)}."
            )
        if not when:
            raise ValueError("a long table needs dates, and none were found. Set date_column.")
        return _tickers_in(body, columns[0])
    texts = [c for c in names if body.is_text(c)]
    named = [c for c, name in names.items() if read_header(name).kind == "series"]
    named += [c for c in texts if names[c].lower() in _ALSO_NAMED]
    found = {c: _tickers_in(body, c) for c in named + texts if when}
    repeats = body.count_repeats(when) if found else 0

    def sets_apart(column: int) -> bool:
        rows, count, title = len(body.row_numbers), len(found[column].names), names[column].lower()
        certain = column in named and (column in texts or title in _NOTHING_ELSE)
        several_each = 1 < count <= rows / 2
        if repeats > (0 if certain else rows / 5):
            left = body.count_repeats([*when, column])
            if repeats > (copies := body.count_repeats(body.names) if left > repeats / 2 else 0):
                enough = several_each or (certain and repeats > rows / 5)
                return enough and left - copies <= (repeats - copies) / 2
        if certain and read_header(title).owner in {"", "ts", *_ALSO_NAMED}:  # no "condition code"
            return several_each or (count > 1 and title in _NOTHING_ELSE)
        others = {c: name for c, name in names.items() if c not in named and body.has_numbers(c)}
        prices = choose_columns(others, body.floats, request.returns) if several_each else []
        return any(_leaps_between(found[column], body.floats(c)) for c in prices[:1])

    wanted = {*request.names, *request.expected} - set(names.values())
    if asked := [found[c] for c in found if c in texts and not wanted.isdisjoint(found[c].names)]:
        return asked[0]
    if (key := next(filter(sets_apart, found), None)) is None:
        return Tickers(None, np.zeros(len(body.row_numbers), int), [""])
    plainer = (each for each in found.values() if key not in named and _is_part(each, found[key]))
    return next(plainer, found[key])


def _tickers_in(body: Body, column: int) -> Tickers:
    which, texts = body.column(column).by_text
    same, names = pd.factorize(np.array([printable(folded(x).strip()) for x in texts], object))
    return Tickers(column, same[which], names.tolist())


def _leaps_between(tickers: Tickers, prices: Floats) -> bool:
    """From one name to the next far more than within each; not so between buyers and sellers."""
    if "" in tickers.names or np.sort(np.bincount(tickers.of_row))[-2] < 3:  # remarks on some days
        return False
    usable = np.isfinite(prices) & (prices > 0)
    logs, which = pd.Series(np.log(prices[usable])), pd.Series(tickers.of_row[usable])
    between, within = logs.diff()[which.diff() != 0].abs(), logs.groupby(which).diff().abs().mean()
    times = 3 if len(between) > 10 else 10
    return bool(within > 0 and len(between) > 1 and between.median() > max(times * within, 0.002))


def _is_part(short: Tickers, long: Tickers) -> bool:
    """As USD is of the key EXR.D.USD.EUR."""
    inside = (a and a != b and a in b for a, b in zip(short.names, long.names, strict=True))
    return np.array_equal(short.of_row, long.of_row) and all(inside)
