"""How many steps of trading time each return spans. Its variance is so many times a step's.

A return runs from the last price. But a row without a value may also stand for a return that was
left out, and then the next is an ordinary one. The sizes of the returns after such rows tell which.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.inputs.convert.clock import Clock

Table = Float[np.ndarray, "series rows"]

_CLEAR = 3.0  # the log odds that overturn what is presumed
_RECENT, _FEWEST_RECENT = 60, 4  # rows, whose returns show the usual size


def find_spans(
    values: Table, traded: Bool[np.ndarray, "series rows"], index: pd.Index, known: int | None
) -> Table:
    """From row `known` on, each is judged by the returns before it alone."""
    clock, spans = Clock(index), np.ones(values.shape)
    by_row = _with_first(clock.steps(np.arange(len(index))))
    for own, y, flags in zip(spans, values, traded, strict=True):
        if len(rows := np.flatnonzero(flags)) in (0, 1, len(index)):
            own[rows] = by_row[rows]
            continue
        own[rows] = _with_first(clock.steps(rows))
        if (doubtful := flags & (own > by_row)).any():
            odds = np.cumsum(_log_odds(np.where(flags, y, np.nan), own, by_row, doubtful))
            odds = np.append(0, odds)[np.maximum(np.arange(len(y)), known or len(y))]
            presumed = _CLEAR if clock.is_dated else -_CLEAR
            own[:] = np.where(doubtful & (odds + presumed < 0), by_row, own)
    return spans


def _with_first(steps: np.ndarray) -> np.ndarray:
    """No row shows where the first return began. It is like the next few."""
    return np.append(np.sort(steps[:3])[(len(steps[:3]) - 1) // 2], steps)


def _log_odds(
    y: np.ndarray, long: np.ndarray, short: np.ndarray, doubtful: np.ndarray
) -> Float[np.ndarray, " rows"]:
    """Of the long span against the short one, under a t with 4 degrees of freedom."""
    error = np.abs(y - np.nanmedian(y))
    sizes = pd.Series(np.where(doubtful | (error == 0), np.nan, error / np.sqrt(short)))
    scale = sizes.rolling(_RECENT, _FEWEST_RECENT).median().to_numpy() / 0.74
    of_long, of_short = (
        -np.log(span) / 2 - 5 * np.log(np.hypot(1, error / scale / np.sqrt(4 * span)))
        for span in (long, short)
    )
    return np.nan_to_num(np.where(doubtful, of_long - of_short, 0))
