"""Draws of the future, and the risk figures that follow from them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.random import Generator

from svjax.forecasting.particles import Each, Particles, log_sum_exp
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels, tail_share
from svjax.inputs.arrays import as_floats
from svjax.inputs.effects import later_effects
from svjax.inputs.observations import Observations
from svjax.inputs.regressors import later_regressors, require_finite
from svjax.numerics.checks import whole_number
from svjax.running.memory import available_bytes

if TYPE_CHECKING:
    import xarray as xr


class Day(NamedTuple):
    """One simulated day."""

    before: Particles
    location: Each
    h: Each
    scale: Each
    y: Each


def simulate_days(
    particles: Particles,
    steps: int,
    X: Float[np.ndarray, "steps k"] | None,
    recent: Float[np.ndarray, " lags"] | None,
    rng: Generator,
    Z: Float[np.ndarray, "steps j"] | None = None,
) -> Iterator[Day]:
    """Each particle's next days. With `recent`, newest first, the simulated y feed the lags."""
    count = len(particles.mean)
    x = None if recent is None else np.tile(np.append(1.0, recent), (count, 1))
    for step in range(steps):
        particles = particles.given(None if Z is None else Z[step])
        location = particles.location(x if X is None else X[step])
        h, scale = particles.draw_scale(rng)
        shock = rng.standard_normal(count)
        y = location + scale * shock
        yield Day(particles, location, h, scale, y)
        if step + 1 < steps:
            particles = particles.after(h, shock)
            x = None if x is None else np.column_stack([x[:, 0], y, x[:, 1:]])[:, : x.shape[1]]


class Forecast:
    """One future path for each posterior draw. All figures are in the units of y.

    `h`, `volatility` and `y` have the dimensions (chain, draw[, series], step).
    """

    def __init__(
        self,
        data: Observations,
        origins: Sequence[Particles],
        chains: int,
        steps: int | None,
        X: Any,
        seed: int,
        Z: Any = None,
    ) -> None:
        steps = None if steps is None else whole_number("steps", steps, 1)
        self._X = later_regressors(data, X, None, steps)
        steps = steps or (None if self._X is None else self._X.shape[1])
        self._Z = later_effects(data, Z, None, None if steps is None else np.ones((1, steps), bool))
        self.steps = steps or (1 if self._Z is None else self._Z.shape[1])
        self.data, self._origins, self._seed = data, origins, whole_number("seed", seed, 0)
        if self._X is not None:
            require_finite(self._X, data.coef, np.ones((1, self.steps), bool), self._index)
        if data.lags and (gaps := np.isnan(data.values[:, -data.lags :]).any(axis=1)).any():
            raise ValueError(
                f"{data.subject(int(gaps.argmax()))} ends with a missing value, which the "
                "forecast needs as a lag. End y on an observed day."
            )
        shape = (2, len(origins), len(origins[0].mean), self.steps)
        if (size := 12 * np.prod(shape, dtype=float)) > available_bytes():
            raise MemoryError(
                f"This forecast needs {size / 1e9:,.1f} GB. Lower steps, or select fewer series."
            )
        paths = np.empty(shape)
        for series in range(len(origins)):
            for step, day in enumerate(self._days(series)):
                paths[:, series, :, step] = day.h, day.y
        self._paths, self._chains = paths, chains

    @cached_property
    def h(self) -> "xr.DataArray":
        return self._labelled(self._paths[0])

    @cached_property
    def y(self) -> "xr.DataArray":
        return self._labelled(self._paths[1])

    @cached_property
    def volatility(self) -> "xr.DataArray":
        """exp(h / 2)."""
        return self.h.copy(data=np.exp(self.h.values / 2))

    def quantiles(
        self,
        quantiles: Levels = DEFAULT_LEVELS,
        *,
        of: Literal["y", "volatility", "h"] = "y",
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """A row for each step. `cumulative` gives the sum of y, or its volatility, up to it."""
        levels = as_levels(quantiles)
        tables = [
            pd.DataFrame(np.quantile(draws, levels, axis=0).T, self._index, labels(levels))
            for draws in self._draws(of, cumulative)
        ]
        return self.data.join(tables, axis=1)

    def value_at_risk(self, level: float = 0.99, *, cumulative: bool = False) -> Any:
        """The loss, as a positive number, that is exceeded with probability 1 - level."""
        losses = [-np.quantile(y, tail_share(level), axis=0) for y in self._draws("y", cumulative)]
        return self.data.by_day(losses, self._index)

    def expected_shortfall(self, level: float = 0.99, *, cumulative: bool = False) -> Any:
        """The mean loss, as a positive number, given that it reaches the value at risk."""
        losses = [
            -np.mean(y, axis=0, where=y <= np.quantile(y, tail_share(level), axis=0))
            for y in self._draws("y", cumulative)
        ]
        return self.data.by_day(losses, self._index)

    def density(self, points: Any, *, log: bool = False) -> pd.DataFrame:
        """The predictive density of y: a row for each step, and a column for each point."""
        points = np.atleast_1d(as_floats(points, "points"))
        if points.ndim > 1 or not np.isfinite(points).all():
            raise ValueError("points must be a flat list of finite values of y.")
        tables = []
        for series, origin in enumerate(self._origins):
            sums = [
                [log_sum_exp(day.before.log_density(point - day.location)) for point in points]
                for day in self._days(series)
            ]
            values = np.array(sums) - np.log(len(origin.mean))
            columns = pd.Index(points, name="y")
            tables.append(pd.DataFrame(values if log else np.exp(values), self._index, columns))
        return self.data.join(tables, axis=1)

    def plot(self, **options: Any) -> Any:
        """See `svjax.plots.forecast`."""
        from svjax import plots

        return plots.forecast(self, **options)

    def __repr__(self) -> str:
        return (
            f"Forecast of {len(self._origins)} series, {self.steps} steps ahead, from "
            f"{self._paths.shape[2]} draws. Quantiles of y, in its units:\n{self.quantiles()}"
        )

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(1, self.steps + 1, name="step")

    def _days(self, series: int) -> Iterator[Day]:
        data = self.data
        rng = np.random.default_rng([self._seed, data.positions[series]])
        X, Z = (None if each is None else each[series % len(each)] for each in (self._X, self._Z))
        recent = None if data.lags is None else data.values[series, ::-1][: data.lags]
        return simulate_days(self._origins[series], self.steps, X, recent, rng, Z)

    def _draws(self, of: str, cumulative: bool) -> Iterator[Float[np.ndarray, "draws steps"]]:
        if of not in ("y", "volatility", "h"):
            raise ValueError(f"of must be 'y', 'volatility' or 'h'; got {of!r}.")
        for h, y in zip(*self._paths, strict=True):
            if cumulative:
                h, y = np.logaddexp.accumulate(h, axis=1), y.cumsum(axis=1)
            yield y if of == "y" else h if of == "h" else np.exp(h / 2)

    def _labelled(self, paths: np.ndarray) -> "xr.DataArray":
        import xarray as xr

        coords = {"series": pd.Index(self.data.names), "step": self._index}
        shaped = paths.reshape(len(paths), self._chains, -1, self.steps)
        array = xr.DataArray(shaped, coords, ("series", "chain", "draw", "step"))
        array = array.transpose("chain", "draw", "series", "step")
        return array if self.data.panel else array.isel(series=0, drop=True)
