"""The checks of a factor fit: correlation that it misses, within a day or across two; its tails."""

import re
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.checks.advice import for_joint_tails, for_lags
from svjax.fitting.checks.series import tail_checks
from svjax.fitting.checks.table import (
    FEWEST_DAYS,
    Finding,
    ModelWarning,
    check_table,
    failures_in_words,
    two_sided,
)
from svjax.fitting.contents import Contents
from svjax.fitting.factor.errors import Errors, forecast_errors
from svjax.inputs.warning import warn
from svjax.models.factor.model import FactorSV

Matrix = Float[np.ndarray, "m m"]

PAIR, LEAD = "correlation", "lead"
_TOLERANCE = 0.03  # a correlation that is off by less is no failure, however many days show it
_LARGEST = 2.0  # in sds; a day with larger errors counts as one of this size


class Correlations(NamedTuple):
    found: Matrix
    expected: Matrix
    error: Matrix  # the standard error of their difference; NaN with too few days

    def excess(self, tolerance: float = _TOLERANCE) -> Matrix:
        """Of the difference over the tolerance, in standard errors."""
        return np.maximum(np.abs(self.found - self.expected) - tolerance, 0) / self.error

    def in_words(self, first: int, second: int, names: Sequence[Hashable]) -> str:
        return (
            f"{names[first]!r} and {names[second]!r} have a correlation of "
            f"{self.found[first, second]:.2f} in the data, but {self.expected[first, second]:.2f} "
            "in the model"
        )


def same_day(errors: Errors) -> Correlations:
    """z_i z_j - rho (z_i^2 + z_j^2) / 2 has a mean of zero, even if both variances are off."""
    sums = np.zeros((5, len(errors.roots), len(errors.roots)))
    for z, rho in errors.with_correlations():
        size = (z[:, :, None] ** 2 + z[:, None, :] ** 2) / 2
        seen, weight = ~np.isnan(size), 1 / np.maximum(size / _LARGEST**2, 1)
        found = np.nan_to_num(weight * z[:, :, None] * z[:, None, :])
        size = np.nan_to_num(weight * size)
        expected = rho * size
        terms = found, expected, (found - expected) ** 2, size, seen
        sums += [each.sum(axis=0) for each in terms]
    size = np.where(sums[4] < FEWEST_DAYS, np.nan, sums[3] + 1e-300)
    return Correlations(sums[0] / size, sums[1] / size, np.sqrt(sums[2]) / size + 1e-9)


def day_after(errors: Errors) -> Correlations:
    """Of the row's series on one day with the column's on the next."""
    z = errors.standardized.clip(-2 * _LARGEST, 2 * _LARGEST)
    seen, z = 1.0 * ~np.isnan(z), np.nan_to_num(z)

    def lagged(first: np.ndarray, second: np.ndarray) -> Matrix:
        return first[:-1].T @ second[1:]

    size = np.sqrt(lagged(z**2, seen) * lagged(seen, z**2)) + 1e-300
    size = np.where(lagged(seen, seen) < FEWEST_DAYS, np.nan, size)
    return Correlations(lagged(z, z) / size, 0 * size, np.sqrt(lagged(z**2, z**2)) / size + 1e-9)


def factor_checks(fit: Contents[FactorSV], weights: Float[np.ndarray, " m"]) -> pd.DataFrame:
    errors = forecast_errors(fit.model, fit.run, fit.data.y, fit.data.X, fit.data.reach_in_y)
    rows = [*_pairs(fit, same_day(errors)), *_leads(fit, day_after(errors))]
    rows += _tails(fit, errors.normal_scores(weights))
    return check_table(rows, by_series=True)


def warn_of_failures(table: pd.DataFrame, *checks: str) -> None:
    for check, paragraph in failures_in_words(table).items():
        if check in checks:
            warn(paragraph, ModelWarning)


def _pairs(fit: Contents[FactorSV], pairs: Correlations) -> Iterator[tuple[Hashable, Finding]]:
    names, p = fit.data.names, two_sided(pairs.excess())
    advice = 'Add factors: FactorSV("auto"), or --factors auto.'
    if fit.model.restrict not in (None, "upper"):
        advice = "Free the loadings that restrict holds at zero, or add factors."
    elif re.match(r"Chose \d", fit.choice) or fit.model.factors == len(names) - 1:
        advice = "Try more starts or another seed, or fit these series by themselves."
    for i, j in combinations(range(len(names)), 2):
        text = pairs.in_words(i, j, names) + "."
        finding = Finding(PAIR, pairs.found[i, j], pairs.expected[i, j], p[i, j], text, advice)
        yield f"{names[i]} / {names[j]}", finding


def _leads(fit: Contents[FactorSV], leads: Correlations) -> Iterator[tuple[Hashable, Finding]]:
    names, day, p = fit.data.names, fit.data.period, two_sided(leads.excess())
    advice = (
        f"So correlations and risk over several {day}s are wrong, most often too low. If the "
        "markets close at different hours, take all prices at one hour. Or fit longer returns: "
        "y.rolling(5).sum().iloc[4::5], or a file with every fifth price."
    )
    for i, j in permutations(range(len(names)), 2):
        found = leads.found[i, j]
        text = f"{names[i]!r} leads {names[j]!r} by one {day}, with a correlation of {found:.2f}."
        yield f"{names[i]} / {names[j]}", Finding(LEAD, found, 0, p[i, j], text, advice)
    for name, found, own in zip(names, np.diag(leads.found), np.diag(p), strict=True):
        text = f"{name!r}: The errors have an autocorrelation of {found:.2f} at lag 1."
        yield name, Finding("dependence in the mean", found, 0, own, text, for_lags(fit.data, 1))


def _tails(
    fit: Contents[FactorSV], scores: Float[np.ndarray, "m+1 n"]
) -> Iterator[tuple[Hashable, Finding]]:
    """The portfolio's are kinds of their own, so that many series do not lower their bar."""
    subjects = [(name, f"{name!r}: ", "") for name in fit.data.names]
    for (name, subject, kind), own in zip(
        [*subjects, ("portfolio", "", "portfolio's ")], scores, strict=True
    ):
        own = own[~np.isnan(own)]
        enough = len(own) >= FEWEST_DAYS
        for each in tail_checks(
            own if enough else np.zeros(1), partial(for_joint_tails, fit.model)
        ):
            each = each._replace(check=kind + each.check, finding=subject + each.finding)
            yield name, each if enough else each._replace(found=np.nan, p_value=np.nan)
