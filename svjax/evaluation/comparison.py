"""Backtests of the same days, or fits of the same y, ranked."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from svjax.evaluation.odds import odds_tables
from svjax.evaluation.result import Backtest, Totals, comparable_scores
from svjax.fitting.fit import Fit
from svjax.fitting.result import Result
from svjax.inputs.convert.labels import listing


def compare(
    results: Mapping[Any, Backtest] | Sequence[Backtest] | Mapping[Any, Fit] | Sequence[Fit],
    *,
    baseline: Hashable = None,
) -> pd.DataFrame:
    """Rank backtests of the same days, or fits of the same y; for a panel, within each series.

    Fits are ranked by their marginal likelihoods. `probability` is that of each model, if all are
    equally likely a priori.

    Beside a joint backtest, the scores of a panel's series are added up.

    `log_bayes_factor` is the difference in score from the best, or from the result that `baseline`
    names. `se` is its standard error, which says how far other data could change it: from the
    spread of the daily differences, and from their autocorrelation.

    A result has NaN throughout for a series on which it failed.

    Args:
        results: backtests or fits, by name.
        baseline: the name of the one to measure the others from; by default the best.

    Returns:
        A table with a row for each result.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> results = {"sv": svjax.backtest(y, start=-20)}
        >>> results["constant"] = svjax.backtest(y, svjax.Homoskedastic(), start=-20)
        >>> table = svjax.compare(results)
    """
    named = _named(results)
    if baseline is not None and baseline not in named:
        raise ValueError(f"baseline must name one of {listing(list(named))}; got {baseline!r}.")
    against, listed = None if baseline is None else list(named).index(baseline), [*named.values()]
    if listed and all(isinstance(each, Fit) for each in listed):
        data, tables = listed[0].data, odds_tables(named, against)
    elif listed and all(isinstance(each, Backtest) for each in listed):
        data, scores = comparable_scores(listed)
        tables = [_table(scores, i, against, listed[0].horizon) for i in range(len(data.names))]
    else:
        raise TypeError(
            "Pass results of svjax.backtest, such as {'SV': sv, 'GARCH': garch}; or only fits. A "
            "factor fit has no marginal likelihood, so backtest its model."
        )
    names = pd.Index(list(named), name="model", tupleize_cols=False)
    return data.join([_ranked(table.set_axis(names)) for table in tables], axis=0)


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """By its first column, the highest first."""
    table = table.sort_values(table.columns[0], ascending=False)
    ranks = pd.Series(range(1, len(table) + 1)).where(table.iloc[:, 0].notna().array)
    table.insert(0, "rank", ranks.to_numpy())
    return table


def _table(scores: list[Totals], series: int, against: int | None, horizon: int) -> pd.DataFrame:
    sound = [i for i, each in enumerate(scores) if not each.failed[series, -1]]
    daily = pd.DataFrame({i: scores[i].daily[series] for i in sound}).dropna()
    daily = daily.reindex(columns=range(len(scores))).astype(float)
    totals = daily.sum(min_count=1)
    behind = daily.sub(
        daily[totals.fillna(-np.inf).idxmax() if against is None else against], axis=0
    )
    return pd.DataFrame(
        {
            "log_predictive": totals,
            "mcse": pd.Series({i: np.sqrt(scores[i].variance[series]) for i in sound}, dtype=float),
            "log_bayes_factor": behind.sum(min_count=1),
            "se": [_error_of_sum(behind[i].to_numpy(), horizon) for i in behind],
        },
        totals.index,
    )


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
    named = _named(results)
    if not named or not all(isinstance(result, Backtest) for result in named.values()):
        raise TypeError("Pass results of svjax.backtest, such as {'SV': sv, 'GARCH': garch}.")
    return named


def _named(results: Any) -> dict[Any, Any]:
    if isinstance(results, Mapping):
        return dict(results)
    listed = [results] if isinstance(results, Backtest | Result) else list(results)
    named = {type(getattr(result, "model", None)).__name__: result for result in listed}
    if len(named) < len(listed):
        raise ValueError("Two results have the same kind of model. Name them in a dict.")
    return named
