"""What one series needs beyond the basic model, by tests on its cheap fit."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from svjax.fitting.auto.mean import Mean, choose_mean
from svjax.fitting.auto.smoother import USUAL, Path, Smoothed, at_the_mode, smooth
from svjax.fitting.checks.advice import Advice
from svjax.fitting.checks.series import pattern_check, patterns, skew_check
from svjax.fitting.checks.table import FEWEST_DAYS, two_sided
from svjax.inputs.observations import Observations
from svjax.models.repeats import is_usual
from svjax.models.sv.model import SV

_PATTERN_LEVEL = 0.002
_DAYS_A_SLOT = 4


class Evidence(NamedTuple):
    p_value: float
    finding: str


class Needs(NamedTuple):
    lags: int = 0
    level: bool = False
    findings: tuple[str, ...] = ()  # behind the mean
    calendar: dict[str, str] = {}  # noqa: RUF012  # the finding behind each pattern
    law: dict[str, Evidence] = {}  # noqa: RUF012  # for each part that was tested


def needs_of(data: Observations, *, own_mean: bool, parts: Collection[str]) -> Needs:
    """For data of one series. Of the law, only these `parts` are tested."""
    errors = np.where(data.repeated[0, data.lags or 0 :], np.nan, data.y[0])
    if (seen := ~np.isnan(errors)).sum() < FEWEST_DAYS:
        return Needs()
    assert data.X is not None
    X, usual = data.X[0], is_usual(errors, seen)
    errors -= X @ np.linalg.lstsq(X[usual], errors[usual])[0]
    errors -= np.nanmedian(errors)
    if not (unit := np.nanmedian(np.abs(errors)) / 0.675):
        return Needs()
    errors /= unit
    mean, single = Mean(0, False, errors, []), data.span[0] == 1
    if not own_mean and np.sum(seen & single) >= FEWEST_DAYS:
        sd, values = np.exp(smooth(errors, USUAL).h / 2), data.values[0]
        lagged = np.where(single, values - np.nanmedian(values), np.nan) / unit
        level = np.nancumsum(np.append(0, values[:-1])) / unit
        mean = choose_mean(np.where(single, errors, np.nan), lagged, level, sd)
    errors = mean.errors if mean.findings else errors
    errors, calendar = _without_patterns(errors / (np.nanmedian(np.abs(errors)) / 0.675 or 1), data)
    return Needs(mean.lags, mean.level, tuple(mean.findings), calendar, _law(errors, data, parts))


def _without_patterns(errors: Path, data: Observations) -> tuple[Path, dict[str, str]]:
    seen, found = ~np.isnan(errors), {}
    for kind, slots in reversed(list(patterns(data, 0))):  # the time of day is the stronger
        _, slot, counts = np.unique(slots[seen], return_inverse=True, return_counts=True)
        if len(counts) < 2 or seen.sum() < _DAYS_A_SLOT * len(counts):
            continue
        sizes = np.minimum(np.abs(errors * np.exp(-smooth(errors, USUAL).h / 2))[seen], 4)
        check = pattern_check(sizes, kind, slots[seen], Advice(SV(), data))
        if check.p_value < _PATTERN_LEVEL:
            found[kind], errors = _as_clause(check.finding), errors.copy()
            for _ in range(3):  # the smoother and the cut hide a part of a strong pattern
                errors[seen] /= (np.bincount(slot, sizes) / counts / sizes.mean())[slot] + 1e-9
                sizes = np.minimum(np.abs(errors * np.exp(-smooth(errors, USUAL).h / 2))[seen], 4)
    return errors, found


def _law(errors: Path, data: Observations, parts: Collection[str]) -> dict[str, Evidence]:
    from scipy.special import ndtri

    found = {"realized": _measure(errors, data)} if "realized" in parts else {}
    if not set(parts) - {"realized"}:
        return found
    heavy, seen = at_the_mode(errors, USUAL), ~np.isnan(errors)
    z = errors * np.exp(-heavy.h / 2)
    scores = ndtri(heavy.law.below(z[seen]).clip(1e-5, 1 - 1e-5))
    scores = (scores - scores.mean()) / scores.std()
    if "nu" in parts:
        found["nu"] = _tails(errors, heavy)
    if "rho" in parts:
        found["rho"] = _leverage(scores, np.gradient(heavy.h)[seen])
    if "skew" in parts:
        check = skew_check(scores, Advice(SV(), data))
        found["skew"] = Evidence(check.p_value, _as_clause(check.finding))
    return found


def _tails(errors: Path, heavy: Smoothed) -> Evidence:
    """A ratio of likelihoods. The normal is at the edge of the t's, which halves the p-value."""
    gain = heavy.log_likelihood - at_the_mode(errors, heavy.point[:3]).log_likelihood
    finding = f"the law {heavy.law} gains {gain:.0f} in log likelihood"
    return Evidence(two_sided(np.sqrt(2 * max(gain, 0))) / 2, finding)


def _leverage(scores: Path, rises: Path) -> Evidence:
    """Without leverage the model is the same backwards, so a score says nothing of h's slope."""
    terms = scores * rises
    t = terms.sum() / np.sqrt(terms @ terms + 1e-300)
    return Evidence(
        two_sided(t), f"volatility rises after {'falls' if t < 0 else 'gains'} (t {t:.1f})"
    )


def _measure(errors: Path, data: Observations) -> Evidence:
    assert data.realized is not None
    both = np.isfinite(errors) & np.isfinite(data.realized[0])
    logs, sizes = np.log(data.realized[0, both]), np.abs(errors[both])
    if both.sum() < FEWEST_DAYS or not np.ptp(logs):
        return Evidence(1.0, "")
    found = np.corrcoef(logs, sizes.argsort().argsort())[0, 1]
    finding = f"the measure has a correlation of {found:.2f} with the size of a move"
    return Evidence(two_sided(max(found, 0) * both.sum() ** 0.5), finding)


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].removesuffix(".")
