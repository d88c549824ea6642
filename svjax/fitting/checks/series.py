"""The checks of one series. Each is a test on the normal scores of its errors."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.checks.advice import Advice, OwnAdvice
from svjax.fitting.checks.errors import normal_scores
from svjax.fitting.checks.table import FEWEST_DAYS, Finding, check_table, two_sided
from svjax.fitting.contents import Contents
from svjax.inputs.convert.labels import read_as_dates
from svjax.inputs.observations import Observations
from svjax.inputs.regressors.calendar import slots_of
from svjax.models.protocol import SeriesModel

Scores = Float[np.ndarray, " n"]

_CHECKS = ["lower tail", "upper tail", "skew", "leverage", "mean"]
_CHECKS += ["dependence in the mean", "dependence in the squares"]
_TAILS = np.array([0.05, 0.01, 0.001])
_LARGEST = 4.0  # score; one outlier is for the tails to judge
_LAGS = 5
_LEVERAGE_DECAY, _SIZE_DECAYS = 0.8, (0, 0.8, 0.97)
_MEAN_SIZE = (2 / np.pi) ** 0.5


def series_checks(fit: Contents[SeriesModel]) -> pd.DataFrame:
    data, rows = fit.data, []
    for series, (name, scores) in enumerate(zip(data.names, normal_scores(fit), strict=True)):
        advice = (Advice if data.are_returns else OwnAdvice)(fit.model, data)
        seen = ~np.isnan(scores)
        if seen.sum() < FEWEST_DAYS:
            rows += [(name, Finding(check, np.nan, np.nan, np.nan, "", "")) for check in _CHECKS]
            continue
        scores = scores[seen].clip(-_LARGEST, _LARGEST)
        findings = tail_checks(scores, advice.for_tails)
        findings += [
            test(scores, advice) for test in (skew_check, _leverage, _mean, _lags, _squares)
        ]
        for kind, slots in patterns(data, series):
            findings.append(pattern_check(scores, kind, slots[seen], advice))
            if not data.are_returns:  # where h may move the mean
                findings.append(_pattern_in_the_mean(scores, kind, slots[seen], advice))
        subject = f"{name!r}: " * data.panel
        rows += [(name, each._replace(finding=subject + each.finding)) for each in findings]
    return check_table(rows, by_series=data.panel)


def tail_checks(scores: Scores, advice: Callable[[bool], str]) -> list[Finding]:
    """`advice` is told whether too many values lie in the tail."""
    return [_tail(scores, "lower", advice), _tail(-scores, "upper", advice)]


def _tail(scores: Scores, side: str, advice: Callable[[bool], str]) -> Finding:
    """Exact binomial tests at three levels, of which the worst counts."""
    from scipy.special import bdtr, bdtrc, ndtri

    days, hits = len(scores), np.sum(scores[:, None] < ndtri(_TAILS), axis=0)
    p = 2 * np.minimum(bdtr(hits, days, _TAILS), bdtrc(hits - 1, days, _TAILS))
    level, count = _TAILS[p.argmin()], hits[p.argmin()]
    text = f"Values beyond the {side} {100 * level:g}% quantile of their forecast: {count}, "
    text += f"against {level * days:.3g} due."
    fix = advice(count > level * days)
    return Finding(f"{side} tail", count / days, level, min(1, len(p) * p.min()), text, fix)


def skew_check(scores: Scores, advice: Advice) -> Finding:
    """By the score of a two-piece normal, less what a shift would explain."""
    centred = scores - scores.mean()
    terms = centred * (np.abs(centred) - 2 * _MEAN_SIZE)
    p = two_sided(terms.sum() / np.sqrt(max(terms @ terms, len(terms) * (3 - 8 / np.pi))))
    skew = np.mean(centred**3) / max(centred.std(), 1e-9) ** 3
    return Finding(
        "skew", skew, 0, p, f"The errors have a skewness of {skew:.2f}.", advice.for_skew
    )


def _leverage(scores: Scores, advice: Advice) -> Finding:
    found, p = _regression(np.abs(scores), _recent(scores, _LEVERAGE_DECAY)[:, None])
    text = f"An error's size has a correlation of {found[0]:.2f} with the errors just before it."
    return Finding("leverage", found[0], 0, p, text, advice.for_leverage)


def _mean(scores: Scores, advice: Advice) -> Finding:
    mean = scores.mean()
    text = f"The errors have a mean of {mean:.2g} sds."
    return Finding("mean", mean, 0, two_sided(mean * len(scores) ** 0.5), text, advice.for_mean)


def _lags(scores: Scores, advice: Advice) -> Finding:
    lagged = np.column_stack([np.pad(scores[:-lag], (lag, 0)) for lag in range(1, _LAGS + 1)])
    found, p = _regression(scores, lagged)
    worst = np.abs(found).argmax()
    last = np.flatnonzero(np.abs(found) >= min(abs(found[worst]), 3 / len(scores) ** 0.5))[-1]
    text = f"The errors have an autocorrelation of {found[worst]:.2f} at lag {worst + 1}."
    return Finding("dependence in the mean", found[worst], 0, p, text, advice.for_lags(last + 1))


def _squares(scores: Scores, advice: Advice) -> Finding:
    """On sizes, whose tests are nearly as sharp as those on squares, and settle sooner."""
    sizes = np.abs(scores)
    recent = [_recent(sizes - sizes.mean(), decay) for decay in _SIZE_DECAYS]
    found, p = _regression(sizes, np.column_stack(recent))
    worst = found[np.abs(found).argmax()]
    text = f"An error's size has a correlation of {worst:.2f} with the sizes before it."
    return Finding("dependence in the squares", worst, 0, p, text, advice.for_squares)


def pattern_check(scores: Scores, kind: str, slots: np.ndarray, advice: Advice) -> Finding:
    """An analysis of variance of the sizes."""
    check, sizes = kind.replace("_", " "), pd.Series(np.abs(scores))
    groups = sizes.groupby(slots).agg(["mean", "size"])
    between = groups["size"] @ (groups["mean"] - sizes.mean()) ** 2
    p = _f_test(between / max(sizes.var(ddof=0) * len(sizes), 1e-300), len(groups) - 1, len(sizes))
    means = groups["mean"][groups["size"] >= groups["size"].median() / 4]
    ratio = means.max() / max(means.min(), 1e-9)
    text = f"Errors are {ratio:.2f} times as large for {means.idxmax()} as for {means.idxmin()}."
    return Finding(check, ratio, 1, p, text, advice.for_pattern(kind))


def _pattern_in_the_mean(scores: Scores, kind: str, slots: np.ndarray, advice: Advice) -> Finding:
    groups = pd.Series(scores).groupby(slots).agg(["mean", "size"])
    between = groups["size"] @ (groups["mean"] - scores.mean()) ** 2
    p = _f_test(between / max(scores.var() * len(scores), 1e-300), len(groups) - 1, len(scores))
    means = groups["mean"][groups["size"] >= groups["size"].median() / 4]
    gap = means.max() - means.min()
    text = f"Errors are {gap:.2f} sds higher for {means.idxmax()} than for {means.idxmin()}."
    return Finding(f"mean by {kind.replace('_', ' ')}", gap, 0, p, text, advice.for_pattern(kind))


def patterns(data: Observations, series: int) -> Iterator[tuple[str, np.ndarray]]:
    """For each pattern that the dates allow, every day's place in it."""
    dates = read_as_dates(data.index)
    if dates is None or dates.hasnans:
        return
    traded, first = data.is_traded[series], data.lags or 0
    kinds = ["weekday"] * (data.period == "day") + ["weekday", "time_of_day"] * data.is_intraday
    for kind in kinds:
        if len(set((slots := slots_of(kind, dates, traded))[traded])) > 1:
            yield kind, slots[first:]


def _recent(values: Scores, decay: float) -> Scores:
    """For each day, a fading sum of the values before it."""
    return np.convolve(values, np.append(0, decay ** np.arange(150)))[: len(values)]


def _regression(response: Scores, X: Float[np.ndarray, "n k"]) -> tuple[np.ndarray, float]:
    """The correlation with each column, and the p-value of them all."""
    response, X = (each - each.mean(axis=0) for each in (response, X))
    response, X = (each / (np.linalg.norm(each, axis=0) + 1e-300) for each in (response, X))
    found = response @ X
    return found, _f_test(found @ np.linalg.pinv(X.T @ X) @ found, X.shape[1], len(response))


def _f_test(explained: float, columns: int, days: int) -> float:
    from scipy.special import betainc

    return float(betainc((days - columns - 1) / 2, columns / 2, np.clip(1 - explained, 0, 1)))
