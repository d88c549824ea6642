"""Joint forecasts of a factor fit, and those of a portfolio."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.checks import whole_number
from svjax.arguments.frames import as_pandas
from svjax.forecasting.averages import Losses
from svjax.forecasting.factor.conditional import Conditional
from svjax.forecasting.factor.particles import JointDay, JointParticles
from svjax.forecasting.futures import Step, batch_of
from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import log_sum_exp
from svjax.forecasting.paths import Kept, Paths, read_horizon
from svjax.forecasting.quantiles import tail_share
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
        self._shape, every = (chains, len(origin.mean), steps), slice(None)
        kept, futures = partial(self._kept_days, every), partial(self._steps, every)
        super().__init__(data, self._shape, kept, [futures])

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

    def portfolio(self, weights: Weights | None = None) -> "Portfolio":
        """The forecast of the weighted sum of y, with its risk and each holding's part in it.

        `weights` has one for each series, or is a dict or Series in which others count as zero. By
        default they are equal, and add up to one.
        """
        weights = read_weights(weights, self.data)
        if np.count_nonzero(weights) > 1:
            self._caution(self.steps)
        return Portfolio(self, weights)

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
        rows = [self.data.locate(series)]
        kept, futures = partial(self._kept_days, rows), partial(self._steps, rows)
        return Paths(self.data.select(rows, panel=False), self._shape, kept, [futures])

    def _covariance(self, step: int, cumulative: bool) -> pd.DataFrame:
        total, locations = 0, 0
        for day in self._up_to(step, cumulative):
            total += mean_covariance(*day.plain[1:])
            locations += day.law.location
        if cumulative and self.data.feeds_back:  # the errors feed the later means
            return by_series(self.data, np.cov(self._paths[1, :, :, :step].sum(axis=2)))
        return by_series(self.data, total + np.cov(locations, rowvar=False, bias=True))

    @staticmethod
    def _days_in(step: int, cumulative: bool) -> int:
        return whole_number("step", step, 1) if cumulative else 1

    def _days(self, batch: int | None = None) -> Iterator[JointDay]:
        """The paths that are kept, or a further batch."""
        data, origin, seed = self.data, self._origin, [self._seed]
        if batch is not None:
            origin, seed = origin.take(batch_of(len(origin.mean))), [*seed, 1 + batch]
        X = self._X
        X = None if X is None else np.broadcast_to(X, (len(data.names), *X.shape[1:]))
        for day in origin.days(self.steps, X, data.recent(), np.random.default_rng(seed)):
            yield day if data.centre is None else day.moved(data.centre, np.ones(1))

    def _kept_days(self, rows: slice | list[int]) -> Kept:
        for day in self._days():
            yield np.stack([np.log(day.plain.variances()).T, day.y.T])[:, rows]

    def _steps(self, rows: slice | list[int], batch: int) -> Iterator[list[Step]]:
        def each(table: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(table.T[rows])

        squares = np.ascontiguousarray(self._origin.draw["loadings"].T[:, rows] ** 2)
        squares = squares.take(batch_of(squares.shape[-1]), -1)  # with the paths last, for speed

        def variances(law: Conditional) -> np.ndarray:
            return law.own.T[rows] + np.einsum("kip,kp->ip", squares, law.common.T.copy())

        def outlooks(law: Conditional) -> list[Outlook]:
            return list(map(Outlook, each(law.location), np.sqrt(variances(law), order="C")))

        for law, plain, settled, y, _ in self._days(batch):
            given = outlooks(law)
            later = given if settled is law else outlooks(settled)
            parts = each(y), given, each(y - law.location), np.ascontiguousarray(variances(plain))
            yield list(map(Step, *parts, [None] * len(given) if self.data.feeds_back else later))

    def _up_to(self, step: int, all_: bool) -> Iterator[JointDay]:
        if whole_number("step", step, 1) > self.steps:
            raise ValueError(
                f"This forecast has {self.steps} step(s). Predict {step} for that day."
            )
        numbered = zip(range(1, step + 1), self._days(), strict=False)
        return (day for number, day in numbered if all_ or number == step)


class Portfolio(Paths):
    """y is the weighted sum. With a `position`, each holding is worth that times its weight."""

    def __init__(self, whole: FactorForecast, weights: Float[np.ndarray, " m"]) -> None:
        def steps(batch: int | None) -> Iterator[list[Step]]:
            for day in whole._days(batch):
                yield [day.as_step(weights, feeds_back=whole.data.feeds_back)]

        def kept() -> Kept:
            return (np.array([[np.log(day.variance)], [day.y]]) for (day,) in steps(None))

        super().__init__(portfolio_of(whole.data, weights), whole._shape, kept, [steps])
        self._weights = tuple(weights[weights != 0])
        self._held = pd.Index(whole.data.names, name="series")[weights != 0]

    def contributions(
        self,
        level: float = 0.99,
        *,
        cumulative: bool = False,
        position: float | None = None,
        steps: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Each holding's mean loss when the portfolio's reaches the value at risk.

        A row adds up to the expected shortfall of its step. A hedge's part is negative.
        """
        topic, wanted = self._of_parts(level, cumulative, position), self._among(steps)
        parts = self._ask(topic, *self._of_losses(level, cumulative, position), steps=wanted)[0]
        parts = -abs(position or 1) * parts[0, :, 2:]
        left = self._losses(level, cumulative, position, wanted)[0, :, 1] - parts.sum(axis=1)
        parts += np.abs(parts) * (left / np.abs(parts).sum(axis=1))[:, None]  # Monte Carlo error
        return pd.DataFrame(parts, wanted, self._held)

    def _of_parts(self, level: float, cumulative: bool, position: float | None) -> tuple:
        return Losses, (tail_share(level), self._holdings(position)), cumulative

    def _prepare(self, levels: Sequence[float], position: float | None, steps: list[int]) -> None:
        """For `risk` with and without the position, and the sums' `contributions`, in one pass."""
        parts = [self._of_parts(level, True, position) for level in levels]
        topics = *self._of_risk(levels, None), *self._of_risk(levels, position), *parts
        self._ask(*topics, steps=self._among(steps))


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
