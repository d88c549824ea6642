"""A fit brought up to date: by the filter where that will do, and else by a refit."""

import warnings
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.result import Result
from svjax.inputs.observations import Observations
from svjax.inputs.series.cleaning import cleaned_again
from svjax.inputs.series.later import with_later_days
from svjax.inputs.series.reading import Supplied
from svjax.kinds.catalog import read_model
from svjax.running.convergence import ConvergenceWarning
from svjax.workflow.sampling import refit

F = TypeVar("F", bound=Result)

_RECENT = 5  # rows, which the days after them may show to be a bad price or a split


class News(NamedTuple):
    """What a later file adds to a fit's data, in their units."""

    revised: Float[np.ndarray, "series rows"]  # NaN where a value stands
    y: pd.DataFrame  # of the later days
    realized: Float[np.ndarray, "days series"] | None = None
    remeasured: Float[np.ndarray, "series last"] | None = None  # as `revised`, of the last measures
    missed: int = 0  # the rows that the file lacks before those, and that the first return spans


def with_news(data: Observations, news: News) -> Observations:
    rows, changed = len(data.index), ~np.isnan(news.revised)
    if changed.any():
        first = max(int(changed.any(axis=0).argmax()) - 1, 0)
        data = cleaned_again(data, np.where(changed, news.revised, data.given_values), first)
    if news.remeasured is not None and data.given_realized is not None:
        new = np.pad(
            news.remeasured, ((0, 0), (rows - news.remeasured.shape[1], 0)), constant_values=np.nan
        )
        data = replace(data, given_realized=np.where(np.isnan(new), data.given_realized, new))
    if not len(news.y):
        return data
    y = news.y if data.panel else news.y.iloc[:, 0]
    data = with_later_days(data, Supplied(y, None, None, news.realized))
    again = cleaned_again(data, data.given_values, max(rows - _RECENT, 0))
    data = data if _same(again, data, rows) else again
    if not news.missed:
        return data
    spans = data.span.copy()
    spans[:, rows] = np.maximum(spans[:, rows], 1 + news.missed)
    return replace(data, spans=spans)


def updated(fit: F, data: Observations, *, progress: bool = False) -> tuple[F, str]:
    """For the fit's data with some news. Also says why it was made again, if it was."""
    why, rows = "a value that it rests on has changed", len(fit.data.index)
    if _same(data, fit.data, rows):
        fit = fit._noted(later=data if len(data.index) > rows else None)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            health = 1 if fit.later is None else np.min(fit._caught_up.health.to_numpy()[-1])
        if health >= read_model(fit.model)[1].refit_below:
            return fit, ""
        why = f"the new {data.period}s outran the filter"
    fit = refit(fit, data, progress=progress)
    if fit._interrupted:
        raise KeyboardInterrupt
    return fit, why


def _same(first: Observations, second: Observations, rows: int) -> bool:
    pairs = (first.values, second.values), (first.given_realized, second.given_realized)
    return all(
        a is None or b is None or np.array_equal(a[:, :rows], b[:, :rows], equal_nan=True)
        for a, b in pairs
    )
