"""From the command's file to returns: for a new fit, and for the days after one."""

import warnings
from argparse import Namespace
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import svjax
from svjax.inputs.convert.labels import as_dates, day_text, listing
from svjax.inputs.prices.choice import choose_columns
from svjax.inputs.prices.reader import CHOICE
from svjax.inputs.regressors.calendar import SHORTHANDS

_READING = ["columns", "series_column", "na_values", "date_column", "dayfirst", "date_format"]
_READING += ["decimal", "sep", "encoding", "sheet"]
_FEWEST_SHARED = 5  # days, from which a file can be matched to a fit


class Series(NamedTuple):
    table: pd.DataFrame  # as the file has it
    returns: pd.DataFrame
    options: dict[str, Any]  # with which it was read

    @property
    def notes(self) -> list[str]:
        return [self.table.attrs[CHOICE]] if CHOICE in self.table.attrs else []

    def means(self, arguments: Namespace, days: int | None = None) -> pd.Series:
        """What is taken off the returns: their mean over the first days."""
        plain = arguments.no_demean or arguments.mean
        return self.returns.iloc[:days].mean().fillna(0) * (not plain)

    def source(self, means: pd.Series) -> dict[str, Any]:
        """What `later_returns` needs, for a file that holds only new days."""
        last = self.table.ffill().iloc[-1]
        return {"options": self.options, "means": means.to_dict(), "last": last.to_dict()}


def read_series(arguments: Namespace, earlier: dict[str, Any] | None = None) -> Series:
    given = {name: value for name in _READING if (value := getattr(arguments, name)) is not None}
    options: dict[str, Any] = {"positive": True} | (earlier or {}) | given
    options["positive"] &= not (arguments.returns or arguments.in_percent)
    if own := _own_effects(arguments):  # they are no series to fit, and need not be prices
        options["columns"] = options.get("columns") or _other_columns(arguments.file, options, own)
    table = svjax.read_prices(arguments.file, auto_columns=True, **options)
    prices = options["positive"] and len(table) > (earlier is not None)
    returns = svjax.log_returns(table) if prices else table.iloc[int(options["positive"]) :]
    return Series(table, returns, options)


def read_effects(arguments: Namespace, series: Series) -> list[Any] | None:
    """Z, from the shorthands and the file's columns. A return takes the row that it ends on."""
    parts: list[Any] = [name for name in arguments.z if name in SHORTHANDS]
    if own := _own_effects(arguments):
        table = _read_any(arguments.file, series.options | {"columns": own})
        if not isinstance(table.index, pd.DatetimeIndex) and len(table) != len(series.table):
            raise ValueError("Without dates, the --z columns need a value in every row.")
        parts.append(table.reindex(series.returns.index))
    return parts[0] if own and len(parts) == 1 else parts or None


def _read_any(file: str, options: dict[str, Any]) -> pd.DataFrame:
    """Columns that need not hold prices."""
    return svjax.read_prices(file, **dict[str, Any](options, positive=False))


def _own_effects(arguments: Namespace) -> list[str]:
    return [name for name in getattr(arguments, "z", []) if name not in SHORTHANDS]


def _other_columns(file: str, options: dict[str, Any], taken: list[str]) -> list[str]:
    table = _read_any(file, options)
    names = {column: name for column, name in enumerate(table) if name not in taken}
    chosen = choose_columns(
        names, lambda column: table.iloc[:, column].to_numpy(), not options["positive"]
    )
    if not chosen:
        raise ValueError(
            "Besides the --z columns there is no series to fit. Name one in --columns."
        )
    return [names[column] for column in chosen]


def squeezed(y: pd.DataFrame) -> pd.DataFrame | pd.Series:
    return y.iloc[:, 0] if y.shape[1] == 1 else y


def later_returns(fit: "svjax.Fit", arguments: Namespace) -> pd.DataFrame:
    """The file's days after the fit's last, demeaned and scaled as the fit's y was."""
    source, data = fit.source or {}, fit.data
    options = source.get("options", {})
    try:  # by name first: in a few new days, a series may look like no series
        series = read_series(arguments, {"columns": list(map(str, data.names))} | options)
    except ValueError:
        series = read_series(arguments, options)
    table, returns = (_matched(each, data.names) for each in series[:2])
    known = pd.DataFrame(data.values.T, data.index, table.columns)
    known, table, returns = _on_one_clock(known, table, returns)
    end, new = known.index[-1], {}
    for name, label in zip(data.names, table, strict=True):
        prices = series.options["positive"]
        forms = [returns[label], *([np.log(table[label]), table[label]] if prices else [])]
        if (found := _by_overlap(known[label], forms, name)) is None:
            first = table[label].loc[table.index > end].dropna()
            found = returns[label].reindex(table.index)
            if prices and len(first) and first.index[0] == table[label].first_valid_index():
                found[first.index[0]] = np.log(first.iloc[0] / _last_price(source, name, first))
            found *= 100 if data.in_percent and prices else 1
            found -= source.get("means", {}).get(name, 0)
        new[label] = found.loc[found.index > end]
    later = pd.DataFrame(new)
    _warn_of_a_gap(known.index, later.index)
    later = later.reset_index(drop=True) if later.index.dtype.kind == "i" else later
    return later.set_axis(data.names, axis=1)


def _matched(table: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    labels = [str(name) for name in names]
    if len(names) == table.shape[1] == 1 or not (absent := [n for n in labels if n not in table]):
        return table if table.shape[1] == 1 else table[labels]
    raise ValueError(
        f"The file lacks the fit's series {listing(absent)}; it has {listing(list(table))}. "
        "Choose its columns with --columns."
    )


def _on_one_clock(known: pd.DataFrame, *tables: pd.DataFrame) -> list[pd.DataFrame]:
    """Without dates on both sides, the file must start where the fit did."""
    dates, theirs = as_dates(known.index), tables[0].index
    if dates is None or not isinstance(theirs, pd.DatetimeIndex):
        skipped = len(tables[0]) - len(tables[1])
        if len(tables[1]) < len(known):
            raise ValueError(
                "The fit or the file has no dates, so the file must hold the fit's days too."
            )
        known = known.reset_index(drop=True)
        return [
            known,
            *(
                each.set_axis(range(len(tables[1]) - len(each), len(theirs) - skipped))
                for each in tables
            ),
        ]
    if isinstance(known.index, pd.PeriodIndex):
        periods = (each.index.tz_localize(None).to_period(known.index.freq) for each in tables)
        return [known, *(each.set_axis(index) for each, index in zip(tables, periods, strict=True))]
    zone = getattr(known.index, "tz", None)
    if zone is not None and theirs.tz is not None:
        return [known, *(each.tz_convert(zone) for each in tables)]
    return [known.set_axis(dates), *(each.tz_localize(None) for each in tables)]


def _by_overlap(known: pd.Series, forms: list[pd.Series], name: Hashable) -> pd.Series | None:
    """The form of the file that gives y on the days that both have; None if those are few."""
    shared = known.dropna().index.intersection(forms[0].dropna().index)
    if len(shared) < _FEWEST_SHARED:
        return None
    for form in (scale * form for form in forms for scale in (1, 100)):
        gap = known[shared] - form[shared]
        # Adjusted prices are rounded anew after each dividend.
        if (gap - gap.median()).abs().mean() <= 0.1 * known.diff().abs().mean():
            return form + gap.median()
    raise ValueError(
        f"The file's values for {name or 'y'!r} differ from the fit's on the {len(shared)} days "
        "that both have. Give the file that was fitted, with its new days; or fit again."
    )


def _last_price(source: dict[str, Any], name: Hashable, later: pd.Series) -> float:
    if name not in source.get("last", {}):
        raise ValueError(
            f"The file has no price for {name or 'y'!r} before {day_text(later.index[0])}, and "
            "this fit does not hold its last one. Give a file that has the fit's last days too."
        )
    return source["last"][name]


def _warn_of_a_gap(known: pd.Index, later: pd.Index) -> None:
    if not len(later) or not isinstance(known, pd.DatetimeIndex):
        return
    if later[0] - known[-1] > max(1.5 * np.diff(known).max(), pd.Timedelta(days=5)):
        warnings.warn(
            f"The fit ends on {day_text(known[-1])}, and the file's next day is "
            f"{day_text(later[0])}. The days between are taken as one.",
            svjax.DataWarning,
            stacklevel=2,
        )
