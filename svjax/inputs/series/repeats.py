"""The repeated prices of a series, and a verdict on each that needs no model of the volatility.

The verdict weighs each whole run of repeats as days without a price against as many small moves,
under the chain of `Spells`. How often a move is too small to record is judged from how
often moves of one tick occur nearby.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from svjax.models import repeats
from svjax.models.repeats import Moves

Values = Float[np.ndarray, " n"]

_MEMORY = 2000  # days, from which a new one is judged
_STARTS = np.concatenate([np.geomspace(1e-5, 0.1, 13), np.linspace(0.15, 0.9, 8)])[:, None]
_GOES_ON = np.array([0.02, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.995])[:, None, None]


class Found(NamedTuple):
    reach: Float[np.ndarray, "*series n"]  # half a tick on a repeat, and zero on any other day
    stale: Bool[np.ndarray, "*series n"]  # the repeat is more likely a day without a price


def in_hindsight(y: Values, regression: bool) -> Found:
    moves = repeats.find_moves(y, regression, _zero(y))
    if not moves.repeated.any():
        return Found(np.zeros(len(y)), moves.repeated)
    return Found(repeats.reaches(moves), _stale(moves))


def day_by_day(y: Values, regression: bool, first: int) -> Found:
    """For each day from `first` on, what was known on its evening."""
    found = Found(np.zeros(len(y) - first), np.zeros(len(y) - first, bool))
    for day in np.flatnonzero(_may_repeat(y)[first:]) + first:
        past = y[max(0, day - _MEMORY) : day + 1]
        # Days that were demeaned apart from the earlier ones have a zero of their own.
        own = len(past) > 1 and past[-1] == past[-2] and _is_central(past[-1], past, 0.25)
        moves = repeats.find_moves(past, regression, past[-1] if own else _zero(past))
        if moves.repeated[-1]:
            found.reach[day - first] = repeats.reaches(moves)[-1]
            found.stale[day - first] = _stale(moves)[-1]
    return found


def longest_run(flags: Bool[np.ndarray, " n"]) -> int:
    starts, stops = _runs(flags)
    return int(np.max(stops - starts, initial=0))


def _zero(y: Values) -> float:
    """What a return of zero has become: the commonest value in the middle of the others."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if not np.any(counts > 1):
        return 0.0
    # Two moves between the same two prices are a pair too.
    central = _is_central(values, y, np.where(counts > 2, 1, 0.25))
    likely = np.where((counts > 1) & central, counts, 0)
    zeros = counts[values == 0].sum()
    if likely.max() <= (2 * zeros + 3 if zeros else 0):
        return 0.0
    return float(min(values[likely == likely.max()], key=abs))


def _is_central(value: np.ndarray, y: Values, share: np.ndarray | float) -> np.ndarray:
    y = y[repeats.is_usual(y, ~np.isnan(y))]
    return np.abs(value - y.mean()) < share * np.abs(y - y.mean()).mean()


def _may_repeat(y: Values) -> Bool[np.ndarray, " n"]:
    """A quick test: y is next to zero, to the day before, or to a value that occurs twice."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    close = repeats.ROUNDING * np.ptp(values[repeats.is_usual(values, np.isfinite(values))])
    anchors = np.union1d(values[counts > 1], 0)
    above = np.searchsorted(anchors, y).clip(max=len(anchors) - 1)
    distance = np.minimum(np.abs(y - anchors[above]), np.abs(y - anchors[np.maximum(above - 1, 0)]))
    return np.fmin(distance, np.abs(np.diff(y, prepend=np.nan))) <= close


def _stale(moves: Moves) -> Bool[np.ndarray, " n"]:
    moved = np.isfinite(moves.size)
    one_tick = moves.size < 3 * repeats.reach_by_day(moves)
    small = (_count_nearby(one_tick) + 0.5) / (_count_nearby(moved) + 1) / 2  # it has two sides
    starts, stops = _runs(moves.repeated)
    lengths, ended = stops - starts, np.append(moved, False)[stops]
    sums = np.append(0, np.cumsum(np.log(small)))
    runs = np.column_stack([lengths, ended, np.round(sums[stops] - sums[starts], 1)])
    kinds, kind, counts = np.unique(runs, axis=0, return_inverse=True, return_counts=True)
    length, end, log_small = kinds.T
    # Against the same days, and the one after them, with trading.
    log_odds = np.log(_STARTS) + (length - 1) * np.log(_GOES_ON) + end * np.log1p(-_GOES_ON)
    log_odds -= log_small + (length + end) * np.log1p(-_STARTS)
    either = np.logaddexp(0, log_odds)
    log_weight = either @ counts + (moved.sum() + lengths.sum()) * np.log1p(-_STARTS[:, 0])
    weight = np.exp(log_weight - log_weight.max())
    chance = np.tensordot(weight / weight.sum(), np.exp(log_odds - either), 2)
    stale = moves.repeated.copy()
    stale[moves.repeated] = np.repeat(chance[kind.ravel()] > 0.5, lengths)
    return stale


def _count_nearby(flags: Bool[np.ndarray, " n"]) -> np.ndarray:
    blocks = repeats.in_blocks_of_days(flags, False).sum(axis=1)
    return repeats.by_day(sum(repeats.neighbourhood(blocks, 0)), len(flags))


def _runs(flags: Bool[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]
