"""From the command's file to the series that it fits."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

import svjax
from svjax.forecasting.units import require_a_known_unit
from svjax.inputs.convert.labels import listing
from svjax.inputs.prices.choice import choose_columns
from svjax.inputs.prices.reader import CHOICE, read_request
from svjax.inputs.prices.request import Request
from svjax.inputs.regressors.calendar import SHORTHANDS
from svjax.inputs.series.reading import DataOptions, Supplied, read_values, refuse_levels, terms_of
from svjax.inputs.warning import warn
from svjax.models.protocol import Model

_READING = ["columns", "series_column", "na_values", "date_column", "dayfirst", "date_format"]
_READING += ["decimal", "sep", "encoding", "sheet"]


class Series(NamedTuple):
    table: pd.DataFrame  # as the file has it
    returns: pd.DataFrame  # or differences
    options: dict[str, Any]  # with which it was read
    measure: pd.DataFrame | None = None  # with the rows and columns of the table
    sources: tuple[str, ...] = ()  # the file's columns behind it

    def with_table(self, table: pd.DataFrame) -> "Series":
        """Like a return, a difference runs from the last value."""
        if self.request.positive and len(table) > 1:
            returns = svjax.log_returns(table)
        else:
            returns = table if self.request.returns else (table - table.ffill().shift())[1:]
        measure = None if self.measure is None else self.measure.reindex_like(table)
        return self._replace(table=table, returns=returns, measure=measure)

    @property
    def realized(self) -> pd.DataFrame | None:
        """The measure on the days of the returns."""
        return None if self.measure is None else self.measure.reindex_like(self.returns)

    @property
    def request(self) -> Request:
        return Request(**self.options)

    def notes(self, *, measured: bool = True) -> list[str]:
        choice = self.table.attrs.get(CHOICE)
        measure = f"The realized measure is from {listing(list(self.sources))}."
        return [choice] * bool(choice) + [measure] * bool(measured and self.sources)

    @property
    def note_on_order(self) -> list[str]:
        note = "The file has no dates, so its first row is taken as the oldest."
        return [] if isinstance(self.table.index, pd.DatetimeIndex) else [note]

    def keywords(self, arguments: Namespace) -> dict[str, Any]:
        """For `sample` or `backtest`. Returns that were made from prices are fractions."""
        return {
            "in_percent": arguments.in_percent if self.request.returns else False,
            "differences": arguments.differences,
            "keep_odd": arguments.keep_odd,
        }

    def source(self) -> dict[str, Any]:
        """What `later_days` needs, for a file that holds only new days."""
        return {"options": self.options, "last": self.table.ffill().iloc[-1].to_dict()}


def read_series(
    arguments: Namespace,
    earlier: dict[str, Any] | None = None,
    expected: frozenset[str] = frozenset(),
    *,
    ranges: bool = False,
) -> Series:
    """`earlier` and `expected` are the options and the series of a fit that the file follows.

    With `ranges`, highs and lows are read if the file has them.
    """
    given = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    options: dict[str, Any] = {"positive": True} | (earlier or {}) | given
    returns = arguments.returns or arguments.in_percent is not None
    if arguments.differences and returns:
        raise ValueError("--differences is for a file of levels, not returns. Leave one out.")
    if (arguments.differences or options.pop("differences", False)) and not returns:
        options["differences"] = True
    options["positive"] &= not (returns or "differences" in options)
    options |= _measure_options(arguments, ranges or bool(options.get("ranges")))
    if own := _own_effects(arguments):  # they are no series to fit, and need not be prices
        options["columns"] = options.get("columns") or _other_columns(arguments.file, options, own)
    request = Request(**options, auto_columns=True, expected=expected)
    table, measure, sources, options["midnights"] = read_request(arguments.file, request)
    if len(table) < 2 and not expected:
        raise ValueError(f"{arguments.file} has only one row of values. Give a longer file.")
    if len(request.measure_names) > 1:  # a later file may have another order
        options["realized"] = {name: own[0] for name, own in sources.items()}
    elif measure is not None and request.ranges and arguments.in_percent:
        measure *= 100**2
    behind = tuple(name for own in sources.values() for name in own)
    return Series(table, table, options, measure, behind).with_table(table)


def _measure_options(arguments: Namespace, if_any: bool) -> dict[str, Any]:
    """A fit with ranges takes a later file without them too."""
    if arguments.realized or arguments.range:
        return {"ranges": arguments.range, "realized": arguments.realized}
    return {"ranges": "if any"} if arguments.full or if_any else {}


def without_unusable(series: Series, models: Iterable[Model | str], arguments: Namespace) -> Series:
    """Unless they were asked for by name, or are all there are."""
    coefficients = 1 + sum(terms_of(arguments.mean or "constant"))
    stated = [
        each.minimum_observations(coefficients) for each in models if not isinstance(each, str)
    ]
    fewest = max([2 * coefficients, *stated])
    returns = series.returns
    unusable = (returns.count() < fewest) | (returns.nunique() < 2)
    unusable &= ~returns.columns.isin(arguments.columns or [])
    if unusable.all() or not unusable.any():
        return series
    warn(
        f"The series {listing(list(returns.columns[unusable]))} cannot be used, and are left out: "
        f"each is constant, or has under {fewest} returns.",
        svjax.DataWarning,
    )
    return series.with_table(series.table.loc[:, ~unusable].dropna(how="all"))


def require_returns(series: Series, arguments: Namespace) -> None:
    """Of a file that is said to hold them. It must not take a whole run to find out."""
    if series.request.returns:
        options = DataOptions(missing="ignore", in_percent=arguments.in_percent)
        data, _ = read_values(Supplied(squeezed(series.returns), None, None), options)
        if not arguments.mean:
            refuse_levels(data, options.in_percent)
        require_a_known_unit(data)


def read_effects(arguments: Namespace, series: Series) -> list[Any] | None:
    """Z, from the shorthands and the file's columns. A return takes the row that it ends on."""
    parts: list[Any] = [name for name in arguments.z if name in SHORTHANDS]
    if own := _own_effects(arguments):
        table = _read_any(arguments.file, series.options | {"columns": own})
        if not isinstance(table.index, pd.DatetimeIndex) and len(table) != len(series.table):
            raise ValueError("Without dates, the --z columns need a value in every row.")
        parts.append(table.reindex(series.returns.index))
    return parts[0] if own and len(parts) == 1 else parts or None


def _read_any(file: str, options: dict[str, Any]) -> pd.DataFrame:
    """Columns that need not hold prices."""
    request = Request(**options)._replace(positive=False, ranges=False, realized=None)
    return read_request(file, request).table


def _own_effects(arguments: Namespace) -> list[str]:
    return [name for name in getattr(arguments, "z", []) if name not in SHORTHANDS]


def _other_columns(file: str, options: dict[str, Any], taken: list[str]) -> list[str]:
    table, taken = _read_any(file, options), taken + Request(**options).measure_names
    names = {column: name for column, name in enumerate(table) if name not in taken}
    chosen = choose_columns(
        names, lambda column: table.iloc[:, column].to_numpy(), Request(**options).returns
    )
    if not chosen:
        raise ValueError(
            "Besides the --z columns there is no series to fit. Name one in --columns."
        )
    return [names[column] for column in chosen]


def squeezed(y: pd.DataFrame) -> pd.DataFrame | pd.Series:
    return y.iloc[:, 0] if y.shape[1] == 1 else y
