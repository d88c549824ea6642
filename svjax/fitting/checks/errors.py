"""Where each y fell in its forecast from the day before, at the posterior's centre.

The filter keeps a normal law of h, and matches its moments after each day (Maybeck 1982).
"""

import numpy as np
from jaxtyping import Float

from svjax.fitting import latent
from svjax.fitting.checks.stretches import Stretches
from svjax.fitting.contents import Contents
from svjax.forecasting.particles import hermite, matched
from svjax.inputs.observations import Observations
from svjax.models.laws.law import ErrorLaw, Standardized
from svjax.models.protocol import SeriesModel
from svjax.running.job import Arrays, Run

Daily = Float[np.ndarray, "n series"]

_GRID = np.linspace(-5.5, 8.5, 44)[:, None, None]  # in sds; an outlier takes h far up
_NODES = 9
_BLOCK = 2**18  # days of all series that are worked on at once


def normal_scores(fit: Contents[SeriesModel]) -> Float[np.ndarray, "series n"]:
    """Independent and standard normal if the model is right; NaN on a day without trading."""
    count, size = len(fit.data.names), max(1, _BLOCK // len(fit.data.time))
    groups = (list(range(count))[first : first + size] for first in range(0, count, size))
    return np.vstack(
        [
            _scores(fit.model, fit.data.select(rows, panel=True), fit.run.select(rows)).T
            for rows in groups
        ]
    )


def _scores(model: SeriesModel, data: Observations, run: Run) -> Daily:
    from scipy.special import ndtri

    # The medians of a vector's entries need not fit together.
    centre = {
        name: (np.mean if name in data.vectors else np.median)(draws.astype(float), axis=(1, 2))
        for name, draws in run.parameters.items()
    }
    error = data.traded().T - _product(data.X, centre.get("beta"))
    effect = np.nan_to_num(_product(data.Z, centre.get("gamma"))) + np.zeros(error.shape)
    if data.offset is not None:
        error = np.copysign(np.hypot(error, data.offset**0.5), error)
    error = error * np.exp(-effect / 2)
    gap = None if data.traded_realized is None else np.log(data.traded_realized.T) - effect
    fitted = [latent.cumulants(run.select(slice(i, i + 1))) for i in range(len(data.names))]
    start = np.transpose([each.mean for each in fitted]) - effect
    spread = np.sqrt(np.transpose([each.variance for each in fitted]))
    mean, sd = _forecasts(model, centre, error, gap, start, spread)
    law, (nodes, log_weight) = model.law(centre).errors, hermite(_NODES)
    below = sum(
        weight * law.below(error * np.exp(np.minimum(-(mean + sd * node) / 2, 300)))
        for node, weight in zip(nodes, np.exp(log_weight - nodes**2 / 2), strict=True)
    )
    return ndtri(np.clip(below, 1e-15, 1 - 1e-15))


def _forecasts(
    model: SeriesModel, draw: Arrays, error: Daily, gap: Daily | None, start: Daily, spread: Daily
) -> tuple[Daily, Daily]:
    """The mean and sd of each day's h, given the days before it."""
    law, stretches = model.law(draw), Stretches(len(error))
    observed, error, gamma = ~np.isnan(error), np.nan_to_num(error), _two_gammas(law.errors)
    measured = None if gap is None else ~np.isnan(gap)
    days = error**2, error, None if gap is None else np.nan_to_num(gap), measured
    mean, sd, found = start[stretches.starts], spread[stretches.starts], []
    for today in stretches.days:
        found.append(np.stack([mean, sd], axis=1))
        h = np.clip(mean + sd * _GRID, -300, 300)
        day = Standardized(*(None if each is None else each[today] for each in days)).raised(h)
        log_weight = observed[today] * law.log_density(day, h) - _GRID**2 / 2
        weight = np.exp(log_weight - log_weight.max(axis=0))
        following = model.next_law(draw, h, law.errors.held_shock(day, gamma)[0], observed[today])
        mean, sd = matched(weight / weight.sum(axis=0), *following)
    mean, sd = stretches.joined(np.array(found)).swapaxes(0, 1)
    return mean, sd


def _two_gammas(law: ErrorLaw) -> np.ndarray | None:
    """The shock is linear in the root of the gamma variate behind tau. So it is enough that the
    grid's points take turns at one sd above and below that root's mean."""
    from scipy.special import poch

    if not law.tails.has_tau:
        return None
    shape = law.tails.tau_shape
    mean, side = poch(shape, 0.5), (-1) ** np.arange(len(_GRID))[:, None, None]
    return (mean + side * np.sqrt(np.maximum(shape - mean**2, 0))) ** 2


def _product(design: np.ndarray | None, coefficients: np.ndarray | None) -> Daily | float:
    if design is None or coefficients is None:
        return 0.0
    return np.einsum("snk,sk->ns", design, coefficients)
