"""The evidence that a series' volatility has collapsed, as when a currency is pegged.

The weights show a rise at once. A fall they can miss: if a factor explains the series, no draw's h
can follow it, and the posterior moves to a mode that has no draws. So the odds of such a break are
kept by Shiryaev's recursion.
"""

import numpy as np
from jaxtyping import Float

from svjax.forecasting.factor.conditional import Conditional
from svjax.forecasting.particles import log_sum_exp
from svjax.inputs.observations import Row

LogOdds = Float[np.ndarray, " m"] | float

_CHANCE = 0.01  # of a break on a day, in any series
_FALL = 9  # of the variance


def log_odds_after(before: LogOdds, forecast: Conditional, row: Row) -> LogOdds:
    """`forecast` has a draw of h and tau for each particle. A repeat says nothing of a break."""
    counts = ~np.isnan(row.y) & (row.reach == 0)
    variance = forecast.variances()
    square = np.where(counts, row.y - forecast.location, 0) ** 2
    usual, calm = (
        log_sum_exp(-(square / each + np.log(each)) / 2) for each in (variance, variance / _FALL)
    )
    after = np.logaddexp(before, np.log(_CHANCE / len(counts))) + calm - usual
    return np.where(counts, after, before)


def chance_of_none(log_odds: LogOdds) -> float:
    return float(np.exp(-np.logaddexp.reduce(np.append(log_odds, 0))))
