"""Series whose prices have stopped."""

from collections.abc import Hashable

import numpy as np

from svjax.inputs.convert.labels import day_text
from svjax.inputs.observations import Observations
from svjax.inputs.warning import DataWarning, warn

_FEWEST_MISSING, _FEWEST_REPEATED = 3, 5  # rows; a holiday or a quiet spell is shorter
_MOST_NAMED = 8


def stopped_series(data: Observations, *, any_gap: bool = False) -> dict[Hashable, Hashable]:
    """The last day with a new price, of each series that has since gone without for too long.

    That is longer than it has done three times before, as over nights or filled weekends.
    With `any_gap`, it is enough that the last value is missing, unless most are.
    """
    found = {}
    for name, values, repeated in zip(data.names, data.given_values, data.repeated, strict=True):
        if len(moved := np.flatnonzero(~np.isnan(values) & ~repeated)):
            since, missing = len(values) - 1 - moved[-1], np.isnan(values[-1])
            usual = np.sort(np.append([0, 0, 0], np.diff(moved) - 1))[-3]
            fewest = _FEWEST_MISSING if missing else _FEWEST_REPEATED
            # A weekly column beside daily ones is between two of its prices.
            sparse = len(moved) > 3 and since <= np.median(np.diff(moved)) - 1
            if (since >= fewest and since > usual) or (any_gap and missing and not sparse):
                found[name] = data.index[moved[-1]]
    return found


def stops_in_words(data: Observations, *, any_gap: bool = False) -> str:
    """Empty if no series has stopped."""
    stops = [
        f"{name if name is not None else 'y'!r} after {day_text(last)}"
        for name, last in stopped_series(data, any_gap=any_gap).items()
    ]
    more = len(stops) - _MOST_NAMED
    return ", ".join(stops[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def line_on_stops(data: Observations) -> str:
    """To end a description with."""
    return f"\nStopped: {stops}" if (stops := stops_in_words(data)) else ""


def warn_of_stops(data: Observations, *, any_gap: bool = False) -> None:
    if stops := stops_in_words(data, any_gap=any_gap):
        warn(
            f"Prices have stopped: {stops}. The figures for later {data.period}s rest on no data, "
            "and drift to the long-run level. Leave out a series that no longer trades.",
            DataWarning,
        )
