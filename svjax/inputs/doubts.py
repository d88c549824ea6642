"""What may be amiss in data that can still be used."""

from typing import Any

import numpy as np

from svjax.inputs.labels import is_dated, listing
from svjax.inputs.observations import Observations


class DataWarning(UserWarning):
    """The data can be used, but may not be what was meant."""


def inner_gaps(values: np.ndarray) -> np.ndarray:
    """The missing days between the first and last observed ones."""
    first, last = np.flatnonzero(~np.isnan(values))[[0, -1]]
    return first + np.flatnonzero(np.isnan(values[first:last]))


def doubts_about(data: Observations, missing: str) -> list[str]:
    def subject(flags: Any) -> str:
        if not data.panel:
            return data.subject(0)
        return f"Series {listing([data.names[i] for i in np.flatnonzero(flags)])}"

    doubts, index = [], data.index
    if missing == "warn" and any(gaps := [len(inner_gaps(values)) for values in data.values]):
        doubts.append(
            f"{subject(gaps)}: {sum(gaps)} missing value(s) inside the series are treated as "
            "unobserved days. Pass missing='ignore' to accept that, or missing='raise' to refuse."
        )
    if data.X is None and data.offset is None and any(zeros := (data.values == 0).sum(axis=1)):
        doubts.append(
            f"{subject(zeros)}: {zeros.sum()} exact zero(s) are read as returns too small to "
            "record. Demean y, set days without trading to NaN, or choose an offset."
        )
    if data.X is None and any(prices := [_looks_like_prices(values) for values in data.values]):
        doubts.append(
            f"{subject(prices)} looks like prices, not returns. Use svjax.log_returns first, "
            "or model the level with X='ar1'."
        )
    if is_dated(index) and not index.is_monotonic_increasing:
        order = "run backwards" if index.is_monotonic_decreasing else "are out of order"
        doubts.append(f"The dates of y {order}, but rows are taken as given. Use y.sort_index().")
    return doubts


def _looks_like_prices(values: np.ndarray) -> bool:
    """All of one sign, or far from zero against their daily changes."""
    values = values[~np.isnan(values)]
    if len(values) < 15:
        return False
    return bool(values.min() > 0 or np.abs(np.diff(values)).mean() < 0.2 * np.abs(values).mean())
