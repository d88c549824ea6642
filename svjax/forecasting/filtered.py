"""New observations taken in without a refit."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svjax.fitting.summary import ConvergenceWarning
from svjax.forecasting.cloud import Cloud, systematic
from svjax.forecasting.forecast import Forecast
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels, volatility_unit
from svjax.inputs.observations import Observations, day_text, listing
from svjax.inputs.regressors import as_floats, flat_labels, later_regressors, require_finite
from svjax.numerics.checks import whole_number

_GRID = np.linspace(0, 1, 1001)  # each day's h is kept as these quantiles
_POOREST_HEALTH = 0.02


class Filtered:
    """A fit carried through new days. Each day's figures use the data up to that day.

    Attributes:
        log_predictive: the log density of each new day, given all before it.
        health: the effective share of the fit's draws that still carry weight.
    """

    def __init__(
        self, data: Observations, clouds: Sequence[Cloud], y: Any, X: Any, seed: int
    ) -> None:
        self.data = extended = _append(data, y, X)
        self._clouds = [copy.copy(cloud) for cloud in clouds]
        self._time = extended.time[len(data.time) :]
        scores = np.full((len(clouds), len(self._time)), np.nan)
        health, self._h = np.empty_like(scores), np.empty((*scores.shape, len(_GRID)))
        for series, cloud in enumerate(self._clouds):
            offset = 0.0 if data.offset is None else data.offset[series]
            for new, day in enumerate(range(len(data.time), len(extended.time))):
                rng = np.random.default_rng(
                    [whole_number("seed", seed, 0), data.positions[series], day]
                )
                value, x = (
                    extended.y[series, day],
                    None if extended.X is None else extended.X[series, day],
                )
                if not np.isnan(value):
                    error = value - cloud.particles.location(x)
                    scores[series, new] = cloud.score(cloud.particles.log_density(error)).log_mean
                h = cloud.observe(value, x, rng, offset)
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

    def volatility(
        self, quantiles: Levels = DEFAULT_LEVELS, *, percent: bool = False, annualize: Any = False
    ) -> pd.DataFrame:
        """Quantiles of exp(h / 2) for the new days, as in `Fit.volatility`."""
        levels, unit = as_levels(quantiles), volatility_unit(percent, annualize)
        values = unit * np.exp(np.quantile(self._h, levels, axis=2).transpose(1, 2, 0) / 2)
        return self.data.join([pd.DataFrame(v, self._time, labels(levels)) for v in values], axis=1)

    def predict(self, steps: int | None = None, *, X: Any = None, seed: int = 0) -> Forecast:
        """The days after the new ones, as in `Fit.predict`."""
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        origins = [c.particles.take(systematic(c.weight, c.draws, rng)) for c in self._clouds]
        return Forecast(self.data, origins, 1, steps, X, seed)

    def filter(self, y: Any, *, X: Any = None, seed: int = 0) -> "Filtered":
        """Take in further days."""
        return Filtered(self.data, self._clouds, y, X, seed)

    def __repr__(self) -> str:
        return f"Filtered through {len(self._time)} new days. Volatility:\n{self.volatility()}"


def _append(data: Observations, y: Any, X: Any) -> Observations:
    if data.panel and isinstance(y, pd.Series):  # one day's row
        y = y.to_frame().T
    if data.panel and isinstance(y, pd.DataFrame):
        y = y.set_axis(flat_labels(y.columns), axis=1)
        if absent := [name for name in data.names if name not in y.columns]:
            raise ValueError(f"The new y lacks the series {listing(absent)}. Use NaN for no value.")
        y = y[data.names]
    values = np.atleast_1d(as_floats(y, "y"))
    if values.ndim == 1:
        values = values[None] if data.panel else values[:, None]
    if values.shape[1:] != (len(data.names),) or not values.size or np.isinf(values).any():
        raise ValueError(
            f"The new y must hold {len(data.names)} series, a row for each day, and no inf; "
            f"got shape {np.shape(y)}."
        )
    index = _new_index(data.index, y, len(values))
    later, given = later_regressors(data, X, index, len(values)), data.given_X
    if later is not None and given is not None:
        require_finite(data, later, ~np.isnan(values.T), index)
        count = max(len(later), len(given))
        given = np.hstack([np.broadcast_to(x, (count, *x.shape[1:])) for x in (given, later)])
    values = np.hstack([data.values, values.T])
    return replace(data, values=values, index=data.index.append(index), given_X=given)


def _new_index(old: pd.Index, y: Any, rows: int) -> pd.Index:
    """y's own dates, or else the positions that follow the old days."""
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else None
    if index is None or index.equals(pd.RangeIndex(rows)):
        first = old[-1] + 1 if pd.api.types.is_integer_dtype(old) else len(old)
        return pd.RangeIndex(first, first + rows)
    dated = type(index) is type(old) and isinstance(old, pd.DatetimeIndex | pd.PeriodIndex)
    backwards = dated and not (index[0] > old[-1] and index.is_monotonic_increasing)
    if backwards or not index.is_unique or index.isin(old).any():
        raise ValueError(
            f"The new days must follow {day_text(old[-1])}, the last so far, in order; "
            f"they start at {day_text(index[0])}. Pass only the days after it."
        )
    return index
