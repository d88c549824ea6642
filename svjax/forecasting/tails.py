"""Quantiles and shortfall of a forecast.

Each path gives the law of its last error, and not just a draw of it. The mean of those laws is the
forecast's distribution function, which one step of Newton's method inverts.
"""

import numpy as np
import pandas as pd

from svjax.forecasting.futures import AIM, MOST_PATHS, Estimate, Step
from svjax.forecasting.outlook import Drawn, Outlook
from svjax.forecasting.particles import Each

_FEWEST_BEYOND = 50  # paths beyond a quantile, for their own to be a good start


def lower_tail(step: Step, level: float, shortfall: bool, sign: int = 1) -> Estimate:
    """Of y times the sign: its quantile and, with `shortfall`, its mean below that."""
    kind = _Counted if isinstance(step.outlook, Drawn) else _Tail
    return kind(sign * step.y, _outlook(step, sign), level, shortfall, sign)


def _outlook(step: Step, sign: int) -> Outlook:
    outlook = step.wider or step.outlook
    return outlook if sign > 0 else outlook.mirrored()


class _Tail:
    def __init__(self, y: Each, outlook: Outlook, level: float, shortfall: bool, sign: int) -> None:
        self._sign = sign
        point, low, self._centre, high = np.quantile(y, [level, 0.16, 0.5, 0.84])
        if len(y) * min(level, 1 - level) < _FEWEST_BEYOND:
            (point,) = outlook.quantiles(1 / len(y), np.array([level]), np.array([point]))
        self._point, self._level, self._spread = point, level, (high - low) / 2
        self._paths, self._sums = 0, np.zeros(5)
        self._values, self._errors = (
            np.full(2, np.nan),
            np.array([np.inf, np.inf if shortfall else 0]),
        )

    @property
    def is_open(self) -> bool:
        return bool(np.any(self._errors > AIM)) and self._paths < MOST_PATHS

    @property
    def figures(self) -> tuple[float, float, float]:
        return self._values[0], self._values[1], self._errors.max()

    def take(self, step: Step) -> None:
        from scipy.special import ndtri

        below, density, excess = _outlook(step, self._sign).tail(self._point)
        self._sums += [each.sum() for each in (below, below**2, density, excess, excess**2)]
        self._paths += len(below)
        below, below_square, density, excess, excess_square = self._sums / self._paths
        probit, level = ndtri(below), self._level
        move = (ndtri(level) - probit) * np.exp(-(probit**2) / 2) / (np.sqrt(2 * np.pi) * density)
        quantile = self._point + move
        values = np.array([quantile, quantile - (excess + move * (below + level) / 2) / level])
        variances = (below_square - below**2) / density**2, (excess_square - excess**2) / level**2
        sizes = np.maximum(np.abs(values - self._centre), self._spread)
        errors = np.sqrt(np.maximum(variances, 0) / self._paths) / sizes
        open_ = self._errors > AIM
        self._values[open_], self._errors[open_] = values[open_], errors[open_]


class _Counted:
    """The same from the draws alone. It keeps only those near the quantile."""

    def __init__(self, y: Each, outlook: Outlook, level: float, shortfall: bool, sign: int) -> None:
        self._sign = sign
        reach = 8 * np.sqrt(level * (1 - level) / len(y)) + 8 / len(y)
        low, self._centre, high = np.quantile(y, [0.16, 0.5, 0.84])
        self._ends = [
            np.quantile(y, end, method="inverted_cdf")
            if 0 < end < 1
            else np.sign(end - level) * np.inf
            for end in (level - reach, level + reach)
        ]
        self._level, self._shortfall, self._spread = level, shortfall, (high - low) / 2
        self._paths, self._below, self._near = 0, np.zeros(3), pd.Series(dtype=float)
        self.figures = np.nan, np.nan, np.inf

    @property
    def is_open(self) -> bool:
        return self.figures[2] > AIM and self._paths < MOST_PATHS

    def take(self, step: Step) -> None:
        y, (low, high), level = self._sign * step.y, self._ends, self._level
        self._paths += len(y)
        self._below += [np.sum((y[y < low] - self._centre) ** power) for power in range(3)]
        new = pd.Series(y[(y >= low) & (y <= high)]).value_counts()
        self._near = self._near.add(new, fill_value=0).sort_index()
        values, counts = self._near.index.to_numpy() - self._centre, self._near.to_numpy()
        shares = (self._below[0] + counts.cumsum()) / self._paths
        sd = np.sqrt(level * (1 - level) / self._paths)
        places = np.searchsorted(shares[:-1], level + sd * np.array([-2, 0, 2]))
        lower, point, upper = values[places]
        gaps = np.maximum(point - values, 0)
        count, total, squares = self._below
        excess = (count * point - total + counts @ gaps) / self._paths
        square = (count * point**2 - 2 * point * total + squares + counts @ gaps**2) / self._paths
        mean_below = point - excess / level
        # Between two neighbouring counts, either is the quantile as nearly as one can be.
        jumps = places[2] - places[0] <= 1 and counts[places].min() > 1
        sds = (
            0 if jumps else (upper - lower) / 4,
            np.sqrt(max(square - excess**2, 0) / self._paths) / level,
        )
        sizes = np.maximum(np.abs([point, mean_below]), max(self._spread, 1e-300))
        error = max(np.divide(sds, sizes)[: 1 + self._shortfall])
        self.figures = self._near.index[places[1]], self._centre + mean_below, error
