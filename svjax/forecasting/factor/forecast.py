"""Joint forecasts of a factor fit, and those of a portfolio."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.checks import whole_number
from svjax.arguments.frames import as_pandas
from svjax.forecasting.factor.particles import JointDay, JointParticles
from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import Each, log_sum_exp
from svjax.forecasting.paths import Paths, read_horizon
from svjax.forecasting.tails import Futures, Step, batch_of
from svjax.inputs.convert.arrays import Design, Table, as_floats
from svjax.inputs.convert.labels import listing
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import Weights, portfolio_of, read_weights

# Warns of what the fit misses, for a figure that joins several series over so many days.
Caution = Callable[[int], None]


class FactorForecast(Paths):
    """One joint future for each posterior draw. `h` is the log of each series' whole variance.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> risk = fit.predict(10).portfolio([0.5, 0.3, 0.2]).value_at_risk(0.99)
    """

    def __init__(
        self,
        data: Observations,
        origin: JointParticles,
        chains: int,
        steps: int | None,
        X: Design | None,
        seed: int,
        caution: Caution = lambda days: None,
    ) -> None:
        self._caution = caution
        steps, self._X, _ = read_horizon(data, steps, X, None)
        self._origin, self._seed = origin, whole_number("seed", seed, 0)
        super().__init__(data, chains, len(origin.mean), steps, [partial(self._steps, slice(None))])
        for step, day in enumerate(self._days()):
            variance = day.before.given(day.h).variances()
            self._paths[..., step] = np.log(variance).T, day.y.T

    def covariance(self, step: int = 1, *, cumulative: bool = False) -> pd.DataFrame:
        """The predictive covariance of y on that day ahead, or of its sum up to that day."""
        self._caution(self._days_in(step, cumulative))
        return self._covariance(step, cumulative)

    def correlation(self, step: int = 1, *, cumulative: bool = False) -> pd.DataFrame:
        self._caution(self._days_in(step, cumulative))
        covariance = self._covariance(step, cumulative)
        sd = np.sqrt(np.diag(covariance))
        return covariance / np.outer(sd, sd)

    def minimum_variance_weights(
        self, step: int = 1, *, cumulative: bool = False, long_only: bool = False
    ) -> pd.Series:
        """They add up to one. Without `long_only`, some may be negative."""
        self._caution(self._days_in(step, cumulative))
        covariance = self._covariance(step, cumulative)
        sd = np.sqrt(np.diag(covariance))
        lower, target = np.linalg.cholesky(covariance / np.outer(sd, sd)), sd.min() / sd
        if long_only:
            from scipy.optimize import nnls

            scaled = nnls(lower.T, np.linalg.solve(lower, target))[0]
        else:
            scaled = np.linalg.solve(lower.T, np.linalg.solve(lower, target))
        return pd.Series(scaled / sd / np.sum(scaled / sd), covariance.index, name="weight")

    def portfolio(self, weights: Weights | None = None) -> Paths:
        """The forecast of the weighted sum of y, with its quantiles and risk figures.

        `weights` has one for each series, or is a dict or Series in which others count as zero. By
        default they are equal, and add up to one.
        """
        weights = read_weights(weights, self.data)
        if np.count_nonzero(weights) > 1:
            self._caution(self.steps)
        found = self._part(portfolio_of(self.data, weights), partial(self._weighted_steps, weights))
        for step, day in enumerate(self._days()):
            variance = day.before.given(day.h).variance(weights)
            found._paths[:, 0, :, step] = np.log(variance), day.y @ weights
        return found

    def density(self, points: Table, step: int = 1, *, log: bool = False) -> float | pd.Series:
        """The joint predictive density on that day, of a y or of each row of a table of them.

        A series that is NaN is integrated out.
        """
        names = self.data.names
        given: Any = pd.Series(points) if isinstance(points, dict) else points
        given = framed if isinstance(framed := as_pandas(given), pd.DataFrame) else given
        labelled = isinstance(given, pd.Series | pd.DataFrame)
        if labelled and (absent := [name for name in names if name not in given]):
            raise ValueError(f"points lacks the series {listing(absent)}. Use NaN for no value.")
        values = as_floats(given[names] if labelled else given, "points")
        if values.ndim not in (1, 2) or values.shape[-1] != len(names) or np.isinf(values).any():
            raise ValueError(
                f"points must hold a value for each of the {len(names)} series, and no inf."
            )
        (day,) = self._up_to(step, False)
        self._caution(1)
        found = np.array([log_sum_exp(day.law.log_density(y)) for y in np.atleast_2d(values)])
        found -= np.log(len(day.y))
        found = found if log else np.exp(found)
        return (
            float(found[0])
            if values.ndim == 1
            else pd.Series(found, given.index if labelled else None)
        )

    def __getitem__(self, series: Hashable) -> Paths:
        """The forecast of one series."""
        row = self.data.locate(series)
        found = self._part(self.data.select([row], panel=False), partial(self._steps, [row]))
        found._paths[:, 0] = self._paths[:, row]
        return found

    def _covariance(self, step: int, cumulative: bool) -> pd.DataFrame:
        total, locations = 0, 0
        for day in self._up_to(step, cumulative):
            total += mean_covariance(*day.before.given(day.h)[1:])
            locations += day.law.location
        if cumulative and self.data.feeds_back:  # the errors feed the later means
            return by_series(self.data, np.cov(self._paths[1, :, :, :step].sum(axis=2)))
        return by_series(self.data, total + np.cov(locations, rowvar=False, bias=True))

    @staticmethod
    def _days_in(step: int, cumulative: bool) -> int:
        return whole_number("step", step, 1) if cumulative else 1

    def _part(self, data: Observations, futures: Futures) -> Paths:
        return Paths(data, self._chains, len(self._origin.mean), self.steps, [futures])

    def _days(self, batch: int | None = None) -> Iterator[JointDay]:
        """The paths that are kept, or a further batch."""
        data, origin, seed = self.data, self._origin, [self._seed]
        if batch is not None:
            origin, seed = origin.take(batch_of(len(origin.mean))), [*seed, 1 + batch]
        X = self._X
        X = None if X is None else np.broadcast_to(X, (len(data.names), *X.shape[1:]))
        centre = 0.0 if data.centre is None else data.centre
        for day in origin.days(self.steps, X, data.recent(), np.random.default_rng(seed)):
            law = day.law._replace(location=day.law.location + centre)
            yield day._replace(law=law, y=day.y + centre)

    def _steps(self, rows: slice | list[int], batch: int) -> Iterator[list[Step]]:
        for law, _, y, _ in self._days(batch):
            parts = (each.T[rows] for each in (y, law.location, law.variances()))
            yield [self._step(*each) for each in zip(*parts, strict=True)]

    def _weighted_steps(self, weights: Float[np.ndarray, " m"], batch: int) -> Iterator[list[Step]]:
        for law, _, y, _ in self._days(batch):
            yield [self._step(y @ weights, law.location @ weights, law.variance(weights))]

    def _step(self, y: Each, location: Each, variance: Each) -> Step:
        independent = self._origin.forgets_shocks and not self.data.feeds_back
        return Step(y, Outlook(location, np.sqrt(variance)), independent)

    def _up_to(self, step: int, all_: bool) -> Iterator[JointDay]:
        if whole_number("step", step, 1) > self.steps:
            raise ValueError(
                f"This forecast has {self.steps} step(s). Predict {step} for that day."
            )
        numbered = zip(range(1, step + 1), self._days(), strict=False)
        return (day for number, day in numbered if all_ or number == step)


def mean_covariance(
    loadings: Float[np.ndarray, "draws m k"],
    own: Float[np.ndarray, "draws m"],
    common: Float[np.ndarray, "draws k"],
) -> Float[np.ndarray, "m m"]:
    scaled = loadings * np.sqrt(common)[:, None, :]
    return np.tensordot(scaled, scaled, ((0, 2), (0, 2))) / len(own) + np.diag(own.mean(axis=0))


def by_series(data: Observations, matrix: Float[np.ndarray, "m m"]) -> pd.DataFrame:
    names = pd.Index(data.names, name="series")
    return pd.DataFrame(matrix, names, names)
