"""Which of the rows above the data names the columns."""

import re
from collections import Counter

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import as_name
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Row
from svjax.inputs.prices.headers import CLOSES, RANGE, Names, is_date_name, read_header
from svjax.inputs.prices.numbers import readings

# What a row may give of each series besides its name, and units as such a row writes them.
_DESCRIPTION = re.compile(
    r"(?i)\b(units?|sources?|provider|freq(uency)?|transform\w*|factors?|notes?|multiplier|scale|id"
    r"|codes?|mnemonic|updated?|einheit|quelle|frequenz|unit[eé]s?|unidad(es)?|fuente|fonte)\b"
    r"|单位|單位|単位|来源|來源|出所|频率|頻度|更新|ID$|단위|출처|единиц|источник"
)
_WORDS = "percent|per cent|pct|index|points?|bps?|bn|mn|[mb]illions?|thousands?"
_UNIT = re.compile(rf"(?i)[(\[].*[)\]]|[%$€£¥]|({_WORDS})\b.*")


def header_rows(above: list[Row], dates: int | None, width: int, stated: str | None) -> list[Row]:
    """The rows that can name the columns; the one that does comes last."""
    labels = {row: [x for c, x in enumerate(row.cells) if c != dates and x] for row in above}
    rows, lead = [row for row in above if labels[row]], {row: row.cell(dates) for row in above}
    count = {row: sum(not looks_like_date(cell) for cell in labels[row]) for row in rows}
    worded = [r for r in rows if not all(readings(x) or looks_like_date(x) for x in labels[r])]
    asked = [row for row in rows if lead[row] == stated and not _names_fields(labels[row])]
    if dated := [r for r in rows[::-1] if count[r] and (is_date_name(lead[r]) or r in asked)]:
        best = max(dated, key=lambda r: (lead[r] == stated, r in worded, len(set(labels[r]))))
        return rows[: rows.index(best) + 1]
    count |= {row: 0 for row in rows if len(row.cells) > width + 1}
    plain = [row for row in worded if not _DESCRIPTION.search(lead[row])]
    plain = [row for row in plain if not all(map(_UNIT.fullmatch, labels[row]))]
    most, described = max(count.values(), default=0), bool(rows) and rows[-1] not in plain
    rows = plain if max((count[row] for row in plain), default=0) == most else rows
    if not (full := [row for row in rows if count[row] >= min(most, width - (dates is not None))]):
        return []
    # Under the names, a row starts with what it gives, or repeats itself. Titles end with a gap.
    unbroken = [r for i, r in enumerate(above) if above[-1].number - r.number < len(above) - i]
    distinct = [row for row in full if row in unbroken and len(set(labels[row])) == most]
    first_wins = (most > 1 or described) and not any(_names_fields(labels[row]) for row in full)
    first_wins &= bool(distinct) and all(lead[row] for row in distinct[1:])
    return rows[: rows.index(distinct[0] if first_wins else full[-1]) + 1]


def _names_fields(labels: list[str]) -> bool:
    """Such as Close and Volume, which a ticker may follow."""
    headers = map(read_header, labels)
    return all(kind in {*CLOSES, *RANGE, "volume"} and not owner for kind, owner in headers)


def column_names(header: list[Row], dates: int | None) -> Names:
    """A name that comes twice takes the words above it; under Close or Volume, every name does."""
    names = {c: as_name(cell) for c, cell in enumerate(header[-1].cells) if cell and c != dates}
    for row in header[-2::-1]:
        counts = Counter(names.values())
        fields = len(counts) < len(names) and _names_fields([row.cell(c) for c in names])
        longer = [column for column, name in names.items() if fields or counts[name] > 1]
        names |= {column: as_name(f"{row.cell(column)} {names[column]}") for column in longer}
    if repeated := sorted(name for name, count in Counter(names.values()).items() if count > 1):
        raise ValueError(f"row {header[-1].number} names {listing(repeated)} twice. Rename one.")
    return names
