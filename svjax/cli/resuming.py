"""A checkpoint that svjax 0.2 began, whose command subtracted the means and chose no model."""

from argparse import Namespace
from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.evaluation.joint import JointBacktest
from svjax.evaluation.result import Backtest
from svjax.fitting.result import Result
from svjax.running.migration import Begun

F = TypeVar("F", bound=Result)


def is_demeaned(arguments: Namespace) -> bool:
    return not Begun.of(arguments.checkpoint).knows_own_returns


def subtracted(returns: pd.DataFrame, arguments: Namespace) -> pd.Series:
    """The means that the run has taken off; zeros for any run begun since."""
    demeans = is_demeaned(arguments) and not (arguments.no_demean or arguments.mean)
    return returns.mean().fillna(0) * demeans


def fit_with_means(fit: F, means: pd.Series) -> F:
    if not means.any():
        return fit
    return replace(fit, data=fit.data.with_centre(means[fit.data.names].to_numpy()))


def backtest_with_means(
    result: Backtest, means: pd.Series, weights: Float[np.ndarray, " series"] | None
) -> Backtest:
    shift, scores = means.to_numpy()[:, None], result.scores
    if isinstance(result, JointBacktest):
        shift = np.full((1, 1), means.mean() if weights is None else means @ weights)
    moved = {"y": scores.y + shift, "mean": scores.mean + shift}
    quantiles = scores.quantiles + shift[..., None]
    return replace(result, scores=scores._replace(**moved, quantiles=quantiles))
