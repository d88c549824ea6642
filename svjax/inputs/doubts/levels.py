"""Whether y holds levels, such as prices, and not returns."""

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " n"]

_FEWEST = 15
_NO_RETURN = 0.2  # as a usual value
_SMOOTH = 0.2  # a usual change, over a usual value


def has_no_zero_mean(values: Values) -> bool:
    """Nearly all are positive, or they are far from zero against their changes."""
    values = _changing(values)
    if len(values) < _FEWEST or np.diff(values > 0).mean() > 0.25:  # as returns change their sign
        return False
    return bool(np.sum(values <= 0) <= len(values) // 200 or _is_smooth(values, 0))


def looks_like_levels(values: Values, unit: float = 1) -> bool:
    """Not the returns of a steady slide: they also wander, or are too large for returns."""
    if not has_no_zero_mean(values):
        return False
    values = _changing(values)
    centre = np.median(values)
    return bool(_is_smooth(values, centre) or abs(centre) > _NO_RETURN * unit)


def are_prices(values: Values) -> bool:
    """Beyond doubt: they both wander and are too large for returns."""
    return looks_like_levels(values, np.inf) and abs(np.nanmedian(values)) > _NO_RETURN


def as_moves(values: Values) -> Values:
    return np.diff(values, prepend=np.nan) if looks_like_levels(values) else values


def _changing(values: Values) -> Values:
    values = values[~np.isnan(values)]
    return values[np.diff(values, prepend=np.nan) != 0]


def _is_smooth(values: Values, centre: float) -> bool:
    return bool(np.median(np.abs(np.diff(values))) < _SMOOTH * np.median(np.abs(values - centre)))
