"""Figures of the parameters' draws."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.stats import gaussian_kde

from svjax.fitting.fit import Fit
from svjax.fitting.summary import Draws, is_sampled, parameter_draws, vector_entries
from svjax.inputs.convert.labels import listing
from svjax.plots import canvas
from svjax.plots.canvas import AxesArray

Fits = Fit | Mapping[Any, Fit]
_CELL = (3.2, 2.3)
_MOST_LABELS = 60


def sampled_draws(fit: Fit, names: Sequence[str] | None = None) -> dict[str, Draws]:
    """The named rows of the summary; by default, all that were sampled."""
    draws = parameter_draws(canvas.single(fit), derived=names is not None)
    if names is None:
        return {name: draws[name] for name in draws if is_sampled(fit, name)}
    names = [names] if isinstance(names, str) else names
    if unknown := [name for name in names if name not in draws]:
        raise ValueError(
            f"There is no parameter {unknown[0]!r}. Choose from {listing(list(draws))}."
        )
    return {name: draws[name] for name in names}


def traces(
    fit: Fit, parameters: Sequence[str] | None = None, *, axes: AxesArray = None
) -> AxesArray:
    """Each chain's draws in order.

    Args:
        fit: a `Fit` of one series.
        parameters: their names; by default all.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> axes = svjax.plots.traces(fit)
    """
    draws = sampled_draws(fit, parameters)
    axes = _grid(axes, len(draws))
    for ax, (name, values) in zip(axes, draws.items(), strict=True):
        ax.plot(values.T, linewidth=0.4, alpha=0.7, marker="." if values.shape[1] == 1 else "")
        ax.set_title(f"Trace of {canvas.plain(name)}", fontsize="medium")
        ax.margins(x=0)
    return axes


def densities(
    fits: Fits,
    parameters: Sequence[str] | None = None,
    *,
    prior: bool = True,
    rug: bool = False,
    axes: AxesArray = None,
) -> AxesArray:
    """Posterior densities, with the prior dashed. A dict of fits overlays what they share.

    Args:
        fits: a `Fit` of one series, or a dict of them.
        parameters: their names; by default all.
        prior, rug: whether to show the prior, and a mark for each draw.
        axes: an array of axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> axes = svjax.plots.densities(fit)
    """
    named = _by_label(fits)
    draws = [sampled_draws(fit, parameters) for fit in named.values()]
    names = [name for name in draws[0] if all(name in other for other in draws)]
    axes = _grid(axes, len(names))
    for ax, name in zip(axes, names, strict=True):
        for number, (fit, each) in enumerate(zip(named.values(), draws, strict=True)):
            values, color = each[name].ravel(), f"C{number}"
            if rug:
                marks = values[:: max(1, len(values) // 1000)]
                style = {"color": color, "alpha": 0.2, "transform": ax.get_xaxis_transform()}
                ax.plot(marks, np.full(len(marks), 0.02), "|", **style)
            if np.ptp(values) == 0:
                ax.axvline(values[0], color=color)
                continue
            grid = np.linspace(np.quantile(values, 0.0005), np.quantile(values, 0.9995), 200)
            ax.plot(grid, _density(values, grid), color=color)
            if prior and (log_prior := _log_prior(fit, name, grid)) is not None:
                ax.plot(grid, np.exp(log_prior), "--", color=color if len(named) > 1 else "0.4")
        ax.set_title(f"Density of {canvas.plain(name)}", fontsize="medium")
        ax.set_ylim(bottom=0)
        ax.locator_params(axis="x", nbins=4)
    _name_colors(axes[0], named)
    return axes


def joint(fits: Fits, x: str, y: str, *, ax: Axes | None = None) -> Axes:
    """The draws of two parameters against each other, for one fit or a dict of them.

    Args:
        fits: a `Fit` of one series, or a dict of them.
        x, y: names of parameters.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> ax = svjax.plots.joint(fit, "phi", "sigma")
    """
    named = _by_label(fits)
    ax = canvas.new_figure(5, 4).subplots() if ax is None else ax
    for number, fit in enumerate(named.values()):
        draws = sampled_draws(fit, [x, y])
        every = max(1, draws[x].size // 2000)
        pair = draws[x].ravel()[::every], draws[y].ravel()[::every]
        ax.scatter(*pair, s=4, alpha=0.35, color=f"C{number}", linewidths=0)
    ax.set(xlabel=canvas.plain(x), ylabel=canvas.plain(y))
    ax.locator_params(nbins=4)
    _name_colors(ax, named)
    return ax


def intervals(fit: Fit, vector: str, ax: Axes) -> None:
    """The median and the central 90% of each entry of a vector."""
    names = fit.data.vectors[vector]
    low, middle, high = np.quantile(fit.run.parameters[vector][0], [0.05, 0.5, 0.95], axis=(0, 1))
    x = np.arange(len(names))
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.vlines(x, low, high, linewidth=1.2)
    ax.plot(x, middle, ".")
    ticks = x[::-1][:: math.ceil(len(x) / _MOST_LABELS)]  # openings come last
    texts = [canvas.plain(names[i]) for i in ticks]
    ax.set_xticks(ticks, texts, fontsize="small", rotation=90 * (len(x) > 8))
    ax.set_title(f"Median and 90% interval of {vector}", fontsize="medium")


def _density(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Mirrored at the extreme draws, so that a bound such as phi < 1 does not flatten it."""
    smooth = gaussian_kde(values[:: max(1, len(values) // 5000)])
    return smooth(grid) + smooth(2 * values.min() - grid) + smooth(2 * values.max() - grid)


def _log_prior(fit: Fit, name: str, grid: np.ndarray) -> np.ndarray | None:
    with jax.enable_x64(True):
        model = fit.model.with_scale(jax.tree.map(lambda each: each[0], fit.data.scale))
        if entry := vector_entries(fit).get(name):
            points = jnp.tile(grid[:, None], len(fit.data.vectors[entry[0]]))
            density = model.log_prior_density(entry[0], points)
            return None if density is None else np.asarray(density)[:, entry[1]]
        density = model.log_prior_density(name, jnp.asarray(grid))
        return None if density is None else np.asarray(density)


def _grid(axes: AxesArray, count: int) -> AxesArray:
    if not count:
        raise ValueError("There is no sampled parameter to show.")
    return canvas.several_axes(axes, count, 3, _CELL)


def _by_label(fits: Fits) -> Mapping[Any, Fit]:
    return fits if isinstance(fits, Mapping) else {None: fits}


def _name_colors(ax: Axes, named: Mapping[Any, Fit]) -> None:
    if len(named) > 1:
        canvas.legend(ax, [Line2D([], [], color=f"C{i}") for i in range(len(named))], list(named))
