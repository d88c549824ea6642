"""Reading and checking Z, the regressors of the log-variance: for a fit, and for later days."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.arguments.frames import as_pandas
from svjax.inputs.convert.arrays import Design, side_by_side
from svjax.inputs.convert.labels import day_text, is_dated, listing
from svjax.inputs.observations import Observations
from svjax.inputs.regressors import calendar
from svjax.inputs.regressors.mean import in_order, read_regressors, require_finite
from svjax.inputs.warning import DataWarning, warn
from svjax.models.regression import refuse_a_constant
from svjax.numerics.rank import first_spare_column

Effects = Float[np.ndarray, "#series rows j"]


def with_effects(
    data: Observations, Z: Design | None, fixed: Collection[str], openings: bool
) -> Observations:
    """`fixed` names the model's fixed parameters, which decide what Z may hold."""
    if Z is None:
        return data
    kinds, own = _parts(Z, len(data.index))
    blocks, names, found = [], [], None
    if own is not None:
        array, columns = read_regressors(own, data.names, data.index, len(data.index), "Z")
        names = columns or list(range(array.shape[2]))
        observed = np.pad(~np.isnan(data.y), ((0, 0), (data.lags or 0, 0)))
        require_finite(array, names, observed, data.index, "Z")
        blocks.append(_filled(array))
    if kinds:
        dates = calendar.dates_of(data.index)
        found = calendar.read_calendar(kinds, dates, data.is_traded, openings)
        blocks.append(calendar.dummies(found, dates, data.is_traded)[0])
        names = [*names, *calendar.columns_of(found)]
    if len(set(map(str, names))) < len(names):
        raise ValueError(f"Z repeats a column name: {listing(names)}. Rename one.")
    if len(names) >= len(data.time) - 1:
        raise ValueError(f"Z has {len(names)} columns for {len(data.time)} days. Use fewer.")
    data = replace(data, given_Z=side_by_side(blocks), effects=names, calendar=found)
    if own is not None and "gamma" not in fixed:
        _require_identified(data, free_level="mu" not in fixed)
    return data


def later_effects(
    data: Observations,
    Z: Any,
    index: pd.Index | None,
    needed: Bool[np.ndarray, "#series rows"] | None,
) -> Effects | None:
    """Z for days after the fit. Without an `index` they are a forecast's, and Z may give dates."""
    if data.given_Z is None:
        if Z is not None:
            raise ValueError("This fit has no Z, so new days need none. Leave it out.")
        return None
    Z, names = as_pandas(Z), data.own_effects
    rows, blocks = None if needed is None else needed.shape[1], []
    if names:
        if Z is None:
            raise ValueError(
                f"This fit has regressors in the variance, so new days need Z, "
                f"with columns {listing(names)}."
            )
        array = in_order(*read_regressors(Z, data.names, index, rows, "Z"), names, "Z")
        rows = array.shape[1]
        labels = pd.RangeIndex(1, rows + 1) if index is None else index
        require_finite(
            array, names, np.ones((1, rows), bool) if needed is None else needed, labels, "Z"
        )
        blocks.append(_filled(array, data.given_Z[..., : len(names)]))
    elif Z is not None and (index is not None or not is_dated(pd.Index(np.ravel(Z)))):
        raise ValueError(
            "This fit makes its Z from the dates. Leave Z out, or in a forecast pass the "
            "coming dates."
        )
    if data.calendar:
        dates = _later_dates(data, Z, index, rows)
        array, unknown = _later_dummies(data, data.calendar, dates, needed)
        if (unknown := unknown & (True if needed is None else needed.any(axis=0))).any():
            first = " and ".join(levels[0] for levels in data.calendar.values())
            day = day_text(dates[unknown][0])
            message = f"The fit saw no row at a time like {day}. It is taken as one of {first}."
            warn(message, DataWarning)
        blocks.append(array)
    return side_by_side(blocks)


def _later_dummies(
    data: Observations,
    levels: calendar.Calendar,
    dates: pd.DatetimeIndex,
    needed: Bool[np.ndarray, "#series rows"] | None,
) -> tuple[Effects, Bool[np.ndarray, " rows"]]:
    """The rows so far show whether the first new one is an opening."""
    shape, first = (len(data.names), len(dates)), len(data.index)
    traded = np.hstack([data.is_traded, np.broadcast_to(True if needed is None else needed, shape)])
    array, unknown = calendar.dummies(levels, calendar.dates_of(data.index).append(dates), traded)
    return array[:, first:], unknown[first:]


def _later_dates(
    data: Observations, Z: Any, index: pd.Index | None, rows: int | None
) -> pd.DatetimeIndex:
    if index is None and isinstance(Z, pd.Series | pd.DataFrame) and is_dated(Z.index):
        index = Z.index
    elif index is None and Z is not None and np.ndim(Z) == 1 and is_dated(pd.Index(Z)):
        index = pd.Index(Z)
    if index is None:
        dates = calendar.dates_of(data.index)
        return calendar.following(dates[data.trading_rows], dates[-1], rows or 1)
    if rows not in (None, len(index)):
        raise ValueError(f"Z has {len(index)} dates, but needs {rows}: one for each step.")
    zone = getattr(data.index, "tz", None)
    return calendar.dates_of(
        index.tz_convert(zone) if zone and getattr(index, "tz", None) else index
    )


def with_shorthands(Z: Any, kinds: list[str]) -> Design | None:
    return [*_listed(Z), *kinds] if kinds else Z


def _listed(Z: Any) -> list[Any]:
    several = isinstance(Z, list | tuple) and any(isinstance(part, str) for part in Z)
    return list(Z) if several else [] if Z is None else [Z]


def _parts(Z: Any, rows: int) -> tuple[list[str], Any]:
    """The shorthands, and the user's own columns."""
    parts = [
        pd.DataFrame({"const": np.ones(rows)}) if isinstance(p, str) and p == "constant" else p
        for p in _listed(Z)
    ]
    kinds = [part for part in parts if isinstance(part, str)]
    own = [part for part in parts if not isinstance(part, str)]
    if len(own) > 1 or not set(kinds) <= set(calendar.SHORTHANDS):
        raise ValueError(
            "Z must be an array or table, 'weekday', 'time_of_day' or 'constant'; or a list of "
            f"shorthands and one table. Got {listing(kinds)} and {len(own)} table(s)."
        )
    return list(dict.fromkeys(kinds)), own[0] if own else None


def _filled(Z: Effects, like: Effects | None = None) -> Effects:
    """Where no y is observed, a column's mean stands in for a value that it lacks."""
    if np.isfinite(Z).all():
        return Z
    means = np.ma.masked_invalid(Z if like is None else like).mean(axis=1, keepdims=True)
    return np.where(np.isfinite(Z), Z, means.filled(0))


def _require_identified(data: Observations, *, free_level: bool) -> None:
    assert data.Z is not None
    dummies = len(calendar.columns_of(data.calendar or {}))
    for series, (y, Z) in enumerate(zip(data.y, data.Z, strict=True)):
        Z, where = Z[~np.isnan(y)], f" for series {data.names[series]!r}" if data.panel else ""
        used = np.flatnonzero(Z.any(axis=0) | (np.arange(Z.shape[1]) < Z.shape[1] - dummies))
        if (spare := first_spare_column(Z[:, used])) is not None:
            raise ValueError(
                f"Z is rank-deficient{where}: column {data.effects[used[spare]]!r} is zero or a "
                "combination of those before it. Drop that column."
            )
        if free_level:
            refuse_a_constant(Z, data.effects, 1e-11, where)
