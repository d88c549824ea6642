"""Summaries of one series' log-variances: from stored paths, or else from running moments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.running.job import Run

Daily = Float[np.ndarray, " n"]
_FEWEST_PATHS = 400  # with fewer, their quantiles are rougher than those of the moments


class Cumulants(NamedTuple):
    mean: Daily
    variance: Daily
    third: Daily
    fourth: Daily


def quantiles(
    run: Run,
    levels: Float[np.ndarray, " levels"],
    less: Float[np.ndarray, "n j"] | None = None,
    every: int = 1,
) -> Float[np.ndarray, "n levels"]:
    """Of h, without the part of the regressors `less`. A path is stored `every` so many draws."""
    if (paths := _complete_paths(run)) is not None:
        if less is not None:
            paths = paths - run.parameters["gamma"][0, :, ::every].reshape(len(paths), -1) @ less.T
        return np.quantile(paths, levels, axis=0).T
    from scipy.special import ndtri

    mean, variance, third, _ = (field[:, None] for field in cumulants(run))
    if less is not None:  # the spread stays that of h
        mean = mean - (less @ run.parameters["gamma"][0].mean(axis=(0, 1)))[:, None]
    sd, z = np.sqrt(variance), ndtri(levels)
    skewness = np.clip(third / np.maximum(sd**3, 1e-300), -1, 1)
    # Wilson and Hilferty's cube, which unlike Cornish and Fisher's expansion is monotone.
    bend = skewness / 6
    shifted = z - bend
    return mean + sd * (shifted + bend * shifted**2 + bend**2 * shifted**3 / 3)


def mean_weight(run: Run) -> Daily:
    """The posterior mean of exp(-h / 2)."""
    if (paths := _complete_paths(run)) is not None:
        return np.exp(-paths / 2).mean(axis=0)
    mean, variance, third, fourth = cumulants(run)
    return np.exp(-mean / 2 + variance / 8 - third / 48 + fourth / 384)


def typical(run: Run) -> Float[np.ndarray, " series"]:
    """The median over the days of each series' mean h."""
    return np.median(run.chains["moments.mean"].mean(axis=1), axis=1)


def cumulants(run: Run) -> Cumulants:
    """Of h, over the kept draws of all chains."""
    draws, mean, squares, cubes, fourths = (
        run.chains[f"moments.{name}"][0].astype(float)
        for name in ("draws", "mean", "squares", "cubes", "fourths")
    )
    draws, total = draws[:, None], draws.sum()
    overall = (draws * mean).sum(axis=0) / total
    gap = mean - overall
    third = (cubes + 3 * gap * squares + draws * gap**3).sum(axis=0) / total
    variance = (squares + draws * gap**2).sum(axis=0) / total
    fourth = (fourths + 4 * gap * cubes + 6 * gap**2 * squares + draws * gap**4).sum(axis=0) / total
    return Cumulants(overall, variance, third, fourth - 3 * variance**2)


def _complete_paths(run: Run) -> Float[np.ndarray, "paths n"] | None:
    _, chains, stored, days = run.latent["h"].shape
    enough = stored == run.draws or chains * stored >= _FEWEST_PATHS
    if not enough or days != run.chains["moments.mean"].shape[2]:
        return None
    return run.latent["h"].reshape(-1, days)
