"""The result of `sample` for a factor model."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import jax
import numpy as np
import pandas as pd

from svjax.fitting import summary
from svjax.fitting.checks.table import with_convergence
from svjax.fitting.diagnostics import has_converged
from svjax.fitting.factor import datasets, diagnostics
from svjax.fitting.factor.checks import LEAD, PAIR, factor_checks, warn_of_failures
from svjax.fitting.factor.draws import Day, Draws
from svjax.fitting.result import Result
from svjax.forecasting.cloud import Cloud
from svjax.forecasting.factor.filtered import FactorFiltered
from svjax.forecasting.factor.forecast import FactorForecast, by_series, mean_covariance
from svjax.forecasting.factor.particles import JointParticles
from svjax.forecasting.filtering import PARTICLES
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels
from svjax.forecasting.units import volatility_unit, warn_if_implausible
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.doubts.stops import warn_of_stops
from svjax.inputs.series.portfolio import Weights, read_weights
from svjax.models.factor.model import FactorSV

if TYPE_CHECKING:
    import xarray as xr

_FILTERED_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class FactorFit(Result[FactorSV]):
    """Posterior draws of a `FactorSV`. The factors are numbered from one, the strongest first.

    The last day's figures come from all the draws, and those of other days from the stored paths.

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
        >>> table = fit.summary()
    """

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """The loadings and parameters over (chain, draw), and series, factor or both."""
        return datasets.posterior(self, self._draws)

    @cached_property
    def latent(self) -> "xr.Dataset":
        """The stored paths: each series' own `h`, and the factors' `factor_h` and `f`."""
        return datasets.latent(self, self._draws)

    @cached_property
    def sample_stats(self) -> "xr.Dataset":
        return datasets.sample_stats(self)

    @property
    def acceptance(self) -> pd.Series:
        """The acceptance rates after burn-in, over all the series or factors."""
        return pd.Series(
            {name: rates.mean(dtype=float) for name, rates in self.run.acceptance.items()}
        )

    @cached_property
    def modes(self) -> list[list[int]]:
        """The chains, in groups that agree with each other; the largest group first."""
        return diagnostics.find_modes(self, self._draws)

    def mode(self, number: int) -> "FactorFit":
        """The fit of one of those groups alone."""
        if number not in range(len(self.modes)):
            raise IndexError(
                f"This fit has {len(self.modes)} mode(s), numbered from 0; got {number!r}."
            )
        chains = self.modes[number]
        run = jax.tree.map(lambda array: array[:, chains], self.run)
        return replace(self, run=run, settings=replace(self.settings, chains=len(chains)))

    def summary(self, quantiles: Levels = DEFAULT_LEVELS) -> pd.DataFrame:
        """Of the parameters, and of the last day's volatilities and correlations. Warns if poor."""
        table = summary.table(diagnostics.figures(self, self._pooled()), as_levels(quantiles))
        diagnostics.warn_of_problems(self, table)
        warn_of_failures(self._checks, PAIR, LEAD)
        warn_of_stops(self.data)
        return table

    def covariance(self, date: Hashable = None, *, quantile: float | None = None) -> pd.DataFrame:
        """On one day, by default the last: the posterior mean, or a quantile of each entry."""
        self._caution(1)
        return self._matrix(self._pooled().on(date).pooled(), quantile)

    def correlation(self, date: Hashable = None, *, quantile: float | None = None) -> pd.DataFrame:
        """The same for the correlations."""
        self._caution(1)
        return self._matrix(self._pooled().on(date).pooled().standardized(), quantile)

    def pairs(
        self,
        pairs: Sequence[Any],
        quantiles: Levels = DEFAULT_LEVELS,
        *,
        of: Literal["correlation", "covariance"] = "correlation",
    ) -> pd.DataFrame:
        """Quantiles over time, for one pair of names such as ("USD", "GBP"), or a list of pairs."""
        if of not in ("correlation", "covariance"):
            raise ValueError(f"of must be 'correlation' or 'covariance'; got {of!r}.")
        single = np.ndim(pairs) == 1
        listed = [pairs] if single else list(pairs)
        if np.shape(listed)[1:] != (2,):
            raise ValueError(
                "pairs must be two names, such as ('USD', 'GBP'), or a list of such pairs."
            )
        first, second = np.transpose([[self.data.locate(name) for name in pair] for pair in listed])

        def figure(day: Day) -> np.ndarray:
            return (day.standardized() if of == "correlation" else day).between(first, second)

        self._caution(1)
        names = [f"{a} / {b}" for a, b in listed]
        table = self._over_time(figure, quantiles, names, "pair")
        return table[names[0]] if single else table

    def volatility(
        self, quantiles: Levels = DEFAULT_LEVELS, *, percent: bool = False, annualize: float = False
    ) -> pd.DataFrame:
        """Of each series, with its part of the factors. The options are as in `Fit.volatility`."""
        data = self.data
        unit = [
            volatility_unit(data, series, percent, annualize) for series in range(len(data.names))
        ]
        if percent:
            warn_if_implausible(data, self.typical_h)
        return self._over_time(
            lambda day: np.sqrt(day.variance) * unit, quantiles, data.names, "series"
        )

    def explained(self, quantiles: Levels = DEFAULT_LEVELS) -> pd.DataFrame:
        """The share of each series' variance that the factors explain, day by day."""
        return self._over_time(
            lambda day: 1 - day.own / day.variance, quantiles, self.data.names, "series"
        )

    def loadings(self, quantile: float | None = None) -> pd.DataFrame:
        """The posterior means, or a quantile, in the units of y."""
        draws = self._pooled().parameters["loadings"].astype(float)
        values = (
            draws.mean(axis=(0, 1))
            if quantile is None
            else np.quantile(draws, _level(quantile), (0, 1))
        )
        return pd.DataFrame(values, pd.Index(self.data.names, name="series"), self._factors)

    def factors(self, quantiles: Levels = DEFAULT_LEVELS) -> pd.DataFrame:
        """The factors themselves, day by day."""
        return self._of_factors("f", quantiles)

    def factor_volatility(self, quantiles: Levels = DEFAULT_LEVELS) -> pd.DataFrame:
        """exp(h / 2) of each factor. It has no unit, since the loadings carry that."""
        return np.exp(self._of_factors("factor_h", quantiles) / 2)

    def predict(
        self, steps: int | None = None, *, X: Design | None = None, seed: int = 0
    ) -> FactorForecast:
        """Simulate all the series together, for `steps` days from every draw."""
        if self.later is not None:
            return self._caught_up.predict(steps, X=X, seed=seed)
        self._pooled()
        origin = JointParticles.of_run(self.model, self.run)
        chains = self.settings.chains
        return FactorForecast(self.data, origin, chains, steps, X, seed, self._caution)

    def filter(self, y: Table, *, X: Design | None = None, seed: int = 0) -> FactorFiltered:
        """Take in the days that follow the fit's last, without a refit."""
        if self.later is not None:
            return self._caught_up.filter(y, X=X, seed=seed)
        self._pooled()
        origin = JointParticles.of_run(self.model, self.run).pooling(self.run.draws)
        origin = origin.take(origin.source[:: -(-len(origin.source) // _FILTERED_DRAWS)])
        days = int(np.isfinite(self.data.y).any(axis=0).sum())
        cloud = Cloud(origin, PARTICLES // len(origin.source), days)
        return FactorFiltered(self.data, cloud, y, X, seed, self._caution)

    def check(self, weights: Weights | None = None) -> pd.DataFrame:
        """As `Fit.check`: of each pair's correlation, of one series leading another, and of the
        tails of each series and of a portfolio, by default with equal weights."""
        held = read_weights(weights, self.data)
        equal = held[0] > 0 and not np.ptp(held)
        table = self._checks.copy() if equal else factor_checks(self, held)
        return with_convergence(table, self.converged)

    def to_arviz(self, *, latent: bool = False) -> Any:
        """As `Fit.to_arviz`, with the factors aligned."""
        return datasets.to_arviz(self, self._draws, latent)

    def plot(self, **options: Any) -> np.ndarray:
        """See `svjax.plots.factor_overview`."""
        from svjax import plots

        return plots.factor_overview(self, **options)

    def __getitem__(self, series: Hashable) -> NoReturn:
        raise TypeError(
            "The series of a factor fit are one model. Select from a result, as in "
            "fit.volatility()['USD']."
        )

    @property
    def typical_h(self) -> np.ndarray:
        return 2 * np.log(self.run.chains["state.tuning.unit"][0, 0])

    @cached_property
    def _draws(self) -> Draws:
        return Draws(self)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return factor_checks(self, read_weights(None, self.data))

    def _caution(self, days: int) -> None:
        warn_of_failures(self._checks, PAIR, *[LEAD] * (days > 1))

    @property
    def _factors(self) -> pd.Index:
        return pd.RangeIndex(1, self.model.factors + 1, name="factor")

    def _watched(self, series: int) -> dict[str, np.ndarray]:
        figures = diagnostics.figures(self, self._draws)
        return {name: each for name, each in figures.items() if diagnostics.must_converge(name)}

    def _has_settled(self, series: int) -> bool:
        free = {name: each for name, each in self._loading_draws.items() if np.ptp(each)}
        return super()._has_settled(series) and has_converged(free)

    @property
    def _loading_draws(self) -> dict[str, np.ndarray]:
        """Series by series."""
        draws = self._draws.parameters["loadings"].astype(float)
        return {str(place): draws[:, :, *place] for place in np.ndindex(draws.shape[2:])}

    def _review(self) -> None:
        diagnostics.warn_of_modes(self.modes)

    def _pooled(self) -> Draws:
        """The draws, for a figure that takes all the chains together."""
        diagnostics.warn_of_modes(self.modes)
        return self._draws

    def _matrix(self, day: Day, quantile: float | None) -> pd.DataFrame:
        if quantile is None:
            return by_series(self.data, mean_covariance(*day))
        every = np.arange(len(self.data.names))
        rows = [np.quantile(day.between([int(i)], every), _level(quantile), axis=0) for i in every]
        return by_series(self.data, np.array(rows))

    def _over_time(
        self,
        figure: Callable[[Day], np.ndarray],
        quantiles: Levels,
        names: Sequence[Hashable],
        title: str,
    ) -> pd.DataFrame:
        levels = as_levels(quantiles)
        return self._table(
            self._pooled().over_time(figure, levels, len(names)), levels, names, title
        )

    def _of_factors(self, name: str, quantiles: Levels) -> pd.DataFrame:
        draws, levels = self._pooled(), as_levels(quantiles)
        draws.require_paths()
        values = np.moveaxis(np.quantile(draws.latent[name], levels, axis=(0, 1)), 0, -1)
        return self._table(values, levels, self._factors, "factor")

    def _table(
        self, values: np.ndarray, levels: np.ndarray, names: Sequence[Hashable], title: str
    ) -> pd.DataFrame:
        tables = [pd.DataFrame(each, self._draws.time, labels(levels)) for each in values]
        return pd.concat(tables, axis=1, keys=names, names=[title])


def _level(quantile: float) -> float:
    if len(levels := as_levels(quantile)) != 1:
        raise ValueError(f"quantile must be one level, such as 0.05; got {quantile!r}.")
    return levels[0]
