"""Numbers as people write them. Where `1,234` could be either, nothing is guessed."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import repeat
from typing import Any

import numpy as np

_MISSING = {
    *("", ".", "..", "...", "-", "--", "---", "?", ":", "na", "n/a", "n.a.", "n.a", "nan", "null"),
    *(
        "none",
        "nil",
        "nd",
        "n/d",
        "missing",
        "<na>",
        "#n/a",
        "#na",
        "#n/a n/a",
        "#nv",
        "k.a.",
        "\\n",
    ),
}
_ENOUGH_VOTES = 40
_PLAIN = re.compile(r"-?\d+\.(\d\d?|\d{4,})")
_CURRENCY = re.compile(r"(?:[A-Z]{1,2}(?=\$))?[$€£¥₩₹₽₺]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = f"[{grouping} '\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{mark}\d\d\d?)*{mark}\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and _DASHES.sub("-", cell).lower() in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it. Empty for text; NaN if missing."""
    if isinstance(cell, str) and _PLAIN.fullmatch(cell):
        return {".": float(cell)}
    if is_missing(cell):
        return dict.fromkeys(_PATTERNS, math.nan)
    if not isinstance(cell, str):
        number = isinstance(cell, int | float) and not isinstance(cell, bool)
        return dict.fromkeys(_PATTERNS, float(cell)) if number else {}
    if not cell.isascii():
        cell = _DASHES.sub("-", unicodedata.normalize("NFKC", cell))
    cell, factor = _CURRENCY.sub("", cell, count=1).strip().removeprefix("'"), 1.0
    if cell.startswith("(") and cell.endswith(")"):
        cell, factor = cell[1:-1], -1.0
    if cell.endswith("%"):
        cell, factor = cell[:-1].rstrip(), factor / 100
    return {
        mark: factor * float(re.sub(rf"[^\deE+\-{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def plain_column(cells: np.ndarray) -> np.ndarray | None:
    """The quick way, for bare numbers and empty cells, unless all their points might group."""
    try:
        text = "|".join(cells)
        if not re.fullmatch(r"[0-9.eE+|-]+", text):
            return None
        if "." in text and not re.search(r"\.(?!\d{3}(?!\d))|(\d{4}|\b0)\.", text):
            return None
        return np.where(cells == "", "nan", cells).astype(float)
    except (TypeError, ValueError):
        return None


def decimal_mark(cells: list[dict[str, float]], counts: Iterable[int]) -> str | None:
    """The mark that most of the unambiguous cells use. One cell among many may be a typo."""
    votes, ambiguous = Counter[str](), 0
    for cell, count in zip(cells, counts, strict=False):
        ambiguous += count * is_ambiguous(cell)
        if len(cell) == 1:
            votes[next(iter(cell))] += count
    if not votes or (votes.total() == 1 and ambiguous >= 10):
        return None
    return votes.most_common(1)[0][0]


def decimal_mark_of(cells: Iterable[Any]) -> str | None:
    """The same, from as many cells as it takes."""
    seen, votes = [], 0
    for cell in cells:
        seen.append(readings(cell))
        if (votes := votes + (len(seen[-1]) == 1)) == _ENOUGH_VOTES:
            break
    return decimal_mark(seen, repeat(1))


def has_value(cell: dict[str, float]) -> bool:
    return not all(map(math.isnan, cell.values()))


def is_ambiguous(cell: dict[str, float]) -> bool:
    return len(cell) == 2 and cell["."] != cell[","] and not math.isnan(cell["."])
