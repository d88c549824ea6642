"""Figures over time: volatility, forecasts and simulations."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from svjax.fitting.fit import Fit
from svjax.fitting.summary import is_sampled
from svjax.forecasting.paths import Paths
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels
from svjax.forecasting.series.forecast import Forecast
from svjax.forecasting.simulation import Simulation
from svjax.forecasting.units import percent_label, volatility_unit
from svjax.models.sv.model import SV
from svjax.plots import canvas
from svjax.plots.canvas import AxesArray
from svjax.plots.parameters import densities, intervals, sampled_draws, traces

_MOST_PANELS = 100


def volatility(
    fit: Fit,
    quantiles: Levels = DEFAULT_LEVELS,
    *,
    forecast: int | Forecast = 0,
    percent: bool = True,
    annualize: float = False,
    ax: Axes | None = None,
) -> Axes:
    """Quantile bands of the volatility, with a fan for `forecast` further days or a Forecast.

    Args:
        fit: a `Fit` of one series.
        quantiles: the levels of the bands.
        forecast: a number of days, or a `Forecast`.
        percent, annualize: as in `Fit.volatility`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> ax = svjax.plots.volatility(fit, forecast=20)
    """
    levels, percent = np.sort(as_levels(quantiles)), percent and fit.data.in_percent is not None
    values = canvas.single(fit).volatility(levels, percent=percent, annualize=annualize).to_numpy()
    future = forecast if isinstance(forecast, Forecast) else _predict_volatility(fit, forecast)
    ax = canvas.one_axes(ax)
    x = canvas.time_axis(ax, fit.data.time)
    first, last = np.flatnonzero(np.isfinite(fit.data.y[0]))[[0, -1]]
    shown = slice(first, last + 1 if future is None else None)
    canvas.bands(ax, x[shown], values[shown], "C0")
    if future is not None:
        fan = canvas.single(future).quantiles(levels, of="volatility").to_numpy()
        fan = np.vstack([values[-1], fan * volatility_unit(fit.data, 0, percent, annualize)])
        canvas.bands(ax, canvas.continued(x, future.steps), fan, "C1")
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    what = "volatility" if fit.data.are_returns else "exp(h / 2)"
    ax.set_ylabel(f"{'annualized ' * bool(annualize)}{what}{percent_label(fit.data, percent)}")
    topic = f"{what} ({', '.join(labels(levels))}){canvas.stop_label(fit.data)}"
    ax.set_title(canvas.titled(fit.data.names[0], topic))
    return ax


def _predict_volatility(fit: Fit, steps: int) -> Forecast | None:
    if not steps:
        return None
    fit = replace(fit, later=None)  # the fan starts where the bands end
    # The volatility does not depend on a user's law, the regressors or the lags, so any will do.
    if not fit.data.are_returns:
        of_h = {k: v for k, v in fit.run.parameters.items() if k in ("mu", "phi", "sigma", "gamma")}
        data = replace(fit.data, given_X=None)
        fit = replace(fit, model=SV(), data=data, run=fit.run._replace(parameters=of_h))
    fit = replace(fit, data=replace(fit.data, values=np.nan_to_num(fit.data.values), reach=None))
    X = None if fit.data.given_X is None else np.zeros((steps, len(fit.data.coef)))
    return fit.predict(steps, X=X)


def overview(fit: Fit, *, rug: bool = False, axes: AxesArray = None, **options: Any) -> AxesArray:
    """The volatility, each parameter's trace, each one's density, and then each longer vector.

    Args:
        fit: a `Fit` of one series.
        rug: as in `densities`.
        axes: an array of axes to draw on; by default those of a new figure.
        options: those of `volatility`.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> axes = svjax.plots.overview(fit)
    """
    sampled = sampled_draws(canvas.single(fit))
    vectors = [v for v, own in fit.data.vectors.items() if len(own) > 2 and is_sampled(fit, v)]
    scalars = [name for name in sampled if name.partition("[")[0] not in vectors]
    count = len(scalars)
    if axes is None:
        columns = max(1, math.ceil(count / math.ceil(count / 5 or 1)))
        rows = 2 * math.ceil(count / columns)
        heights = [1.7] + [1] * rows + [1.4] * len(vectors)
        figure = canvas.new_figure(max(9, 2.6 * columns), 1.9 * sum(heights))
        grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
        cells = [grid[0, :]] + [
            grid[1 + 2 * (cell // columns) + lower, cell % columns]
            for lower in (0, 1)
            for cell in range(count)
        ]
        cells += [grid[row, :] for row in range(1 + rows, len(heights))]
        axes = [figure.add_subplot(cell) for cell in cells]
    axes = canvas.several_axes(axes, 1 + 2 * count + len(vectors), 1, (0, 0))
    volatility(fit, ax=axes[0], **options)
    if count:
        traces(fit, scalars, axes=axes[1 : 1 + count])
        densities(fit, scalars, rug=rug, axes=axes[1 + count :])
    for name, ax in zip(vectors, axes[1 + 2 * count :], strict=True):
        intervals(fit, name, ax)
    return axes


def panel(
    fit: Fit, *, series: Sequence[Hashable] | None = None, axes: AxesArray = None, **options: Any
) -> AxesArray:
    """The volatility of each series as small multiples.

    Args:
        fit: a `Fit` of several series.
        series: the names to show; by default all.
        axes: an array of axes to draw on; by default those of a new figure.
        options: those of `volatility`.

    Returns:
        The axes.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns)
        >>> axes = svjax.plots.panel(fit)
    """
    names = list(fit.data.names if series is None else series)
    if len(names) > _MOST_PANELS:
        raise ValueError(f"{len(names)} series are too many to show. Pass up to 100 as series=.")
    fits = [fit[name] for name in names] if fit.data.panel else [fit]
    columns = min(math.ceil(math.sqrt(len(fits) / 1.5)), 6)
    axes = canvas.several_axes(axes, len(fits), columns, (max(3.2, 9 / columns), 2.0))
    for cell, (each, ax) in enumerate(zip(fits, axes, strict=True)):
        volatility(each, ax=ax, **options)
        ax.set_xlim(left=canvas.time_axis(ax, fit.data.time, ticks=5)[0])
        ax.set_title(canvas.plain(each.data.names[0]) + canvas.stop_label(each.data))
        ax.yaxis.label.set_visible(cell % columns == 0)
    return axes


def forecast(
    prediction: Paths,
    quantiles: Levels = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99),
    *,
    of: Literal["y", "volatility", "h"] = "y",
    cumulative: bool = False,
    history: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """A fan of predictive quantiles; for daily y, after the last `history` observations.

    Args:
        prediction: a forecast of one series.
        quantiles: the levels of the bands.
        of: what to show, as in `Forecast.quantiles`.
        cumulative: show the sum over the days.
        history: how many observations come first.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> ax = svjax.plots.forecast(fit.predict(20))
    """
    levels = np.sort(as_levels(quantiles))
    fan = canvas.single(prediction).quantiles(levels, of=of, cumulative=cumulative)
    ax = canvas.one_axes(ax)
    if of == "y" and not cumulative and history > 0:
        past = prediction.data.values[0, -history:]
        ax.plot(np.arange(1 - len(past), 1), past, color="0.25", linewidth=0.8)
    # Each step gets a flat stretch, so that a single one shows too.
    edges = np.repeat(fan.index.to_numpy(), 2) + np.tile([-0.5, 0.5], len(fan))
    canvas.bands(ax, edges, np.repeat(fan.to_numpy(), 2, axis=0), "C1")
    title = canvas.titled(prediction.data.names[0], f"forecast ({', '.join(labels(levels))})")
    title += canvas.stop_label(prediction.data)
    ahead = f"{prediction.data.periods} ahead"
    ax.set(xlabel=ahead, ylabel=f"{'cumulative ' * cumulative}{of}", title=title)
    return ax


def simulation(simulated: Simulation, *, axes: AxesArray = None) -> AxesArray:
    """The returns and their volatility, in percent.

    Args:
        simulated: a `Simulation`.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> axes = svjax.plots.simulation(svjax.simulate(0, 300))
    """
    axes = canvas.several_axes(axes, 2, 1, (9, 2.4))
    axes[0].plot(100 * np.asarray(simulated.y).T, linewidth=0.6)
    axes[0].set(ylabel="return (%)", title=repr(simulated) if simulated.y.ndim == 1 else "")
    axes[1].plot(100 * np.asarray(simulated.volatility).T, linewidth=0.9)
    axes[1].set(ylabel="volatility (%)", xlabel="day")
    return axes
