"""What may be amiss with a realized measure."""

from dataclasses import replace

import numpy as np

from svjax.inputs.observations import Observations
from svjax.models.repeats import is_usual

_BLOCK, _FEWEST_BLOCKS = 10, 6  # days; blocks


def with_variances(data: Observations) -> Observations:
    """A measure that grows like a volatility counts by its square."""
    assert data.realized is not None
    like_sd = [
        _looks_like_a_volatility(errors[days], measure[days])
        for errors, measure, days in zip(_errors(data), data.realized, _usable(data), strict=True)
    ]
    return replace(data, measure_power=np.add(like_sd, 1.0)) if any(like_sd) else data


def measure_doubts(data: Observations) -> list[str]:
    if data.realized is None:
        return []
    doubts = []
    if (empty := ~_usable(data).any(axis=1)).any():
        doubts.append(
            f"{data.subjects(empty)}: the realized measure is missing or zero on every "
            f"{data.period} with a return. It says nothing, and its parameters keep their priors."
        )
    if data.measure_power is not None:
        doubts.append(
            f"{data.subjects(data.measure_power > 1)}: the realized measure looks like a "
            "volatility, not a variance, so its square is used."
        )
    return doubts


def _usable(data: Observations) -> np.ndarray:
    return np.isfinite(data.realized) & np.isfinite(data.y) & ~data.repeated[:, data.lags or 0 :]  # type: ignore[arg-type]


def _errors(data: Observations) -> np.ndarray:
    errors = data.y.copy()
    for row, X in zip(errors, [] if data.X is None else data.X, strict=False):
        usual = is_usual(row, np.isfinite(row))
        row -= X @ np.linalg.lstsq(X[usual], row[usual])[0]
    return errors


def _looks_like_a_volatility(errors: np.ndarray, measure: np.ndarray) -> bool:
    """The squared errors grow like the square of a volatility. Its size may tell too."""
    if len(errors) < _BLOCK or not errors.any():
        return False
    usual = is_usual(errors, np.isfinite(errors)) & is_usual(measure**0.5, measure > 0)
    errors, measure = errors[usual], measure[usual]
    log_variance = np.log(np.mean(errors**2))
    own, squared = (abs(np.log(np.mean(measure**power)) - log_variance) for power in (1, 2))
    by_size = own > np.log(10) and squared < np.log(5)
    if (blocks := len(errors) // _BLOCK) < _FEWEST_BLOCKS:
        return bool(by_size)
    # A range holds its own day's move, which would steepen the slope. So the measures of the odd
    # days are the instrument for those of the even days.
    instrument, x, y = (
        np.log(each[: blocks * _BLOCK].reshape(blocks, -1)[:, first::2].mean(axis=1) + 1e-300)
        for each, first in [(measure, 1), (measure, 0), (errors**2, 0)]
    )
    instrument, x, y = (each - each.mean() for each in (instrument, x, y))
    if not instrument @ x > 1e-12:
        return bool(by_size)
    slope = instrument @ y / (instrument @ x)
    error = np.std(y - slope * x, ddof=2) * np.linalg.norm(instrument) / (instrument @ x)
    return bool(slope - 2 * error > 1.35 or (by_size and slope + 2 * error > 1.35))
