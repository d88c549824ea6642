"""Observations with the length of each return, and without the values that are no real move."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import day_text
from svjax.inputs.doubts.levels import as_moves, looks_like_levels
from svjax.inputs.observations import Observations
from svjax.inputs.series.odd import Found, Odd, find_odd, in_words, joined, wild_measures
from svjax.inputs.series.spans import find_spans

_SET_ASIDE = {
    "none": [],
    "wild": [Odd.WILD],
    "clear": [Odd.BAD_PRICE, Odd.UNDOING, Odd.UNIT, Odd.SPLIT, Odd.WILD],
}


def cleaned(data: Observations, first: int = 0) -> Observations:
    """The rows before `first` stay as they are. The data must have their repeats."""
    new, given = np.arange(len(data.index)) >= first, data.given_values
    if data.spanned:
        traded = ~np.isnan(given) & ~data.is_stale
        spans = np.where(new, find_spans(given, traded, data.index, first or data.known), data.span)
        data = replace(data, spans=None if (spans == 1).all() else spans)
    if not _SET_ASIDE[data.sets_aside]:
        return data
    kinds = odd_moves(data).kind
    kinds[[looks_like_levels(values) for values in given]] = Odd.NO  # a level hides no return
    kinds = np.where(new & np.isin(kinds, _SET_ASIDE[data.sets_aside]), kinds, Odd.NO)
    if not kinds.any():
        return data
    values, spans = np.where(kinds, np.nan, data.values), data.span.copy()
    for series, row in np.argwhere(kinds == Odd.UNDOING):  # the move over both days is real
        bad = np.flatnonzero(~np.isnan(given[series, :row]) & ~data.repeated[series, :row])[-1]
        if np.isnan(values[series, bad]):
            values[series, row] = joined(given[series, bad], given[series, row], _unit(data))
            spans[series, row] += spans[series, bad]
    kinds = kinds if data.odd_kind is None else np.where(new, kinds, data.odd_kind)
    return replace(_marked(data, kinds), values=values, spans=None if (spans == 1).all() else spans)


def cleaned_again(data: Observations, values: np.ndarray, first: int) -> Observations:
    """With these given values from row `first` on, which are judged anew."""
    later = np.arange(len(data.index)) >= first
    revised = not np.array_equal(values, data.given_values, equal_nan=True)
    data = replace(data, values=np.where(later, values, data.values))
    if data.odd_kind is not None:
        kinds = np.where(later & (data.odd_kind != Odd.MEASURE), Odd.NO, data.odd_kind)
        data = replace(data, odd=np.where(kinds, values, np.nan), odd_kind=kinds.astype(np.uint8))
    return cleaned(data.with_later_repeats(first) if revised else data, first)


def without_wild_measures(data: Observations, first: int = 0) -> Observations:
    if data.given_realized is None or data.sets_aside != "clear":
        return data
    wild = wild_measures(data.given_realized, np.where(data.span == 1, data.values, np.nan))
    if not (wild := wild & (np.arange(len(data.index)) >= first)).any():
        return data
    kinds = np.where(wild, Odd.MEASURE, Odd.NO if data.odd_kind is None else data.odd_kind)
    return replace(_marked(data, kinds), given_realized=np.where(wild, np.nan, data.given_realized))


def _marked(data: Observations, kinds: np.ndarray) -> Observations:
    odd = np.where(kinds, data.given_values, np.nan)
    return replace(data, odd=odd, odd_kind=kinds.astype(np.uint8))


def odd_moves(data: Observations) -> Found:
    """In y as it was given. Of levels, it is the changes that are looked at."""
    moves = np.where(data.repeated, np.nan, [as_moves(values) for values in data.given_values])
    return find_odd(moves, data.span, _unit(data))


def set_aside(data: Observations, first: int = 0) -> pd.DataFrame:
    """A row for each value that was set aside, from row `first` on."""
    rows = [
        (data.names[series], data.index[row], data.given_values[series, row], why)
        for series, row, why in reasons(data, data.odd_kind, first)
    ]
    return pd.DataFrame(rows, columns=["series", "date", "value", "why"])


def set_aside_in_words(data: Observations, first: int = 0) -> list[str]:
    noun = "change" if data.differences else "return"
    return [
        f"{f'{name!r}: ' * data.panel}the {noun} on {day_text(day)}, {value:.3g}, is {why}"
        for name, day, value, why in set_aside(data, first).itertuples(index=False)
    ]


def reasons(
    data: Observations, kinds: np.ndarray | None, first: int
) -> Iterator[tuple[int, int, str]]:
    """The series, row and explanation of each value that is of a clear kind."""
    if kinds is None:
        return
    for series, row in np.argwhere(~np.isin(kinds, [Odd.NO, Odd.UNDOING, Odd.LARGE])):
        if row >= first:
            move = as_moves(data.given_values[series])[row] / (_unit(data) or 1)
            yield series, row, in_words(kinds[series, row], move)


def _unit(data: Observations) -> float | None:
    """Where it is unclear, percent leaves more moves real."""
    return None if data.differences else 1 if data.in_percent is False else 100
