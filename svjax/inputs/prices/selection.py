"""The columns and series to read, with their values checked."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.inputs.convert.labels import listing
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.prices.body import Body
from svjax.inputs.prices.choice import choose_columns, side_columns
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.tickers import Tickers
from svjax.inputs.prices.values import Values

_NOT_POSITIVE = (
    "is not a positive price. Correct or empty the cell. For yields, spreads or prices that reach "
    "zero, use --differences, and for returns --returns (in Python, positive=False)."
)
NOT_A_NUMBER = (
    "is not a number like the others. Correct it, or empty the cell. If it marks a missing value, "
    "name it in na_values (on the command line, --na-values)."
)


class Selection(NamedTuple):
    columns: dict[str, Float[np.ndarray, " rows"]]
    series: list[int]  # among the tickers
    choice: str  # what to say of columns that were chosen for the user


class Selector:
    def __init__(
        self, body: Body, values: Values, tickers: Tickers, request: Request, notes: list[str]
    ) -> None:
        self._body, self._values, self._tickers = body, values, tickers
        self._request, self._notes, self._long = request, notes, tickers.column is not None

    def select(self, names: dict[int, str]) -> Selection:
        columns, series = self._named(names)
        strict = bool(series if self._long else columns) and not self._request.expected
        columns, beside, choice = (columns, [], "") if columns else self._unnamed(names)
        series = series or list(range(len(self._tickers.names)))
        floats = {column: self._values.of(column).copy() for column in sorted(beside) + columns}
        for column, values in floats.items():
            blank_codes([values], lambda _: f"Column {names[column]!r}")  # noqa: B023
        self._blank_unusable({column: floats[column] for column in columns}, series, strict)
        faulty = [column for column in beside if self._faults(floats[column]).any()]
        if faulty:
            shown = listing([names[column] for column in faulty])
            self._notes.append(f"The column(s) {shown} are no series of prices, and are left out.")
        empty = [column for column in floats if np.isnan(floats[column]).all()]
        if empty and (strict or len(empty) == len(floats)):
            raise ValueError(f"the column {names[empty[0]]!r} holds no values. Choose other ones.")
        left_out = {*faulty, *(c for c in empty if names[c] not in self._request.expected)}
        order = sorted(floats) if beside else columns
        return Selection({names[c]: floats[c] for c in order if c not in left_out}, series, choice)

    def _named(self, names: dict[int, str]) -> tuple[list[int], list[int]]:
        columns = {name: column for column, name in names.items()}
        series = {name: i for i, name in enumerate(self._tickers.names) if self._long}
        known, asked = {*columns, *series, *self._request.expected}, self._request.names
        if (absent := [name for name in asked if name not in known]) and self._long:
            raise ValueError(
                f"there is no column or series {listing(absent)}. "
                f"Its series are {listing(list(series), 30)}."
            )
        if absent:
            raise ValueError(
                f"there is no column {listing(absent)}. It has {listing(list(columns), 30)}."
            )
        return (
            [columns[name] for name in asked if name in columns],
            [series[name] for name in asked if name in series and name not in columns],
        )

    def _unnamed(self, names: dict[int, str]) -> tuple[list[int], list[int], str]:
        """The columns of prices, those that are read beside them, and what to say of the choice."""
        values, request = self._values, self._request
        filled = {column: name for column, name in names.items() if values.any_in(column)}
        if not filled:
            for column in list(names)[:1]:
                if (faults := self._faults(values.of(column))).any():
                    raise ValueError(self._complaint(int(faults.argmax()), column))
            raise ValueError("it has no named column of numbers. Check its header, or set sep.")
        choosing = request.auto_columns or self._long
        if not self._long and (text := [column for column in names if values.is_text(column)]):
            expected = side_columns(names) if choosing else set()
            if shown := listing([names[column] for column in text if column not in expected]):
                self._notes.append(f"The column(s) {shown} hold no numbers, and are left out.")
        chosen = choose_columns(filled, values.of, request.returns)
        # Such as the number of decimals, which statistical offices give in every row.
        chosen = [column for column in chosen if self._varies(column)] or chosen
        chosen = sorted({*chosen, *(c for c, name in names.items() if name in request.expected)})
        rest = sorted(set(filled) - set(chosen))
        if not choosing:
            return (chosen, rest, "") if chosen else (rest, [], "")
        if not chosen:
            raise ValueError(
                f"none of its columns ({listing(list(filled.values()))}) seems to hold a price. "
                "Name one in columns (on the command line, --columns)."
            )
        empty = [c for c in sorted(set(names) - {*filled, *chosen}) if not values.is_text(c)]
        taken, others = (listing([names[c] for c in each]) for each in (chosen, rest + empty))
        return chosen, [], f"Taking {taken}, and not {others}." * bool(others)

    def _varies(self, column: int) -> bool:
        """Within some series."""
        floats = self._values.of(column)
        given = ~np.isnan(floats)
        which, last = self._tickers.of_row[given], np.empty(len(self._tickers.names))
        last[which] = floats[given]
        return bool(np.any(floats[given] != last[which]))

    def _faults(self, floats: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        return np.isinf(floats) | (self._request.positive & (floats <= 0))

    def _complaint(self, row: int, column: int) -> str:
        text = np.isinf(self._values.of(column)[row])
        return f"{self._body.place(row, column)} {NOT_A_NUMBER if text else _NOT_POSITIVE}"

    def _blank_unusable(
        self, columns: dict[int, Float[np.ndarray, " rows"]], series: list[int], strict: bool
    ) -> None:
        """A fault costs only its series, unless that was asked for, or most are faulty."""
        which, found = self._tickers.of_row, []
        wanted = np.isin(which, series)
        for column, floats in columns.items():
            if len(rows := np.flatnonzero(self._faults(floats) & wanted)):
                rows = rows[np.argsort(~np.isinf(floats[rows]), kind="stable")]
                if np.isinf(floats[rows[0]]) and not self._request.auto_columns:
                    raise ValueError(self._complaint(rows[0], column))
                found += [(row, column) for row in rows[~pd.Index(which[rows]).duplicated()]]
                floats[np.isin(which, which[rows])] = np.nan
        if not found:
            return
        names = [
            self._tickers.title(self._body.layout.names[column], which[row], len(columns))
            for row, column in found
        ]
        every = self._tickers.names if self._long else map(self._body.layout.names.get, columns)
        expected = self._request.expected.intersection(every)
        (row, column), sound = found[0], len(columns) * len(series) - len(found)
        signs = self._values.of(column)[which == which[row]] > 0
        # Returns beside a rate of interest are no prices with a fault.
        are_returns = sound == len(found) and np.count_nonzero(np.diff(signs)) > len(signs) / 4
        most = expected <= set(names) if expected else len(found) > sound or are_returns
        complaint = self._complaint(row, column)
        if strict or most:
            raise ValueError(complaint)
        shown = listing(list(dict.fromkeys(names)))
        self._notes.append(f"The series {shown} cannot be used, and are left out. In {complaint}")
