"""Numbers as people write them. Where `1,234` could be either, nothing is guessed."""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.inputs.prices.grid import TYPED, Cells, whole_numbers

_MISSING = {
    *("", ".", "..", "...", "-", "--", "---", "?", ":", "na", "n/a", "n.a.", "n.a", "nan", "null"),
    *("none", "nil", "nd", "n/d", "missing", "<na>", "#n/a", "#na", "#n/a n/a", "#nv", "k.a."),
    "\\n",
}
_EXACT_DIGITS = 15  # a float holds such a whole number, so that one division rounds it rightly
# Before pandas 3.1, its quick parser was exact no further either.
_OLDER = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACTLY = {"float_precision": "round_trip"} if _OLDER else {}
_WORDS = re.compile("[a-df-z:]|[A-Z]{3}")  # which most texts have, and no number
_CURRENCY = re.compile(r"(?:[A-Z]{1,2}(?=\$))?[$€£¥₩₹₽₺]")
_DASHES = re.compile("[\u2010-\u2015\u2212]")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = f"[{grouping} '\u2019]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{mark}\d\d\d?)*{mark}\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Reading(NamedTuple):
    bare: str  # as `float` takes it
    factor: float = 1.0

    @property
    def value(self) -> float:
        return self.factor * float(self.bare)


def is_missing(text: str) -> bool:
    return len(text) < 9 and _DASHES.sub("-", text).lower() in _MISSING


def readings(text: str) -> dict[str, Reading]:
    """Of a cell or a shape, under each decimal mark that fits it; none if it is no number."""
    if text.startswith(TYPED):
        return dict.fromkeys(_PATTERNS, Reading(text[1:])) if "." in readings(text[1:]) else {}
    return {} if _WORDS.search(text) else _readings(text)


@lru_cache(maxsize=2**14)
def _readings(text: str) -> dict[str, Reading]:
    if not text.isascii():
        text = _DASHES.sub("-", unicodedata.normalize("NFKC", text))
    text, factor = _CURRENCY.sub("", text, count=1).strip().removeprefix("'"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1], -1.0
    if text.endswith("%"):
        text, factor = text[:-1].rstrip(), factor / 100
    return {
        mark: Reading(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", ".").lower(), factor)
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(text)
    }


def is_ambiguous(text: str) -> bool:
    return len(set(readings(text).values())) > 1


def decimal_mark(columns: Iterable[Cells]) -> str | None:
    """The mark that most of the unambiguous cells use. One cell among many may be a typo."""
    votes, ambiguous = Counter[str](), 0
    for shape, count in (each for cells in columns for each in cells.shape_counts):
        ambiguous += count * is_ambiguous(shape)
        if len(marks := readings(shape)) == 1:
            votes[next(iter(marks))] += count
    if not votes or (votes.total() == 1 and ambiguous >= 10):
        return None
    return max(".,", key=votes.__getitem__)


def as_floats(cells: Cells, mark: str) -> Float[np.ndarray, " rows"]:
    """NaN is a missing value, and inf a cell that is no number."""
    floats = np.full(len(cells), np.inf)
    for shape, rows in cells.by_shape():
        if is_missing(shape):
            floats[rows] = np.nan
        elif reading := readings(shape).get(mark):
            floats[rows] = reading.factor * _with_digits(reading.bare, cells[rows].digits())
    return floats


def _with_digits(bare: str, digits: np.ndarray) -> Float[np.ndarray, " rows"]:
    """The numbers that `bare` gives with each row of digits in place of its own."""
    if "e" not in bare and digits.shape[1] <= _EXACT_DIGITS:
        size = whole_numbers(digits) / float(10 ** len(bare.partition(".")[2]))
        return -size if bare.startswith("-") else size
    template = np.frombuffer(re.sub(r"\d", "0", f"{bare}\n").encode(), np.uint8)
    written = np.tile(template, (len(digits), 1))
    written[:, template == ord("0")] += digits
    file = io.BytesIO(written.tobytes())
    return pd.read_csv(file, header=None, dtype=float, **_EXACTLY).to_numpy()[:, 0]
