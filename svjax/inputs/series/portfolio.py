"""Several series as one model: what they must not be, and a weighted sum of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Float

from svjax.inputs.convert.arrays import as_floats
from svjax.inputs.convert.labels import listing
from svjax.inputs.observations import Observations
from svjax.models.repeats import is_usual
from svjax.numerics.rank import first_spare_column

Weights = Mapping[Any, float] | npt.ArrayLike


def require_distinct(data: Observations) -> None:
    """A series that others give exactly has no error of its own, and no bound to its likelihood."""
    table = pd.DataFrame(
        np.transpose([np.where(is_usual(y, ~np.isnan(y)), y, np.nan) for y in data.y])
    )
    table /= table.abs().max()
    same = np.triu(table.corr(min_periods=8).abs() > 1 - 1e-10, 1)
    if same.any():
        pair = [data.names[i] for i in np.argwhere(same)[0]]
        raise ValueError(
            f"The series {pair[0]!r} and {pair[1]!r} are identical, but for a scale or a shift, so "
            "neither has an error of its own. Leave one out."
        )
    whole = table.dropna().to_numpy()
    if len(whole) > len(data.names) + 8:
        spare = first_spare_column(np.insert(whole, 0, 1, axis=1), 1e-9)
        if spare is not None and np.ptp(whole[:, spare - 1]):
            raise ValueError(
                f"The series {data.names[spare - 1]!r} is an exact combination of those before it, "
                "as a cross rate or an index is. Leave it out."
            )


def require_one_clock(data: Observations) -> None:
    """A weekly return has only a part of its variance in common with the day that it ends on."""
    spans = pd.DataFrame(np.where(data.is_traded, data.span, np.nan).T)
    if (longer := (spans.div(spans.min(axis=1), axis=0).median() > 1.5).to_numpy()).any():
        raise ValueError(
            f"{data.subjects(longer)}: the returns span more {data.periods} than the others', so "
            "their correlations would come out too low. Keep only the rows on which all series "
            "have a price, or leave these out."
        )


def read_weights(weights: Weights | None, data: Observations) -> Float[np.ndarray, " series"]:
    count = len(data.names)
    if isinstance(weights, Mapping | pd.Series) and not (
        isinstance(weights, pd.Series)
        and weights.index.equals(pd.RangeIndex(count))
        and 0 not in data.names
    ):
        if unknown := [name for name in dict(weights) if name not in data.names]:
            raise ValueError(
                f"There is no series {listing(unknown)} to weight. The series are "
                f"{listing(data.names)}."
            )
        weights = [weights.get(name, 0) for name in data.names]
    values = np.full(count, 1 / count) if weights is None else as_floats(weights, "weights")
    if values.shape != (count,) or not np.isfinite(values).all() or not values.any():
        raise ValueError(
            f"weights must be {count} finite numbers, one for each series, and not all zero."
        )
    return values


def portfolio_of(data: Observations, weights: Float[np.ndarray, " series"]) -> Observations:
    """It is missing on a day when a series in it is, and without trading when all of them are."""
    held, lags = weights != 0, data.lags or 0
    values = np.where(data.is_stale[held].all(axis=0), np.nan, weights[held] @ data.values[held])
    return Observations(
        values[None, lags:],
        data.time,
        ["portfolio"],
        False,
        np.zeros(1, int),
        in_percent=data.in_percent,
        differences=data.differences,
        spanned=data.spanned,
    )
