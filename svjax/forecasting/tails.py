"""Quantiles and shortfall of a forecast, from as many batches of paths as they need.

Each path gives the law of its last error, and not just a draw of it. The mean of those laws is the
forecast's distribution function, which one step of Newton's method inverts.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from svjax.forecasting.outlook import Drawn, Outlook
from svjax.forecasting.particles import Each

_BATCH, _MOST_PATHS = 10_000, 640_000
_AIM = 0.007  # for a figure's Monte Carlo sd, over its distance from the forecast's centre
_FEWEST_BEYOND = 50  # paths beyond a quantile, for their own to be a good start


class Step(NamedTuple):
    """One series on one day ahead."""

    y: Each
    outlook: Outlook  # given all but the shock
    independent: bool  # the shock is normal, and moves no later day
    wider: Outlook | None = None  # with tau integrated out too, where that is worth its time


# For the number of a batch: each day's steps, of the series that are simulated together.
Futures = Callable[[int], Iterator[Sequence[Step]]]


class Tails(NamedTuple):
    quantile: Float[np.ndarray, "series steps levels"]
    mean_below: Float[np.ndarray, "series steps levels"]  # if it was asked for
    error: Float[np.ndarray, "series steps levels"]  # the larger of their relative ones


def batch_of(draws: int) -> Int[np.ndarray, " paths"]:
    """The draw behind each path of a batch."""
    return np.tile(np.arange(draws), -(-_BATCH // draws))


def find_tails(
    futures: Futures, levels: Sequence[float], *, cumulative: bool, shortfall: bool
) -> Tails:
    """No figure depends on which others are asked for."""
    found: dict[int, dict[int, list[_Tail | _Counted]]] = defaultdict(dict)  # by series and step
    steps = None
    for batch in count():
        days = _summed(futures(batch)) if cumulative else futures(batch)
        for step, day in enumerate(islice(days, steps)):
            steps = 0 if step == 0 else steps
            for series, (y, outlook, _, wider) in enumerate(day):
                if batch == 0:
                    kind = _Counted if isinstance(outlook, Drawn) else _Tail
                    found[series][step] = [kind(y, wider or outlook, p, shortfall) for p in levels]
                for tail in found[series][step]:
                    tail.take(wider or outlook)
                    steps = step + 1 if tail.is_open else steps
        if not steps:
            break
    figures = [[[tail.figures for tail in day] for day in own.values()] for own in found.values()]
    return Tails(*np.moveaxis(np.array(figures), -1, 0))


def _summed(days: Iterable[Sequence[Step]]) -> Iterator[Sequence[Step]]:
    before: Sequence[Step] = ()
    for day in days:
        yield (before := [_plus(*pair) for pair in zip(before, day, strict=False)] or day)


def _plus(total: Step, day: Step) -> Step:
    (location, scale, _), earlier = day.outlook, total.outlook
    if day.independent:
        location, scale = location + earlier.location, np.sqrt(scale**2 + earlier.scale**2)
    else:
        location = location + total.y
    return Step(
        total.y + day.y, day.outlook._replace(location=location, scale=scale), day.independent
    )


class _Tail:
    """One level on one day. Each figure stays as it is once its error is small enough."""

    def __init__(self, y: Each, outlook: Outlook, level: float, shortfall: bool) -> None:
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
        return bool(np.any(self._errors > _AIM)) and self._paths < _MOST_PATHS

    @property
    def figures(self) -> tuple[float, float, float]:
        return self._values[0], self._values[1], self._errors.max()

    def take(self, outlook: Outlook) -> None:
        from scipy.special import ndtri

        if not self.is_open:
            return
        below, density, excess = outlook.tail(self._point)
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
        open_ = self._errors > _AIM
        self._values[open_], self._errors[open_] = values[open_], errors[open_]


class _Counted:
    """The same from the draws alone. It keeps only those near the quantile."""

    def __init__(self, y: Each, outlook: Outlook, level: float, shortfall: bool) -> None:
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
        return self.figures[2] > _AIM and self._paths < _MOST_PATHS

    def take(self, outlook: Outlook) -> None:
        if not self.is_open:
            return
        y, (low, high), level = outlook.location, self._ends, self._level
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
