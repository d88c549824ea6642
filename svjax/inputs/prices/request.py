"""What the user has stated about a file. It comes before every guess."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from pandas.api.types import is_list_like

from svjax.inputs.convert.text import printable
from svjax.inputs.prices.grid import TYPED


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
    midnights: Sequence[float] = ()  # the hours in UTC that an earlier file showed to be such
    ranges: bool | Literal["if any"] = False  # read each day's high and low as its measure
    realized: list[str] | Mapping[str, str] | None = None  # in the series' order, or by series
    expected: frozenset[str] = frozenset()  # a fit's series, which a few new days may not show

    @property
    def returns(self) -> bool:
        return not (self.positive or self.differences)

    @property
    def names(self) -> list[str]:
        """The columns or series that are asked for, each once."""
        return list(dict.fromkeys(map(printable, _as_list(self.columns))))

    @property
    def measure_names(self) -> list[str]:
        given = self.realized.values() if isinstance(self.realized, Mapping) else self.realized
        return [printable(name) for name in given or []]

    def marks(self, name: str | None) -> list[str]:
        """The column's `na_values`, as cells."""
        stated = self.na_values.get(name) if isinstance(self.na_values, Mapping) else self.na_values
        return [x.strip() if isinstance(x, str) else f"{TYPED}{x}" for x in _as_list(stated)]


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if is_list_like(given) else [given]
