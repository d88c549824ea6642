"""Which columns of a download are the series to fit."""

from collections.abc import Callable

import numpy as np

from svjax.inputs.prices.headers import ASIDE, CLOSES, RANGE, Header, read_header, read_headers

ValuesOf = Callable[[int], np.ndarray]  # a column's

_EARLIER = {"prev", "previous", "pre", "prior", "前", "昨", "前日"}
_OF_A_TRADE = {"size", "qty", "quantity", "amount", "shares"}  # beside its price
_ENCLOSED = 0.7  # the least share of rows; real bars have stale opens and settlements outside


def choose_columns(names: dict[int, str], values: ValuesOf, returns: bool) -> list[int]:
    """Of bars the adjusted close, else the close; of any other table all but its side columns.

    `names` are those of the columns with numbers.
    """
    headers = _confirmed_headers(names, values)
    closes, has_bars = _closes(headers)
    changes = [c for c, header in headers.items() if header.kind == "change"]
    if returns and changes and (closes or len(changes) < len(names)):
        others = [c for c in names if c not in changes and headers[c].kind is None]
        if closes or not others:  # the prices stand beside their returns
            return [c for c in changes if names[c].lower() != "retx" or len(changes) == 1]
    if has_bars:
        return closes
    if not returns and not closes and (bar := _bar_by_shape(names, values)):
        return [bar[0]]
    beside = side_columns(names, values)
    chosen = [c for c in names if c not in beside or (returns and c in changes)]
    return [c for c in chosen if headers[c].kind not in CLOSES or c in closes]


def side_columns(names: dict[int, str], values: ValuesOf | None = None) -> set[int]:
    """Those that only accompany a price. "Total Return Index" and "High Yield" do not."""
    headers = _confirmed_headers(names, values) if values else read_headers(names)
    closes, has_bars = _closes(headers)
    if has_bars:
        closing = {c for c, header in headers.items() if header.kind in ("adjusted", "close")}
        return set(names) - closing - set(closes)
    owners = {"", *(read_header(n).owner for c, n in names.items() if headers[c].kind not in ASIDE)}
    priced = any(not headers[c].owner for c in closes)
    return {
        column
        for column, (kind, owner) in headers.items()
        if (kind in ASIDE and (priced or owner in owners))
        or kind == "flag"
        or (priced and names[column].lower() in _OF_A_TRADE)
        or (kind == "volume" and "volum" in names[column].lower())
        or (kind == "series" and owner in ("", "ts"))
    }


def range_columns(
    names: dict[int, str], values: ValuesOf, prices: list[int]
) -> dict[int, tuple[int, int]]:
    """The high and the low of each of these columns that has them."""
    headers, columns = _confirmed_headers(names, values), dict[Header, int]()
    for column, header in headers.items():
        columns.setdefault(header, column)
    pairs = {
        owner: (column, columns[Header("low", owner)])
        for (kind, owner), column in columns.items()
        if kind == "high" and Header("low", owner) in columns
    }
    if not pairs:
        bar = _bar_by_shape(names, values)
        return {bar[0]: bar[1:]} if bar and bar[0] in prices else {}
    found = {}
    for column in set(prices) & set(headers):
        if headers[column].owner in pairs:
            found[column] = pairs[headers[column].owner]
        elif "" in pairs and len(prices) == 1:  # such as SPX beside High and Low
            high, low = pairs[""]
            if _is_bar({"close": column, "high": high, "low": low}, values, False):
                found[column] = high, low
    return found


def _confirmed_headers(names: dict[int, str], values: ValuesOf) -> dict[int, Header]:
    """Columns that are named like a bar, but do not behave as one, are series of their own."""
    headers = read_headers(names)
    bars: dict[str, dict[str | None, int]] = {}
    for column, (kind, owner) in headers.items():
        if kind in {*RANGE, "close", "price"}:
            bars.setdefault(owner, {}).setdefault(kind, column)
    for bar in bars.values():
        lettered = all(len(names[column]) == 1 for column in bar.values())
        if {"high", "low"} & set(bar) and not _is_bar(bar, values, lettered):
            letters = [column for column, name in names.items() if lettered and len(name) == 1]
            headers |= {c: Header(None, names[c].lower()) for c in [*bar.values(), *letters]}
    return headers


def _is_bar(bar: dict[str | None, int], values: ValuesOf, lettered: bool) -> bool:
    """The high and the low enclose the rest. Tickers may do that too, but from afar."""
    inner = [bar[kind] for kind in ("open", "close" if "close" in bar else "price") if kind in bar]
    high, low = (values(bar[kind]) if kind in bar else None for kind in ("high", "low"))
    given = [each for each in (high, low, *map(values, inner)) if each is not None]
    whole = np.all([np.isfinite(each) & (each != 0) for each in given], axis=0)
    if not inner or whole.sum() < 2:
        return True
    prices = np.array([values(column)[whole] for column in inner])
    top, bottom = np.inf if high is None else high[whole], -np.inf if low is None else low[whole]
    enclosed = (prices <= np.maximum(top, bottom)) & (prices >= np.minimum(top, bottom))
    near = max(10 * np.abs(np.diff(prices[-1])).mean(), 0.05 * np.abs(prices).mean())
    close_by = not lettered or np.mean(top - bottom) < near
    return bool(enclosed.all(axis=0).mean() >= _ENCLOSED and close_by)


def _closes(headers: dict[int, Header]) -> tuple[list[int], bool]:
    """The best close of each owner, and whether they come with opens, highs or lows."""
    best: dict[str, int] = {}
    for kind in CLOSES:
        for column, header in headers.items():
            if header.kind == kind and not _EARLIER & set(header.owner.split()):
                best.setdefault(header.owner, column)
    ranged = {header.owner for header in headers.values() if header.kind in RANGE} & set(best)
    if "" in ranged:
        return [best[""]], True
    if ranged:
        kept = (c for owner, c in best.items() if owner in ranged or headers[c].kind != "price")
        return sorted(kept), True
    return sorted(best.values()), False


def _bar_by_shape(names: dict[int, str], values: ValuesOf) -> tuple[int, int, int] | None:
    """The close, high and low among four columns in a row, of which two enclose the others."""
    columns = list(names)
    unnamed = all(name == f"column {column + 1}" for column, name in names.items())
    for first in range(min(3, len(columns) - 3)):
        four = columns[first : first + 4]
        bars = np.array([values(column) for column in four])
        bars = bars.compress(np.all((bars > 0) & (bars < np.inf), axis=0), axis=1)
        if bars.shape[1] < 5:
            continue
        high, low = bars.mean(axis=1).argmax(), bars.mean(axis=1).argmin()
        inside = (bars <= bars[high]) & (bars >= bars[low])
        if high == low or inside.all(axis=0).mean() < 0.95:
            continue
        opening, closing = (i for i in range(4) if i not in (high, low))
        o, c = bars[opening], bars[closing]
        move = np.abs(np.diff(c)).mean()
        alike = (o > c).any() and (o < c).any() and np.mean(bars[high] - bars[low]) < 10 * move
        # Named columns may be four series of their own, unless one opens where another closed.
        gap = min(np.abs(o[1:] - c[:-1]).mean(), np.abs(o[:-1] - c[1:]).mean())
        if alike and (unnamed or gap < 0.7 * move):
            return four[closing], four[high], four[low]
    return None
