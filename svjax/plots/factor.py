"""Figures of a factor fit."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from svjax.fitting.factor.fit import FactorFit
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels
from svjax.inputs.convert.labels import day_text
from svjax.plots import canvas
from svjax.plots.canvas import AxesArray

_MOST_LABELS = 50


def loadings(fit: FactorFit, coverage: float = 0.9, *, axes: AxesArray = None) -> AxesArray:
    """For each factor, the posterior median and central interval of each series' loading.

    Args:
        fit: a `FactorFit`.
        coverage: the probability within each band.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> axes = svjax.plots.loadings(fit)
    """
    tail = (1 - coverage) / 2
    low, middle, high = (_factor_fit(fit).loadings(level) for level in (tail, 0.5, 1 - tail))
    rows, count = np.arange(len(middle)), fit.model.factors
    axes = canvas.several_axes(axes, count, 5, (2.8, 1.2 + 0.18 * min(len(rows), _MOST_LABELS)))
    for ax, factor in zip(axes, middle, strict=True):
        ax.axvline(0, color="0.6", linewidth=0.8)
        ax.hlines(rows, low[factor], high[factor], linewidth=1.2)
        ax.plot(middle[factor], rows, ".")
        _name_ticks(ax.yaxis, fit)
        ax.tick_params(labelleft=(factor - 1) % 5 == 0)
        ax.set(title=f"Loadings on factor {factor}", ylim=(len(rows) - 0.5, -0.5))
        ax.locator_params(axis="x", nbins=3)
    return axes


def correlation_map(fit: FactorFit, date: Hashable = None, *, ax: Axes | None = None) -> Axes:
    """The posterior mean correlations on one day, by default the last.

    Args:
        fit: a `FactorFit`.
        date: that day.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> ax = svjax.plots.correlation_map(fit)
    """
    matrix = _factor_fit(fit).correlation(date)
    ax = canvas.new_figure(7, 6).subplots() if ax is None else ax
    ax.figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, shrink=0.8)
    _name_ticks(ax.xaxis, fit, rotation=90)
    _name_ticks(ax.yaxis, fit)
    ax.set_title(
        f"Correlations on {canvas.plain(day_text(fit.data.time[-1] if date is None else date))}"
    )
    return ax


def correlations(
    fit: FactorFit,
    pairs: Sequence[Any] | None = None,
    quantiles: Levels = DEFAULT_LEVELS,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Bands over time for some pairs; by default, of the first series with the next three.

    Args:
        fit: a `FactorFit`.
        pairs: of names of series.
        quantiles: the levels of the bands.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> ax = svjax.plots.correlations(fit, [("USD", "GBP")])
    """
    first, *others = _factor_fit(fit).data.names
    pairs = [(first, other) for other in others[:3]] if pairs is None else pairs
    pairs = [pairs] if np.ndim(pairs) == 1 else pairs
    table = fit.pairs(pairs, np.sort(as_levels(quantiles)))
    names = [
        " / ".join(canvas.shortened(name, 12) for name in pair)
        for pair in dict.fromkeys(map(tuple, pairs))
    ]
    return _bands(canvas.one_axes(ax), table, names, "Correlations")


def factor_volatilities(
    fit: FactorFit, quantiles: Levels = DEFAULT_LEVELS, *, ax: Axes | None = None
) -> Axes:
    """Bands over time of each factor's exp(h / 2), on a log scale.

    Args:
        fit: a `FactorFit`.
        quantiles: the levels of the bands.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> ax = svjax.plots.factor_volatilities(fit)
    """
    table = _factor_fit(fit).factor_volatility(np.sort(as_levels(quantiles)))
    ax = _bands(
        canvas.one_axes(ax),
        table,
        [f"factor {number}" for number in table.columns.unique(0)],
        "Volatilities of the factors",
    )
    ax.set_yscale("log")
    return ax


def factor_overview(fit: FactorFit, *, axes: AxesArray = None) -> AxesArray:
    """The correlation map, the factors' volatilities, some correlations, and then the loadings.

    Args:
        fit: a `FactorFit`.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> axes = svjax.plots.factor_overview(fit)
    """
    count = _factor_fit(fit).model.factors
    if axes is None:
        height = 1.5 + 0.16 * min(len(fit.data.names), _MOST_LABELS)
        figure = canvas.new_figure(13, 6 + height * -(-count // 5))
        upper, lower = figure.subfigures(
            2, height_ratios=[6, height * -(-count // 5)], squeeze=False
        )[:, 0]
        named = upper.subplot_mosaic("ab;ac")
        grid = lower.add_gridspec(-(-count // 5), min(count, 5))
        axes = [*(named[key] for key in "abc"), *(lower.add_subplot(grid[i]) for i in range(count))]
    axes = canvas.several_axes(axes, 3 + count, 1, (0, 0))
    correlation_map(fit, ax=axes[0])
    factor_volatilities(fit, ax=axes[1])
    correlations(fit, ax=axes[2])
    loadings(fit, axes=axes[3:])
    return axes


def _bands(ax: Axes, table: pd.DataFrame, legend: list[str], title: str) -> Axes:
    x, names = canvas.time_axis(ax, table.index), table.columns.unique(0)
    for number, name in enumerate(names):
        canvas.bands(ax, x, table[name].to_numpy(), f"C{number}")
    canvas.legend(ax, [Line2D([], [], color=f"C{i}") for i in range(len(names))], legend)
    ax.margins(x=0)
    ax.set_title(title)
    return ax


def _name_ticks(axis: Axis, fit: FactorFit, **style: Any) -> None:
    ticks = range(0, len(fit.data.names), -(-len(fit.data.names) // _MOST_LABELS))
    axis.set_ticks(
        ticks, [canvas.plain(fit.data.names[i]) for i in ticks], fontsize="small", **style
    )


def _factor_fit(fit: object) -> FactorFit:
    if not isinstance(fit, FactorFit):
        raise TypeError("This figure is for a factor fit, such as that of sample(y, FactorSV(2)).")
    return fit
