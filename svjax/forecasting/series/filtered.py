"""A fit of separate series, carried through new days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator

from svjax.arguments.checks import whole_number
from svjax.forecasting.cloud import Cloud, systematic
from svjax.forecasting.filtering import Filtering
from svjax.forecasting.particles import Each
from svjax.forecasting.series.forecast import Forecast
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.observations import Observations, Row
from svjax.inputs.own.reading import later_days
from svjax.inputs.series.later import with_later_days
from svjax.inputs.series.reading import Supplied
from svjax.models.laws.own import OwnLaw
from svjax.models.sv.own import refuse_with_a_likelihood


class Filtered(Filtering[SeriesParticles]):
    """A fit carried through new days. Each day's figures use the data up to that day.

    Attributes:
        log_predictive: the log density of each new y, given all before it; NaN without trading.
        health: the effective share of the fit's draws that still carry weight.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> tomorrow = fit.filter([0.004, -0.007]).predict(1)
    """

    def __init__(
        self,
        data: Observations,
        clouds: Sequence[Cloud[SeriesParticles]],
        y: Table | Observations,
        X: Design | None,
        seed: int,
        Z: Design | None = None,
        realized: Table | None = None,
    ) -> None:
        if isinstance(y, Observations):
            super().__init__(y, len(data.time), clouds, seed, scored=False)
            return
        if isinstance(law := clouds[0].particles.law, OwnLaw):
            refuse_with_a_likelihood({"X": X})
            y, X = later_days(law.stated, data, y)
        extended = with_later_days(data, Supplied(y, X, Z, realized))
        super().__init__(extended, len(data.time), clouds, seed)

    def predict(
        self,
        steps: int | None = None,
        *,
        X: Design | None = None,
        Z: Design | None = None,
        seed: int = 0,
    ) -> Forecast:
        """The days after the new ones, as in `Fit.predict`. Raises if a refit is due."""
        self._require_health()
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        origins = [c.particles.take(systematic(c.weight, c.draws, rng)) for c in self._clouds]
        return Forecast(self.data, origins, 1, steps, X, seed, Z)

    def filter(
        self,
        y: Table,
        *,
        X: Design | None = None,
        Z: Design | None = None,
        realized: Table | None = None,
        seed: int = 0,
    ) -> "Filtered":
        """Take in further days."""
        return Filtered(self.data, self._clouds, y, X, seed, Z, realized)

    def _row(self, cloud: int, day: int) -> Row:
        return self.data.row(cloud, day)

    def _log_density(self, particles: SeriesParticles, row: Row, rng: Generator) -> Each:
        return particles.log_density_of(row)

    def _of_each_series(self, particles: SeriesParticles, h: Each) -> np.ndarray:
        return h[:, None]

    def _by_day(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        return self.data.by_day(values, self._time)
