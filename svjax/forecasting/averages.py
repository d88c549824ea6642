"""Figures of a forecast that are means over its batches: the sd, and losses in money."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.forecasting.futures import AIM, MOST_PATHS, Step
from svjax.forecasting.outlook import Drawn

Figures = Float[np.ndarray, " figures"]
Returns = Float[np.ndarray, "paths held"]

_FEWEST_BATCHES, _FEWEST_BEYOND = 4, 50
_COMPOUNDED = 2  # up to so many times a holding's rise at the level of the risk


class _Average(ABC):
    def __init__(self) -> None:
        self._found: list[tuple[Figures, Figures]] = []
        self._paths, self._error = 0, np.inf

    @property
    def is_open(self) -> bool:
        return self._error > AIM and self._paths < MOST_PATHS

    @property
    def figures(self) -> Sequence[float]:
        return [*np.mean(self._found, axis=0)[0], self._error]

    def take(self, step: Step) -> None:
        self._paths += len(step.y)
        self._found += self._of(step)
        if (count := len(self._found)) >= _FEWEST_BATCHES:
            values, sizes = np.swapaxes(self._found, 0, 1)
            self._error = np.max(values.std(axis=0, ddof=1) / sizes.mean(axis=0)) / count**0.5

    @abstractmethod
    def _of(self, step: Step) -> list[tuple[Figures, Figures]]:
        """The batch's figures, and the sizes that their errors count against; or none yet."""


class Variance(_Average):
    """Far ahead it may be infinite, by paths too rare to be drawn. So in each batch, the path with
    the largest variance counts as the next."""

    def __init__(self, step: Step) -> None:
        super().__init__()

    def _of(self, step: Step) -> list[tuple[Figures, Figures]]:
        if isinstance(step.outlook, Drawn):
            variances, by_the_mean = (step.y - step.y.mean()) ** 2, 1.0
        else:
            variances, by_the_mean = step.variance, step.y.var() / step.error.var()
        found = by_the_mean * np.minimum(variances, np.partition(variances, -2)[-2]).mean()
        return [(np.array([found]), np.array([2 * found + 1e-300]))]


class Holdings(NamedTuple):
    weights: tuple[float, ...]  # a short position's have their signs turned
    unit: float | None  # 1 or 100 for log returns; None if the gain is y itself

    def gains(self, y: Returns, reach: Figures) -> Returns:
        """Beyond `reach` a price grows in step with its log, or its mean could be infinite."""
        if self.unit is None:
            return y * self.weights
        within = np.minimum(y, reach) / self.unit
        return (np.expm1(within) + np.exp(within) * (y / self.unit - within)) * self.weights

    def gain_at(self, y: np.ndarray) -> np.ndarray:
        """By the weighted sum of y alone. That is exact for one holding, and else a first guess."""
        if self.unit is None:
            return y
        bend = np.sum(self.weights) / np.sum(np.abs(self.weights)) ** 2
        return np.expm1(bend * y / self.unit) / bend if bend else y / self.unit


class Losses(_Average):
    """What the holdings' own gains add to `gain_at` of the quantile, and of the mean below it; then
    each holding's part in that mean.

    The sum of y serves as a control variate, since its tail has far less error.
    """

    def __init__(self, step: Step, level: float, holdings: Holdings) -> None:
        super().__init__()
        centre, high = np.quantile(_returns(step), [0.5, max(1 - level, 0.99)], axis=0)
        self._level, self._holdings, self._waiting = level, holdings, list[Returns]()
        self._reach = centre + _COMPOUNDED * (high - centre)

    def _of(self, step: Step) -> list[tuple[Figures, Figures]]:
        self._waiting.append(_returns(step))
        paths = sum(map(len, self._waiting))
        if paths < min(_FEWEST_BEYOND / self._level, MOST_PATHS / 2 / _FEWEST_BATCHES):
            return []
        y, self._waiting = np.concatenate(self._waiting), []
        gains, count = self._holdings.gains(y, self._reach), max(1, round(self._level * paths))
        worst = gains[np.argpartition(gains.sum(axis=1), count - 1)[:count]]
        sums = np.partition(y @ self._holdings.weights, count - 1)[:count]
        found = np.array([worst.sum(axis=1).max(), worst.sum(axis=1).mean()])
        added = found - self._holdings.gain_at(np.array([sums.max(), sums.mean()]))
        parts = worst.mean(axis=0)
        size = np.abs(found - np.median(gains.sum(axis=1))) + 1e-300
        sizes = np.append(0.7 * size, np.full(len(parts), max(size[1], np.abs(parts).sum())))
        return [(np.append(added, parts), sizes)]


def _returns(step: Step) -> Returns:
    return step.y[:, None] if step.holdings is None else step.holdings
