"""From the command's file to the returns of the days after a fit."""

from argparse import Namespace
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

import svjax
from svjax.cli.series import Series, read_series
from svjax.inputs.convert.labels import as_dates, day_text, listing
from svjax.inputs.convert.text import printable
from svjax.inputs.warning import warn
from svjax.models.repeats import usual_size

_FEWEST_SHARED = 5  # days, from which a file can be matched to a fit
_SQUARED_PERCENT = np.log(100**2)


def later_days(
    fit: "svjax.Fit | svjax.FactorFit", arguments: Namespace
) -> tuple[pd.DataFrame, np.ndarray | None, list[str]]:
    """The file's returns after the fit's last and their measures, in its units; and notes."""
    source, data = fit.source or {}, fit.data
    labels = [printable(name) for name in data.names]
    options = source.get("options", {}) | {"intraday": data.is_intraday}
    options |= {"differences": True} if data.differences else {}
    series = read_series(arguments, options, frozenset(labels))
    series, notes = _matched(series, labels, data.names != [None], bool(data.note_on_order))
    known = pd.DataFrame(data.given_values.T, data.index, labels)
    known, table, returns = _on_one_clock(known, series.table, series.returns)
    end, new, request = known.index[-1], {}, series.request
    for name, label in zip(data.names, labels, strict=True):
        levels = np.log(table[label]) if request.positive else table[label]
        forms = [returns[label], *([] if request.returns else [levels, table[label]])]
        if (found := _by_overlap(known[label], forms, name)) is None:
            first = levels.loc[table.index > end].dropna()
            found = returns[label].reindex(table.index)
            if not request.returns and len(first) and first.index[0] == levels.first_valid_index():
                last = _last_price(source, name, first)
                found[first.index[0]] = first.iloc[0] - (np.log(last) if request.positive else last)
            found *= 100 if data.in_percent and request.positive else 1
        new[label] = found.loc[found.index > end]
    later = pd.DataFrame(new)
    _warn_of_a_gap(known.index, later.index)
    measure = None
    if data.given_realized is not None:
        own = pd.DataFrame(data.given_realized.T, known.index, labels)
        given = None if series.measure is None else series.measure.set_axis(table.index)
        measure = _later_measure(own, given, later.index)
    later = later.reset_index(drop=True) if later.index.dtype.kind == "i" else later
    return later.set_axis(data.names, axis=1), measure, notes


def _matched(
    series: Series, labels: list[str], named: bool, undated: bool
) -> tuple[Series, list[str]]:
    """With the fit's series as its columns. One that the file lacks has no prices."""
    theirs, notes = list(series.table), series.note_on_order * (not undated)
    if len(labels) == len(theirs) == 1 and labels != theirs:
        notes += [f"The file's {theirs[0]!r} is taken for the fit's {labels[0]!r}."] * named
        parts = {name: getattr(series, name) for name in ("table", "returns", "measure")}
        renamed = {k: v.set_axis(labels, axis=1) for k, v in parts.items() if v is not None}
        return series._replace(**renamed), notes
    if set(labels).isdisjoint(theirs):
        raise ValueError(
            f"The file lacks the fit's series {listing(labels)}; it has {listing(theirs)}. "
            "Choose its columns with --columns."
        )
    if others := [name for name in theirs if name not in labels]:
        notes.append(f"Not in the fit, and so not forecast: {listing(others, 30)}.")
    table = series.table.reindex(columns=labels)
    # Other series' days count only after the fit's series have all stopped.
    priced = table.notna().any(axis=1)
    table = table[priced | ~priced[::-1].cummax()[::-1]]
    return series.with_table(table), notes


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
        if (gap - gap.median()).abs().mean() <= 0.1 * usual_size(known.diff().to_numpy()):
            return form + gap.median()
    raise ValueError(
        f"The file's values for {name or 'y'!r} differ from the fit's on the {len(shared)} days "
        "that both have. Give the file that was fitted, with its new days; or fit again."
    )


def _later_measure(known: pd.DataFrame, given: pd.DataFrame | None, days: pd.Index) -> np.ndarray:
    """In the units of the fit's, which may be squared percent where the file's are not."""
    if given is None:
        if len(days):
            warn(
                "This fit has a realized measure, but none was read for the new days, which so say "
                "less about the volatility. Give a file that has it, with --range or --realized.",
                svjax.DataWarning,
            )
        return np.full((len(days), known.shape[1]), np.nan)
    logs = np.log(given.where(given > 0))
    gaps, shifts = np.log(known) - logs.reindex(known.index), []
    for name, gap in gaps.items():
        if gap.count() < _FEWEST_SHARED:
            apart = np.nan_to_num(np.log(known[name]).mean() - logs[name].mean())
            shifts.append(np.round(apart / _SQUARED_PERCENT) * _SQUARED_PERCENT)
        elif (gap - gap.median()).abs().median() < 0.1:
            shifts.append(gap.median())
        else:
            raise ValueError(
                f"The file's realized measure for {name!r} differs from the fit's on the "
                f"{gap.count()} days that both have. Give the one that was fitted; or fit again."
            )
    return (given.reindex(days) * np.exp(shifts)).to_numpy()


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
        warn(
            f"The fit ends on {day_text(known[-1])}, and the file's next day is "
            f"{day_text(later[0])}. The fit sees only the whole move over the days between.",
            svjax.DataWarning,
        )
