"""Whether a value at risk is exceeded as often as it should be, and at independent times.

The likelihood-ratio tests of Kupiec (1995) and Christoffersen (1998).
"""

import numpy as np
from jaxtyping import Bool

TESTS = "kupiec", "independence", "christoffersen"


def p_values(hits: Bool[np.ndarray, " days"], chance: float) -> tuple[float, float, float]:
    """For the rate of hits; for a hit's dependence on the day before; and for both together."""
    from scipy.special import chdtrc, xlogy

    if not len(hits):
        return np.nan, np.nan, np.nan
    counts = np.bincount(hits, minlength=2)
    rate = 2 * (_fitted(counts) - xlogy(counts, [1 - chance, chance]).sum())
    pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    clustering = 2 * (_fitted(pairs[0]) + _fitted(pairs[1]) - _fitted(pairs.sum(axis=0)))
    return tuple(chdtrc([1, 1, 2], np.maximum([rate, clustering, rate + clustering], 0)))


def _fitted(counts: np.ndarray) -> float:
    from scipy.special import xlogy

    return xlogy(counts, counts / max(counts.sum(), 1)).sum()
