"""New observations taken in without a refit."""

import copy
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from svjax.forecasting.cloud import Cloud, systematic
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels
from svjax.forecasting.series.forecast import Forecast
from svjax.forecasting.series.particles import SeriesParticles
from svjax.forecasting.units import volatility_unit, warn_if_implausible
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.convert.text import printable_lines
from svjax.inputs.doubts.stops import line_on_stops, stopped_series
from svjax.inputs.observations import Observations
from svjax.inputs.series.later import with_later_days
from svjax.inputs.series.reading import Supplied
from svjax.numerics.checks import whole_number
from svjax.running.convergence import ConvergenceWarning

_GRID = np.linspace(0, 1, 1001)  # each day's h is kept as these quantiles
_POOREST_HEALTH = 0.02


class Filtered:
    """A fit carried through new days. Each day's figures use the data up to that day.

    Attributes:
        log_predictive: the log density of each new y, given all before it; NaN without trading.
        health: the effective share of the fit's draws that still carry weight.
    """

    def __init__(
        self,
        data: Observations,
        clouds: Sequence[Cloud[SeriesParticles]],
        y: Table,
        X: Design | None,
        seed: int,
        Z: Design | None = None,
        realized: Table | None = None,
    ) -> None:
        self.data = extended = with_later_days(data, Supplied(y, X, Z, realized))
        self._clouds = [copy.copy(cloud) for cloud in clouds]
        self._time = extended.time[len(data.time) :]
        scores = np.full((len(clouds), len(self._time)), np.nan)
        health, self._h = np.empty_like(scores), np.empty((*scores.shape, len(_GRID)))
        traded = extended.traded()
        for series, cloud in enumerate(self._clouds):
            for new, day in enumerate(range(len(data.time), len(extended.time))):
                rng = np.random.default_rng(
                    [whole_number("seed", seed, 0), data.positions[series], day]
                )
                row = extended.row(series, day)
                if not np.isnan(traded[series, day]):
                    scores[series, new] = cloud.score(cloud.particles.log_density_of(row)).log_mean
                h = cloud.observe(row, rng)
                self._h[series, new] = np.quantile(
                    h, _GRID, weights=cloud.weight, method="inverted_cdf"
                )
                health[series, new] = cloud.health()
        self.log_predictive = data.by_day(scores, self._time)
        self.health = data.by_day(health, self._time)
        if (poor := np.flatnonzero(health[:, -1] < _POOREST_HEALTH)).size:
            warnings.warn(
                f"{data.subject(int(poor[0]))}: the new days have moved the posterior far from "
                "the fit, and few of its draws still count. Sample again on all the data.",
                ConvergenceWarning,
                stacklevel=3,
            )

    @property
    def stopped(self) -> dict[Hashable, Hashable]:
        """As in `Fit.stopped`."""
        return stopped_series(self.data)

    def volatility(
        self, quantiles: Levels = DEFAULT_LEVELS, *, percent: bool = False, annualize: float = False
    ) -> pd.DataFrame:
        """Quantiles of exp(h / 2) for the new days, as in `Fit.volatility`."""
        levels = as_levels(quantiles)
        values = np.exp(np.quantile(self._h, levels, axis=2).transpose(1, 2, 0) / 2)
        for series, each in enumerate(values):
            each *= volatility_unit(self.data, series, percent, annualize)
        if percent:
            warn_if_implausible(self.data, np.median(self._h, axis=(1, 2)))
        return self.data.join([pd.DataFrame(v, self._time, labels(levels)) for v in values], axis=1)

    def predict(
        self,
        steps: int | None = None,
        *,
        X: Design | None = None,
        Z: Design | None = None,
        seed: int = 0,
    ) -> Forecast:
        """The days after the new ones, as in `Fit.predict`."""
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

    def __repr__(self) -> str:
        days = f"{len(self._time)} new {self.data.period}s"
        text = f"Filtered through {days}. Volatility:\n{self.volatility()}"
        return printable_lines(text + line_on_stops(self.data))
