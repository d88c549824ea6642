"""Draws of the future, and the risk figures that follow from them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.checks import finite_number, whole_number
from svjax.forecasting.averages import Holdings, Losses, Variance
from svjax.forecasting.futures import Futures, Question, answers
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels, labels, tail_share
from svjax.forecasting.tails import lower_tail
from svjax.forecasting.units import unit_of_log_returns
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

Kept = Iterator[Float[np.ndarray, "2 series draws"]]  # h and y, step by step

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


def require_room(series: int, draws: int, steps: int) -> None:
    if (size := 24.0 * series * draws * steps) > available_bytes():
        raise MemoryError(
            f"This forecast needs {size / 1e9:,.1f} GB. Forecast fewer steps, or fewer series."
        )


class Paths:
    """One future path for each posterior draw. Without a `position`, figures are in the units of y.

    `h`, `volatility` and `y` have the dimensions (chain, draw[, series], step). The quantiles
    and risk figures of y rest on further paths, until their Monte Carlo sd is under 1%.
    """

    _weights: tuple[float, ...] = (1.0,)  # of the holdings behind y

    def __init__(
        self,
        data: Observations,
        shape: tuple[int, int, int],
        kept: Callable[[], Kept],
        futures: Sequence[Futures],
    ) -> None:
        """`shape` has the chains, the draws of them all, and the steps."""
        self.data, (self._chains, self._count, self.steps) = data, shape
        require_room(len(data.names), self._count, self.steps)
        self._kept, self._futures, self._found = kept, futures, dict[Question, np.ndarray]()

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
            found = np.stack(
                self._ask(*((lower_tail, (p, False), cumulative) for p in levels)), -1
            )[:, :, 0]
            found = np.sort(found)[..., levels.argsort().argsort()]  # close levels might cross
        else:
            found = np.array([np.quantile(h, levels, 0).T for h in self._draws(of, cumulative)])
        tables = [pd.DataFrame(each, self._index, labels(levels)) for each in found]
        return self.data.join(tables, axis=1)

    def sd(self, *, cumulative: bool = False) -> pd.Series | pd.DataFrame:
        """The predictive sd of y on each step, or of its sum up to it.

        Far ahead that may be infinite. So of each 10,000 paths, the one with the largest variance
        counts as the next.
        """
        (variance,) = self._ask((Variance, (), cumulative))
        return self.data.by_day(np.sqrt(variance[..., 0]), self._index)

    def value_at_risk(
        self, level: float = 0.99, *, cumulative: bool = False, position: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The loss, as a positive number, that is exceeded with probability 1 - level.

        With `position`, it is the money lost on a holding of that value, negative for a short one.
        y must then be log returns. For `differences`, it is the gain when y is one.
        """
        return self.data.by_day(self._losses(level, cumulative, position)[..., 0], self._index)

    def expected_shortfall(
        self, level: float = 0.99, *, cumulative: bool = False, position: float | None = None
    ) -> pd.Series | pd.DataFrame:
        """The mean loss, as a positive number, given that it reaches the value at risk.

        In money, a short's loss would have no finite mean. So a price compounds up to twice the log
        rise that it has at the level, and beyond that grows in step with its log.
        """
        return self.data.by_day(self._losses(level, cumulative, position)[..., 1], self._index)

    def risk(
        self,
        levels: Levels = 0.99,
        *,
        position: float | None = None,
        steps: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """The sd, value at risk and shortfall of these steps and of their sums, in one pass.

        With `position` the table is in money, and has no sd.
        """
        wanted = self._among(steps)
        kinds, shown = {"": False, "cumulative ": True}, as_levels(levels)
        self._ask(*self._of_risk(shown, position), steps=wanted)
        columns = {}
        for level, label in zip(shown, labels(shown), strict=True):
            for prefix, cumulative in kinds.items():
                losses = self._losses(level, cumulative, position, wanted)
                columns[f"{prefix}VaR {label}"] = losses[..., 0]
                columns[f"{prefix}ES {label}"] = losses[..., 1]
        for prefix, cumulative in kinds.items() if position is None else ():
            (variance,) = self._ask((Variance, (), cumulative), steps=wanted)
            columns[f"{prefix}sd"] = np.sqrt(variance[..., 0])
        tables = np.stack(list(columns.values()), axis=-1)
        return self.data.join([pd.DataFrame(t, wanted, list(columns)) for t in tables], axis=0)

    def plot(self, **options: Any) -> "Axes":
        """See `svjax.plots.forecast`."""
        from svjax import plots

        return plots.forecast(self, **options)

    def __repr__(self) -> str:
        return printable_lines(
            f"Forecast of {len(self.data.names)} series, {self.steps} {self.data.periods} ahead, "
            f"from {self._count} draws. Quantiles of y, in its units:\n{self.quantiles()}"
            + line_on_stops(self.data)
            + f"\n{self.data.note_on_order}".rstrip()
        )

    @property
    def _index(self) -> pd.Index:
        return pd.RangeIndex(1, self.steps + 1, name="step")

    @cached_property
    def _paths(self) -> Float[np.ndarray, "2 series draws steps"]:
        paths = np.empty((2, len(self.data.names), self._count, self.steps))
        for step, day in enumerate(self._kept()):
            paths[..., step] = day
        return paths

    def _among(self, steps: Sequence[int] | None) -> pd.Index:
        wanted = self._index if steps is None else pd.Index(np.unique(steps), name="step")
        if not len(wanted) or not wanted.isin(self._index).all():
            raise ValueError(f"steps must be among 1 to {self.steps}; got {steps!r}.")
        return wanted.astype(int)

    def _holdings(self, position: float | None) -> Holdings:
        if position is None:
            return Holdings(self._weights, None)
        if not finite_number("position", position):
            raise ValueError("position is zero. Give the value of the holding, or leave it out.")
        weights = np.sign(position) * np.array(self._weights)
        return Holdings(tuple(weights), unit_of_log_returns(self.data))

    def _of_risk(self, levels: Iterable[float], position: float | None) -> Iterator[tuple]:
        for cumulative in (False, True):
            yield from [(Variance, (), cumulative)] * (position is None)
            for level in levels:
                yield from self._of_losses(level, cumulative, position)

    def _of_losses(self, level: float, cumulative: bool, position: float | None) -> list[tuple]:
        share, holdings = tail_share(level), self._holdings(position)
        tail = lower_tail, (share, True, 1 if position is None or position > 0 else -1), cumulative
        return [tail, *[(Losses, (share, holdings), cumulative)] * bool(holdings.unit)]

    def _losses(
        self, level: float, cumulative: bool, position: float | None, steps: pd.Index | None = None
    ) -> Float[np.ndarray, "series steps 2"]:
        """The value at risk and the shortfall."""
        tail, *added = self._ask(*self._of_losses(level, cumulative, position), steps=steps)
        gains = self._holdings(position).gain_at(tail[..., :2]) + sum(a[..., :2] for a in added)
        return -gains * abs(position or 1)

    def _ask(
        self, *topics: tuple, steps: pd.Index | None = None
    ) -> list[Float[np.ndarray, "series steps figures"]]:
        """A topic is a `Question` without its step. The first step is its own sum."""
        steps = self._index if steps is None else steps
        asked = [[Question(a, b, c and step > 1, step) for step in steps] for a, b, c in topics]
        new = list(dict.fromkeys(q for own in asked for q in own if q not in self._found))
        with np.errstate(all="ignore"):  # a series without its lags has NaN
            parts = [answers(each, new) for each in self._futures if new]
        self._found |= zip(new, map(np.concatenate, zip(*parts, strict=True)), strict=True)
        found = [np.stack([self._found[each] for each in own], axis=1) for own in asked]
        error = np.nan_to_num([each[..., -1] for each in found]).max(axis=0)
        if new and (rough := error.max(axis=1) > _ROUGH).any():
            warn(
                f"{self.data.subjects(rough)}: the forecast's tails are so heavy that some figures "
                f"have a Monte Carlo error of {error.max():.0%} or more, from step "
                f"{steps[(error > _ROUGH).any(axis=0).argmax()]} on. Forecast fewer steps, or "
                "take a level nearer the centre.",
                ConvergenceWarning,
            )
        return [each[..., :-1] for each in found]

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
