"""The figure of a fit's checks."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.plots import canvas

_FARTHEST = 10  # sds; a clearer failure is drawn there
_MOST_NAMED = 3


def checks(fit: Fit | FactorFit, *, ax: Axes | None = None) -> Axes:
    """How far each check is from what the model expects. A dot beyond the grey bar has failed.

    There is a dot for each series or pair, and the clearest failures are named.

    Args:
        fit: a `Fit` or a `FactorFit`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> ax = svjax.plots.checks(fit)
    """
    table = fit.check().reset_index()
    for name in ("p_value", "threshold"):
        table[name] = np.minimum(-ndtri(table[name] / 2), _FARTHEST)
    groups = table.groupby("check", sort=False)
    ax = canvas.new_figure(9, 1.3 + 0.4 * len(groups)).subplots() if ax is None else ax
    for row, (_, own) in enumerate(groups):
        ax.barh(row, own["threshold"].iloc[0], 0.7, color="0.9")
        heights = row + 0.5 * ((np.arange(len(own)) * 0.618 + 0.5) % 1 - 0.5)
        colors = np.where(own["passed"], "C0", "C3")
        ax.scatter(own["p_value"], heights, 30 if len(own) < 10 else 10, colors, clip_on=False)
        failed = own[~own["passed"] & own["p_value"].notna()].sort_values(
            "p_value", ascending=False, kind="stable"
        )
        if "series" in failed and len(failed):
            names = [canvas.plain(name) for name in failed["series"][:_MOST_NAMED]]
            names += [f"and {len(failed) - len(names)} more"] * (len(failed) > len(names))
            ax.text(1.03 * _FARTHEST, row, "\n".join(names), size=6, va="center", color="C3")
    ax.set_yticks(range(len(groups)), table["check"].unique())
    ax.set(xlim=(0, _FARTHEST), ylim=(len(groups) - 0.5, -0.5))
    ax.set_xlabel(f"distance from what the model expects, in sds (up to {_FARTHEST})")
    made = table["p_value"].count()
    verdict = f"{made - table['passed'].sum()} of {made} checks failed"
    verdict += f"; {len(table) - made} could not be made" * bool(made < len(table))
    ax.set_title(canvas.titled(None if fit.data.panel else fit.data.names[0], verdict))
    return ax
