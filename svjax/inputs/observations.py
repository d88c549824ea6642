"""The data of a fit, with their labels."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import numpy.typing as npt
import pandas as pd
from jaxtyping import Bool, Float, Int

from svjax.inputs.convert.labels import listing, times_of
from svjax.inputs.convert.periods import (
    dates_or_nat,
    period_name,
    periods_in_words,
    periods_per_year,
)
from svjax.inputs.doubts.levels import looks_like_levels
from svjax.inputs.regressors.calendar import Calendar, columns_of
from svjax.inputs.regressors.past import Recent, after_all, from_the_past
from svjax.inputs.series import repeats
from svjax.inputs.series.scale import scale_of
from svjax.models.protocol import Scale, Sizes

# What becomes of a repeat: the sampler draws what it was; it is masked if it seems stale; it is
# always masked; or it is taken as it stands, and an exact zero as a small move.
Reading = Literal["drawn", "judged", "missing", "small"]
SetAside = Literal["none", "wild", "clear"]  # which of the odd values
_BY_ROW = "values", "given_X", "given_Z", "reach", "stale", "given_realized"
_BY_ROW += "spans", "odd", "odd_kind"  # type: ignore[assignment]
_BY_SERIES = "positions", "offset", "centre", "measure_power", "uses_X", "uses_Z", "checksum"


class Row(NamedTuple):
    """One day of one series; or for a joint model, of each."""

    y: Any  # NaN if unobserved
    x: Float[np.ndarray, " k"] | None = None
    z: Float[np.ndarray, " j"] | None = None
    offset: float = 0.0
    reach: Any = 0.0  # if the day is a repeat that the model draws
    realized: float | None = None  # if it has a measure that counts


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` are the user's own. A model gets `y` and `X`, which are those of a single step."""

    values: Float[np.ndarray, "series rows"]  # y as it was given, but for what is set aside
    index: pd.Index
    names: list[Hashable]
    panel: bool
    positions: Int[np.ndarray, " series"]  # in the original input; they pick the random streams
    given_X: Float[np.ndarray, "#series rows k"] | None = None
    lags: int | None = None  # a constant and this many lags stand for X
    coef: Sequence[Hashable] = ()
    offset: Float[np.ndarray, " series"] | None = None
    reading: Reading = "small"
    reach: Float[np.ndarray, "series rows"] | None = None  # as in `Found`; None without repeats
    stale: Bool[np.ndarray, "series rows"] | None = None  # if drawn, only the verdict
    in_percent: bool | None = False  # None if that is unclear
    given_Z: Float[np.ndarray, "#series rows j"] | None = None
    effects: Sequence[Hashable] = ()  # the names of Z's columns
    calendar: Calendar | None = None  # what the last of them stand for
    differences: bool = False  # y is in units of its own, and is no return
    given_realized: Float[np.ndarray, "series rows"] | None = None  # NaN where it says nothing
    measure_power: Float[np.ndarray, " series"] | None = None  # 2 for one that is a volatility
    level: bool = False  # the sum of y so far follows the lags in X
    uses_X: Bool[np.ndarray, "series k"] | None = None  # a column that a series lacks is zero
    uses_Z: Bool[np.ndarray, "series j"] | None = None
    spanned: bool = False  # whether a return counts by its length
    spans: Float[np.ndarray, "series rows"] | None = None  # in steps; None if all are one
    sets_aside: SetAside = "wild"
    odd: Float[np.ndarray, "series rows"] | None = None  # the values that were; NaN elsewhere
    odd_kind: Int[np.ndarray, "series rows"] | None = None
    centre: Float[np.ndarray, " series"] | None = None  # a mean that was subtracted, not modelled
    # For a `Likelihood`, given_X has the rest of each day's data, and no coefficients.
    checksum: Float[np.ndarray, " series"] | None = None  # of its log density on these data
    own_vectors: Mapping[str, int] = field(default_factory=dict)  # the lengths of its vectors
    known: int | None = None  # the rows that defaults may rest on; in a backtest, not all

    @property
    def are_returns(self) -> bool:
        """If not, they are the data of a `Likelihood`, which stand as they are."""
        return self.checksum is None

    @property
    def time(self) -> pd.Index:
        """The modelled days: all but those that serve only as lags."""
        return self.index[self.lags or 0 :]

    @cached_property
    def period(self) -> str:
        """What tables and plots call a row, such as "day" or "month"."""
        return period_name(self.index)

    @property
    def periods(self) -> str:
        """The unit of a horizon, such as "days" or "bars of 5 minutes"."""
        return periods_in_words(self.index)

    @property
    def note_on_order(self) -> str:
        """Empty if the rows have dates."""
        undated = dates_or_nat(self.index) is None and times_of(self.index) is None
        return "There are no dates, so the first row is taken as the oldest." * undated

    @property
    def is_intraday(self) -> bool:
        return self.period in ("hour", "bar")

    @property
    def given_values(self) -> Float[np.ndarray, "series rows"]:
        return self.values if self.odd is None else np.where(self.odd_kind, self.odd, self.values)  # type: ignore[arg-type]

    @property
    def span(self) -> Float[np.ndarray, "series rows"]:
        return np.broadcast_to(1.0 if self.spans is None else self.spans, self.values.shape)

    @cached_property
    def stretch(self) -> Float[np.ndarray, "series n"]:
        """Each modelled day's sd, over that of a step."""
        if self.spans is None:
            return self.span[:, self.lags or 0 :]
        return np.sqrt(self.spans[:, self.lags or 0 :])

    @property
    def log_jacobian(self) -> Float[np.ndarray, "series n"]:
        """What makes a log density of `y` one of `values`."""
        return -np.log(self.stretch)

    @cached_property
    def own_X(self) -> Float[np.ndarray, "series n k"] | None:
        """The regressors of `values`. A return has the constant once for each of its steps."""
        if self.lags is None:
            X, count = self.given_X, len(self.values)
            return None if X is None else np.broadcast_to(X, (count, *X.shape[1:]))
        X = np.where(
            self.uses("beta")[:, None], from_the_past(self.values, self.lags, self.level), 0
        )
        if self.spans is not None:
            adds_up = [[not looks_like_levels(values)] for values in self.values]
            X[..., 0] = np.where(adds_up, self.spans[:, self.lags :], 1)
        return X

    @cached_property
    def X(self) -> Float[np.ndarray, "series n k"] | None:
        if self.own_X is None or self.spans is None:
            return self.own_X
        return self.own_X / self.stretch[..., None]

    @cached_property
    def Z(self) -> Float[np.ndarray, "series n j"] | None:
        return None if self.given_Z is None else self.as_used(self.given_Z[:, self.lags or 0 :])

    def as_used(self, Z: Float[np.ndarray, "#series n j"]) -> Float[np.ndarray, "series n j"]:
        Z = Z if self.uses_Z is None else Z * self.uses_Z[:, None]
        return np.broadcast_to(Z, (len(self.values), *Z.shape[1:]))

    @cached_property
    def realized(self) -> Float[np.ndarray, "series n"] | None:
        """As variances. Beside a return of another length, it is unclear what a measure covers."""
        if (measure := self.given_realized) is None:
            return None
        measure = measure if self.measure_power is None else measure ** self.measure_power[:, None]
        return np.where(self.span == 1, measure, np.nan)[:, self.lags or 0 :]

    @cached_property
    def scale(self) -> Scale:
        known = self.known and max(1, self.known - (self.lags or 0))
        return scale_of(self._per_step(self.values), self.X if self.coef else None, known)

    @property
    def traded_realized(self) -> Float[np.ndarray, "series n"] | None:
        """The measures that count: a repeat's does not, if the model draws that day's move."""
        if self.realized is None or self.reading != "drawn":
            return self.realized
        return np.where(self.repeated[:, self.lags or 0 :], np.nan, self.realized)

    @property
    def own_effects(self) -> list[Hashable]:
        """The columns of Z that the user gave, and that the dates do not."""
        return list(self.effects)[: len(self.effects) - len(columns_of(self.calendar or {}))]

    @property
    def vectors(self) -> dict[str, Sequence[Hashable]]:
        """The parameters that have several entries, with the names of those."""
        own = [(name, range(size)) for name, size in self.own_vectors.items()]
        return {k: each for k, each in [("beta", self.coef), *own, ("gamma", self.effects)] if each}

    @property
    def sizes(self) -> Sizes:
        return Sizes(len(self.names), len(self.time), len(self.coef), len(self.effects))

    def uses(self, vector: str) -> Bool[np.ndarray, "series columns"]:
        """Which entries of a vector each series has."""
        used = {"beta": self.uses_X, "gamma": self.uses_Z}.get(vector)
        return np.ones((len(self.names), len(self.vectors[vector])), bool) if used is None else used

    @property
    def feeds_back(self) -> bool:
        """Whether a day's y moves the means of later days."""
        return bool(self.lags) or self.level

    def recent(self, day: int | None = None) -> Recent | None:
        """Before this modelled day, or after all."""
        if self.lags is None or self.own_X is None:
            return None
        if day is None:
            x = after_all(self.values, self.lags, self.level)
        else:
            x = np.insert(self.own_X[:, day, 1:], 0, 1, axis=1)
        return Recent(np.where(used := self.uses("beta"), x, 0), self.lags, used)

    def row(self, series: int, day: int) -> Row:
        reach = self.reach_in_y if self.reading == "drawn" else None
        x, z, size = (None if a is None else a[series, day] for a in (self.X, self.Z, reach))
        offset = 0.0 if self.offset is None else self.offset[series]
        measure = np.nan if self.realized is None or size else self.realized[series, day]
        realized = float(measure) if measure > 0 else None
        return Row(self.y[series, day], x, z, offset, float(size or 0), realized)

    def joint_row(self, day: int) -> Row:
        x, reach = (None if each is None else each[:, day] for each in (self.X, self.reach_in_y))
        return Row(self.y[:, day], x, reach=0.0 if reach is None else reach)

    @cached_property
    def y(self) -> Float[np.ndarray, "series n"]:
        """The modelled days as a model gets them: with the stale ones, if it is to draw those."""
        return self._with_lags_known(self.values) if self.reading == "drawn" else self.traded()

    def traded(self, horizon: int = 1) -> Float[np.ndarray, "series n"]:
        """The modelled days that are not stale, which are those that scores and residuals count.

        A forecast beyond one day simulates the day's lags, so it does not need them.
        """
        values = self.values if self.stale is None else np.where(self.stale, np.nan, self.values)
        return self._with_lags_known(values) if horizon == 1 else self._per_step(values)

    def as_given(self, y: Float[np.ndarray, "series n"]) -> Float[np.ndarray, "series n"]:
        """The user's own values, on the days that `y` or `traded` has."""
        return np.where(np.isnan(y), np.nan, self.values[:, self.lags or 0 :])

    def _per_step(self, values: Float[np.ndarray, "series rows"]) -> Float[np.ndarray, "series n"]:
        y = values[:, self.lags or 0 :]
        y = y if self.centre is None else y - self.centre[:, None]
        if self.spans is None:
            return y
        if self.level:  # over several steps a level reverts, so the variance does not add up
            y = np.where(self.uses("beta")[:, -1:] & (self.stretch != 1), np.nan, y)
        return y / self.stretch

    def _with_lags_known(
        self, values: Float[np.ndarray, "series rows"]
    ) -> Float[np.ndarray, "series n"]:
        y = self._per_step(values)
        if not self.lags or self.X is None:
            return y
        return np.where(np.isnan(self.X).any(axis=2), np.nan, y)

    @property
    def repeated(self) -> Bool[np.ndarray, "series rows"]:
        return np.zeros(self.values.shape, bool) if self.reach is None else self.reach > 0

    @property
    def is_stale(self) -> Bool[np.ndarray, "series rows"]:
        return np.zeros(self.values.shape, bool) if self.stale is None else self.stale

    @property
    def is_traded(self) -> Bool[np.ndarray, "series rows"]:
        return ~np.isnan(self.values) & ~self.is_stale

    @property
    def trading_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.any(self.is_traded, axis=0)

    @cached_property
    def reach_in_y(self) -> Float[np.ndarray, "series n"] | None:
        if self.reach is None:
            return None
        return np.where(np.isnan(self.y), 0, self.reach[:, self.lags or 0 :] / self.stretch)

    def with_repeats(self, first: int = 0, stop: int | None = None) -> "Observations":
        """With the repeats that these rows show, and none elsewhere."""
        found = repeats.Found(np.zeros(self.values.shape), np.zeros(self.values.shape, bool))
        for row, reach, stale in zip(
            *(a[:, first:stop] for a in (self.values, *found)), strict=True
        ):
            if len(row):
                reach[:], stale[:] = repeats.in_hindsight(row, bool(self.coef))
        return self.with_verdict(found)

    def with_later_repeats(self, first: int) -> "Observations":
        """The rows before `first` keep their repeats. Each later one is judged from its past."""
        found = repeats.Found(np.zeros(self.values.shape), np.zeros(self.values.shape, bool))
        if self.reach is not None and self.stale is not None:
            found.reach[:, :first], found.stale[:, :first] = (
                self.reach[:, :first],
                self.stale[:, :first],
            )
        for row, reach, stale in zip(self.values, *found, strict=True):
            reach[first:], stale[first:] = repeats.day_by_day(row, bool(self.coef), first)
        return self.with_verdict(found)

    def with_verdict(self, found: repeats.Found) -> "Observations":
        """With these repeats. Under "missing" all are stale, and under "small" none."""
        if not (found.reach.any() and self.are_returns):
            return replace(self, reach=None, stale=None)
        stale = {"missing": found.reach > 0, "small": np.zeros_like(found.stale)}
        return replace(self, reach=found.reach, stale=stale.get(self.reading, found.stale))

    def periods_per_year(self, series: int) -> float:
        """By the verdict on the repeats, whatever the reading."""
        values, stale = self.values[series], np.zeros(len(self.index), bool)
        if self.reach is not None:
            stale = repeats.in_hindsight(values, bool(self.coef)).stale
        return periods_per_year(self.index, ~np.isnan(values), ~stale, self.spanned)

    def select(self, series: Sequence[int], *, panel: bool) -> "Observations":
        rows = list(series)
        arrays = {name: getattr(self, name) for name in (*_BY_ROW, *_BY_SERIES)}
        # An X or a Z that all series share has one row.
        own = {k: v[rows] for k, v in arrays.items() if v is not None and len(v) == len(self.names)}
        return replace(self, names=[self.names[i] for i in rows], panel=panel, **own)

    def with_centre(self, means: Float[np.ndarray, " series"]) -> "Observations":
        """For values from which these means were subtracted. They get them back."""
        return replace(self, values=self.values + means[:, None], centre=means)

    def without_last(self, days: int) -> "Observations":
        rows = len(self.index) - days
        arrays = {name: getattr(self, name) for name in _BY_ROW}
        cut = {name: array[:, :rows] for name, array in arrays.items() if array is not None}
        return replace(self, index=self.index[:rows], **cut)

    def locate(self, name: Hashable) -> int:
        if not self.panel:
            raise TypeError("This result holds one series, so there is none to select.")
        if name not in self.names:
            raise KeyError(f"There is no series {name!r}. The series are: {listing(self.names)}.")
        return self.names.index(name)

    def subject(self, series: int) -> str:
        """How a message refers to a series."""
        name = self.names[series]
        return "y" if name is None else f"Series {name!r}"

    def subjects(self, flags: npt.ArrayLike = True) -> str:
        """The same for those series whose flag is set."""
        if not self.panel:
            return self.subject(0)
        flags = np.broadcast_to(flags, len(self.names))
        return f"Series {listing([self.names[i] for i in np.flatnonzero(flags)])}"

    def by_day(
        self, values: np.ndarray | Sequence[np.ndarray], index: pd.Index | None = None
    ) -> pd.Series | pd.DataFrame:
        """Label an array of (series, day): a Series for one series, or a column for each."""
        index = self.time if index is None else index
        if self.panel:
            return pd.DataFrame(np.transpose(values), index, pd.Index(self.names, name="series"))
        return pd.Series(values[0], index, name=self.names[0])

    def join(self, tables: Sequence[pd.DataFrame], *, axis: int) -> pd.DataFrame:
        """One table for each series, under an outer level of names if this is a panel."""
        if not self.panel:
            return tables[0]
        return pd.concat(tables, axis=axis, keys=self.names, names=["series"])
