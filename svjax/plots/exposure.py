"""The figure of a daily job: returns, volatility and the risk ahead."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.forecasting.factor.forecast import FactorForecast
from svjax.forecasting.paths import Paths
from svjax.forecasting.quantiles import DEFAULT_LEVELS, as_levels, labels
from svjax.forecasting.units import percent_label, volatility_unit
from svjax.inputs.convert.labels import day_text
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import Weights, read_weights
from svjax.plots import canvas
from svjax.plots.canvas import AxesArray

_MOST_SERIES, _MOST_STEPS = 24, 10


def risk(
    fit: Fit | FactorFit,
    forecast: Paths | None = None,
    level: float = 0.99,
    *,
    weights: Weights | None = None,
    axes: AxesArray = None,
) -> AxesArray:
    """A row for each of the first 24 series: its returns, its volatility, and the risk ahead.

    Args:
        fit: of any kind. That of a factor model begins with a portfolio.
        forecast: the fit's; without one, there is no third column.
        level: of the value at risk and the shortfall.
        weights: of the portfolio; by default equal.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes, row by row.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> axes = svjax.plots.risk(fit, fit.predict(10))
    """
    data = fit.later or fit.data
    percent, bands = data.in_percent is not None, fit._volatility_to_date()
    unit, losses = volatility_unit(data, 0, percent, False), _losses(forecast, level)
    rows: list[tuple[Hashable, np.ndarray, pd.DataFrame, pd.DataFrame | None]] = []
    for name, y in zip(data.names[:_MOST_SERIES], data.values, strict=False):
        own = losses.loc[name] if data.panel and losses is not None else losses
        rows.append((name, y, bands[name] if data.panel else bands, own))
    if isinstance(fit, FactorFit):
        held = read_weights(weights, data)
        own = (
            _losses(forecast.portfolio(held), level)
            if isinstance(forecast, FactorForecast)
            else None
        )
        band = fit._over_time(lambda day: day.variance_of(held)[..., None], DEFAULT_LEVELS, [0], "")
        rows.insert(0, ("portfolio", held @ np.nan_to_num(data.values), band[0] ** 0.5, own))
    columns = 2 if forecast is None else 3
    axes = _grid(axes, len(rows), columns)
    for (name, y, band, ahead), own in zip(rows, axes.reshape(-1, columns), strict=True):
        x = canvas.time_axis(own[0], data.index, ticks=6)
        own[0].plot(x, unit * y, color="0.25", linewidth=0.6)
        noun = "change" if data.differences else "return"
        own[0].set(
            title=canvas.titled(name, f"{noun}s"), ylabel=noun + percent_label(data, percent)
        )
        canvas.time_axis(own[1], data.index, ticks=6)
        canvas.bands(own[1], x[data.index.get_indexer(band.index)], unit * band.to_numpy(), "C0")
        own[1].set(title="Volatility (5%, 50%, 95%)", ylim=(0, None))
        own[1].set_ylabel(f"sd of one {data.period}{percent_label(data, percent)}")
        for ax in own[:2]:
            ax.set_xlim(x[0], x[-1])
        if ahead is not None:
            _draw_losses(own[2], unit * ahead, data, percent)
    return axes


def _losses(forecast: Paths | None, level: float) -> pd.DataFrame | None:
    if forecast is None:
        return None
    (label,) = labels(as_levels(level))
    steps = np.linspace(1, forecast.steps, _MOST_STEPS).round().astype(int).tolist()
    return forecast.risk(level, steps=steps)[[f"cumulative {n} {label}" for n in ("ES", "VaR")]]


def _grid(axes: AxesArray, rows: int, columns: int) -> AxesArray:
    if axes is None and rows == 1:
        cells: Sequence[Axes] = list(
            canvas.new_figure(11, 5.5).subplot_mosaic("aac;bbc" if columns == 3 else "a;b").values()
        )
        axes = [cells[0], cells[-1], cells[1]]
    return canvas.several_axes(axes, rows * columns, columns, (4.4, 2.1))


def _draw_losses(ax: Axes, losses: pd.DataFrame, data: Observations, percent: bool) -> None:
    lines = [
        ax.plot(losses[name], ".-", color=c)[0]
        for name, c in zip(losses, ("C3", "C1"), strict=True)
    ]
    canvas.legend(ax, lines, [name.removeprefix("cumulative ") for name in losses])
    ax.set(xlabel=f"{data.periods} ahead", ylabel=f"loss in the sum{percent_label(data, percent)}")
    ax.set_title(f"Risk after {canvas.plain(day_text(data.index[-1]))}")
    ax.set_ylim(bottom=min(0, losses.min().min()) or 0)
    ax.locator_params(axis="x", integer=True)
