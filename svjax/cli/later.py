"""From the command's file to a fit's data with their revised values and later days."""

from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import svjax
from svjax.cli.matching import FEWEST_SHARED, Known, require_one_ticker
from svjax.cli.series import Series, read_series
from svjax.inputs.convert.clock import Clock
from svjax.inputs.convert.labels import as_dates, day_text, listing
from svjax.inputs.convert.text import printable
from svjax.inputs.observations import Observations
from svjax.inputs.prices.request import Request
from svjax.inputs.warning import warn
from svjax.workflow.updating import News, with_news

_SQUARED_PERCENT = np.log(100**2)
_REMEASURED, _OTHER_MEASURE = 5, 0.1  # the last days whose measure may be revised; by this in logs
_MOST_MISSED, _MOST_LONG_MISSED = 10, 3  # days; and weeks or longer periods


class Later(NamedTuple):
    data: Observations
    revised: list[dict[str, Any]]
    notes: list[str]
    source: dict[str, Any] | None  # with the last prices that are now known


def read_news(data: Observations, source: dict[str, Any] | None, arguments: Namespace) -> Later:
    labels = [printable(name) for name in data.names]
    options = (source or {}).get("options", {}) | {"intraday": data.is_intraday}
    options |= {"differences": True} if data.differences else {}
    series = read_series(arguments, options, frozenset(labels))
    theirs = list(series.table)
    series, notes = _matched(series, labels, data.names != [None], bool(data.note_on_order))
    known = pd.DataFrame(data.given_values.T, data.index, labels)
    known, table, _ = _on_one_clock(known, series.table, series.returns)
    days = table.index[table.index > known.index[-1]]
    missed = _missed(data, table.index, days)
    last, unit = (source or {}).get("last", {}), 100 if data.in_percent else 1
    each = [
        Known(name, known[label], last.get(name), unit, series.request)
        for name, label in zip(data.names, labels, strict=True)
    ]
    if len(labels) == len(theirs) == 1:
        require_one_ticker(each[0], theirs[0], table[labels[0]])
    matches = [own.match(table[label]) for own, label in zip(each, labels, strict=True)]
    y = pd.DataFrame(np.transpose([found.y.reindex(days) for found in matches]), days, data.names)
    measure = remeasured = None
    if data.given_realized is not None:
        own = pd.DataFrame(data.given_realized.T, known.index, labels)
        given = None if series.measure is None else series.measure.set_axis(table.index)
        recent = own[-_REMEASURED:]
        shared, measure = np.vsplit(_measures(own, given, recent.index, days), [len(recent)])
        moved = (
            np.abs(np.log(np.where(shared > 0, shared, np.nan) / recent.to_numpy()))
            > _OTHER_MEASURE
        )
        remeasured = np.where(moved, shared, np.nan).T
    if days.dtype.kind == "i":
        y = y.reset_index(drop=True)
    elif not isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex):
        data = replace(data, index=known.index)  # dates of one type, whatever the fit's were
    revised = np.array([found.revised for found in matches])
    if missed:
        notes.append(f"The file lacks {missed} {data.period}(s) before {day_text(days[0])}.")
    whole = with_news(
        data, News(revised, y, measure, remeasured, 0 if series.request.returns else missed)
    )
    for number, (own, found) in enumerate(zip(each, matches, strict=True)):
        own.require_a_join(found, whole, number)
    changes = [
        {"series": data.names[i], "date": day_text(data.index[row]), "now": revised[i, row]}
        for row, i in np.argwhere(~np.isnan(revised.T))
    ]
    latest = {own.name: found.last for own, found in zip(each, matches, strict=True)}
    if source and Request(**source["options"]).returns != series.request.returns:
        latest = {}  # returns tell nothing of a price
    return Later(whole, changes, notes, source and source | {"last": latest})


def _missed(data: Observations, index: pd.Index, days: pd.Index) -> int:
    """The rows between the fit's last and a file that starts later. One day is a holiday."""
    clock, dates = Clock(data.index), as_dates(days)
    if not len(days) or len(days) < len(index) or dates is None or not clock.is_dated:
        return 0
    missed, daily = clock.steps_until(dates[0]) - 1, data.is_intraday or data.period == "day"
    if missed > (_MOST_MISSED if daily else _MOST_LONG_MISSED):
        raise ValueError(
            f"The fit ends on {day_text(data.index[-1])}, and the file starts on "
            f"{day_text(days[0])}: the {missed} {'day' if daily else data.period}s between are "
            "missing. Give a file that has them, or fit again."
        )
    return missed if missed > daily and not data.is_intraday else 0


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


def _measures(
    known: pd.DataFrame, given: pd.DataFrame | None, recent: pd.Index, days: pd.Index
) -> np.ndarray:
    """Of the recent and the later days, in the fit's units, which may be squared percent."""
    if given is None:
        if len(days):
            warn(
                "This fit has a realized measure, but none was read for the new days, which so say "
                "less about the volatility. Give a file that has it, with --range or --realized.",
                svjax.DataWarning,
            )
        return np.full((len(recent) + len(days), known.shape[1]), np.nan)
    logs = np.log(given.where(given > 0))
    gaps, shifts = np.log(known) - logs.reindex(known.index), []
    for name, gap in gaps.items():
        if gap.count() < FEWEST_SHARED:
            apart = np.nan_to_num(np.log(known[name]).mean() - logs[name].mean())
            shifts.append(np.round(apart / _SQUARED_PERCENT) * _SQUARED_PERCENT)
        elif (gap - gap.median()).abs().median() < _OTHER_MEASURE:
            shifts.append(gap.median())
        else:
            raise ValueError(
                f"The file's realized measure for {name!r} differs from the fit's on the "
                f"{gap.count()} days that both have. Give the one that was fitted; or fit again."
            )
    return (given.reindex(recent.append(days)) * np.exp(shifts)).to_numpy()
