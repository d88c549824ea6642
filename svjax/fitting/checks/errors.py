"""Where each y fell in its forecast from the day before, at the posterior's centre.

The filter keeps a normal law of h, and matches its moments after each day (Maybeck 1982).
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from svjax.fitting import latent
from svjax.fitting.checks.stretches import Stretches
from svjax.fitting.contents import Contents
from svjax.forecasting.particles import hermite, matched
from svjax.inputs.observations import Observations
from svjax.models.laws.law import ErrorLaw, Law, Standardized
from svjax.models.laws.own import OwnLaw
from svjax.models.protocol import SeriesModel
from svjax.numerics.quadrature import fanned_nodes
from svjax.running.job import Arrays, Run

Daily = Float[np.ndarray, "n series"]
_OnAGrid = tuple[np.ndarray, np.ndarray, Any]  # values of h, their log weights, and the days there

_GRID = np.linspace(-5.5, 8.5, 44)[:, None, None]  # in sds; an outlier takes h far up
_NODES, _RANKS = 9, 299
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
    effect = np.nan_to_num(_product(data.Z, centre.get("gamma"))) + np.zeros(data.y.T.shape)
    fitted = [latent.cumulants(run.select(slice(i, i + 1))) for i in range(len(data.names))]
    start = np.transpose([each.mean for each in fitted]) - effect
    spread = np.sqrt(np.transpose([each.variance for each in fitted]))
    law = model.law(centre)
    days = (_OwnDays if isinstance(law, OwnLaw) else _Errors)(law, data, centre, effect)  # type: ignore[arg-type]
    below = days.below(*_forecasts(model, centre, days, start, spread))
    return ndtri(np.clip(below, 1e-15, 1 - 1e-15))


class _Errors:
    """The days, for an h without the part of Z."""

    def __init__(self, law: Law, data: Observations, centre: Arrays, effect: Daily) -> None:
        error = data.traded().T - _product(data.X, centre.get("beta"))
        if data.offset is not None:
            error = np.copysign(np.hypot(error, data.offset**0.5), error)
        self.law, self._error = law, error * np.exp(-effect / 2)
        self.observed, self.gamma = ~np.isnan(error), _two_gammas(law.errors)
        gap = None if data.traded_realized is None else np.log(data.traded_realized.T) - effect
        z, measured = np.nan_to_num(self._error), None if gap is None else ~np.isnan(gap)
        self._days = z**2, z, None if gap is None else np.nan_to_num(gap), measured

    def on_a_grid(self, today: np.ndarray, mean: Daily, sd: Daily) -> _OnAGrid:
        h = np.clip(mean + sd * _GRID, -300, 300)
        day = Standardized(*(None if each is None else each[today] for each in self._days))
        return h, -(_GRID**2) / 2, day.raised(h)

    def below(self, mean: Daily, sd: Daily) -> Daily:
        """Each forecast's chance of a lower value."""
        nodes, log_weight = hermite(_NODES)
        return sum(  # type: ignore[return-value]
            weight
            * self.law.errors.below(self._error * np.exp(np.minimum(-(mean + sd * node) / 2, 300)))
            for node, weight in zip(nodes, np.exp(log_weight - nodes**2 / 2), strict=True)
        )


class _OwnDays:
    """The same for a `Likelihood`, which may put h anywhere, and within any width."""

    gamma = None

    def __init__(self, law: OwnLaw, data: Observations, centre: Arrays, effect: Daily) -> None:
        law.stated.require_draw("Checks and residuals need")
        self.law, self._y, self._effect = law, data.y.T, effect
        self._rest = None if data.X is None else data.X.swapaxes(0, 1)
        self.observed, self._seeds = ~np.isnan(self._y), data.positions

    def on_a_grid(self, today: np.ndarray, mean: Daily, sd: Daily) -> _OnAGrid:
        law = self.law.given(None if self._rest is None else self._rest[today])
        day = law.at(self._y[today], mean + self._effect[today])
        shift, growth = (
            np.where(self.observed[today], *each)
            for each in zip(law.conditional(day, sd**2), (0, 1), strict=True)
        )
        score, log_weight = fanned_nodes(shift / sd, growth**-0.5, len(_GRID))
        return mean + sd * score, log_weight, day.raised(sd * score)

    def below(self, mean: Daily, sd: Daily) -> Daily:
        """By each y's rank among draws. With ties broken at random, that is exactly uniform."""
        found = np.full(self._y.shape, np.nan)
        for series, seed in enumerate(self._seeds):
            rng, seen = np.random.default_rng(seed), self.observed[:, series]
            rest = None if self._rest is None else self._rest[seen, series]
            law = self.law.take(np.array(series)).given(rest)
            centre, y = (mean + self._effect)[seen, series], self._y[seen, series]
            h = centre + sd[seen, series] * rng.standard_normal((_RANKS, len(y)))
            drawn = law.draw_y(rng, h)
            below, tied = np.sum(drawn < y, axis=0), np.sum(drawn == y, axis=0)
            found[seen, series] = (below + rng.random(len(y)) * (1 + tied)) / (_RANKS + 1)
        return found


def _forecasts(
    model: SeriesModel, draw: Arrays, days: _Errors | _OwnDays, start: Daily, spread: Daily
) -> tuple[Daily, Daily]:
    """The mean and sd of each day's h, given the days before it."""
    law, stretches = days.law, Stretches(len(start))
    mean, sd, found = start[stretches.starts], spread[stretches.starts], []
    for today in stretches.days:
        found.append(np.stack([mean, sd], axis=1))
        (h, log_weight, day), observed = days.on_a_grid(today, mean, sd), days.observed[today]
        log_weight = log_weight + np.where(observed, law.log_density(day, h), 0)
        weight = np.exp(log_weight - log_weight.max(axis=0))
        following = model.next_law(draw, h, law.shock_of(day, days.gamma), observed)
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
