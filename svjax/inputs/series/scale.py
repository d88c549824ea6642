"""The scale of a series, from which the default priors take theirs."""

import numpy as np
from jaxtyping import Float

from svjax.models.protocol import Scale
from svjax.models.repeats import is_usual, usual_size

_FEWEST = 20  # days that a scale rests on, even if fewer are known
_RIDGE = 1e-9  # for columns that those days cannot tell apart


def scale_of(
    y: Float[np.ndarray, "series n"], X: Float[np.ndarray, "series n k"] | None, known: int | None
) -> Scale:
    """By the first `known` days. With none, all: a backtest from day 0 has the priors of a fit."""
    found = [_of_series(own, None if X is None else X[i], known) for i, own in enumerate(y)]
    units, roots = zip(*found, strict=True)
    return Scale(np.array(units), None if X is None else np.array(roots))


def _of_series(
    y: Float[np.ndarray, " n"], X: Float[np.ndarray, "n k"] | None, known: int | None
) -> tuple[float, np.ndarray | None]:
    """Under the prior of beta, X beta is about as large as y."""
    days = np.flatnonzero(~np.isnan(y) & (X is None or np.isfinite(X).all(axis=1)))
    days = days[: max(_FEWEST, np.searchsorted(days, known or len(y)))]
    days = days[is_usual(y[days], np.ones(len(days), bool))] if len(days) else days
    if X is None:
        return _sd(y[days]) or _sd(y) or 1.0, None
    count, y, X = max(len(days), 1), y[days], X[days]
    sizes = np.sqrt(np.sum(X**2, axis=0) / count)
    ridge, sizes = np.where(sizes > 0, _RIDGE, 1), np.where(sizes > 0, sizes, 1)
    basis, root = np.linalg.qr(np.vstack([X / sizes / count**0.5, np.diag(ridge)]))
    fitted = basis[: len(y)] @ (y @ basis[: len(y)])
    unit = _sd(y - fitted) or 1.0
    size = np.hypot(unit, np.sqrt(np.sum((fitted / unit) ** 2) / count) * unit)
    return unit, np.sign(np.diag(root))[:, None] * root * sizes / size


def _sd(errors: Float[np.ndarray, " n"]) -> float:
    return 1.25 * usual_size(errors) if len(errors) else 0.0
