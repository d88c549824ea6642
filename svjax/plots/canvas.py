"""Axes, time axes and labels that all figures share."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from svjax.evaluation.result import Backtest
from svjax.fitting.result import Result
from svjax.forecasting.paths import Paths
from svjax.inputs.convert.labels import as_dates, day_text, plain_index
from svjax.inputs.convert.sessions import closed_before
from svjax.inputs.convert.text import printable
from svjax.inputs.doubts.stops import stopped_series
from svjax.inputs.observations import Observations

R = TypeVar("R", bound=Result | Paths | Backtest)
AxesArray = Any  # a NumPy array or a list of Axes

_LONGEST = 28  # characters
_TICKS = {"Y": "%Y", "M": "%b %Y", "D": "%d %b\n%Y", "h": "%H:%M\n%d %b"}


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot  # not needed when the caller brings axes

    return pyplot.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Axes | None) -> Axes:
    return new_figure(9, 3.4).subplots() if ax is None else ax


def several_axes(axes: AxesArray, count: int, columns: int, size: tuple[float, float]) -> AxesArray:
    """A flat array of `count` axes: the caller's, or a new grid whose cells have this size."""
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"This figure needs {count} axes, but got {np.size(axes)}.")
        return np.ravel(axes)[:count]
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = new_figure(size[0] * columns, size[1] * rows)
    return np.array([figure.add_subplot(rows, columns, cell + 1) for cell in range(count)])


def plain(label: Hashable) -> str:
    """A user's text, short enough not to overprint, and escaped so that it is no mathematics."""
    return "" if label is None else shortened(label).replace("$", r"\$")


def shortened(label: Hashable, most: int = _LONGEST) -> str:
    """Both ends stay, since names often differ only in one."""
    if len(text := printable(label)) <= most:
        return text
    return f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - most // 2 :]}"


def titled(name: Hashable, topic: str) -> str:
    return topic[0].upper() + topic[1:] if name is None else f"{plain(name)}: {topic}"


def unit_label(data: Observations) -> str:
    """For an axis in the units of y."""
    if data.differences or not data.are_returns:
        return "change, in the data's units" if data.differences else "y"
    return {True: "return (%)", False: "return (fraction)", None: "return"}[data.in_percent]


def stop_label(data: Observations) -> str:
    """For the title of a series that has stopped."""
    return "".join(f", stopped after {plain(day_text(d))}" for d in stopped_series(data).values())


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[Hashable]) -> None:
    # Set afterwards, because a legend drops labels that start with an underscore.
    box = ax.legend(handles, ["-"] * len(handles), frameon=False, fontsize="small")
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(plain(name))


def time_axis(ax: Axes, index: pd.Index, *, ticks: int = 9) -> np.ndarray:
    """Set up the x axis for these days, and return their positions on it.

    Bars with closed hours between them stand side by side, at 0, 1, 2 and so on.
    """
    index = plain_index(index)
    if (times := as_dates(index)) is not None:
        if closed_before(times, times.notna()).any():
            _name_sessions(ax, times, ticks)
            return np.arange(len(times))
        locator = dates.AutoDateLocator(minticks=2, maxticks=ticks)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return times.to_numpy()
    ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks - 2, integer=True))
    if index.dtype.kind in "iuf":
        return index.to_numpy()
    ax.xaxis.set_major_formatter(lambda x, _: plain(index[int(x)]) if 0 <= x < len(index) else "")
    return np.arange(len(index))


def _name_sessions(ax: Axes, times: pd.DatetimeIndex, ticks: int) -> None:
    """Ticks where a year begins; if there are few, a month, a day or an hour."""
    for period, form in _TICKS.items():  # noqa: B007
        starts = np.flatnonzero(~times.to_period(period).duplicated())
        if len(starts := starts[1:] if period in "YM" else starts) >= 3:
            break
    starts = starts[:: math.ceil(len(starts) / max(2, ticks - 3))]
    ax.xaxis.set_major_locator(ticker.FixedLocator(starts.tolist()))
    ax.xaxis.set_major_formatter(
        lambda x, _: times[round(x)].strftime(form) if 0 <= x <= len(times) - 1 else ""
    )


def continued(x: np.ndarray, steps: int) -> np.ndarray:
    """The last position and `steps` more, at the average spacing."""
    return x[-1] + (x[-1] - x[0]) / max(len(x) - 1, 1) * np.arange(steps + 1)


def bands(ax: Axes, x: np.ndarray, quantiles: np.ndarray, color: str) -> None:
    """Shade between outer pairs of ascending quantile columns, and draw a middle one as a line."""
    count = quantiles.shape[1]
    for low in range(count // 2):
        pair = quantiles[:, low], quantiles[:, -1 - low]
        ax.fill_between(x, *pair, color=color, alpha=0.28, linewidth=0)
    if count % 2:
        ax.plot(x, quantiles[:, count // 2], color=color, linewidth=0.9)


def single(result: R) -> R:
    if hasattr(result, "modes"):
        raise TypeError("This figure is for the fit of one series. See plots.factor_overview.")
    if result.data.panel:
        raise ValueError(
            f"This figure shows one series. Select one, such as fit[{result.data.names[0]!r}]."
        )
    return result
