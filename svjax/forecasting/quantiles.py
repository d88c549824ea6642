"""Quantile levels, and their labels."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

Levels = float | Sequence[float] | np.ndarray
DEFAULT_LEVELS = (0.05, 0.5, 0.95)


def as_levels(quantiles: Levels) -> Float[np.ndarray, " levels"]:
    levels = np.atleast_1d(quantiles)
    if levels.dtype.kind not in "iuf" or levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"quantiles must lie between 0 and 1, such as (0.05, 0.5, 0.95); got {quantiles!r}."
        )
    return pd.unique(levels.astype(float))


def labels(levels: Float[np.ndarray, " levels"]) -> pd.Index:
    return pd.Index([f"{100 * level:.10g}%" for level in levels], name="quantile")


def tail_share(level: float) -> float:
    if not 0.5 <= level < 1:
        raise ValueError(
            f"level is a confidence level from 0.5 to below 1, such as 0.99; got {level!r}."
        )
    return 1 - level
