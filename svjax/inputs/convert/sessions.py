"""Where a market was closed between the bars of intraday data."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.inputs.convert.clock_changes import seconds_between

_DAY, NIGHT, _SHORTEST_BREAK = 86_400, 4 * 3600, 25 * 60  # seconds


def closed_before(
    times: pd.DatetimeIndex, traded: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """For each first bar after a night or a break, the seconds that its return spans; else 0."""
    spans, rows = np.zeros(len(times)), np.flatnonzero(traded)
    seconds = (times[rows] - pd.Timestamp(0)).total_seconds().to_numpy()
    steps = seconds_between(times[rows])
    if len(steps) < 2 or not 0 < (usual := np.quantile(steps, 0.25)) < 0.5 * _DAY:
        return spans
    steps = np.where(steps >= usual + max(usual / 2, _SHORTEST_BREAK), steps, 0)
    # No row shows what the first return spans, but those at its time on other days do.
    alike = steps[seconds[1:] % _DAY == seconds[0] % _DAY]
    spans[rows] = np.append(np.median(alike) if len(alike) else 0, steps)
    return spans
