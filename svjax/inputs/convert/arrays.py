"""Whatever a user passes as numbers, as an array of floats."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Float, Int

from svjax.arguments.frames import as_pandas

# Anything that holds numbers with days down the rows: a list, an array, a data frame, xarray.
Table = npt.ArrayLike | Mapping[Any, Any]
Design = Table | Sequence[Any]  # X or Z; a string is a shorthand, and Z may list several


def as_floats(values: Any, name: str) -> np.ndarray:
    """A float64 copy, with NaN for every kind of missing value; text is refused, not parsed."""
    values = as_pandas(values)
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


def side_by_side(
    blocks: list[Float[np.ndarray, "#series rows _"]],
) -> Float[np.ndarray, "#series rows columns"]:
    count = max(map(len, blocks))
    return np.concatenate([np.broadcast_to(each, (count, *each.shape[1:])) for each in blocks], 2)


def in_order_of(part: Any, index: pd.Index, order: Int[np.ndarray, " rows"]) -> Any:
    """An X, a Z or a measure whose rows go with `index`, for when that is put in `order`."""
    if part is None or isinstance(part, str):
        return part
    if isinstance(part := as_pandas(part), Mapping):
        return {name: in_order_of(each, index, order) for name, each in part.items()}
    if isinstance(part, list | tuple) and any(isinstance(each, str) for each in part):
        return [in_order_of(each, index, order) for each in part]
    if isinstance(part, pd.Series | pd.DataFrame):  # with other labels, it is matched by those
        if part.index.equals(pd.RangeIndex(len(index))):
            return part.iloc[order].reset_index(drop=True)
        return part.iloc[order] if part.index.equals(index) else part
    if hasattr(part, "to_pandas") and np.ndim(part) < 3:
        return in_order_of(part.to_pandas(), index, order)
    array = as_floats(part, "X, Z or realized")
    axis = int(array.ndim == 3)
    return array.take(order, axis) if array.shape[axis : axis + 1] == order.shape else array
