"""Residual diagnostics."""

from typing import Literal

import numpy as np
from scipy import stats

from svjax.fitting.fit import Fit
from svjax.models.laws.gaussian import Gaussian
from svjax.plots import canvas
from svjax.plots.canvas import AxesArray


def residuals(
    fit: Fit, *, by: Literal["mean", "median"] = "mean", data: bool = False, axes: AxesArray = None
) -> AxesArray:
    """Standardized residuals over time, with the 2.5% and 97.5% lines, and their Q-Q plot.

    They are compared with the fit's own law.

    Args:
        fit: a `Fit` of one series.
        by: as in `Fit.residuals`.
        data: put the same two panels for y first.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> axes = svjax.plots.residuals(fit)
    """
    standardized = canvas.single(fit).residuals(by).to_numpy()
    medians = {name: np.median(draws) for name, draws in fit.run.parameters.items()}
    law = fit.model.law(medians).errors if fit.data.are_returns else Gaussian()
    rows: list[tuple] = [("standardized residuals", standardized, law.quantile, str(law))]
    if data:
        y = fit.y.to_numpy()
        rows.insert(0, ("data", y, stats.norm(np.nanmean(y), np.nanstd(y)).ppf, "normal"))
    axes = canvas.several_axes(axes, 2 * len(rows), 2, (5, 3))
    for (topic, values, quantile, family), over_time, qq in zip(
        rows, axes[::2], axes[1::2], strict=True
    ):
        over_time.plot(
            canvas.time_axis(over_time, fit.data.time, ticks=7), values, ".", markersize=2
        )
        for line in quantile(np.array([0.025, 0.975])):
            over_time.axhline(line, color="0.3", linestyle="--", linewidth=0.8)
        over_time.set_title(canvas.titled(fit.data.names[0], topic))
        ordered = np.sort(values[~np.isnan(values)])
        expected = quantile((np.arange(len(ordered)) + 0.5) / len(ordered))
        qq.plot(expected, ordered, ".", markersize=3)
        qq.plot(expected[[0, -1]], expected[[0, -1]], color="0.3", linewidth=0.8)
        qq.set(title=f"Q-Q plot of the {topic}", xlabel=f"{family} quantiles")
    return axes
