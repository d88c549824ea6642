"""A factor fit, carried through new days."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from svjax.arguments.checks import whole_number
from svjax.forecasting.cloud import Cloud, systematic
from svjax.forecasting.factor.conditional import Rows
from svjax.forecasting.factor.forecast import Caution, FactorForecast, by_series, mean_covariance
from svjax.forecasting.factor.particles import JointParticles
from svjax.forecasting.filtering import Filtering
from svjax.forecasting.particles import Each
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.observations import Observations, Row
from svjax.inputs.series.later import with_later_days
from svjax.inputs.series.reading import Supplied


class FactorFiltered(Filtering[JointParticles]):
    """A factor fit carried through new days. Each day's figures use the data up to that day.

    Attributes:
        log_predictive: the joint log density of the series that each new day has.
        health: the effective share of the draws that still carry weight, times the chance that
            no series' volatility has collapsed since the fit.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> scores = fit.filter(np.array([[0.004, 0.002, -0.003]])).log_predictive
    """

    def __init__(
        self,
        data: Observations,
        cloud: Cloud[JointParticles],
        y: Table | Observations,
        X: Design | None,
        seed: int,
        caution: Caution,
    ) -> None:
        self._caution = caution
        extended = y if isinstance(y, Observations) else with_later_days(data, Supplied(y, X, None))
        super().__init__(extended, len(data.time), [cloud], seed, scored=extended is not y)

    def covariance(self) -> pd.DataFrame:
        """The posterior mean on the last new day."""
        self._caution(1)
        return self._matrix(np.sqrt(self._clouds[0].weight)[:, None])

    def correlation(self) -> pd.DataFrame:
        """The same for the correlations."""
        self._caution(1)
        return self._matrix(np.sqrt(self._clouds[0].weight[:, None] / self._last.variances()))

    def predict(
        self, steps: int | None = None, *, X: Design | None = None, seed: int = 0
    ) -> FactorForecast:
        """The days after the new ones, as in `FactorFit.predict`. Raises if a refit is due."""
        self._require_health()
        rng, (cloud,) = np.random.default_rng(whole_number("seed", seed, 0)), self._clouds
        origin = cloud.particles.take(systematic(cloud.weight, len(cloud.weight), rng))
        return FactorForecast(self.data, origin, 1, steps, X, seed, self._caution)

    def filter(self, y: Table, *, X: Design | None = None, seed: int = 0) -> "FactorFiltered":
        """Take in further days."""
        return FactorFiltered(self.data, self._clouds[0], y, X, seed, self._caution)

    def _matrix(self, scale: Rows) -> pd.DataFrame:
        """The sum over the particles, with each series so scaled."""
        _, loadings, own, common = self._last
        mean = mean_covariance(loadings * scale[:, :, None], own * scale**2, common)
        return by_series(self.data, len(own) * mean)

    def _row(self, cloud: int, day: int) -> Row:
        return self.data.joint_row(day)

    def _log_density(self, particles: JointParticles, row: Row, rng: Generator) -> Each:
        return particles.log_density(row.y, particles.location(row.x), rng)

    def _of_each_series(self, particles: JointParticles, h: Rows) -> Rows:
        self._last = particles.given(h)
        return np.log(self._last.variances())

    def _by_day(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values[0], self._time)
