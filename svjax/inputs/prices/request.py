"""What the user has stated about a file. It comes before every guess."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from pandas.api.types import is_list_like

from svjax.inputs.convert.text import printable


class Request(NamedTuple):
    """The arguments of `read_prices`, and some that only the command has."""

    columns: Any = None
    positive: bool = True
    auto_columns: bool = False
    series_column: str | None = None
    na_values: Any = None
    date_column: str | None = None
    dayfirst: bool | None = None
    date_format: str | None = None
    decimal: str | None = None
    sep: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    differences: bool = False  # the values are levels, though they need not be positive
    intraday: bool = False  # keep the time of day, even if no day has two rows
    ranges: bool | Literal["if any"] = False  # read each day's high and low as its measure
    # The columns of measures: in the order of the series' columns, or by their names.
    realized: list[str] | Mapping[str, str] | None = None
    # A fit's series. In a few new days they may look like none, or be gone.
    expected: frozenset[str] = frozenset()

    @property
    def returns(self) -> bool:
        return not (self.positive or self.differences)

    @property
    def names(self) -> list[str]:
        """The columns or series that are asked for, each once."""
        return list(dict.fromkeys(map(printable, as_list(self.columns))))

    @property
    def measure_names(self) -> list[str]:
        given = self.realized.values() if isinstance(self.realized, Mapping) else self.realized
        return [printable(name) for name in given or []]


def as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if is_list_like(given) else [given]
