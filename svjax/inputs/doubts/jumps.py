"""Returns that look like an unadjusted split or a bad price. They are named, and never changed."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.inputs.convert.labels import day_text

_SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100, 200, 1000])
_AROUND = 20  # moves on either side, which show how large one usually is
_LEAST = 0.25  # in log returns; a 4-for-3 split is 0.29
_UNUSUAL = 4  # times the median move
_NO_CRASH = 2  # in log returns: no market moves so far, but a change of units does
_MOST_NAMED = 3


def shared_moves(y: Float[np.ndarray, "series n"]) -> Float[np.ndarray, " n"]:
    """For each day, the size that the unusual moves of several series reach; else 0."""
    table = pd.DataFrame(y.T)
    sizes = (table - table.median()).abs()
    sizes = sizes.where(sizes > _UNUSUAL * sizes.median(), 0).to_numpy()
    several = 2 if len(y) <= 20 else 3  # among many, two may split on one day
    return np.sort(sizes)[:, -several] if len(y) >= several else np.zeros(len(sizes))


def jumps(
    y: Float[np.ndarray, " n"],
    index: pd.Index,
    first: int,
    in_percent: bool,
    shared: Float[np.ndarray, " n"] | None = None,
    differences: bool = False,
) -> str:
    """What is odd from day `first` on; empty if nothing is. y must have NaN on its repeats."""
    days = np.flatnonzero(~np.isnan(y))
    if len(days) < 8:
        return ""
    moves = y[days] - np.median(y[days])
    typical = np.median(np.abs(moves))
    unit = 100 if in_percent or typical > 0.15 else 1
    moves, typical = moves / unit, typical / unit
    notes, explained = [], -1
    for i in np.flatnonzero((np.abs(moves) > _UNUSUAL * typical) & (days >= first)).tolist():
        if i == explained:
            continue
        near = np.abs(np.append(moves[max(0, i - _AROUND) : i], moves[i + 2 : i + 2 + _AROUND]))
        sd = max(np.sort(near)[int(0.68 * len(near))], typical / 2)
        day, size = day_text(index[days[i]]), abs(moves[i])
        if i + 1 < len(moves) and size > 12 * sd and _undone(moves[i], moves[i + 1], sd):
            notes.append(f"the move on {day} is undone the next day, as after a bad price")
            explained = i + 1
        elif differences:
            if size > 20 * sd:
                notes.append(f"the change on {day} is {size / sd:.0f} times the usual one")
        elif size > max(_LEAST, 7 * sd):
            found = f"the return on {day}, {y[days[i]]:.3g},"
            if shared is None or shared[days[i]] < unit * size / 3:
                notes.append(f"{found} {_guess(moves[i], sd)}")
            elif size > _NO_CRASH:
                notes.append(f"{found} is shared by other series, as after a change of units")
    more = len(notes) - _MOST_NAMED
    return "; ".join(notes[:_MOST_NAMED] + [f"{more} more days are as odd"] * (more > 0))


def _undone(move: float, following: float, sd: float) -> bool:
    """As log returns, or as simple ones."""
    left = min(abs(move + following), abs(move + following + move * following))
    return bool(move * following < 0 and left < 0.1 * min(abs(move), abs(following)) + 2 * sd)


def _guess(move: float, sd: float) -> str:
    for log_return in [move, *np.log1p([move] * int(move > -1))]:
        misses = np.abs(np.log(_SPLITS) - abs(log_return))
        if misses.min() < min(3 * sd, 0.08) + 0.01:
            ratio = _SPLITS[misses.argmin()]
            new, old = (3, 2) if ratio == 1.5 else (int(ratio), 1)
            if ratio == 1.5 and move > 0:  # no such reverse split is in use
                continue
            name = f"{new}-for-{old}" if move < 0 else f"{old}-for-{new} reverse"
            return f"looks like an unadjusted {name} split"
    return f"is {abs(move) / sd:.0f} times the usual move, as from a bad price, a split or a crash"
