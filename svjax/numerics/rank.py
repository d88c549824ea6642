"""Which columns of a design add nothing to the others."""

import numpy as np
from jaxtyping import Float


def first_spare_column(columns: Float[np.ndarray, "n k"], tolerance: float = 1e-11) -> int | None:
    """The first that is zero, or a combination of those before it."""
    columns = _scaled(columns)
    pivots = np.abs(np.diag(np.linalg.qr(columns, mode="r"))) / np.sqrt(len(columns))
    spare = np.flatnonzero(np.pad(pivots, (0, columns.shape[1] - len(pivots))) < tolerance)
    return int(spare[0]) if spare.size else None


def last_of_a_constant(columns: Float[np.ndarray, "n k"], tolerance: float) -> int | None:
    """The last of the columns that combine to a constant, if some do."""
    columns = _scaled(columns)
    weights = np.linalg.lstsq(columns, np.ones(len(columns)))[0]
    if len(columns) <= columns.shape[1] or np.abs(1 - columns @ weights).max() >= tolerance:
        return None
    return int(np.flatnonzero(np.abs(weights) > 1e-3 * np.abs(weights).max())[-1])


def _scaled(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    return columns / np.maximum(np.abs(columns).max(axis=0, initial=0), 1e-300)
