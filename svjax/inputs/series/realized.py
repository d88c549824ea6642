"""Realized measures of each day's variance: made from highs and lows, and matched to y."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.checks import is_traced
from svjax.arguments.frames import as_pandas, on_the_days_of
from svjax.inputs.convert.arrays import Table, as_floats
from svjax.inputs.convert.labels import day_text, flat_labels, listing
from svjax.inputs.doubts.codes import blank_codes
from svjax.models.laws.measured import NOT_NEGATIVE

RANGE_FACTOR = 4 * math.log(2)  # the mean squared range of a Brownian motion with variance one


def range_variance(high: Any, low: Any) -> Any:
    """log(high / low)^2 / (4 log 2): each day's variance by its range (Parkinson 1980).

    Args:
        high, low: prices of the same shape.

    Returns:
        A pandas object for one, and otherwise an array. It is in the units of squared log returns,
        and NaN where a price is.

    Example:
        >>> variances = svjax.range_variance([101.0, 103.0], [99.0, 100.0])
    """
    if is_traced((high, low)):
        return jnp.log(high / low) ** 2 / RANGE_FACTOR
    high, low = as_pandas(high), as_pandas(low)
    labelled = [each for each in (high, low) if isinstance(each, pd.Series | pd.DataFrame)]
    if len(labelled) == 2:
        low = _like(low, high)
    top, bottom = as_floats(high, "high"), as_floats(low, "low")
    if top.shape != bottom.shape or top.ndim > 2:
        raise ValueError(
            "high and low must have one shape, (days,) or (days, series); "
            f"got {top.shape} and {bottom.shape}."
        )
    table = pd.DataFrame(labelled[0] if labelled else np.atleast_1d(top))
    tops, bottoms = (each.reshape(table.shape) for each in (top, bottom))
    for name, each in [("high", tops), ("low", bottoms)]:
        blank_codes(each.T, lambda _, name=name: name)  # type: ignore[misc]
    faults = {
        "Highs and lows must be positive and finite": (np.fmin(tops, bottoms) <= 0)
        | np.isinf(np.fmax(tops, bottoms)),
        "A high cannot be under its low": tops < bottoms,
    }
    for rule, bad in faults.items():
        for row, column in np.argwhere(bad)[:1]:
            where = f" in column {table.columns.tolist()[column]!r}" if top.ndim == 2 else ""
            raise ValueError(
                f"{rule}, but the high is {tops[row, column]:g} and the low "
                f"{bottoms[row, column]:g}{where} at {day_text(table.index[row])}. Correct them, "
                "or mark the day with NaN. The order is range_variance(high, low)."
            )
    found = (np.log(tops / bottoms) ** 2 / RANGE_FACTOR).reshape(top.shape)
    if not labelled:
        return found
    if top.ndim == 1:
        return pd.Series(
            found, table.index, name=labelled[0].name if _same_name(labelled) else None
        )
    return pd.DataFrame(found, table.index, table.columns)


def read_realized(
    realized: Table, names: Sequence[Hashable], index: pd.Index
) -> Float[np.ndarray, "series rows"]:
    """For a y with these series and rows. NaN stands for every value that says nothing."""
    given: Any = as_pandas(realized)
    if isinstance(given, Mapping):
        given = pd.DataFrame({name: as_pandas(column) for name, column in given.items()})
    elif hasattr(given, "to_pandas"):
        given = given.to_pandas()
    if isinstance(given, pd.DataFrame):
        given = _with_columns(given, names)
    if isinstance(given, pd.Series | pd.DataFrame):
        given = on_the_days_of(given, index)
    values = np.atleast_1d(as_floats(given, "realized"))
    shape = len(index), len(names)
    if values.shape != shape and (values.ndim > 1 or min(shape) > 1 or values.size != max(shape)):
        raise ValueError(
            f"realized must have a value for each day and series of y, so the shape "
            f"{shape if len(names) > 1 else shape[:1]}; got {values.shape}. Returns have one row "
            "fewer than their prices."
        )
    values = np.ascontiguousarray(values.reshape(shape).T)
    blank_codes(values, lambda _: "realized")
    for series, row in np.argwhere((values < 0) | np.isinf(values))[:1]:
        where = f" for series {names[series]!r}" if len(names) > 1 else ""
        kind = "negative" if values[series, row] < 0 else "inf"
        raise ValueError(f"realized is {kind}{where} at {day_text(index[row])}. {NOT_NEGATIVE}")
    return np.where(values > 0, values, np.nan)


def _with_columns(given: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """By name, unless one side has no names or there is one series."""
    given = given.set_axis(flat_labels(given.columns), axis=1)
    theirs, counted = list(given.columns), list(range(len(names)))
    if set(names) <= set(theirs) and given.columns.is_unique:
        return given[list(names)]
    if len(theirs) == len(names) and (len(names) == 1 or counted in (theirs, list(names))):
        return given
    raise ValueError(
        f"realized needs one column for each series of y, {listing(names)}; it has "
        f"{listing(theirs)}. Name them alike, and fill one with NaN for a series without a measure."
    )


def _like(low: Any, high: Any) -> Any:
    if not high.index.equals(low.index):
        raise ValueError("The dates of high and low do not match. Align them.")
    if low.ndim != 2 or high.ndim != 2 or high.shape[1] == 1 or high.columns.equals(low.columns):
        return low
    if set(high.columns) != set(low.columns):
        raise ValueError(
            f"high has the columns {listing(list(high))}, and low {listing(list(low))}. "
            "Name both after their series."
        )
    return low[high.columns]


def _same_name(series: list[pd.Series]) -> bool:
    return len({each.name for each in series}) == 1
