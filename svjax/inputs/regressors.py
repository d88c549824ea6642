"""Reading and checking X, for a fit and for the days after it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.inputs.observations import Observations, day_text, listing


def as_floats(values: Any, name: str) -> np.ndarray:
    """A float64 copy, with NaN for every kind of missing value; text is refused, not parsed."""
    if isinstance(values, pd.DataFrame) and not all(d.kind in "iuf" for d in values.dtypes):
        columns = [as_floats(column, f"Column {label!r}") for label, column in values.items()]
        return np.stack(columns, axis=1)
    if isinstance(values, pd.Series | pd.DataFrame) and all(
        dtype.kind in "iufb" for dtype in np.atleast_1d(values.dtypes)
    ):
        return values.to_numpy(float, copy=True, na_value=np.nan)
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, as_floats(values.data, name))
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. Pad them with NaN.") from error
    if array.dtype.kind in "iufb":
        return array.astype(float)
    entries = np.asarray(values, object)
    missing = np.asarray(pd.isna(entries))
    for entry in entries[~missing]:
        if not hasattr(entry, "__float__") or isinstance(entry, str) or array.dtype.kind in "cmM":
            raise TypeError(
                f"{name} must hold numbers, not text or other values such as {entry!r}. "
                "Put dates in the index, and read files with svjax.read_prices."
            )
    return np.where(missing, np.nan, entries).astype(float)


def read_regressors(
    X: Any, names: Sequence[Any], index: pd.Index | None, rows: int | None
) -> tuple[Float[np.ndarray, "#series rows k"], list[Any] | None]:
    """One X for all series or one for each, and its column names if it has any."""
    if isinstance(X, Mapping):
        if absent := [name for name in names if name not in X]:
            raise ValueError(
                f"A dict for X needs an entry for each series; it lacks {listing(absent)}."
            )
        parts = [read_regressors(X[name], [name], index, rows) for name in names]
        if len({part.shape for part, _ in parts}) > 1:
            raise ValueError("Every series' X must have the same shape.")
        same_names = all(columns == parts[0][1] for _, columns in parts)
        return np.concatenate([part for part, _ in parts]), parts[0][1] if same_names else None
    if isinstance(X, pd.Series) and X.name is not None:
        X = X.to_frame()
    array = as_floats(X, "X")
    array = array[:, None] if array.ndim == 1 else array
    array = array[None] if array.ndim == 2 else array
    if array.ndim != 3 or len(array) not in (1, len(names)) or not array.size:
        raise ValueError(
            f"X must have shape (days, k), or ({len(names)}, days, k) with one for each series; "
            f"got {np.shape(X)}."
        )
    if rows is not None and array.shape[1] != rows:
        raise ValueError(f"X has {array.shape[1]} rows, but needs {rows}: one for each day.")
    if index is not None and isinstance(X, pd.Series | pd.DataFrame):
        _require_same_days(X.index, index)
    columns = flat_labels(X.columns) if isinstance(X, pd.DataFrame) else None
    if columns and len(set(map(str, columns))) < len(columns):
        raise ValueError(f"X repeats a column name: {listing(columns)}. Rename one.")
    return array, columns


def later_regressors(
    data: Observations, X: Any, index: pd.Index | None, rows: int | None
) -> Float[np.ndarray, "#series rows k"] | None:
    """X for days after the fit, with its columns in the fit's order."""
    if data.given_X is None:
        if X is not None:
            raise ValueError("This fit needs no X for new days. Leave it out.")
        return None
    if X is None:
        raise ValueError(
            f"This fit has regressors, so new days need X, with columns {listing(data.coef)}. "
            "A fit with X='constant' or X='ar1' supplies its own."
        )
    array, columns = read_regressors(X, data.names, index, rows)
    coef = list(data.coef)
    if columns and coef != list(range(len(coef))) and columns != coef:
        if set(columns) != set(coef):
            raise ValueError(f"X has columns {listing(columns)}, but the fit has {listing(coef)}.")
        array = array[..., [columns.index(name) for name in coef]]
    if array.shape[2] != len(coef):
        raise ValueError(f"X has {array.shape[2]} columns, but the fit has {len(coef)}.")
    return array


def require_finite(data: Observations, X: np.ndarray, needed: np.ndarray, index: pd.Index) -> None:
    """Raise unless X is finite on the needed (series, day)s."""
    if (bad := ~np.isfinite(X) & needed[..., None]).any():
        _, day, column = np.argwhere(bad)[0]
        raise ValueError(
            f"X holds NaN or inf in column {data.coef[column]!r} at {day_text(index[day])}. "
            "Fill it in, or drop that day."
        )


def flat_labels(labels: pd.Index) -> list[Any]:
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else x for x in labels.tolist()]


def _require_same_days(given: pd.Index, wanted: pd.Index) -> None:
    if given.equals(wanted) or given.equals(pd.RangeIndex(len(given))):
        return
    if not wanted.equals(pd.RangeIndex(len(wanted))):
        pairs = zip(given, wanted, strict=True)
        ours, theirs = next(((a, b) for a, b in pairs if a != b), (given[0], wanted[0]))
        raise ValueError(
            f"The dates of X do not match those of y: X has {day_text(ours)} where y has "
            f"{day_text(theirs)}. Align them, or pass X.to_numpy() if the rows do correspond."
        )
