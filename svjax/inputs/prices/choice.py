"""Which columns of a download are the series to fit."""

from collections.abc import Callable

import numpy as np

from svjax.inputs.prices.headers import ASIDE, CLOSES, RANGE, Header, Names, read_headers

ValuesOf = Callable[[int], np.ndarray]  # a column's

_EARLIER = {"prev", "previous", "pre", "prior", "前", "昨", "前日"}
_OF_A_TRADE = {"size", "qty", "quantity", "amount", "shares"}  # beside its price
_ENCLOSED = 0.7  # the least share of rows; real bars have stale opens and settlements outside


def choose_columns(names: Names, values: ValuesOf, returns: bool) -> list[int]:
    """Of bars the adjusted close, else the close; of other numbers all but the side columns."""
    chosen = _by_their_headers(names, values, returns)
    rows = {c: np.flatnonzero((values(c) != 0) & ~np.isnan(values(c))) for c in chosen}
    few = min((most := max(map(len, rows.values()), default=0)) / 8, max(12, most / 30), 100)
    # Events are few and scattered, where a series that starts late is not.
    events = {c for c, r in rows.items() if len(r) <= few and np.sum(np.diff(r) == 1) < len(r) / 2}
    return [c for c in chosen if c not in events and not is_contract(names[c], values(c))] or chosen


def _by_their_headers(names: Names, values: ValuesOf, returns: bool) -> list[int]:
    headers = _confirmed_headers(names, values)
    closes, has_bars = _closes(headers)
    changes = [c for c, header in headers.items() if header.kind == "change"]
    others = len(changes) == len(names) or any(kind is None for kind, _ in headers.values())
    if returns and changes and (closes or not others):  # the prices stand beside their returns
        return [c for c in changes if names[c].lower() != "retx" or len(changes) == 1]
    if has_bars:
        return closes
    if not returns and not closes and (bar := _bar_by_shape(names, values)):
        return [bar[0]]
    beside = side_columns(names, values)
    chosen = [c for c in names if c not in beside or (returns and c in changes)]
    return [c for c in chosen if headers[c].kind not in CLOSES or c in closes]


def is_contract(name: str, values: np.ndarray) -> bool:
    """Its delivery month, as YYYYMM or YYYYMM00; or any whole number that is called one."""
    if (given := values[np.isfinite(values)]).size == 0 or (given != given.round()).any():
        return False
    year, month = np.divmod(np.where(given > 1e7, given // 100, given), 100)
    called = "contract" in name.lower() and np.count_nonzero(np.diff(given)) < len(given) / 4
    return bool(called or np.all((abs(year - 2000) < 100) & (month >= 1) & (month <= 12)))


def side_columns(names: Names, values: ValuesOf | None = None) -> set[int]:
    """Those that only accompany a price. "Total Return Index" and "High Yield" do not."""
    headers = _confirmed_headers(names, values) if values else read_headers(names)
    closes, has_bars = _closes(headers)
    if has_bars:
        closing = {c for c, header in headers.items() if header.kind in ("adjusted", "close")}
        return set(names) - closing - set(closes)
    owners = {"", *(owner for kind, owner in headers.values() if kind not in ASIDE)}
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


def range_columns(names: Names, values: ValuesOf, prices: list[int]) -> dict[int, tuple[int, int]]:
    """The high and the low of each of these columns that has them."""
    headers = _confirmed_headers(names, values)
    columns = {header: column for column, header in reversed(headers.items())}
    highs = {owner: column for (kind, owner), column in columns.items() if kind == "high"}
    pairs = {o: (highs[o], columns[low]) for o in highs if (low := Header("low", o)) in columns}
    if not pairs:
        bar = _bar_by_shape(names, values)
        return {bar[0]: bar[1:]} if bar and bar[0] in prices else {}
    found = {c: pairs[h.owner] for c, h in headers.items() if c in prices and h.owner in pairs}
    if not found and "" in pairs and len(prices) == 1:  # such as SPX beside High and Low
        bar_of = dict(zip(["close", "high", "low"], [*prices, *pairs[""]], strict=True))
        return {prices[0]: pairs[""]} if _is_bar(bar_of, values, False) else {}
    return found


def _confirmed_headers(names: Names, values: ValuesOf) -> dict[int, Header]:
    """Columns that are named like a bar, but do not behave as one, are series of their own."""
    headers = read_headers(names)
    bars: dict[str, dict[str, int]] = {}
    for column, (kind, owner) in headers.items():
        if kind and kind in {*RANGE, "close", "price"}:
            bars.setdefault(owner, {}).setdefault(kind, column)
    for bar in bars.values():
        lettered = all(len(names[column]) == 1 for column in bar.values())
        if {"high", "low"} & set(bar) and not _is_bar(bar, values, lettered):
            letters = [column for column, name in names.items() if lettered and len(name) == 1]
            headers |= {c: Header(None, names[c].lower()) for c in [*bar.values(), *letters]}
    return headers


def _is_bar(bar: dict[str, int], values: ValuesOf, lettered: bool) -> bool:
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
    ranked = [(h.owner, c) for kind in CLOSES for c, h in headers.items() if h.kind == kind]
    best = {owner: column for owner, column in ranked[::-1] if not _EARLIER & set(owner.split())}
    ranged = {header.owner for header in headers.values() if header.kind in RANGE} & set(best)
    kept = [c for o, c in best.items() if not ranged or o in ranged or headers[c].kind != "price"]
    return [best[""]] if "" in ranged else sorted(kept), bool(ranged)


def _bar_by_shape(names: Names, values: ValuesOf) -> tuple[int, int, int] | None:
    """The close, high and low among four columns in a row, of which two enclose the others."""
    unnamed = all(name == f"column {column + 1}" for column, name in names.items())
    for four in (list(names)[first : first + 4] for first in range(min(3, len(names) - 3))):
        bars = np.array([values(column) for column in four])
        bars = bars.compress(np.all((bars > 0) & (bars < np.inf), axis=0), axis=1)
        high, low = bars.sum(axis=1).argmax(), bars.sum(axis=1).argmin()
        inside = (bars <= bars[high]) & (bars >= bars[low])
        if high == low or bars.shape[1] < 5 or inside.all(axis=0).mean() < 0.95:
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
