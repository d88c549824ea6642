"""The warnings about gaps, jumps and repeats in observations."""

import numpy as np

from svjax.inputs.convert.labels import day_text, listing, read_as_dates
from svjax.inputs.convert.sessions import NIGHT, closed_before
from svjax.inputs.doubts.levels import as_moves
from svjax.inputs.observations import Observations
from svjax.inputs.prices.choice import side_columns
from svjax.inputs.prices.headers import read_header
from svjax.inputs.series.cleaning import odd_moves, reasons, set_aside_in_words
from svjax.inputs.series.odd import Odd
from svjax.inputs.series.repeats import longest_run

_MANY, _MANY_SHARE = 5, 0.03  # repeats
_MOST_DAYS, _MOST_SERIES = 3, 8


def inner_gaps(values: np.ndarray) -> np.ndarray:
    """The missing days between the first and last observed ones."""
    first, last = np.flatnonzero(~np.isnan(values))[[0, -1]]
    return first + np.flatnonzero(np.isnan(values[first:last]))


def gap_doubts(data: Observations, missing: str) -> list[str]:
    doubts = []
    if missing == "warn" and any(gaps := [len(inner_gaps(values)) for values in data.given_values]):
        doubts.append(
            f"{data.subjects(gaps)}: {sum(gaps)} missing value(s) inside the series are treated as "
            f"unobserved {data.period}s. Pass missing='ignore' to accept that, or missing='raise' "
            "to refuse."
        )
    return doubts


def doubts_about(data: Observations, missing: str) -> list[str]:
    doubts = gap_doubts(data, missing)
    names = {i: name for i, name in enumerate(data.names) if isinstance(name, str)}
    if volumes := [names[i] for i in side_columns(names) if read_header(names[i]).kind == "volume"]:
        doubts += [
            f"{listing(volumes)} seems to be a trading volume, but is fitted like a price. "
            "Select the close, or read the file with auto_columns=True."
        ] * data.panel
    return doubts + _opening_doubts(data) + jump_doubts(data)


def _opening_doubts(data: Observations) -> list[str]:
    times = read_as_dates(data.index) if data.is_intraday else None
    if times is None or "time_of_day" in (data.calendar or {}) or data.own_effects:
        return []
    ratios = np.zeros(len(data.names))
    for series, (values, traded) in enumerate(zip(data.values, data.is_traded, strict=True)):
        spans = closed_before(times, traded)
        if spans.any():
            moves = as_moves(values)
            ratios[series] = _standing_out(
                np.abs(moves - np.nanmedian(moves))[traded], spans[traded]
            )
    if not ratios.any():
        return []
    return [
        f"{data.subjects(ratios > 0)}: the first bars after a night or a break move "
        f"{ratios.max():.1f} times as much as the others, so their risk comes out too low and "
        "that of the next bars too high. Pass Z='time_of_day' to an SV model (on the command "
        "line, --z time_of_day), or leave those returns out."
    ]


def _standing_out(sizes: np.ndarray, spans: np.ndarray) -> float:
    """The mean size of the openings over that of the other bars, if it is clearly large; or 0."""
    spans, sizes = spans[np.isfinite(sizes)], sizes[np.isfinite(sizes)]
    usual, ratios = sizes[spans == 0].mean(), [0.0]
    for openings in (spans > 0, spans >= NIGHT):  # a calm lunch may hide a night
        if (count := openings.sum()) >= 3 and usual > 0:
            ratio = np.median(sizes[openings]) / 0.845 / usual  # a normal's median over its mean
            ratios.append(ratio * (ratio > max(2, 1 + 5 / count**0.5)))
    return max(ratios)


def jump_doubts(data: Observations, first: int = 0) -> list[str]:
    """About the rows from `first` on: each value that was set aside, and odd ones that stay in."""
    doubts, notes = [], dict[int, list[str]]()
    if aside := set_aside_in_words(data, first):
        doubts.append(
            f"Set aside: {'; '.join(aside)}. If a move is real, pass keep_odd=True (on the command "
            "line, --keep-odd)."
        )
    kinds, sds = odd_moves(data)
    kinds = kinds if data.odd_kind is None else np.where(data.odd_kind, Odd.NO, kinds)
    large = [
        (series, row, f"{sds[series, row]:.0f} times the usual move, and is taken as real")
        for series, row in np.argwhere(kinds == Odd.LARGE)
        if row >= first
    ]
    for series, row, why in sorted([*reasons(data, kinds, first), *large]):
        notes.setdefault(series, []).append(f"the move on {day_text(data.index[row])} is {why}")
    lines = [
        f"{data.subject(series)}: {'; '.join(_first_of(own, _MOST_DAYS, 'more days are as odd'))}."
        for series, own in notes.items()
    ]
    lines = _first_of(lines, _MOST_SERIES, "more series are as odd.")
    advice = "Every value is used as it is. If one is no real move, adjust the prices or blank it."
    return doubts + [" ".join([*lines, advice])] * bool(lines)


def _first_of(notes: list[str], most: int, rest: str) -> list[str]:
    return notes[:most] + [f"{len(notes) - most} {rest}"] * (len(notes) > most)


def repeat_doubts(
    data: Observations, stale: np.ndarray | None = None, *, first: int = 0, unasked: bool = False
) -> list[str]:
    """About many repeats from row `first` on; or any, if an option has `unasked` made them small.

    `stale` is the number of each series' repeats that count as stale.
    """
    repeated, observed = data.repeated[:, first:], ~np.isnan(data.values[:, first:])
    counts, runs = repeated.sum(axis=1), np.array([longest_run(row) for row in repeated])
    many = (counts >= np.maximum(_MANY, _MANY_SHARE * observed.sum(axis=1))) | (runs >= _MANY)
    if data.reading == "missing" or not (concerned := counts > 0 if unasked else many).any():
        return []
    total = counts[concerned].sum()
    found = f"{data.subjects(concerned)}: {total} exact zero returns (repeated prices)"
    if data.reading == "small":
        return [
            f"{found} are all taken as moves too small to record. If they are days without "
            "trading, the volatility comes out wrong: pass zeros='missing', or fit with "
            "zeros='auto', exact=True and no offset."
        ]
    stale = data.is_stale[:, first:].sum(axis=1) if stale is None else stale
    days = round(stale[concerned].sum())
    return [
        f"{found} are read as about {days} {data.period}s without a price and {total - days} moves "
        f"too small to record. Volatility and risk are for each {data.period} with trading."
    ]
