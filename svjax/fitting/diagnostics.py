"""MCSE, bulk and tail ESS, and R-hat, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

The tests hold these to ArviZ's, whose import would take a quarter of a first answer's time.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

Draws = Float[np.ndarray, "chain draw"]

SHORTEST_CHAIN = 4
WORST_RHAT, FEWEST_EFFECTIVE = 1.05, 100


def diagnostics(values: Draws) -> tuple[float, float, float]:
    """The MCSE of the mean, the bulk ESS, and the rank-normalized split R-hat."""
    if not _can_be_judged(values):
        return np.nan, np.nan, np.nan
    unit = 2.0 ** np.frexp(np.ptp(values))[1]  # so that no square overflows; it rounds nothing
    values = values / unit
    halves = _split(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        mcse = unit * values.std(ddof=1) / np.sqrt(_effective_size(halves))
        scores = _normal_scores(halves)
        ess = _effective_size(scores)
        if len(values) == 1:  # R-hat needs two chains, so the halves stand in
            if halves.shape[1] < SHORTEST_CHAIN:
                return float(mcse), ess, np.nan
            scores = _normal_scores(halves := _split(halves))
        folded = _normal_scores(np.abs(halves - np.median(halves)))
        return float(mcse), ess, max(_scale_reduction(scores), _scale_reduction(folded))


def has_converged(parameters: dict[str, Draws]) -> bool:
    found = (diagnostics(values) for values in parameters.values())
    return all(ess >= FEWEST_EFFECTIVE and r_hat <= WORST_RHAT for _, ess, r_hat in found)


def tail_ess(values: Draws) -> float:
    """The lesser of those for the 5% and 95% quantiles."""
    if not _can_be_judged(values):
        return np.nan
    return min(
        _effective_size(_split(1.0 * (values <= q))) for q in np.quantile(values, [0.05, 0.95])
    )


def _can_be_judged(values: Draws) -> bool:
    return values.shape[1] >= SHORTEST_CHAIN and 0 < np.ptp(values) < np.inf


def _split(values: Draws) -> Draws:
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: Draws) -> Draws:
    """Blom's scores, with ties at their mean rank."""
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    half_ranks = 2 * np.cumsum(counts) - counts - 1
    return _score_table(values.size)[half_ranks[group]].reshape(values.shape)


@lru_cache(maxsize=4)
def _score_table(size: int) -> Float[np.ndarray, " half_ranks"]:
    levels = (np.arange(size) / 2 + 5 / 8) / (size + 1 / 4)
    lower = np.fromiter(map(NormalDist().inv_cdf, levels.tolist()), float)
    return np.concatenate([lower, -lower[-2::-1]])


def _scale_reduction(values: Draws) -> float:
    between, within = values.mean(axis=1).var(ddof=1), values.var(axis=1, ddof=1).mean()
    return float(np.sqrt(1 - 1 / values.shape[1] + between / within))


def _effective_size(values: Draws) -> float:
    """By Geyer's (1992) initial monotone sequence of sums of two autocorrelations."""
    length, means = values.shape[1], values.mean(axis=1)
    if not np.ptp(values):
        return float(values.size)
    padded = 2 << (length - 1).bit_length()
    power = np.abs(np.fft.rfft(values - means[:, None], padded)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), padded)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[0] + means.var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: 2 * max(1, (length - 1) // 2)].reshape(-1, 2).sum(axis=1)
    last = int(np.append(pairs[:-1] <= 0, True).argmax())
    # Half of the pair that ends the sum steadies the estimate for antithetic chains.
    even = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + even
    return float(values.size / max(time, 1 / np.log10(values.size)))
