"""The scores of a factor model: of all the series at once, and of a portfolio of them."""

from collections import deque
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.evaluation.result import Backtest, Scored
from svjax.evaluation.scoring import Ahead, Flags, Prediction
from svjax.forecasting.factor.conditional import Conditional
from svjax.forecasting.factor.particles import JointDay, JointParticles
from svjax.forecasting.futures import Step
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
        self, data: Observations, ahead: Ahead, weights: Float[np.ndarray, " series"]
    ) -> None:
        self.data, self.portfolio = data, portfolio_of(data, weights)
        self._weights, self._cumulative, held = weights, ahead.cumulative, weights != 0
        self._each_y = ahead.targets(data.as_given(data.traded(ahead.horizon)))
        sums = weights[held] @ ahead.targets(data.values[held, data.lags or 0 :])
        self.y = np.where(np.isnan(self.portfolio.y[0]), np.nan, sums)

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
        days = enumerate(particles.days(target - seen + 1, X, recent, rng), seen)
        *earlier, (_, day) = deque(days, maxlen=None if self._cumulative else 1)
        stretch, shift = self._lengths(particles, target)
        y, joint = np.where(known, self._each_y[:, target], np.nan), None
        last, mean = day.moved(shift, stretch), day.law.location + shift
        parts = [self._counted(*each) for each in earlier]
        if not np.isnan(y).all() and parts:
            laws = [self._given(each) for each in parts] + [last.law]
            laws.sort(key=lambda law: law.loadings is not day.law.loadings)  # those add up in place
            joint = reduce(Conditional.plus, laws).log_density(y)
        elif not np.isnan(y).all():
            joint = day.before.log_density(y / stretch, mean / stretch, rng)
            joint -= np.log(stretch[~np.isnan(y)]).sum()
        if not known[self._weights != 0].all():
            return Prediction(None, (joint, None), ~np.isnan(y))
        steps = [each.as_step(self._weights, feeds_back=data.feeds_back) for each in [*parts, last]]
        total = reduce(Step.plus, steps)
        own = None if np.isnan(self.y[target]) else total.outlook.log_density(self.y[target])
        return Prediction((total.outlook, total.y), (joint, own), ~np.isnan(y))

    def _lengths(self, particles: JointParticles, row: int) -> tuple[np.ndarray, np.ndarray]:
        """A longer return has a wider error, and more of the constant."""
        data, shift = self.data, np.zeros(1)
        if data.lags is not None and data.own_X is not None:
            shift = (data.own_X[:, row, 0] - 1) * particles.draw["beta"][..., 0]
        return data.stretch[:, row], shift

    def _counted(self, row: int, day: JointDay) -> JointDay:
        """A day before the last of a sum. A series without a y adds nothing."""
        (stretch, shift), seen = self._lengths(day.before, row), ~np.isnan(self._each_y[:, row])
        return day.moved(np.where(seen, shift, -day.law.location), stretch * seen)

    def _given(self, day: JointDay) -> Conditional:
        """Its law, given all of it that moves later days."""
        if not self.data.feeds_back:
            return day.settled
        return Conditional(day.y, day.law.loadings, 0 * day.law.own, 0 * day.law.common)

    def density_on(self, day: int) -> None:
        """Its density is only an estimate for each particle, so it gets no bridge."""
