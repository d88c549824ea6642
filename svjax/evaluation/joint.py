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

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> result = svjax.backtest(returns, svjax.FactorSV(1), start=-5, draws=500)
        >>> table = result.portfolio.summary()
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
        self.y, self._weights = self.portfolio.y[0], weights
        self._each_y = data.as_given(data.traded(horizon))

    def row(self, day: int) -> Row:
        return self.data.joint_row(day)

    def predict(
        self, particles: JointParticles, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        data, recent, known = self.data, self.data.recent(seen), present.copy()
        X = None if recent or data.own_X is None else data.own_X[:, seen : target + 1]
        if (x := recent.x if recent else None if X is None else X[:, -1]) is not None:
            known &= np.isfinite(x).all(axis=1)
        # A missing regressor gives NaN for its own series, and touches no other.
        (day,) = deque(particles.days(target - seen + 1, X, recent, rng), maxlen=1)
        # That is one step. A longer return has more of the constant, and a wider error.
        stretch, mean = data.stretch[:, target], day.law.location
        if recent and data.own_X is not None:
            mean = mean + (data.own_X[:, target, 0] - 1) * particles.draw["beta"][..., 0]
        y, weights, joint = np.where(known, self._each_y[:, target], np.nan), self._weights, None
        if not np.isnan(y).all():
            joint = day.before.log_density(y / stretch, mean / stretch, rng)
            joint -= np.log(stretch[~np.isnan(y)]).sum()
        if not known[held := weights != 0].all():
            return Prediction(None, (joint, None), ~np.isnan(y))
        drawn = mean + stretch * (day.y - day.law.location)
        location, drawn = (each[:, held] @ weights[held] for each in (mean, drawn))
        outlook = Outlook(location, np.sqrt(day.law.variance(weights * stretch)))
        own = None if np.isnan(self.y[target]) else outlook.log_density(self.y[target])
        return Prediction((outlook, drawn), (joint, own), ~np.isnan(y))

    def density_on(self, day: int) -> None:
        """Its density is only an estimate for each particle, so it gets no bridge."""
