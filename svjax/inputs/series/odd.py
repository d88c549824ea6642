"""Values that are no move of the market: bad prices, changes of unit, splits and wild cells.

Each must be clear. Where it is not, the move is real.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

Table = Float[np.ndarray, "series rows"]

# A 3-for-2 split is not among them: real crashes of that size are far more common.
_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50])
_UNITS = 10.0 ** np.arange(1, 10)
_AROUND = 20  # moves on either side, which show how large one usually is
_UNUSUAL = 4  # times the median move
_LARGE, _NO_CRASH, _NO_RETURN = 0.25, 2, 7  # in log returns
_CALMEST_STOCK = 0.0015  # its daily sd; what is calmer and halves is a devalued peg
_WILD_MEASURE = 400  # times the usual one, so a range of 20 times
_MOST_SPIKES, _SPIKE_SHARE = 3, 0.005  # more are a habit of the series, as in power prices


class Odd(IntEnum):
    NO = 0
    BAD_PRICE = 1
    UNDOING = 2  # the move back from a bad price
    UNIT = 3
    SPLIT = 4
    WILD = 5
    LARGE = 6  # unexplained, and so real
    MEASURE = 7  # the move is real, but its realized measure is not


class Found(NamedTuple):
    kind: Int[np.ndarray, "series rows"]
    sds: Table  # the size of each move that is of some kind


def find_odd(moves: Table, spans: Table, unit: float | None) -> Found:
    """`unit` is 1 for fractions, 100 for percent, and None for differences. Repeats are NaN."""
    shared = _shared_moves(moves)
    found = [_of_series(*each, shared, unit) for each in zip(moves, spans, strict=True)]
    return Found(*map(np.array, zip(*found, strict=True)))


def wild_measures(measure: Table, y: Table) -> Bool[np.ndarray, "series rows"]:
    """Those far above the days around, when the day's own move is not: a bad high or low."""
    of_measure, of_move = (
        each / pd.DataFrame(each.T).rolling(2 * _AROUND, 5, center=True).median().to_numpy().T
        for each in (measure, np.where(y == 0, np.nan, y**2))
    )
    return ~np.isnan(y) & (of_measure > _WILD_MEASURE * np.fmax(of_move / 10, 1))


def in_words(kind: int, move: float) -> str:
    """For a move in fractions. It completes "the return on that day is"."""
    if kind == Odd.SPLIT:
        log_return, ratio = _nearest(move, _SPLITS, np.inf) or (move, 1)
        name = f"{ratio:g}-for-1" if log_return < 0 else f"1-for-{ratio:g} reverse"
        return f"an unadjusted {name} split"
    return {
        Odd.BAD_PRICE: "from a bad price, which the next one undoes",
        Odd.UNIT: "a change of units",
        Odd.MEASURE: "kept, but not its realized measure, which is far beyond it",
        Odd.WILD: "far beyond any real move",
    }[Odd(kind)]


def joined(move: float, following: float, unit: float | None) -> float:
    """The return over both days: as log returns, or as simple ones."""
    total = move + following
    return total if unit is None else min(total, total + move * following / unit, key=abs)


def _shared_moves(y: Table) -> Float[np.ndarray, " rows"]:
    """For each day, the size that the unusual moves of several series reach; else 0."""
    several = 2 if len(y) <= 20 else 3  # among many, two may split on one day
    if len(y) < several:
        return np.zeros(y.shape[1])
    table = pd.DataFrame(y.T)
    sizes = (table - table.median()).abs()
    return np.sort(sizes.where(sizes > _UNUSUAL * sizes.median(), 0).to_numpy())[:, -several]


def _of_series(
    y: np.ndarray, spans: np.ndarray, shared: np.ndarray, unit: float | None
) -> tuple[np.ndarray, np.ndarray]:
    kinds, sds = np.zeros(len(y), np.uint8), np.zeros(len(y))
    if len(days := np.flatnonzero(~np.isnan(y))) < 8:
        return kinds, sds
    spans, shared = spans[days], shared[days] / (unit or 1)
    raw = y[days] / (unit or 1)
    moves = raw - spans * np.median(raw / spans)
    sizes = np.abs(moves) / np.sqrt(spans)
    typical, spikes = np.median(sizes), []
    for i in np.flatnonzero((sizes > _UNUSUAL * typical) & (typical > 0)).tolist():
        if kinds[days[i]] == Odd.UNDOING:
            continue
        before, after = sizes[max(0, i - _AROUND) : i], sizes[i + 1 : i + 2 + _AROUND]
        usual = max(_sd(np.append(before, after[1:])), typical / 2)
        move, sd, sds[days[i]] = moves[i], usual * np.sqrt(spans[i]), sizes[i] / usual
        alone = shared[i] < abs(move) / 3
        is_unit = unit is not None and _nearest(raw[i], _UNITS, min(4 * sd, 0.2) + 0.01) is not None
        if len(after) and abs(move) > 12 * sd and _undone(move, moves[i + 1], sd, unit):
            if is_unit or alone or (unit is not None and abs(move) > _NO_CRASH):
                kinds[days[i : i + 2]] = Odd.BAD_PRICE, Odd.UNDOING
                spikes += [] if is_unit or abs(move) > 500 * sd else [i]
        elif unit is None:
            kinds[days[i]] = _by_size(abs(move) > 10_000 * sd, abs(move) > 20 * sd)
        elif abs(move) > max(_LARGE, 7 * sd):
            # A crash leaves the next days restless, and a split does not. The wilder a stock is,
            # the likelier is a crash, and the calmer those days must be.
            restless = np.median(after[:5]) / max(_sd(before), usual) if len(after) > 1 else 0
            calm = restless < (2.5 if abs(move) > 25 * sd else 1 if abs(move) > 15 * sd else 0)
            near = _nearest(raw[i], _SPLITS, min(3 * sd, 0.1) + 0.005)
            if is_unit and (not near or not alone):
                kinds[days[i]] = Odd.UNIT
            elif near and alone and calm and usual > _CALMEST_STOCK:
                kinds[days[i]] = Odd.SPLIT
            else:
                wild = abs(move) > max(_NO_RETURN, 500 * sd)
                kinds[days[i]] = _by_size(wild, alone or abs(move) > _NO_CRASH)
        if kinds[days[i]] == Odd.UNIT and abs(move) > 100:  # a cell of 99999 is no simple return
            kinds[days[i]] = Odd.WILD
    if len(spikes) > max(_MOST_SPIKES, _SPIKE_SHARE * len(days)):
        kinds[days[np.add.outer(spikes, [0, 1])]] = Odd.NO
    return kinds, sds


def _by_size(wild: bool, large: bool) -> Odd:
    return Odd.WILD if wild else Odd.LARGE if large else Odd.NO


def _sd(sizes: np.ndarray) -> float:
    return np.sort(sizes)[int(0.68 * len(sizes))] if len(sizes) else 0.0


def _undone(move: float, following: float, sd: float, unit: float | None) -> bool:
    left, least = abs(joined(move, following, unit and 1)), min(abs(move), abs(following))
    return bool(move * following < 0 and left < 0.1 * least + 3 * sd)


def _nearest(move: float, ratios: np.ndarray, tolerance: float) -> tuple[float, float] | None:
    """The log return and its ratio. As a simple return, a milder split passes for a crash."""
    readings = [move, np.log1p(move)] if -1 < move < -0.78 or move > 1.8 else [move]
    misses = np.abs(np.log(ratios) - np.abs(readings)[:, None])
    reading, ratio = np.unravel_index(misses.argmin(), misses.shape)
    return (readings[reading], ratios[ratio]) if misses.min() < tolerance else None
