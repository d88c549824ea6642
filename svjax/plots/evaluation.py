"""Figures of backtests. Each takes one result, a list of them, or a dict of them by name."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from svjax.evaluation.comparison import by_model
from svjax.evaluation.result import Backtest
from svjax.inputs.convert.labels import plain_index
from svjax.plots import canvas

Results = Backtest | Sequence[Backtest] | Mapping[Any, Backtest]
_MARKERS = "x+1234"


def predictive_bands(results: Results, coverage: float = 0.98, *, ax: Axes | None = None) -> Axes:
    """The series between each result's central predictive bands. A cross marks a day below one.

    Args:
        results: backtests, by name.
        coverage: the probability within each band.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> results = {"sv": svjax.backtest(y, start=-20)}
        >>> ax = svjax.plots.predictive_bands(results)
    """
    return _bands(results, coverage, ax, centred=False)


def predictive_residuals(
    results: Results, coverage: float = 0.98, *, ax: Axes | None = None
) -> Axes:
    """The same, less the first result's predictive mean: residuals against predictive quantiles.

    Args:
        results: backtests, by name.
        coverage: the probability within each band.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> results = {"sv": svjax.backtest(y, start=-20)}
        >>> ax = svjax.plots.predictive_residuals(results)
    """
    return _bands(results, coverage, ax, centred=True)


def log_scores(results: Results, *, ax: Axes | None = None) -> Axes:
    """Each day's log predictive density.

    Args:
        results: backtests, by name.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> results = {"sv": svjax.backtest(y, start=-20)}
        >>> ax = svjax.plots.log_scores(results)
    """
    named, ax = _single_series(results), canvas.one_axes(ax)
    handles = [
        ax.plot(x, each.log_predictive.to_numpy(), ".", ms=2)[0]
        for x, each in zip(_positions(ax, named), named.values(), strict=True)
    ]
    ax.set_ylabel("log density (nats)")
    return _finish(ax, named, handles, "log predictive density")


def bayes_factors(results: Results, baseline: Backtest, *, ax: Axes | None = None) -> Axes:
    """Cumulative log predictive Bayes factors against a baseline.

    Args:
        results: backtests, by name.
        baseline: the backtest to compare with, which may be one of those.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> results = {"sv": svjax.backtest(y, start=-20)}
        >>> results["constant"] = svjax.backtest(y, svjax.Homoskedastic(), start=-20)
        >>> ax = svjax.plots.bayes_factors(results, results["constant"])
    """
    named = {name: each for name, each in _single_series(results).items() if each is not baseline}
    if not named:
        raise ValueError("Pass at least one result besides the baseline.")
    ax = canvas.one_axes(ax)
    handles = [
        ax.plot(x, each.log_bayes_factor(baseline).to_numpy())[0]
        for x, each in zip(_positions(ax, named), named.values(), strict=True)
    ]
    ax.set_ylabel("log Bayes factor (nats)")
    ax.axhline(0, color="0.3", linewidth=0.8)
    topic = f"cumulative log Bayes factor against {type(baseline.model).__name__}"
    return _finish(ax, named, handles, topic)


def _bands(results: Results, coverage: float, ax: Axes | None, *, centred: bool) -> Axes:
    named, ax = _single_series(results), canvas.one_axes(ax)
    first = next(iter(named.values()))
    centre = first.scores.mean[0] if centred else np.zeros(len(first.time))
    x, tail = canvas.time_axis(ax, first.time), (1 - coverage) / 2
    ax.plot(x, first.scores.y[0] - centre, ".", color="0.25", markersize=1.5)
    handles = []
    for number, each in enumerate(named.values()):
        edges = np.isclose(each.levels, tail) | np.isclose(each.levels, 1 - tail)
        if edges.sum() != 2 or len(each.time) != len(x):
            raise ValueError(
                f"Run each backtest from the same start, with {tail:.6g} and {1 - tail:.6g} "
                "among its quantiles."
            )
        band = each.scores.quantiles[0][:, edges] - centre[:, None]
        handles.append(ax.plot(x, band, color=f"C{number}", linewidth=0.7)[0])
        hits = each._below[0, :, each._place(1 - tail)]
        marker, y = _MARKERS[number % len(_MARKERS)], first.scores.y[0] - centre
        ax.scatter(x[hits], y[hits], 40, f"C{number}", marker=marker, linewidths=1, zorder=3)
    summed = f"{first.horizon}-{first.data.period} " * first.cumulative
    ax.set_ylabel(summed + canvas.unit_label(first.data))
    topic = f"{'residuals' if centred else 'data'} and {100 * coverage:g}% bands, with exceptions"
    return _finish(ax, named, handles, topic)


def _positions(ax: Axes, named: dict[Any, Backtest]) -> list[np.ndarray]:
    """On one axis, though the results may cover different days."""
    times = [plain_index(each.time) for each in named.values()]
    together = reduce(pd.Index.union, times)
    x = canvas.time_axis(ax, together)
    return [x[together.get_indexer(time)] for time in times]


def _single_series(results: Results) -> dict[Any, Backtest]:
    return {name: canvas.single(each) for name, each in by_model(results).items()}


def _finish(ax: Axes, named: dict[Any, Backtest], handles: Sequence[Artist], topic: str) -> Axes:
    canvas.legend(ax, handles, list(named))
    ax.set_title(canvas.titled(next(iter(named.values())).data.names[0], topic))
    ax.margins(x=0)
    return ax
