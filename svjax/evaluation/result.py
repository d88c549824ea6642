"""The result of a backtest."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from svjax.evaluation import coverage
from svjax.forecasting.quantiles import labels, tail_share
from svjax.inputs.convert.labels import day_text, listing, plain_index
from svjax.inputs.convert.text import printable_lines
from svjax.inputs.doubts.stops import line_on_stops
from svjax.inputs.observations import Observations
from svjax.inputs.series.cleaning import set_aside
from svjax.models.protocol import Model

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

Daily = Float[np.ndarray, "*series days"]


class Scores(NamedTuple):
    """The figures of one series, or stacked, of several. NaN marks a day that is not scored."""

    y: Daily
    log_predictive: Daily
    pit: Daily
    mean: Daily
    health: Daily
    effective_draws: Daily
    refitted: Bool[np.ndarray, "*series days"]
    quantiles: Float[np.ndarray, "*series days levels"]
    draws: Float[np.ndarray, "*series days draws"]
    variance: Daily  # of the Monte Carlo error in the sum up to the day
    counted: Bool[np.ndarray, "*series days members"]  # which of the model's series a score is of
    left_out: Bool[np.ndarray, "*series days members"]  # which had too few days to be fitted
    failed: Bool[np.ndarray, "*series days"]  # on this day or an earlier one


class Scored(NamedTuple):
    """The series that a backtest's scores are of, and the days on which each one counts."""

    data: Observations
    counted: Bool[np.ndarray, "series days"]


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Forecasts for each scored day, made `horizon` days before it.

    Daily figures are a Series for one series and a DataFrame for a panel.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> table = svjax.backtest(y, start=-20).summary()
    """

    model: Model
    data: Observations
    scores: Scores
    levels: Float[np.ndarray, " levels"]
    horizon: int
    window: int | None
    cumulative: bool = field(default=False, kw_only=True)  # y is the sum over the horizon
    choice: str = field(default="", kw_only=True)  # why this model, if the first fit chose it

    @property
    def time(self) -> pd.Index:
        return self.data.time[-self.scores.y.shape[1] :]

    @property
    def scored(self) -> Scored:
        return Scored(self.data, ~np.isnan(self.scores.log_predictive))

    @property
    def set_aside(self) -> pd.DataFrame:
        """As in `Fit.set_aside`. Such a value is neither fitted nor scored."""
        return set_aside(self.scored.data)

    @property
    def y(self) -> pd.Series | pd.DataFrame:
        return self._daily("y")

    @property
    def log_predictive(self) -> pd.Series | pd.DataFrame:
        """The log predictive density at the value that came."""
        return self._daily("log_predictive")

    @property
    def pit(self) -> pd.Series | pd.DataFrame:
        """The predictive probability of a value below the one that came."""
        return self._daily("pit")

    @property
    def mean(self) -> pd.Series | pd.DataFrame:
        """The predictive mean."""
        return self._daily("mean")

    @property
    def health(self) -> pd.Series | pd.DataFrame:
        """The effective share of the last fit's draws behind each forecast; one after a refit."""
        return self._daily("health")

    @property
    def refitted(self) -> pd.Series | pd.DataFrame:
        return self._daily("refitted")

    @property
    def quantiles(self) -> pd.DataFrame:
        tables = [pd.DataFrame(q, self.time, labels(self.levels)) for q in self.scores.quantiles]
        return self.data.join(tables, axis=1)

    @property
    def draws(self) -> "xr.DataArray":
        """Predictive draws of y over (draw[, series], time)."""
        import xarray as xr

        if not self.scores.draws.size:
            raise ValueError("This backtest kept no draws. Run it with predictive_draws set.")
        coords = {
            "series": ("series", pd.Index(self.data.names)),
            "time": ("time", plain_index(self.time)),
        }
        array = xr.DataArray(self.scores.draws, coords, ("series", "time", "draw"))
        return (array if self.data.panel else array.isel(series=0, drop=True)).transpose(
            "draw", ...
        )

    @property
    def total(self) -> float | pd.Series:
        """The sum of the log predictive densities; NaN for a series that failed."""
        return self._unless_failed(np.nansum(self.scores.log_predictive, axis=1))

    @property
    def mcse(self) -> float | pd.Series:
        """The Monte Carlo standard error of `total`."""
        return self._unless_failed(np.sqrt(self.scores.variance[:, -1]))

    @property
    def failed(self) -> list[Hashable]:
        """The series of a panel that failed numerically. Their daily figures end there."""
        return [self.data.names[series] for series in np.flatnonzero(self.scores.failed[:, -1])]

    @property
    def log_marginal_likelihood(self) -> float | pd.Series:
        """`total`, where that is the log marginal likelihood."""
        if len(self.time) < len(self.data.time) or self.horizon > 1 or self.window:
            raise ValueError(
                "The marginal likelihood scores every day from all before it. "
                "Run backtest with start=0, horizon=1 and no window."
            )
        return self.total

    def value_at_risk(self, level: float = 0.99) -> pd.Series | pd.DataFrame:
        """The loss, as a positive number, that is exceeded with probability 1 - level."""
        return self.data.by_day(-self.scores.quantiles[..., self._place(level)], self.time)

    def risk_tests(self, level: float = 0.99) -> pd.Series | pd.DataFrame:
        """The value at risk's `exceptions` against those `due`, with the p-values of `summary`.

        `zone` is Basel's, by the exceptions of the last 250 days.
        """
        place, rows = self._place(level), []
        for series, tested in enumerate(self._tested):
            hits, chance = self._below[series, tested, place], self.levels[place]
            recent = hits[-coverage.BASEL_DAYS :]
            rows.append(
                {"exceptions": hits.sum(), "due": chance * len(hits)}
                | dict(zip(coverage.TESTS, self._p_values(series, place), strict=True))
                | {"zone": coverage.basel_zone(recent, chance, self._overlap)}
            )
        table = pd.DataFrame(rows, pd.Index(self.data.names, name="series"))
        return table if self.data.panel else table.iloc[0]

    def log_bayes_factor(self, baseline: "Backtest") -> pd.Series | pd.DataFrame:
        """The cumulative log predictive Bayes factor, positive where this result is ahead.

        It is NaN from the day on which either result failed.
        """
        data, (ours, theirs) = comparable_scores([self, baseline])
        ahead = np.nancumsum(ours.daily - theirs.daily, axis=1)
        return data.by_day(np.where(ours.failed | theirs.failed, np.nan, ahead), self.time)

    def summary(self) -> pd.Series | pd.DataFrame:
        """The total, its error, the weights' health, and how often y fell below each quantile.

        For each quantile but the median there are also p-values: `kupiec` for that rate,
        `independence` for clustering, `christoffersen` for both together, and `shortfall` for how
        far y went beyond it. For a single day beyond the next, the middle two are NaN.
        """
        scores, scored = self.scores, ~np.isnan(self.scores.log_predictive)
        days = scored.sum(axis=1)
        tested = self._tested.sum(axis=1, keepdims=True)
        below = self._below.sum(axis=1) / np.where(tested, tested, np.nan)
        figures = {
            "log_predictive": np.atleast_1d(self.total),
            "mcse": np.atleast_1d(self.mcse),
            "days": days,
            "refits": scores.refitted.sum(axis=1),
            "lowest_health": scores.health.min(axis=1, where=scored, initial=1),
            **{f"below {label}": below[:, i] for i, label in enumerate(labels(self.levels))},
        }
        for i, (level, label) in enumerate(zip(self.levels, labels(self.levels), strict=True)):
            if level != 0.5:
                found = np.transpose([self._p_values(series, i) for series in range(len(days))])
                figures |= {f"{t} {label}": p for t, p in zip(coverage.TESTS, found, strict=True)}
        return self.data.by_day(np.column_stack(list(figures.values())), pd.Index(figures)).T

    def plot(self, **options: Any) -> "Axes":
        """See `svjax.plots.predictive_bands`."""
        from svjax import plots

        return plots.predictive_bands(self, **options)

    def __getitem__(self, series: Hashable) -> "Backtest":
        rows = [self.data.locate(series)]
        scores = Scores(*(array[rows] for array in self.scores))
        return replace(self, data=self.data.select(rows, panel=False), scores=scores)

    def __repr__(self) -> str:
        day, summary = self.data.period, self.summary().round(3)
        window = (
            f"a moving window of {self.window} {day}s" if self.window else "an expanding window"
        )
        return printable_lines(
            f"{type(self.model).__name__} backtest, {day_text(self.time[0])} to "
            f"{day_text(self.time[-1])}, {'the sum up to ' * self.cumulative}{self.horizon} "
            f"{day}(s) ahead, from {window}\n"
            + summary.T.rename({"days": f"{day}s"}).T.to_string()
            + (f"\n{self.choice}" if self.choice else "")
            + (f"\nFailed: {listing(self.failed)}" if self.failed else "")
            + line_on_stops(self.scored.data)
            + f"\n{self.data.note_on_order}".rstrip()
        )

    @property
    def _overlap(self) -> int:
        return self.horizon if self.cumulative else 1

    @cached_property
    def _tested(self) -> Bool[np.ndarray, "series days"]:
        """A joint score needs no portfolio."""
        return ~np.isnan(self.scores.log_predictive) & ~np.isnan(self.scores.pit)

    @cached_property
    def _below(self) -> Bool[np.ndarray, "series days levels"]:
        """Whether y fell below each quantile. The PIT breaks a tie."""
        y, quantiles = self.scores.y[..., None], self.scores.quantiles
        low = self.scores.pit[..., None] < self.levels
        return np.where(y == quantiles, low, y < quantiles) & self._tested[..., None]

    def _place(self, level: float) -> int:
        if not (match := np.isclose(self.levels, tail_share(level))).any():
            raise ValueError(f"Run backtest with {1 - level:.6g} among its quantiles.")
        return int(match.argmax())

    def _p_values(self, series: int, place: int) -> list[float]:
        level, tested = self.levels[place], self._tested[series]
        pit, hits = self.scores.pit[series, tested], self._below[series, tested, place]
        rate, *clusters = coverage.p_values(hits, level, self._overlap)
        beyond = (pit, level) if level < 0.5 else (1 - pit, 1 - level)
        # Forecasts of single later days share their news, by an amount that is not known.
        clusters = clusters if self.horizon == self._overlap else [np.nan, np.nan]
        return [rate, *clusters, coverage.shortfall_p_value(*beyond, self._overlap)]

    def _daily(self, name: str) -> pd.Series | pd.DataFrame:
        return self.data.by_day(getattr(self.scores, name), self.time)

    def _first(self, days: int) -> Self:
        """As if y had ended after so many scored days."""
        scores = Scores(*(array[:, :days] for array in self.scores))
        return replace(self, data=self.data.without_last(len(self.time) - days), scores=scores)

    def _unless_failed(self, values: Float[np.ndarray, " series"]) -> float | pd.Series:
        values = np.where(self.scores.failed[:, -1], np.nan, values)
        names = pd.Index(self.data.names, name="series")
        return pd.Series(values, names) if self.data.panel else float(values[0])


class Totals(NamedTuple):
    daily: Daily
    variance: Float[np.ndarray, " series"]
    failed: Bool[np.ndarray, "series days"]

    def added_up(self, days: Bool[np.ndarray, " days"]) -> "Totals":
        daily = np.where(days, np.nansum(self.daily, axis=0), np.nan)
        failed = np.atleast_2d(self.failed.any(axis=0))
        return Totals(daily[None], self.variance.sum(keepdims=True), failed)


def comparable_scores(results: Sequence[Backtest]) -> tuple[Observations, list[Totals]]:
    """The scores, and what labels them. Beside a joint result, a panel's series are added up."""
    first = min(results, key=lambda result: len(result.scores.y))
    if not all(_of_same_values(first, result) for result in results):
        raise ValueError(
            "These backtests do not score the same values at the same horizon. "
            "Run them on the same y, with the same start, horizon and cumulative."
        )
    scores = [result.scores for result in results]
    found = [Totals(each.log_predictive, each.variance[:, -1], each.failed) for each in scores]
    counted = np.array([result.scored.counted for result in results])
    if len(first.scores.y) < counted.shape[1]:  # a day counts if all score the same series
        alike = (counted == counted[0]).all(axis=(0, 1)) & counted[0].any(axis=0)
        found = [each.added_up(alike) for each in found]
    return first.data, found


def _of_same_values(first: Backtest, second: Backtest) -> bool:
    """Either may leave out a day that the other scores: for a repeat, a lag, or too few data."""
    (ours, we_count), (theirs, they_count) = first.scored, second.scored
    ahead = {(each.horizon, each.cumulative) for each in (first, second)}
    if len(ahead) > 1 or we_count.shape != they_count.shape:
        return False
    days = np.s_[:, -we_count.shape[1] :]
    same = np.isclose(ours.values[days], theirs.values[days], 1e-9, 0)
    # A portfolio has no value on a day when all its series are stale.
    stale = (ours.repeated[days] | theirs.repeated[days]) & (we_count != they_count)
    return bool(np.all(same | stale | ~(we_count | they_count)))
