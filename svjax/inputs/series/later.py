"""Days that follow those of a fit."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svjax.arguments.frames import as_pandas
from svjax.inputs.convert.arrays import Table, as_floats
from svjax.inputs.convert.labels import day_text, flat_labels, is_dated, listing
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.doubts.messages import jump_doubts, repeat_doubts
from svjax.inputs.observations import Observations
from svjax.inputs.regressors.mean import later_regressors, require_finite
from svjax.inputs.regressors.variance import later_effects
from svjax.inputs.series.cleaning import cleaned, without_wild_measures
from svjax.inputs.series.reading import Supplied
from svjax.inputs.series.realized import read_realized
from svjax.inputs.warning import DataWarning, warn, warn_of_data


def with_later_days(data: Observations, given: Supplied) -> Observations:
    y: Any = given.y
    _, X, Z, realized = given
    framed = as_pandas(y)
    y = framed if isinstance(framed, pd.DataFrame) else y  # a Series of polars has no labels
    if data.panel and isinstance(y, pd.Series):  # one day's row
        y = y.to_frame().T
    if data.panel and isinstance(y, pd.DataFrame):
        y = y.set_axis(flat_labels(y.columns), axis=1)
        if absent := [name for name in data.names if name not in y.columns]:
            raise ValueError(f"The new y lacks the series {listing(absent)}. Use NaN for no value.")
        y = y[data.names]
    values = np.atleast_1d(as_floats(y, "y"))
    if values.ndim == 1:
        values = values[None] if data.panel else values[:, None]
    if values.shape[1:] != (len(data.names),) or not values.size or np.isinf(values).any():
        raise ValueError(
            f"The new y must hold {len(data.names)} series, a row for each day, and no inf; "
            f"got shape {np.shape(y)}."
        )
    index = _new_index(data.index, y, len(values))
    needed = ~np.isnan(values.T)
    if (later_X := later_regressors(data, X, index, len(values))) is not None and data.coef:
        require_finite(later_X, data.coef, needed, index)
    X, Z = (
        _joined(data.given_X, later_X),
        _joined(data.given_Z, later_effects(data, Z, index, needed)),
    )
    first, values = len(data.index), np.hstack([data.values, values.T])
    blanks = {"spans": 1, "odd": np.nan, "odd_kind": 0}
    longer: dict[str, Any] = {
        name: np.pad(array, ((0, 0), (0, len(index))), constant_values=blank)
        for name, blank in blanks.items()
        if (array := getattr(data, name)) is not None
    }
    data = replace(
        data, values=values, index=data.index.append(index), given_X=X, given_Z=Z, **longer
    )
    if (later := _later_realized(data, realized, y, index)) is not None:
        data = replace(data, given_realized=_joined(data.given_realized, later))
    if not data.are_returns:
        return data
    blank_codes(values, data.subject, "changes" if data.differences else "returns")
    data = without_wild_measures(cleaned(data.with_later_repeats(first), first), first)
    warn_of_data(jump_doubts(data, first) + repeat_doubts(data, first=first))
    return data


def _later_realized(data: Observations, given: Any, y: Any, index: pd.Index) -> np.ndarray | None:
    if data.given_realized is None:
        if given is not None:
            raise ValueError(
                "This fit has no realized measure. Leave realized out, or fit with it."
            )
        return None
    if given is None:
        warn(
            "This fit has a realized measure, but the new days have none, and so say less about "
            "the volatility. Pass it as realized=, with NaN where there is none.",
            DataWarning,
        )
        return np.full((len(data.names), len(index)), np.nan)
    if data.panel and isinstance(given, pd.Series):  # one day's row
        given = given.to_frame().T
    labelled = isinstance(y, pd.Series | pd.DataFrame)
    return read_realized(given, data.names, y.index if labelled else pd.RangeIndex(len(index)))


def _joined(given: np.ndarray | None, later: np.ndarray | None) -> np.ndarray | None:
    if given is None or later is None:
        return None
    count = max(len(later), len(given))
    return np.hstack([np.broadcast_to(each, (count, *each.shape[1:])) for each in (given, later)])


def _new_index(old: pd.Index, y: Table, rows: int) -> pd.Index:
    """y's own dates, or else the positions that follow the old days."""
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    if index is None or index.equals(pd.RangeIndex(rows)):
        first = old[-1] + 1 if pd.api.types.is_integer_dtype(old) else len(old)
        return pd.RangeIndex(first, first + rows)
    dated, backwards = is_dated(index) and is_dated(old), False
    with suppress(TypeError):  # dates of two kinds that cannot be compared
        backwards = dated and not (index[0] > old[-1] and index.is_monotonic_increasing)
    if backwards or not index.is_unique or index.isin(old).any():
        raise ValueError(
            f"The new days must follow {day_text(old[-1])}, the last so far, in order; "
            f"they start at {day_text(index[0])}. Pass only the days after it."
        )
    return index
