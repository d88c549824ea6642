"""Which series each row of a long table is for."""

import unicodedata
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import printable
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import choose_columns
from svjax.inputs.prices.headers import read_header
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.values import Values

_ALSO_NAMED = {"asset", "coin", "pair", "series", "stock"}  # in a wide table, these may be prices
_NOTHING_ELSE = {"ticker", "symbol", "permno", "gvkey", "secid"}  # though numbers, or each rare


class Tickers(NamedTuple):
    column: int | None  # None if the table is not long
    of_row: Int[np.ndarray, " rows"]
    names: list[str]

    def title(self, column: str, ticker: int, columns: int) -> str:
        """Of a series in the table, which has so many columns for each ticker."""
        name = self.names[ticker]
        return name if name and columns == 1 else f"{column} {name}".strip()


def find_tickers(body: Body, values: Values, when: dict[str, int], request: Request) -> Tickers:
    names = {c: name for c, name in body.layout.names.items() if c not in when.values()}
    if request.series_column is not None:
        return _tickers_in(body, _stated_column(body, when, printable(request.series_column)))
    texts = [c for c in names if values.is_text(c)]
    named = [c for c, name in names.items() if read_header(name).kind == "series"]
    named += [c for c in texts if names[c].lower() in _ALSO_NAMED]
    candidates = [_tickers_in(body, c) for c in dict.fromkeys(named + texts)] if when else []
    wanted = {*request.names, *request.expected} - set(names.values())
    repeats = body.count_repeats(when.values()) if candidates else 0

    def sets_apart(tickers: Tickers) -> bool:
        assert tickers.column is not None
        rows, count = len(tickers.of_row), len(tickers.names)
        title = names[tickers.column].lower()
        certain = tickers.column in named and (tickers.column in texts or title in _NOTHING_ELSE)
        several_each = 1 < count <= rows / 2
        if repeats > (0 if certain else rows / 5):
            left = body.count_repeats([*when.values(), tickers.column])
            copies = body.count_repeats([*when.values(), *names]) if left > repeats / 2 else 0
            if repeats > copies:
                enough = several_each or (certain and repeats > rows / 5)
                return enough and left - copies <= (repeats - copies) / 2
        owner = read_header(names[tickers.column]).owner
        if certain and owner in {"", "ts", *_ALSO_NAMED}:  # and not a "condition code"
            return several_each or (count > 1 and title in _NOTHING_ELSE)
        return several_each and any(_leaps_between(tickers, each) for each in prices())

    @cache
    def prices() -> list[Float[np.ndarray, " rows"]]:
        others = {c: name for c, name in names.items() if c not in named and values.any_in(c)}
        return [values.of(c) for c in choose_columns(others, values.of, request.returns)[:1]]

    for tickers in candidates:
        if tickers.column in texts and not wanted.isdisjoint(tickers.names):
            return tickers
    found = next(filter(sets_apart, candidates), None)
    if found is None:
        return Tickers(None, np.zeros(len(body.row_numbers), int), [""])
    plainer = (each for each in candidates if found.column not in named and _is_part(each, found))
    return next(plainer, found)


def _stated_column(body: Body, when: dict[str, int], name: str) -> int:
    columns = {name: column for column, name in body.layout.names.items()}
    if name not in columns:
        raise ValueError(
            f"there is no column {name!r} to take the series from. "
            f"It has {listing(list(columns), 30)}."
        )
    if not when:
        raise ValueError("a long table needs dates, and none were found. Set date_column.")
    return columns[name]


def _tickers_in(body: Body, column: int) -> Tickers:
    which, texts = body.column(column).distinct
    plain = [printable(unicodedata.normalize("NFKC", text).strip()) for text in texts]
    same, names = pd.factorize(np.array(plain, object))
    return Tickers(column, same[which], names.tolist())


def _leaps_between(tickers: Tickers, prices: Float[np.ndarray, " rows"]) -> bool:
    """From one name to the next far more than within each; not so between buyers and sellers."""
    if "" in tickers.names or np.sort(np.bincount(tickers.of_row))[-2] < 3:  # remarks on some days
        return False
    usable = np.isfinite(prices) & (prices > 0)
    logs, which = pd.Series(np.log(prices[usable])), pd.Series(tickers.of_row[usable])
    between = logs.diff()[which.diff() != 0].abs()
    within = logs.groupby(which).diff().abs().mean()
    times = 3 if len(between) > 10 else 10
    return bool(within > 0 and len(between) > 1 and between.median() > max(times * within, 0.002))


def _is_part(short: Tickers, long: Tickers) -> bool:
    """As USD is of the key EXR.D.USD.EUR."""
    return np.array_equal(short.of_row, long.of_row) and all(
        name in key and 0 < len(name) < len(key)
        for name, key in zip(short.names, long.names, strict=True)
    )
