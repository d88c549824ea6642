"""Numbers as people write them. Where `1,234` could be either, nothing is guessed."""

import math
import re
import unicodedata
from collections import Counter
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
_CURRENCY = re.compile(r"(?:[A-Z]{1,2}(?=\$))?[$€£¥₩₹₽₺]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = f"[{grouping} '\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{mark}\d\d\d?)*{mark}\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and _DASHES.sub("-", cell).lower() in _MISSING


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it. Empty for text; NaN if missing."""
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


def plain_column(cells: list[str]) -> np.ndarray | None:
    """The quick way, for a column that holds only bare numbers and empty cells, and some number."""
    if not re.fullmatch(r"[0-9.eE+-]+", "".join(cells)):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], float)
    except ValueError:
        return None


def decimal_mark(cells: list[dict[str, float]]) -> str | None:
    """The mark that most of the unambiguous cells use. One cell among many may be a typo."""
    votes = Counter(next(iter(cell)) for cell in cells if len(cell) == 1)
    if not votes or (votes.total() == 1 and sum(map(is_ambiguous, cells)) >= 10):
        return None
    return votes.most_common(1)[0][0]


def has_value(cell: dict[str, float]) -> bool:
    return not all(map(math.isnan, cell.values()))


def is_ambiguous(cell: dict[str, float]) -> bool:
    return len(cell) == 2 and cell["."] != cell[","] and not math.isnan(cell["."])
