"""Whether a value at risk is exceeded as often as it should be, at independent times, and as far.

Sums over `overlap` days share their shocks, and one crash can hit them all. So each test counts
that many of them as one, which errs towards passing.
"""

import numpy as np
from jaxtyping import Bool, Float

TESTS = "kupiec", "independence", "christoffersen", "shortfall"
BASEL_DAYS = 250
_ZONES = {"red": 0.9999, "yellow": 0.95}  # the chance of no more hits, from which each begins


def p_values(
    hits: Bool[np.ndarray, " days"], chance: float, overlap: int = 1
) -> tuple[float, float, float]:
    """The likelihood-ratio tests of Kupiec (1995) and Christoffersen (1998).

    For the rate of hits; for their dependence on the last that shares no day; and for both.
    """
    from scipy.special import chdtrc, xlogy

    if not len(hits):
        return np.nan, np.nan, np.nan
    counts = np.bincount(hits, minlength=2)
    rate = 2 * (_fitted(counts) - xlogy(counts, [1 - chance, chance]).sum())
    pairs = np.bincount(2 * hits[:-overlap] + hits[overlap:], minlength=4).reshape(2, 2)
    clustering = 2 * (_fitted(pairs[0]) + _fitted(pairs[1]) - _fitted(pairs.sum(axis=0)))
    return tuple(chdtrc([1, 1, 2], np.maximum([rate, clustering, rate + clustering], 0) / overlap))


def shortfall_p_value(pit: Float[np.ndarray, " days"], chance: float, overlap: int = 1) -> float:
    """The chance of as large a sum of excesses over the quantile, in normal scores.

    It rests on all the quantiles behind the expected shortfall. The hits are binomial, and an
    excess is very nearly gamma.
    """
    from scipy.special import bdtr, gammaincc, ndtri

    if not len(pit):
        return np.nan
    edge, days = ndtri(chance), -(-len(pit) // overlap)
    if not (total := np.maximum(edge - ndtri(np.maximum(pit, 1e-15)), 0).sum() / overlap):
        return 1.0
    mills = np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / chance
    mean = edge + mills
    scale, hits = (1 - mills * mean) / mean, np.arange(days + 1)
    weights = np.diff(bdtr(hits, days, chance))
    return float(weights @ gammaincc(hits[1:] * mean / scale, total / scale))


def basel_zone(hits: Bool[np.ndarray, " days"], chance: float, overlap: int = 1) -> str:
    """In 250 days at 99%, yellow begins with 5 hits and red with 10 (Basel Committee 1996)."""
    from scipy.special import betainc

    if not len(hits):
        return ""
    count, days = hits.sum() / overlap, len(hits) / overlap
    below = betainc(max(days - count, 1e-9), count + 1, 1 - chance) * (count > chance * days)
    return next((zone for zone, least in _ZONES.items() if below >= least), "green")


def _fitted(counts: np.ndarray) -> float:
    from scipy.special import xlogy

    return xlogy(counts, counts / max(counts.sum(), 1)).sum()
