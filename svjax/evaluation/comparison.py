"""Backtests of the same days, ranked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svjax.evaluation.result import Backtest, comparable_scores
from svjax.inputs.convert.labels import listing


def compare(
    results: Mapping[Any, Backtest] | Sequence[Backtest], *, baseline: Hashable = None
) -> pd.DataFrame:
    """Rank backtests of the same days, best first; for a panel, within each series.

    Beside a joint backtest, the scores of a panel's series are added up.

    `log_bayes_factor` is the difference in score from the best, or from the result that `baseline`
    names. `se` is its standard error, which says how far other data could change it: from the
    spread of the daily differences, and from their autocorrelation.
    """
    named = by_model(results)
    horizon = next(iter(named.values())).horizon
    data, scores = comparable_scores(list(named.values()))
    if baseline is not None and baseline not in named:
        raise ValueError(f"baseline must name one of {listing(list(named))}; got {baseline!r}.")
    tables = []
    for series in range(len(data.names)):
        daily = pd.DataFrame({i: each.daily[series] for i, each in enumerate(scores)}).dropna()
        against = daily.sum().idxmax() if baseline is None else list(named).index(baseline)
        behind = daily.sub(daily[against], axis=0)
        table = pd.DataFrame(
            {
                "log_predictive": daily.sum(min_count=1),
                "mcse": [np.sqrt(each.variance[series]) for each in scores],
                "log_bayes_factor": behind.sum(min_count=1),
                "se": [_error_of_sum(behind[i].to_numpy(), horizon) for i in behind],
            }
        ).set_axis(pd.Index(list(named), name="model", tupleize_cols=False))
        table = table.sort_values("log_predictive", ascending=False)
        table.insert(0, "rank", range(1, len(table) + 1))
        tables.append(table)
    return data.join(tables, axis=0)


def _error_of_sum(daily: np.ndarray, horizon: int) -> float:
    """Newey and West's (1987), as in the test of Diebold and Mariano (1995)."""
    if not len(daily):
        return np.nan
    centred = daily - daily.mean()
    lags = max(int(4 * (len(daily) / 100) ** (2 / 9)), 2 * (horizon - 1))
    # Bartlett's weights are those of a moving sum.
    return float(np.sqrt(np.sum(np.convolve(centred, np.ones(lags + 1)) ** 2) / (lags + 1)))


def by_model(
    results: Backtest | Sequence[Backtest] | Mapping[Any, Backtest],
) -> dict[Any, Backtest]:
    """Backtests under the caller's names, or else under those of their models."""
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Backtest) else list(results)
        results = {type(getattr(result, "model", None)).__name__: result for result in listed}
        if len(results) < len(listed):
            raise ValueError("Two results have the same kind of model. Name them in a dict.")
    if not results or not all(isinstance(result, Backtest) for result in results.values()):
        raise TypeError("Pass results of svjax.backtest, such as {'SV': sv, 'GARCH': garch}.")
    return dict(results)
