"""A file's cells, as text.

A cell's shape is its text with each digit as 1, bar a leading 0. A file of any length has few
shapes, so a rule runs once for each shape, and pandas then parses the cells that share it.
"""

import datetime
import re
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

Floats = Float[np.ndarray, " rows"]
Ints = Int[np.ndarray, " rows"]
Flags = Bool[np.ndarray, " rows"]
TYPED = "\v"  # starts a cell that its file holds as a number or a date, whatever the locale
_MASK = bytes.maketrans(b"023456789\xff", b"1111111110")  # that byte is not in UTF-8
_COMMENT = re.compile(r"\s*#(?!N/?A|VALUE|REF|NUM|DIV|#|\s*$)")


def masked(content: bytes) -> bytes:
    content = re.sub(rb"0\.(?<!\d0.)", b"\xff.", re.sub(rb"0,(?<![\d.]0.)", b"\xff,", content))
    return content.translate(_MASK)


class Cells:
    """An array of cells, as text or in UTF-8, with their shapes. Neither is stripped."""

    def __init__(self, raw: np.ndarray, shape_of: np.ndarray, shapes: np.ndarray) -> None:
        self.raw, self.shape_of, self.all_shapes = raw, shape_of, shapes

    @classmethod
    def of(cls, texts: Any) -> "Cells":
        texts = np.asarray(texts, object)
        shapes = masked("\0".join(texts.flat).encode(errors="replace")).decode().split("\0")
        which, distinct = pd.factorize(np.fromiter(shapes, object, texts.size))
        return cls(texts, which.reshape(texts.shape), distinct)

    def __getitem__(self, index: Any) -> "Cells":
        return Cells(self.raw[index], self.shape_of[index], self.all_shapes)

    @cached_property
    def texts(self) -> np.ndarray:
        encoded = self.raw.dtype != object
        return np.fromiter(map(bytes.decode, self.raw.tolist()), object) if encoded else self.raw

    @cached_property
    def by_shape(self) -> tuple[Ints, np.ndarray]:
        """Which of the shapes that occur each cell has, and those shapes."""
        which, present = pd.factorize(self.shape_of)
        return which, self.all_shapes[present]

    @cached_property
    def by_text(self) -> tuple[Ints, np.ndarray]:
        """Which of the distinct texts each cell has, and those texts, stripped."""
        which, texts = pd.factorize(self.texts)
        same, texts = pd.factorize(np.array([text.strip() for text in texts], object))
        return same[which], texts

    def map(self, rule: Callable[[str], Any], dtype: type = bool) -> np.ndarray:
        """What the rule gives for each cell's shape."""
        return np.fromiter(map(rule, self.by_shape[1]), dtype)[self.by_shape[0]]


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: tuple[str, ...]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


class Grid:
    """The columns of a file, padded to one length. Empty rows and comments are left out."""

    separator = code_page = ""  # of a text file; the latter if it is a guess

    def __init__(self, columns: list[Cells], widths: Ints, numbers: Ints, headed: bool) -> None:
        self.columns, self.headed = columns, headed  # whether the format has the names first
        kept = self.count(str.strip) * (headed | ~columns[0].map(_COMMENT.match)) > 0
        self.columns = columns if kept.all() else [cells[kept] for cells in columns]
        self.widths, self.numbers = widths[kept], numbers[kept]

    @classmethod
    def of_values(cls, rows: Iterable[Iterable[Any]], headed: bool = False) -> "Grid":
        cells = Cells.of([[*map(_as_text, row), ""] for row in rows] or [[""]])
        widths = ((cells.raw != "") * np.arange(1, cells.raw.shape[1] + 1)).max(axis=1)
        columns = [cells[:, column] for column in range(cells.raw.shape[1])]
        return cls(columns, widths, np.arange(1, len(widths) + 1), headed)

    def count(self, rule: Callable[[str], Any], but: int | None = None) -> Ints:
        """In each row, the cells whose shapes pass the rule."""
        passes = np.fromiter(map(rule, self.columns[0].all_shapes), bool)
        return np.sum([passes[x.shape_of] & (c != but) for c, x in enumerate(self.columns)], axis=0)

    def row(self, position: int | np.integer) -> Row:
        cells = (cells.raw[position] for cells in self.columns[: self.widths[position]])
        texts = (cell.decode() if isinstance(cell, bytes) else cell for cell in cells)
        return Row(int(self.numbers[position]), tuple(map(str.strip, texts)))


def _as_text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e19:
        value = int(value)
    elif isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    text = "" if value is None else str(value).replace("\0", " ").strip()
    typed = text and not isinstance(value, str | datetime.time | bool | bytes | list | dict)
    return TYPED + text if typed else text
