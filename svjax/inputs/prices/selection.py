"""The columns and series to read, with their values checked."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import listing
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import choose_columns, is_contract, side_columns
from svjax.inputs.prices.grid import Flags, Floats
from svjax.inputs.prices.headers import Names
from svjax.inputs.prices.tickers import Tickers

NOT_A_NUMBER = "is not a number. Correct it, or name it in na_values (--na-values) as missing."
_NOT_POSITIVE = (
    "is not a positive price. Correct or empty the cell. For yields, spreads or prices that reach "
    "zero, use --differences, and for returns --returns (in Python, positive=False)."
)


class Selection(NamedTuple):
    columns: dict[int, Floats]
    series: list[int]  # among the tickers
    choice: str  # what to say of columns that were chosen for the user


def select(body: Body, tickers: Tickers, names: Names) -> Selection:
    request, long = body.request, tickers.column is not None
    by_name = {name: column for column, name in names.items()}
    known = {name: i for i, name in enumerate(tickers.names) if long}
    if absent := sorted(set(request.names) - {*by_name, *known, *request.expected}):
        kind, there = ("column or series", "Its series are") if long else ("column", "It has")
        shown = listing(list(known or by_name), 30)
        raise ValueError(f"there is no {kind} {listing(absent)}. {there} {shown}.")
    columns = [by_name[name] for name in request.names if name in by_name]
    series = [known[name] for name in request.names if name in known and name not in by_name]
    strict = bool(series if long else columns) and not request.expected
    columns, beside, choice = (columns, [], "") if columns else _unnamed(body, tickers, names)
    floats = {c: body.floats(c).copy() for c in (sorted(beside + columns) if beside else columns)}
    titles = [f"Column {names[column]!r}" for column in floats]
    blank_codes(floats.values(), titles.__getitem__, "levels" if request.differences else "returns")
    series = series or list(range(len(tickers.names)))
    _blank_unusable(body, tickers, Selection({c: floats[c] for c in columns}, series, ""), strict)
    unfit = [c for c in beside if _faults(body, floats[c]).any()]
    unfit += [c for c in beside if c not in unfit and is_contract(names[c], floats[c])]
    if shown := listing([names[column] for column in unfit]):
        body.notes.append(f"The column(s) {shown} are no series of prices, and are left out.")
    empty = [column for column in floats if np.isnan(floats[column]).all()]
    if empty and (strict or len(empty) == len(floats)):
        raise ValueError(f"the column {names[empty[0]]!r} holds no values. Choose other ones.")
    left_out = {*unfit, *(c for c in empty if names[c] not in request.expected)}
    return Selection({c: own for c, own in floats.items() if c not in left_out}, series, choice)


def _unnamed(body: Body, tickers: Tickers, names: Names) -> tuple[list[int], list[int], str]:
    """The columns of prices, those that are read beside them, and what to say of the choice."""
    request, long = body.request, tickers.column is not None
    text, choosing = [c for c in names if body.is_text(c)], request.auto_columns or long
    if not (filled := {c: name for c, name in names.items() if body.has_numbers(c)}):
        if text:
            raise ValueError(_complaint(body, np.isinf(body.floats(text[0])).argmax(), text[0]))
        raise ValueError("it has no named column of numbers. Check its header, or set sep.")
    usual = names if long else side_columns(names) if choosing and text else set()
    if shown := listing([names[column] for column in text if column not in usual]):
        body.notes.append(f"The column(s) {shown} hold no numbers, and are left out.")
    chosen = choose_columns(filled, body.floats, request.returns)
    # Constants, such as the number of decimals, which statistical offices give in every row.
    chosen = [column for column in chosen if _varies(body.floats(column), tickers)] or chosen
    chosen = sorted({*chosen, *(c for c, name in names.items() if name in request.expected)})
    rest = sorted(set(filled) - set(chosen))
    if not choosing:
        return (chosen, rest, "") if chosen else (rest, [], "")
    if not chosen:
        shown = listing(list(filled.values()))
        raise ValueError(f"none of {shown} seems to hold a price. Name one in columns (--columns).")
    rest += sorted(set(names) - {*filled, *chosen, *text})
    taken, others = (listing([names[c] for c in each]) for each in (chosen, rest))
    return chosen, [], f"Taking {taken}, and not {others}." * bool(others)


def _varies(floats: Floats, tickers: Tickers) -> bool:
    given, last = ~np.isnan(floats), np.empty(len(tickers.names))
    last[tickers.of_row[given]] = floats[given]
    return bool(np.any(given & (floats != last[tickers.of_row])))


def _faults(body: Body, floats: Floats) -> Flags:
    return np.isinf(floats) | (body.request.positive & (floats <= 0))


def _complaint(body: Body, row: int, column: int) -> str:
    text = np.isinf(body.floats(column)[row])
    return f"{body.place(row, column)} {NOT_A_NUMBER if text else _NOT_POSITIVE}"


def _blank_unusable(body: Body, tickers: Tickers, selection: Selection, strict: bool) -> None:
    """A fault costs only its series, unless that was asked for, or most are faulty."""
    (columns, series, _), which, found = selection, tickers.of_row, []
    wanted = np.isin(which, series)
    for column, floats in columns.items():
        if len(rows := np.flatnonzero(_faults(body, floats) & wanted)):
            rows = rows[np.argsort(~np.isinf(floats[rows]), kind="stable")]
            if np.isinf(floats[rows[0]]) and not body.request.auto_columns:
                raise ValueError(_complaint(body, rows[0], column))
            found += [(row, column) for row in rows[~pd.Index(which[rows]).duplicated()]]
            floats[np.isin(which, which[rows])] = np.nan
    if not found:
        return
    names = [tickers.title(body.names[column], which[row], len(columns)) for row, column in found]
    expected = body.request.expected & {*tickers.names, *map(body.names.get, columns)}
    (row, column), sound = found[0], len(columns) * len(series) - len(found)
    signs = body.floats(column)[which == which[row]] > 0
    # Returns beside a rate of interest are no prices with a fault.
    are_returns = sound == len(found) and np.count_nonzero(np.diff(signs)) > len(signs) / 4
    if strict or (expected <= set(names) if expected else len(found) > sound or are_returns):
        raise ValueError(_complaint(body, row, column))
    shown, complaint = listing(list(dict.fromkeys(names))), _complaint(body, row, column)
    body.notes.append(f"The series {shown} cannot be used, and are left out. In {complaint}")
