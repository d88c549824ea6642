"""Numbers as people write them. Where `1,234` could be either, nothing is guessed."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from svjax.inputs.convert.text import folded
from svjax.inputs.prices.grid import TYPED, Cells, Floats

_MISSING = {".", "..", "...", "-", "--", "---", "?", ":", "nan", "null", "none", "nil", "missing"}
_MISSING |= {"na", "n/a", "n.a.", "n.a", "<na>", "#n/a", "#na", "#nv", "k.a.", "nd", "n/d", r"\n"}
_CURRENCY = re.compile(r"(?:[A-DF-Z]{1,2}(?=\$))?[$€£¥₩₹₽₺]")  # an E would pass for an exponent
_WHOLE = r"(\d+|[1-9]\d{0,2}([G '\u2019]\d\d\d?)*[G '\u2019]\d{3})"  # G groups the digits
_NUMBER = rf"[+-]?({_WHOLE}([D]\d*)?|[D]\d+)([eE][+-]?\d+)?"  # D is the decimal mark
_PATTERNS = {x[0]: re.compile(_NUMBER.translate(str.maketrans("DG", x))) for x in (".,", ",.")}


def is_missing(text: str) -> bool:
    return set(folded(text).lower().split()) <= _MISSING


@lru_cache(maxsize=2**14)
def readings(text: str) -> dict[str, float]:
    """The decimal marks that fit a cell or a shape, with the factor of its % or parentheses."""
    if text.startswith(TYPED):
        return dict.fromkeys(_PATTERNS, 1.0) if _PATTERNS["."].fullmatch(text[1:]) else {}
    text, factor = _CURRENCY.sub("", folded(text), count=1).strip().removeprefix("'"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, factor = text[1:-1], -1.0
    if text.endswith("%"):
        text, factor = text[:-1].rstrip(), factor / 100
    return {mark: factor for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)}


def is_ambiguous(text: str) -> bool:
    return len(readings(text)) > 1 and TYPED not in text and ("." in text or "," in text)


def decimal_mark(columns: Iterable[Cells]) -> str | None:
    """The mark that most of the unambiguous cells use. One cell among many may be a typo."""
    votes, ambiguous = Counter[str](), 0
    for which, shapes in (cells.by_shape for cells in columns):
        for shape, count in zip(shapes, np.bincount(which), strict=True):
            ambiguous += count * is_ambiguous(shape)
            if len(marks := readings(shape)) == 1:
                votes[next(iter(marks))] += count
    if not votes or (votes.total() == 1 and ambiguous >= 10):
        return None
    return max(".,", key=votes.__getitem__)


def as_floats(cells: Cells, mark: str) -> Floats:
    """NaN is a missing value, and inf a cell that is no number."""
    floats = cells.map(lambda x: np.nan if is_missing(x) else readings(x).get(mark, np.inf), float)
    bare = re.compile(rf"{TYPED}.*| *[-+0-9eE{'.' if mark == '.' else ''}]+ *")
    given, plain = np.isfinite(floats), cells.map(bare.fullmatch)
    floats[given & plain] *= cells.raw[given & plain].astype(float)
    if (rows := given & ~plain).any():
        lines = re.sub(rf"[^\deE+\-{mark}\n]", "", folded("\n".join(cells[rows].texts)))
        floats[rows] *= np.array(lines.replace(",", ".").split(), object).astype(float)
    return floats
