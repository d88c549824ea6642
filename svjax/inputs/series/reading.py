"""From what a user passes as y and X to checked observations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from svjax.arguments.frames import as_pandas
from svjax.inputs.convert.arrays import Design, Table, as_floats, in_order_of
from svjax.inputs.convert.labels import day_text, flat_labels, listing, times_of
from svjax.inputs.convert.periods import step_in_days
from svjax.inputs.doubts.codes import blank_codes
from svjax.inputs.doubts.levels import are_prices, as_moves, has_no_zero_mean, looks_like_levels
from svjax.inputs.doubts.measures import measure_doubts, with_variances
from svjax.inputs.doubts.messages import doubts_about, gap_doubts, inner_gaps, repeat_doubts
from svjax.inputs.observations import Observations, Reading, SetAside
from svjax.inputs.regressors.mean import read_regressors, require_finite
from svjax.inputs.regressors.variance import with_effects
from svjax.inputs.series.cleaning import cleaned, without_wild_measures
from svjax.inputs.series.realized import read_realized
from svjax.models.protocol import Model
from svjax.models.repeats import reads_repeats, usual_size
from svjax.numerics.rank import first_spare_column

Missing = Literal["warn", "ignore", "raise"]
Zeros = Literal["auto", "missing", "small"]
Offset = Table  # a number, or one for each series
_FRACTIONS, _PERCENT = 3.0, 7.0  # yearly volatilities: the most as fractions, the least in percent


@dataclass(frozen=True)
class DataOptions:
    """How to take y. `sample` describes them."""

    missing: Missing = "warn"
    zeros: Zeros = "auto"
    offset: Offset | None = None
    in_percent: bool | None = None
    differences: bool = False
    keep_odd: bool | None = None
    openings: bool = True  # a run begun before they had a dummy goes on without one
    spanned: bool = True  # and one begun before returns had a length, without those

    def __post_init__(self) -> None:
        if self.missing not in get_args(Missing):
            raise ValueError(f"missing must be 'warn', 'ignore' or 'raise'; got {self.missing!r}.")
        for name in ("in_percent", "differences", "keep_odd"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                raise TypeError(f"{name} must be True or False, got {value!r}.")
        if self.in_percent and self.differences:
            raise ValueError("Differences keep their own units. Leave out in_percent.")

    def sets_aside(self, *, by_default: bool) -> SetAside:
        if self.keep_odd is None:
            return "clear" if by_default else "wild"
        return "none" if self.keep_odd else "clear"

    def reading(self, model: Model, exact: bool) -> Reading:
        if reads_repeats(self.zeros, exact, self.offset):
            return "drawn" if model.draws_repeats else "judged"
        return "missing" if self.zeros == "missing" else "small"


class Supplied(NamedTuple):
    """The user's own objects."""

    y: Any
    X: Design | None
    Z: Design | None
    realized: Table | None = None


def read_values(given: Supplied, options: DataOptions) -> tuple[Observations, Supplied]:
    """y alone, and all that was given with it, in the order of the dates."""
    data, given = in_order_of_dates(given)
    blank_codes(data.values, data.subject, "changes" if options.differences else "returns")
    require_usable(data, options.missing)
    data = replace(data, differences=bool(options.differences), spanned=options.spanned)
    in_percent = is_in_percent(data) if options.in_percent is None else bool(options.in_percent)
    return replace(data, in_percent=in_percent), given


def in_order_of_dates(given: Supplied) -> tuple[Observations, Supplied]:
    data = _read_series(given.y)
    if (times := times_of(data.index)) is not None and not times.is_monotonic_increasing:
        order = np.argsort(times, kind="stable")
        given = Supplied(given.y, *(in_order_of(part, data.index, order) for part in given[1:]))
        data = replace(data, values=data.values[:, order], index=data.index[order])
    return data, given


def with_design(
    data: Observations, given: Supplied, options: DataOptions, model: Model, exact: bool
) -> Observations:
    """Raises for what cannot be used. `doubts_of` has what else may be amiss."""
    if given.X is None and any(levels := [has_no_zero_mean(values) for values in data.values]):
        raise _levels_error(data, levels)
    data = replace(_with_regressors(data, given.X), reading=options.reading(model, exact))
    if options.in_percent is None and data.given_X is not None:  # it is the errors that tell
        data = replace(data, in_percent=is_in_percent(data))
    if "gamma" in model.fixed():  # a known scale, such as the user's own spans
        data = replace(data, spanned=False)
    data = data.with_repeats(stop=data.known)
    data = cleaned(data if data.known is None else data.with_later_repeats(data.known))
    data = replace(data, offset=_read_offset(options.offset, data))
    data = with_effects(data, given.Z, model.fixed(), options.openings)
    if given.realized is not None:
        data = replace(data, given_realized=read_realized(given.realized, data.names, data.index))
        data = without_wild_measures(with_variances(data))
    if data.X is not None:
        _require_full_rank(data, data.X)
    return data


def refuse_levels(data: Observations, in_percent: bool | None) -> None:
    """Where the mean is left to us, y must be returns or differences.

    What is said to be in fractions may be a steady accrual, so there the bar is higher.
    """
    usual = partial(looks_like_levels, unit=100 if in_percent else 1)
    if any(levels := list(map(are_prices if in_percent is False else usual, data.values))):
        raise _levels_error(data, levels)


def _levels_error(data: Observations, levels: list[bool]) -> ValueError:
    return ValueError(
        f"{data.subjects(levels)} looks like prices, not returns. Use svjax.log_returns first (on "
        "the command line, leave out --returns). If y is as you mean it, state its mean, as with "
        "X='constant' or X='ar1' (--mean)."
    )


def is_in_percent(data: Observations) -> bool | None:
    """Whether returns are in percent; None if their size leaves that open."""
    if data.differences:
        return False
    if data.given_X is None:
        sizes = [1.25 * usual_size(as_moves(values)) for values in data.values]
    else:
        sizes = data.scale.unit.tolist()
    if max(sizes) < (step_in_days(data.index) / 365.25) ** 0.5:  # spares a look at each calendar
        return False
    yearly = [size * data.periods_per_year(series) ** 0.5 for series, size in enumerate(sizes)]
    if max(yearly) < _FRACTIONS:
        return False
    prices = data.given_X is None and any(looks_like_levels(each, 100) for each in data.values)
    return True if np.median(yearly) > _PERCENT and not prices else None


def doubts_of(data: Observations, options: DataOptions) -> list[str]:
    if not data.are_returns:
        return gap_doubts(data, options.missing)
    messages = doubts_about(data, options.missing) + measure_doubts(data)
    if data.reading != "drawn":  # that one is known only after sampling
        messages += repeat_doubts(data, unasked=options.zeros == "auto" and data.reading == "small")
    return messages


def _read_series(y: Any) -> Observations:
    if isinstance(y := as_pandas(y), Mapping):
        y = pd.DataFrame({name: as_pandas(column) for name, column in y.items()})
    elif hasattr(y, "to_pandas"):  # xarray and the like
        y = y.to_pandas()
    values = as_floats(y, "y")
    if not values.size:
        raise ValueError("y is empty. Pass a series of returns, or a table with a column for each.")
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have shape (days,) or (days, series); got {values.shape}.")
    if len(values) < 2:
        hint = " Days go down the rows: transpose it." if values.size > 1 else ""
        raise ValueError(f"y needs at least 2 days, but has shape {values.shape}.{hint}")
    index = y.index if isinstance(y, pd.Series | pd.DataFrame) else pd.RangeIndex(len(values))
    if isinstance(index, pd.MultiIndex):
        raise ValueError("y has several index levels. Unstack it, to one column for each series.")
    if isinstance(y, pd.DataFrame):
        names = flat_labels(y.columns)
    elif values.ndim == 2:
        names = list(range(values.shape[1]))
    else:
        names = flat_labels(pd.Index([getattr(y, "name", None)], object, tupleize_cols=False))
    if repeated := pd.Index(names)[pd.Index(names).duplicated()].tolist():
        raise ValueError(f"y has more than one column named {listing(repeated)}. Rename them.")
    if not index.is_unique:
        day = day_text(index[index.duplicated()][0])
        raise ValueError(f"y has more than one row for {day}. Keep one, or reset the index.")
    rows = np.ascontiguousarray(values.reshape(len(values), -1).T)
    return Observations(rows, index, names, values.ndim == 2, np.arange(len(rows)))


def require_usable(data: Observations, missing: str) -> None:
    for series, values in enumerate(data.values):
        subject, observed = data.subject(series), values[~np.isnan(values)]
        if np.isinf(values).any():
            raise ValueError(
                f"{subject} holds inf at {day_text(data.index[np.isinf(values).argmax()])}. "
                "Correct it (a price of zero?), or mark the day as missing with NaN."
            )
        if len(observed) < 2:
            what = "only one observed day" if len(observed) else "only missing values"
            raise ValueError(f"{subject} has {what}, and needs at least 2. Leave it out.")
        if observed.min() == observed.max() and data.are_returns:
            raise ValueError(f"{subject} is constant, so it has no volatility. Leave it out.")
        if missing == "raise" and (gaps := inner_gaps(values)).size:
            raise ValueError(
                f"{subject} has {len(gaps)} missing value(s) inside it, the first at "
                f"{day_text(data.index[gaps[0]])}. Fill or drop them, or pass missing='warn'."
            )


def terms_of(X: str) -> tuple[int, bool]:
    """The lags that a shorthand stands for, and whether it has the level."""
    if not (match := re.fullmatch(r"constant|level|(?:ar(\d+)|ar\((\d+)\))(\+level)?", X.lower())):
        raise ValueError(
            "X must be an array, 'constant', 'ar1', 'ar2', ..., 'level', or 'ar1+level', ...; "
            f"got {X!r}."
        )
    return int(match[1] or match[2] or 0), match[0].endswith("level")


def _with_regressors(data: Observations, X: Design | None) -> Observations:
    if X is None:
        return data
    if isinstance(X, str):
        lags, level = terms_of(X)
        if lags > len(data.index) - 2:
            raise ValueError(f"X={X!r} needs more than the {len(data.index)} days of y.")
        coef = ["const", *(f"lag{i + 1}" for i in range(lags)), *["level"] * level]
        return replace(data, lags=lags, level=level, coef=coef)
    array, columns = read_regressors(X, data.names, data.index, len(data.index))
    data = replace(data, given_X=array, coef=columns or list(range(array.shape[2])))
    require_finite(array, data.coef, ~np.isnan(data.values), data.index)
    return data


def _require_full_rank(data: Observations, regressors: np.ndarray) -> None:
    for series, (y, X) in enumerate(zip(data.y, regressors, strict=True)):
        used = np.flatnonzero(data.uses("beta")[series])
        y, X = y[~np.isnan(y)], X[~np.isnan(y)][:, used]
        if len(y) <= X.shape[1]:
            raise ValueError(
                f"{data.subject(series)} has {len(y)} usable days, too few for {X.shape[1]} "
                "regressors. Use fewer regressors."
            )
        if (spare := first_spare_column(X)) is not None:
            where = f" for series {data.names[series]!r}" if data.panel else ""
            raise ValueError(
                f"X is rank-deficient{where}: column {data.coef[used[spare]]!r} is zero or a "
                "combination of those before it. Drop that column."
            )
        if first_spare_column(np.column_stack([X, y]), 1e-13) is not None:
            raise ValueError(
                f"{data.subject(series)} is an exact linear function of X, which leaves no "
                "errors to model. Is y itself a column of X?"
            )


def _read_offset(offset: Any, data: Observations) -> np.ndarray | None:
    if offset is None:
        return None
    if isinstance(offset, pd.Series | Mapping):
        offset = [offset.get(name, np.nan) for name in data.names]
    values = as_floats(offset, "offset")
    if values.shape not in ((), (len(data.names),)) or not np.all(
        (values >= 0) & (values < np.inf)
    ):
        raise ValueError("offset must be a number of at least zero, or one for each series.")
    values = np.broadcast_to(values, len(data.names)).copy()
    if data.X is None and (data.y[values == 0] == 0).any():
        raise ValueError("With offset=0, a zero in y has no finite likelihood. Leave offset out.")
    return values
