"""The data of a fit, with their labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from svjax.inputs.labels import listing
from svjax.models.protocol import Model
from svjax.running.job import Job, Settings


@dataclass(frozen=True, eq=False)
class Observations:
    values: Float[np.ndarray, "series rows"]  # y as it was given
    index: pd.Index
    names: list[Any]
    panel: bool
    positions: Int[np.ndarray, " series"]  # in the original input; they pick the random streams
    given_X: Float[np.ndarray, "#series rows k"] | None = None
    lags: int | None = None  # a constant and this many lags stand for X
    coef: Sequence[Any] = ()
    offset: Float[np.ndarray, " series"] | None = None

    @property
    def time(self) -> pd.Index:
        """The modelled days: all but those that serve only as lags."""
        return self.index[self.lags or 0 :]

    @cached_property
    def X(self) -> Float[np.ndarray, "series n k"] | None:
        if self.lags is not None:
            windows = np.lib.stride_tricks.sliding_window_view(self.values, self.lags + 1, axis=1)
            return np.concatenate([np.ones_like(windows[..., :1]), windows[..., -2::-1]], axis=2)
        if self.given_X is None:
            return None
        return np.broadcast_to(self.given_X, (len(self.values), *self.given_X.shape[1:]))

    @cached_property
    def y(self) -> Float[np.ndarray, "series n"]:
        """The response. A day whose lags are missing counts as unobserved."""
        if not self.lags or self.X is None:
            return self.values
        return np.where(np.isnan(self.X).any(axis=2), np.nan, self.values[:, self.lags :])

    def select(self, series: Sequence[int], *, panel: bool) -> "Observations":
        rows, X = list(series), self.given_X
        return replace(
            self,
            values=self.values[rows],
            names=[self.names[i] for i in rows],
            panel=panel,
            positions=self.positions[rows],
            given_X=X if X is None or len(X) == 1 else X[rows],
            offset=None if self.offset is None else self.offset[rows],
        )

    def locate(self, name: Any) -> int:
        if not self.panel:
            raise TypeError("This result holds one series, so there is none to select.")
        if name not in self.names:
            raise KeyError(f"There is no series {name!r}. The series are: {listing(self.names)}.")
        return self.names.index(name)

    def subject(self, series: int) -> str:
        """How a message refers to a series."""
        name = self.names[series]
        return "y" if name is None else f"Series {name!r}"

    def job(self, model: Model, settings: Settings, **more: Any) -> Job:
        return Job(model, settings, self.y, self.X, self.positions[:, None], self.offset, **more)

    def by_day(self, values: Any, index: pd.Index | None = None) -> pd.Series | pd.DataFrame:
        """Label an array of (series, day): a Series for one series, or a column for each."""
        index = self.time if index is None else index
        if self.panel:
            return pd.DataFrame(np.transpose(values), index, pd.Index(self.names, name="series"))
        return pd.Series(values[0], index, name=self.names[0])

    def join(self, tables: Sequence[Any], *, axis: int) -> Any:
        """One table for each series, under an outer level of names if this is a panel."""
        if not self.panel:
            return tables[0]
        return pd.concat(tables, axis=axis, keys=self.names, names=["series"])
