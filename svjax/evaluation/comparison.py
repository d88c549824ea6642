"""Backtests of the same days, ranked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svjax.evaluation.result import Backtest, require_comparable


def compare(results: Mapping[Any, Backtest] | Sequence[Backtest]) -> pd.DataFrame:
    """Rank backtests of the same days, best first; for a panel, within each series.

    `log_bayes_factor` is against the best. `se` is its standard error from the spread of the
    daily differences, which says how far other data could change the ranking.
    """
    named = by_model(results)
    first = next(iter(named.values()))
    for result in named.values():
        require_comparable(first, result)
    tables = []
    for series in range(len(first.data.names)):
        daily = pd.DataFrame(
            {i: r.scores.log_predictive[series] for i, r in enumerate(named.values())}
        )
        behind = daily.sub(daily[daily.sum().idxmax()], axis=0)
        table = pd.DataFrame(
            {
                "log_predictive": daily.sum(),
                "mcse": [np.sqrt(result.scores.variance[series]) for result in named.values()],
                "log_bayes_factor": behind.sum(),
                "se": behind.std(ddof=0) * np.sqrt(behind.count()),
            }
        ).set_axis(pd.Index(list(named), name="model", tupleize_cols=False))
        table = table.sort_values("log_predictive", ascending=False)
        table.insert(0, "rank", range(1, len(table) + 1))
        tables.append(table)
    return first.data.join(tables, axis=0)


def by_model(results: Any) -> dict[Any, Backtest]:
    """Backtests under the caller's names, or else under those of their models."""
    if not isinstance(results, Mapping):
        listed = [results] if isinstance(results, Backtest) else list(results)
        results = {type(getattr(result, "model", None)).__name__: result for result in listed}
        if len(results) < len(listed):
            raise ValueError("Two results have the same kind of model. Name them in a dict.")
    if not results or not all(isinstance(result, Backtest) for result in results.values()):
        raise TypeError("Pass results of svjax.backtest, such as {'SV': sv, 'GARCH': garch}.")
    return dict(results)
