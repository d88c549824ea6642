"""Draws of the future, and the risk figures that follow from them."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.checks import whole_number
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels, tail_share
from svjax.forecasting.tails import Futures, Tails, find_tails
from svjax.inputs.convert.arrays import Design
from svjax.inputs.convert.text import printable_lines
from svjax.inputs.doubts.stops import line_on_stops, stopped_series, warn_of_stops
from svjax.inputs.free_memory import available_bytes
from svjax.inputs.observations import Observations
from svjax.inputs.regressors.mean import later_regressors, require_finite
from svjax.inputs.regressors.variance import later_effects
from svjax.inputs.warning import warn
from svjax.running.convergence import ConvergenceWarning

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_ROUGH = 0.03  # a Monte Carlo error that is worth a warning


def read_horizon(
    data: Observations, steps: int | None, X: Design | None, Z: Design | None
) -> tuple[int, np.ndarray | None, np.ndarray | None]:
    """The steps of a forecast, and their X and Z."""
    steps = None if steps is None else whole_number("steps", steps, 1)
    X = later_regressors(data, X, None, steps)
    steps = steps or (None if X is None else X.shape[1])
    Z = later_effects(data, Z, None, None if steps is None else np.ones((1, steps), bool))
    steps = steps or (1 if Z is None else Z.shape[1])
    if X is not None:
        columns = data.coef or range(X.shape[2])
        require_finite(X, columns, np.ones((1, steps), bool), pd.RangeIndex(1, steps + 1))
    chosen = data.uses_X is not None  # lags that the user did not ask for are no reason to refuse
    if (
        data.lags
        and np.isnan(data.given_values[:, -data.lags :]).any()
        and not (data.panel or chosen)
    ):
        raise ValueError(
            f"{data.subject(0)} ends with a missing value, which the "
            "forecast needs as a lag. End y on an observed day."
        )
    warn_of_stops(data, any_gap=bool(data.lags))
    return steps, X, None if Z is None else data.as_used(Z)


class Paths:
    """One future path for each posterior draw. All figures are in the units of y.

    `h`, `volatility` and `y` have the dimensions (chain, draw[, series], step). The quantiles
    and risk figures of y rest on further paths, until their Monte Carlo sd is under 1%.
    """

    def __init__(
        self, data: Observations, chains: int, draws: int, steps: int, futures: Sequence[Futures]
    ) -> None:
        shape = 2, len(data.names), draws, steps
        if (size := 12 * np.prod(shape, dtype=float)) > available_bytes():
            raise MemoryError(
                f"This forecast needs {size / 1e9:,.1f} GB. Lower steps, or select fewer series."
            )
        self.data, self.steps, self._chains, self._paths = data, steps, chains, np.empty(shape)
        self._futures, self._found = futures, dict[tuple, Tails]()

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

    @property
    def stopped(self) -> dict[Hashable, Hashable]:
        """As in `Fit.stopped`."""
        return stopped_series(self.data)

    def quantiles(
        self,
        quantiles: Levels = DEFAULT_LEVELS,
        *,
        of: Literal["y", "volatility", "h"] = "y",
        cumulative: bool = False,
    ) -> pd.DataFrame:
        """A row for each step. `cumulative` gives the sum of y, or its volatility, up to it."""
        levels = as_levels(quantiles)
        if of == "y":
            found = self._tails(levels, cumulative, shortfall=False).quantile
            found = np.sort(found)[..., levels.argsort().argsort()]  # close levels might cross
        else:
            found = np.array([np.quantile(h, levels, 0).T for h in self._draws(of, cumulative)])
        tables = [pd.DataFrame(each, self._index, labels(levels)) for each in found]
        return self.data.join(tables, axis=1)

    def value_at_risk(
        self, level: float = 0.99, *, cumulative: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The loss, as a positive number, that is exceeded with probability 1 - level."""
        tails = self._tails([tail_share(level)], cumulative, shortfall=True)
        return self.data.by_day(list(-tails.quantile[..., 0]), self._index)

    def expected_shortfall(
        self, level: float = 0.99, *, cumulative: bool = False
    ) -> pd.Series | pd.DataFrame:
        """The mean loss, as a positive number, given that it reaches the value at risk."""
        tails = self._tails([tail_share(level)], cumulative, shortfall=True)
        return self.data.by_day(list(-tails.mean_below[..., 0]), self._index)

    def plot(self, **options: Any) -> "Axes":
        """See `svjax.plots.forecast`."""
        from svjax import plots

        return plots.forecast(self, **options)

    def __repr__(self) -> str:
        return printable_lines(
            f"Forecast of {len(self.data.names)} series, {self.steps} {self.data.periods} ahead, "
            f"from {self._paths.shape[2]} draws. Quantiles of y, in its units:\n{self.quantiles()}"
            + line_on_stops(self.data)
            + f"\n{self.data.note_on_order}".rstrip()
        )

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(1, self.steps + 1, name="step")

    def _tails(self, levels: Iterable[float], cumulative: bool, *, shortfall: bool) -> Tails:
        levels = tuple(levels)
        if (key := (levels, cumulative, shortfall)) not in self._found:
            with np.errstate(all="ignore"):  # a series without its lags has NaN
                parts = [
                    find_tails(each, levels, cumulative=cumulative, shortfall=shortfall)
                    for each in self._futures
                ]
            self._found[key] = Tails(*map(np.concatenate, zip(*parts, strict=True)))
        error = np.nan_to_num(self._found[key].error)
        if (rough := error.max(axis=(1, 2)) > _ROUGH).any():
            warn(
                f"{self.data.subjects(rough)}: the forecast's tails are so heavy that some figures "
                f"have a Monte Carlo error of {error.max():.0%} or more, from step "
                f"{(error > _ROUGH).any(axis=(0, 2)).argmax() + 1} on. Forecast fewer steps, or "
                "take a level nearer the centre.",
                ConvergenceWarning,
            )
        return self._found[key]

    def _draws(self, of: str, cumulative: bool) -> Iterator[Float[np.ndarray, "draws steps"]]:
        if of not in ("volatility", "h"):
            raise ValueError(f"of must be 'y', 'volatility' or 'h'; got {of!r}.")
        for h in self._paths[0]:
            h = np.logaddexp.accumulate(h, axis=1) if cumulative else h
            yield h if of == "h" else np.exp(h / 2)

    def _labelled(self, paths: np.ndarray) -> "xr.DataArray":
        import xarray as xr

        coords = {"series": pd.Index(self.data.names), "step": self._index}
        shaped = paths.reshape(len(paths), self._chains, -1, self.steps)
        array = xr.DataArray(shaped, coords, ("series", "chain", "draw", "step"))
        array = array.transpose("chain", "draw", "series", "step")
        return array if self.data.panel else array.isel(series=0, drop=True)
