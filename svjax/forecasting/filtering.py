"""New observations taken in without a refit, for any kind of fit."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Generic

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.random import Generator

from svjax.arguments.checks import whole_number
from svjax.forecasting.cloud import Cloud, P
from svjax.forecasting.particles import Each
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels
from svjax.forecasting.units import volatility_unit, warn_if_implausible
from svjax.inputs.convert.text import printable_lines
from svjax.inputs.doubts.stops import line_on_stops, stopped_series
from svjax.inputs.observations import Observations, Row
from svjax.inputs.series.cleaning import set_aside
from svjax.inputs.warning import warn
from svjax.running.convergence import ConvergenceWarning

PARTICLES = 10_000
_GRID = np.linspace(0, 1, 1001)  # each day's h is kept as these quantiles
_POOREST_HEALTH = 0.02


class Filtering(ABC, Generic[P]):
    """There is a cloud for each set of series that is one model."""

    def __init__(
        self,
        data: Observations,
        days: int,
        clouds: Sequence[Cloud[P]],
        seed: int,
        *,
        scored: bool = True,
    ) -> None:
        """The clouds have seen the first `days` of the data."""
        self.data, self._time, seed = data, data.time[days:], whole_number("seed", seed, 0)
        self._clouds, traded = [copy.copy(cloud) for cloud in clouds], data.traded()
        scores = np.full((len(clouds), len(self._time)), np.nan)
        health, jacobian = np.empty_like(scores), data.log_jacobian
        self._h = np.empty((len(data.names), len(self._time), len(_GRID)))
        members = np.arange(len(data.names)).reshape(len(clouds), -1)
        for number, (cloud, own) in enumerate(zip(self._clouds, members, strict=True)):
            for new, day in enumerate(range(days, len(data.time))):
                rng = np.random.default_rng([seed, data.positions[own[0]], day])
                row = self._row(number, day)
                if scored and len(counted := own[~np.isnan(traded[own, day])]):
                    log_density = self._log_density(cloud.particles, row, rng.spawn(1)[0])
                    scores[number, new] = cloud.score(log_density).log_mean
                    scores[number, new] += jacobian[counted, day].sum()
                h = cloud.observe(row, rng)
                h = self._of_each_series(cloud.particles, h)
                self._h[own, new] = np.quantile(
                    h, _GRID, axis=0, weights=cloud.weight, method="inverted_cdf"
                ).T
                health[number, new] = cloud.health()
        self.log_predictive, self.health = self._by_day(scores), self._by_day(health)
        self._worn = health[:, -1] < _POOREST_HEALTH
        if self._worn.any():
            warn(self._why_worn, ConvergenceWarning)

    @property
    def stopped(self) -> dict[Hashable, Hashable]:
        """As in `Fit.stopped`."""
        return stopped_series(self.data)

    @property
    def set_aside(self) -> pd.DataFrame:
        """As in `Fit.set_aside`, with the fit's own."""
        return set_aside(self.data)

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

    def __repr__(self) -> str:
        days = f"{len(self._time)} new {self.data.period}s"
        text = f"Filtered through {days}. Volatility:\n{self.volatility()}"
        return printable_lines(text + line_on_stops(self.data))

    @property
    def _why_worn(self) -> str:
        return (
            f"{self.data.subjects(self._worn)}: the new days have moved the posterior far from "
            "the fit, and its draws no longer describe them. Sample again on all the data."
        )

    def _require_health(self) -> None:
        """Those few draws would give too little risk."""
        if self._worn.any():
            raise ValueError(self._why_worn)

    @abstractmethod
    def _row(self, cloud: int, day: int) -> Row: ...

    @abstractmethod
    def _log_density(self, particles: P, row: Row, rng: Generator) -> Each: ...

    @abstractmethod
    def _of_each_series(self, particles: P, h: np.ndarray) -> Float[np.ndarray, "particles own"]:
        """The log of its whole variance, given the day's log-variances."""

    @abstractmethod
    def _by_day(self, values: Float[np.ndarray, "clouds new"]) -> pd.Series | pd.DataFrame: ...
