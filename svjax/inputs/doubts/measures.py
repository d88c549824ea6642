"""The warnings about a realized measure."""

import numpy as np

from svjax.inputs.observations import Observations

_BLOCK, _FEWEST_BLOCKS = 10, 6  # days; blocks


def measure_doubts(data: Observations) -> list[str]:
    if data.realized is None:
        return []
    usable = np.isfinite(data.realized) & np.isfinite(data.y) & ~data.repeated[:, data.lags or 0 :]
    doubts = []
    if (empty := ~usable.any(axis=1)).any():
        doubts.append(
            f"{data.subjects(empty)}: the realized measure is missing or zero on every "
            f"{data.period} with a return. It says nothing, and its parameters keep their priors."
        )
    like_sd = [
        _looks_like_a_volatility(errors[days], measure[days])
        for errors, measure, days in zip(_errors(data), data.realized, usable, strict=True)
    ]
    if any(like_sd):
        doubts.append(
            f"{data.subjects(like_sd)}: the realized measure looks like a volatility, not a "
            "variance. If it is one, or a plain range, pass its square."
        )
    return doubts


def _errors(data: Observations) -> np.ndarray:
    errors = data.y.copy()
    for row, X in zip(errors, [] if data.X is None else data.X, strict=False):
        seen = np.isfinite(row)
        row[seen] -= X[seen] @ np.linalg.lstsq(X[seen], row[seen])[0]
    return errors


def _looks_like_a_volatility(errors: np.ndarray, measure: np.ndarray) -> bool:
    """The squared errors grow like the square of a volatility. Its size may tell too."""
    if len(errors) < _BLOCK or not errors.any():
        return False
    log_variance = np.log(np.mean(errors**2))
    own, squared = (abs(np.log(np.mean(measure**power)) - log_variance) for power in (1, 2))
    by_size = own > np.log(10) and squared < np.log(5)
    blocks = len(errors) // _BLOCK
    x, y = (
        np.log(each[: blocks * _BLOCK].reshape(blocks, -1).mean(axis=1) + 1e-300)
        for each in (measure, errors**2)
    )
    x, y = x - x.mean(), y - y.mean()
    if blocks < _FEWEST_BLOCKS or not x @ x > 1e-12:
        return by_size
    slope = x @ y / (x @ x)
    error = np.sqrt(np.sum((y - slope * x) ** 2) / (blocks - 2) / (x @ x))
    return slope - 2 * error > 1.35 or (by_size and slope + 2 * error > 1.35)
