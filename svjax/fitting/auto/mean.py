"""The mean of a series: a constant, with lags or a level that reverts if the data show them.

The regressions are weighted by the volatility and use Huber's loss, so that no few days decide.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.fitting.auto.smoother import Path

_MOST_LAGS = 7
_DAYS_A_LAG = 25
_HUBER, _LARGEST_LAG = 2.0, 5.0  # in sds
# The t statistics of Dickey and Fuller's test: with the lags chosen, and with all of them.
# A level taken to revert has far less risk over a long time, so the bar is high.
_REVERTS, _STILL_REVERTS = -4.0, -2.0


class Mean(NamedTuple):
    lags: int
    level: bool
    errors: Path
    findings: list[str]


class _Regression(NamedTuple):
    beta: Float[np.ndarray, " k"]
    covariance: Float[np.ndarray, "k k"]

    def t(self, column: int) -> float:
        return self.beta[column] / np.sqrt(self.covariance[column, column] + 1e-300)

    def wald(self, first: int) -> float:
        """That the coefficients from `first` on are zero."""
        beta = self.beta[first:]
        return beta @ np.linalg.pinv(self.covariance[first:, first:], hermitian=True) @ beta


def choose_mean(y: Path, lagged: Path, level: Path, sd: Path) -> Mean:
    """y is NaN on the days that do not count, and `lagged` on those that cannot serve as a lag."""
    lagged = np.clip(lagged, -_LARGEST_LAG * sd, _LARGEST_LAG * sd)
    lags = [
        np.pad(lagged[:-lag], (lag, 0), constant_values=np.nan) for lag in range(1, _MOST_LAGS + 1)
    ]
    # Lags that would cost a tenth of the days are not worth them.
    days, counts = np.isfinite(y).sum(), np.isfinite(np.cumsum([y, *lags], axis=0)).sum(axis=1)
    most = int(min(np.sum(counts[1:] >= 0.9 * days), days // _DAYS_A_LAG))
    X = np.column_stack([np.ones(len(y)), level - level.mean(), *lags[:most]])

    def with_best_lags(X: np.ndarray, fixed: int) -> tuple[int, _Regression, _Regression]:
        """By Schwarz's criterion. Also gives the regression on them, and that on all."""
        full = _regression(y, X, sd)
        count = int(np.argmin([full.wald(fixed + p) + p * np.log(days) for p in range(most + 1)]))
        return count, _regression(y, X[:, : fixed + count], sd), full

    count, found, full = with_best_lags(X, 2)
    findings = []
    if reverts := bool(found.t(1) < _REVERTS and full.t(1) < _STILL_REVERTS):
        findings.append(
            f"the level closes {-found.beta[1]:.0%} of its gap a step (t {found.t(1):.1f})"
        )
    else:
        count, found, _ = with_best_lags(X := np.delete(X, 1, axis=1), 1)
    if count:
        findings.append(
            f"lag {count} has a coefficient of {found.beta[-1]:.2f} (t {found.t(-1):.1f})"
        )
    return Mean(count, reverts, y - X[:, : len(found.beta)] @ found.beta, findings)


def _regression(y: Path, X: Float[np.ndarray, "n k"], sd: Path) -> _Regression:
    seen = np.isfinite(y) & np.isfinite(X).all(axis=1)
    y, X = y[seen] / sd[seen], X[seen] / sd[seen, None]
    sizes = np.linalg.norm(X, axis=0) + 1e-300
    X, beta = X / sizes, np.zeros(X.shape[1])
    for _ in range(10):
        errors = y - X @ beta
        bound = _HUBER * np.median(np.abs(errors)) / 0.675 + 1e-300
        weighted = X.T * (bound / np.maximum(np.abs(errors), bound))
        beta = np.linalg.pinv(weighted @ X, hermitian=True) @ (weighted @ y)
    errors = y - X @ beta
    bread = np.linalg.pinv(X.T @ X, hermitian=True) / max(np.mean(np.abs(errors) <= bound), 0.5)
    meat = X.T * errors.clip(-bound, bound) ** 2 @ X
    return _Regression(beta / sizes, bread @ meat @ bread / np.outer(sizes, sizes))
