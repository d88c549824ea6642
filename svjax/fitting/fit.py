"""The result of `sample`."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from svjax.arguments.checks import whole_number
from svjax.fitting import datasets, latent, summary
from svjax.fitting.checks.errors import normal_scores
from svjax.fitting.checks.series import series_checks
from svjax.fitting.checks.table import with_convergence
from svjax.fitting.deviance import information_criterion
from svjax.fitting.evidence import MarginalLikelihood, marginal_likelihood
from svjax.fitting.result import Result
from svjax.forecasting.cloud import Cloud
from svjax.forecasting.filtering import PARTICLES
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels
from svjax.forecasting.series.filtered import Filtered
from svjax.forecasting.series.forecast import Forecast
from svjax.forecasting.series.particles import SeriesParticles
from svjax.forecasting.units import volatility_unit, warn_if_implausible
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.doubts.stops import warn_of_stops
from svjax.models.protocol import SeriesModel
from svjax.running.job import Run

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result[SeriesModel]):
    """Posterior draws for one series or a panel. `fit[name]` selects a series of a panel.

    Attributes:
        model: the model, with its priors.
        settings: draws, burn-in, chains, seed, thinnings, sampler, exactness and dtype.
        timing: the seconds spent compiling and sampling.
        failed: the series that broke down numerically, which the fit leaves out.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> table, risk = fit.summary(), fit.predict(10).value_at_risk(0.99)
    """

    _LAST_AXES: ClassVar[Mapping[str, str]] = datasets.AXES | {"h": "time", "tau": "time"}

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """The parameters over (chain, draw[, series]); beta also over coef, gamma over effect."""
        return datasets.posterior(self)

    @cached_property
    def latent(self) -> "xr.Dataset":
        """The stored paths, over (chain, draw[, series], time). `draw` refers to `posterior`."""
        return datasets.latent(self)

    @cached_property
    def sample_stats(self) -> "xr.Dataset":
        """Each Metropolis test's acceptance, draw by draw."""
        return datasets.sample_stats(self)

    @property
    def acceptance(self) -> pd.Series | pd.DataFrame:
        """The acceptance rates after burn-in."""
        rates = [rate.mean(axis=(1, 2), dtype=float) for rate in self.run.acceptance.values()]
        shaped = np.reshape(rates, (len(rates), len(self.data.names))).T
        return self.data.by_day(shaped, pd.Index(list(self.run.acceptance), name="move")).T

    def __getitem__(self, series: Hashable | list[Any]) -> "Fit":
        """A name gives an ordinary fit, and a list of names a smaller panel."""
        panel = isinstance(series, list)
        rows = [
            self.data.locate(name) for name in (series if isinstance(series, list) else [series])
        ]
        run = self.run.select(rows if panel else slice(rows[0], rows[0] + 1))
        data, later = (each and each.select(rows, panel=panel) for each in (self.data, self.later))
        return replace(self, data=data, later=later, run=run, failed=[])  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Hashable]:
        """The names of a panel's series."""
        return iter(self.data.names if self.data.panel else [])

    def summary(
        self,
        quantiles: Levels = DEFAULT_LEVELS,
        *,
        show: Literal["parameters", "latent", "both"] = "parameters",
    ) -> pd.DataFrame:
        """Mean, sd, quantiles, MCSE, bulk ESS and R-hat. Warns if the diagnostics are poor."""
        if show not in ("parameters", "latent", "both"):
            raise ValueError(f"show must be 'parameters', 'latent' or 'both'; got {show!r}.")
        levels, tables = as_levels(quantiles), []
        for series in self._series:
            draws = {} if show == "latent" else summary.parameter_draws(self, series)
            draws |= {} if show == "parameters" else summary.latent_draws(self, series)
            tables.append(summary.table(draws, levels))
        if show != "latent":
            summary.warn_of_problems(self, tables)
        warn_of_stops(self.data)
        return self.data.join(tables, axis=0)

    def volatility(
        self,
        quantiles: Levels = DEFAULT_LEVELS,
        *,
        percent: bool = False,
        annualize: float = False,
        base: bool = False,
    ) -> pd.DataFrame:
        """Quantiles of exp(h / 2) for each day, in the units of y.

        `percent` multiplies by 100, unless y is `in_percent` or `differences`. `annualize`
        multiplies by the root of the periods in a year, which True takes from the dates. Without
        stored paths, running moments stand in for them. `base` leaves out the part that Z explains.
        """
        levels, tables = as_levels(quantiles), []
        for series in self._series:
            unit = volatility_unit(self.data, series, percent, annualize)
            Z = self.data.Z[series] if base and self.data.Z is not None else None
            h = latent.quantiles(self._one(series), levels, Z, self.settings.thin_latent)
            tables.append(pd.DataFrame(unit * np.exp(h / 2), self.data.time, labels(levels)))
        if percent:
            warn_if_implausible(self.data, self.typical_h)
        return self.data.join(tables, axis=1)

    def residuals(self, by: Literal["mean", "median"] = "mean") -> pd.Series | pd.DataFrame:
        """(y - x'beta) * exp(-h / 2), by the posterior means or medians of both factors.

        For a `Likelihood`, they are each y's normal score in its forecast from the day before.
        """
        if by not in ("mean", "median"):
            raise ValueError(f"by must be 'mean' or 'median'; got {by!r}.")
        if not self.data.are_returns:
            return self.data.by_day(normal_scores(self))
        residuals = self.data.traded().copy()
        for series, row in enumerate(residuals):
            run = self._one(series)
            if self.data.X is not None:
                centre = np.mean if by == "mean" else np.median
                row -= self.data.X[series] @ centre(run.parameters["beta"].astype(float), (0, 1, 2))
            if by == "mean":
                row *= latent.mean_weight(run)
            else:
                row *= np.exp(-latent.quantiles(run, np.array([0.5]))[:, 0] / 2)
        return self.data.by_day(residuals)

    def predict(
        self,
        steps: int | None = None,
        *,
        X: Design | None = None,
        Z: Design | None = None,
        seed: int = 0,
    ) -> Forecast:
        """Simulate `steps` days from every draw: by default one, or one for each row of X or Z.

        A Z from the dates goes on by their weekly timetable, unless Z gives the coming dates.
        """
        if self.later is not None:
            return self._caught_up.predict(steps, X=X, Z=Z, seed=seed)
        return Forecast(self.data, self._origins(), self.settings.chains, steps, X, seed, Z)

    def filter(
        self,
        y: Table,
        *,
        X: Design | None = None,
        Z: Design | None = None,
        realized: Table | None = None,
        seed: int = 0,
    ) -> Filtered:
        """Take in the days that follow the fit's last, without a refit."""
        if self.later is not None:
            return self._caught_up.filter(y, X=X, Z=Z, realized=realized, seed=seed)
        copies = max(1, PARTICLES // (self.settings.chains * self.run.draws))
        counts = np.isfinite(self.data.y).sum(axis=1)
        clouds = [Cloud(each, copies, n) for each, n in zip(self._origins(), counts, strict=True)]
        return Filtered(self.data, clouds, y, X, seed, Z, realized)

    def check(self) -> pd.DataFrame:
        """Test the model on its own one-day-ahead errors, with a row for each check.

        A row has `passed` if its `p_value` reaches its `threshold`; one that fails has `advice`.
        The thresholds are such that under one fit in 20 of a right model fails any check.
        """
        return self._checks.copy()

    def log_marginal_likelihood(
        self, draws: int | None = None, *, seed: int = 0
    ) -> MarginalLikelihood:
        """log p(y) as `value`, and its Monte Carlo error as `mcse`.

        It takes `draws` points; by default enough for an error of 0.05, up to 2048. With a realized
        measure, it is the joint density of y and the measure's logs.
        """
        draws = None if draws is None else whole_number("draws", draws, 8)
        return marginal_likelihood(self, draws, whole_number("seed", seed, 0))

    def dic(self, draws: int = 200) -> pd.Series | pd.DataFrame:
        """The DIC with h integrated out, from `draws` evenly spaced draws. Lower is better.

        It is of y alone. With a realized measure, each y counts given the earlier days' measures.
        """
        draws = whole_number("draws", draws, 2)
        rows = [information_criterion(self, series, draws) for series in self._series]
        return self.data.by_day(np.array(rows), rows[0].index).T

    def to_arviz(self, *, latent: bool = False) -> Any:
        """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

        `latent` adds the paths to the posterior, which then has only the draws that store one.
        Dates become times on the local clock, with no zone, so that netCDF can hold them.
        """

        return datasets.to_arviz(self, latent)

    def plot(self, **options: Any) -> np.ndarray:
        """`svjax.plots.overview` for one series, and `svjax.plots.panel` for a panel."""
        from svjax import plots

        return (plots.panel if self.data.panel else plots.overview)(self, **options)

    @property
    def typical_h(self) -> np.ndarray:
        return latent.typical(self.run)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return with_convergence(series_checks(self), self.converged)

    @property
    def _series(self) -> range:
        return range(len(self.data.names))

    def _one(self, series: int) -> Run:
        return self.run.select(slice(series, series + 1))

    def _origins(self) -> list[SeriesParticles]:
        return [SeriesParticles.of_run(self.model, self.run, series) for series in self._series]
