"""Reading and checking X, for a fit and for the days after it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.frames import as_pandas
from svjax.inputs.convert.arrays import Design, as_floats
from svjax.inputs.convert.labels import day_text, flat_labels, listing
from svjax.inputs.observations import Observations


def read_regressors(
    X: Any,
    names: Sequence[Hashable],
    index: pd.Index | None,
    rows: int | None,
    title: str = "X",
) -> tuple[Float[np.ndarray, "#series rows k"], list[Hashable] | None]:
    """One X for all series or one for each, and its column names if it has any."""
    if isinstance(X := as_pandas(X), Mapping):
        if absent := [name for name in names if name not in X]:
            raise ValueError(
                f"A dict for {title} needs an entry for each series; it lacks {listing(absent)}."
            )
        parts = [read_regressors(X[name], [name], index, rows, title) for name in names]
        if len({part.shape for part, _ in parts}) > 1:
            raise ValueError(f"Every series' {title} must have the same shape.")
        same_names = all(columns == parts[0][1] for _, columns in parts)
        return np.concatenate([part for part, _ in parts]), parts[0][1] if same_names else None
    if isinstance(X, pd.Series) and X.name is not None:
        X = X.to_frame()
    array = as_floats(X, title)
    array = array[:, None] if array.ndim == 1 else array
    array = array[None] if array.ndim == 2 else array
    if array.ndim != 3 or len(array) not in (1, len(names)) or not array.size:
        raise ValueError(
            f"{title} must have shape (days, k), or ({len(names)}, days, k) with one for each "
            f"series; got {np.shape(X)}."
        )
    if rows is not None and array.shape[1] != rows:
        raise ValueError(f"{title} has {array.shape[1]} rows, but needs {rows}: one for each day.")
    if index is not None and isinstance(X, pd.Series | pd.DataFrame):
        _require_same_days(X.index, index, title)
    columns = flat_labels(X.columns) if isinstance(X, pd.DataFrame) else None
    if columns and len(set(map(str, columns))) < len(columns):
        raise ValueError(f"{title} repeats a column name: {listing(columns)}. Rename one.")
    return array, columns


def later_regressors(
    data: Observations, X: Design | None, index: pd.Index | None, rows: int | None
) -> Float[np.ndarray, "#series rows k"] | None:
    """X for days after the fit, with its columns in the fit's order."""
    if data.given_X is None:
        if X is not None:
            raise ValueError("This fit needs no X for new days. Leave it out.")
        return None
    if not data.are_returns:
        return _rest_of_the_days(data, X, index, rows)
    if X is None:
        raise ValueError(
            f"This fit has regressors, so new days need X, with columns {listing(data.coef)}. "
            "A fit with X='constant' or X='ar1' supplies its own."
        )
    return in_order(*read_regressors(X, data.names, index, rows), list(data.coef), "X")


def _rest_of_the_days(
    data: Observations, X: Design | None, index: pd.Index | None, rows: int | None
) -> np.ndarray:
    assert data.given_X is not None
    if X is None:
        raise ValueError(
            f"A day of this Likelihood has {data.given_X.shape[2]} number(s) beside its y. Pass "
            "those of the coming days as X, with a row for each, in the order of the data."
        )
    array, _ = read_regressors(X, data.names, index, rows)
    return in_order(array, None, list(range(data.given_X.shape[2])), "X")


def in_order(
    array: np.ndarray, columns: list[Hashable] | None, wanted: list[Hashable], title: str
) -> np.ndarray:
    if columns and wanted != list(range(len(wanted))) and columns != wanted:
        if set(columns) != set(wanted):
            raise ValueError(
                f"{title} has columns {listing(columns)}, but the fit has {listing(wanted)}."
            )
        array = array[..., [columns.index(name) for name in wanted]]
    if array.shape[2] != len(wanted):
        raise ValueError(f"{title} has {array.shape[2]} columns, but the fit has {len(wanted)}.")
    return array


def require_finite(
    X: np.ndarray,
    columns: Sequence[Hashable],
    needed: np.ndarray,
    index: pd.Index,
    title: str = "X",
) -> None:
    """Raise unless X is finite on the needed (series, day)s."""
    if (bad := ~np.isfinite(X) & needed[..., None]).any():
        _, day, column = np.argwhere(bad)[0]
        raise ValueError(
            f"{title} holds NaN or inf in column {columns[column]!r} at {day_text(index[day])}. "
            "Fill it in, or drop that day."
        )


def _require_same_days(given: pd.Index, wanted: pd.Index, title: str) -> None:
    if given.equals(wanted) or given.equals(pd.RangeIndex(len(given))):
        return
    if not wanted.equals(pd.RangeIndex(len(wanted))):
        pairs = zip(given, wanted, strict=True)
        ours, theirs = next(((a, b) for a, b in pairs if a != b), (given[0], wanted[0]))
        raise ValueError(
            f"The dates of {title} do not match those of y: {title} has {day_text(ours)} where y "
            f"has {day_text(theirs)}. Align them, or pass {title}.to_numpy() if the rows do "
            "correspond."
        )
