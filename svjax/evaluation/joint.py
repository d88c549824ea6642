"""The scores of a factor model: of all the series at once, and of a portfolio of them."""

from collections import deque
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.evaluation.result import Backtest, Scored
from svjax.evaluation.scoring import Flags, Prediction
from svjax.forecasting.factor.particles import JointParticles
from svjax.forecasting.outlook import Outlook
from svjax.inputs.observations import Observations, Row
from svjax.inputs.series.portfolio import portfolio_of


@dataclass(frozen=True, eq=False, repr=False)
class JointBacktest(Backtest):
    """Its scores are joint, over the series that a day has. All else is for the portfolio.

    Attributes:
        portfolio: the same, with the scores of the portfolio's own predictive density.
    """

    portfolio: Backtest
    series: Observations

    @property
    def scored(self) -> Scored:
        return Scored(self.series, self.scores.counted[0].T)

    def _first(self, days: int) -> Self:
        series = self.series.without_last(len(self.time) - days)
        return replace(super()._first(days), portfolio=self.portfolio._first(days), series=series)


class JointScorer:
    tracks = 2
    stream: tuple[int, ...] = ()

    def __init__(
        self, data: Observations, horizon: int, weights: Float[np.ndarray, " series"]
    ) -> None:
        self.data, self.portfolio = data, portfolio_of(data, weights)
        self.y, self._each_y, self._weights = self.portfolio.y[0], data.traded(horizon), weights

    def row(self, day: int) -> Row:
        return self.data.joint_row(day)

    def predict(
        self, particles: JointParticles, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        data, X, recent, known = self.data, None, None, present.copy()
        if data.X is not None:
            rows = data.X[:, seen : target + 1]
            X, recent = (rows, None) if data.lags is None else (None, rows[:, 0, 1:])
            known &= np.isfinite(rows[:, -1 if data.lags is None else 0]).all(axis=1)
        # A missing regressor gives NaN for its own series, and touches no other.
        (day,) = deque(particles.days(target - seen + 1, X, recent, rng), maxlen=1)
        y, weights = np.where(known, self._each_y[:, target], np.nan), self._weights
        joint = None if np.isnan(y).all() else day.before.log_density(y, day.law.location, rng)
        if not known[held := weights != 0].all():
            return Prediction(None, (joint, None), ~np.isnan(y))
        location, drawn = (each[:, held] @ weights[held] for each in (day.law.location, day.y))
        outlook = Outlook(location, np.sqrt(day.law.variance(weights)))
        own = None if np.isnan(self.y[target]) else outlook.log_density(self.y[target])
        return Prediction((outlook, drawn), (joint, own), ~np.isnan(y))

    def density_on(self, day: int) -> None:
        """Its density is only an estimate for each particle, so it gets no bridge."""
