"""Quantiles and shortfall of a forecast, from as many batches of paths as they need.

Each path gives the law of its last error, and not just a draw of it. The mean of those laws is the
forecast's distribution function, which one step of Newton's method inverts.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from svjax.forecasting.outlook import Outlook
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
    found: dict[int, dict[int, list[_Tail]]] = defaultdict(dict)  # by series and step
    steps = None
    for batch in count():
        days = _summed(futures(batch)) if cumulative else futures(batch)
        for step, day in enumerate(islice(days, steps)):
            steps = 0 if step == 0 else steps
            for series, (y, outlook, _, wider) in enumerate(day):
                if batch == 0:
                    found[series][step] = [_Tail(y, wider or outlook, p, shortfall) for p in levels]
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
    (location, scale, law), earlier = day.outlook, total.outlook
    if day.independent:
        location, scale = location + earlier.location, np.sqrt(scale**2 + earlier.scale**2)
    else:
        location = location + total.y
    return Step(total.y + day.y, Outlook(location, scale, law), day.independent)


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
