"""Quantile levels, their labels, and the units of a volatility."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

Levels = float | Sequence[float]
DEFAULT_LEVELS = (0.05, 0.5, 0.95)
_TRADING_DAYS = 252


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


def volatility_unit(percent: bool, annualize: Any) -> float:
    """What exp(h / 2) is multiplied by."""
    periods = _TRADING_DAYS if annualize is True else annualize or 1
    if isinstance(periods, str) or not 0 < periods < np.inf:
        raise ValueError(f"annualize must be True or the periods in a year; got {annualize!r}.")
    return (100 if percent else 1) * float(periods) ** 0.5
