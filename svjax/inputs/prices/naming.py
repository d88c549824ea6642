"""Which of the rows above the data names the columns."""

import re
from collections import Counter

from svjax.inputs.convert.labels import listing
from svjax.inputs.convert.text import printable
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Row
from svjax.inputs.prices.headers import CLOSES, RANGE, is_date_name, read_header
from svjax.inputs.prices.numbers import readings

# What a row may give of each series besides its name, and units as such a row writes them.
_DESCRIPTION = re.compile(
    r"\b(units?|sources?|provider|freq(uency)?|transform\w*|factors?|notes?|multiplier|scale|id"
    r"|codes?|mnemonic|updated?|einheit|quelle|frequenz|unit[eé]s?|unidad(es)?|fuente|fonte)\b"
    r"|单位|單位|単位|来源|來源|出所|频率|頻度|更新|ID$|단위|출처|единиц|источник",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].*[)\]]|[%$€£¥]|(percent|per cent|pct|index|points?|bps?|bn|mn|[mb]illions?|thousands?)"
    r"\b.*",
    re.IGNORECASE,
)


def header_rows(above: list[Row], dates: int | None, width: int, stated: str | None) -> list[Row]:
    """The rows that can name the columns; the one that does comes last."""

    def lead(row: Row) -> str:
        return "" if dates is None else row.cell(dates)

    def labels(row: Row) -> list[str]:
        return [cell for column, cell in enumerate(row.cells) if column != dates and cell]

    def are_figures(row: Row) -> bool:
        return all(readings(cell) or looks_like_date(cell) for cell in labels(row))

    def describes(row: Row) -> bool:
        return bool(_DESCRIPTION.search(lead(row))) or all(map(_UNIT.fullmatch, labels(row)))

    def count(row: Row) -> int:
        named = sum(not looks_like_date(cell) for cell in labels(row))
        return named * (len(row.cells) <= width + 1)

    rows = [row for row in above if labels(row)]
    dated = [
        row
        for row in rows
        if (is_date_name(lead(row)) or (lead(row) == stated and not _names_fields(labels(row))))
        and not all(map(looks_like_date, labels(row)))
    ]
    if dated:
        best = max(
            reversed(dated),
            key=lambda row: (lead(row) == stated, not are_figures(row), len(set(labels(row)))),
        )
        return rows[: rows.index(best) + 1]
    most = max(map(count, rows), default=0)
    plain = [row for row in rows if not describes(row) and not are_figures(row)]
    described = bool(rows) and rows[-1] not in plain
    rows = plain if max(map(count, plain), default=0) == most else rows
    full = [row for row in rows if count(row) >= min(most, width - (dates is not None))]
    if not full:
        return []
    # Under the names, a row starts with what it gives, or repeats itself. Titles end with a gap.
    unbroken = [r for i, r in enumerate(above) if above[-1].number - r.number < len(above) - i]
    distinct = [row for row in full if row in unbroken and len(set(labels(row))) == most]
    first_wins = (most > 1 or described) and not any(_names_fields(labels(row)) for row in full)
    below = full[full.index(distinct[0]) + 1 :] if distinct else []
    if first_wins and distinct and all(lead(row) or row not in distinct for row in below):
        return rows[: rows.index(distinct[0]) + 1]
    return rows[: rows.index(full[-1]) + 1]


def _names_fields(labels: list[str]) -> bool:
    """Such as Close and Volume, which a ticker may follow."""
    headers = map(read_header, labels)
    return all(kind in {*CLOSES, *RANGE, "volume"} and not owner for kind, owner in headers)


def column_names(header: list[Row], dates: int | None) -> dict[int, str]:
    last = header[-1]
    names = {c: as_name(cell) for c, cell in enumerate(last.cells) if cell and c != dates}
    if len(set(names.values())) < len(names) and len(header) > 1:  # such as Close over a ticker
        names = {c: as_name(f"{header[-2].cell(c)} {name}") for c, name in names.items()}
    if repeated := sorted(name for name, count in Counter(names.values()).items() if count > 1):
        raise ValueError(f"row {last.number} names {listing(repeated)} twice. Rename one.")
    return names


def as_name(text: str) -> str:
    return printable(" ".join(text.split()))
