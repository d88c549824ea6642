"""All the cells of a file, as text in one buffer.

A cell's shape is its text with each digit as 1, bar a leading 0. A file of any length has few
shapes, so each is read once, in Python, and NumPy then takes the digits of all its cells.
"""

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, UInt8

from svjax.inputs.free_memory import require_room

CELL_END, ROW_END = "\0", "\r"
TYPED = "\x1a"  # starts a cell that its file holds as a number or a date, whatever the locale
TOO_LARGE = "Split the file, or keep only the columns that you need."

_RESERVED = re.compile(f"[{CELL_END}{ROW_END}{TYPED}\n]")
_BYTES_FOR_A_CELL = 48
_BLOCK = 2**19  # bytes, which stay in the cache


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Grid:
    """Rows of any lengths. Empty ones are left out, and those whose first cell is a `comment`."""

    def __init__(self, content: bytes, comment: re.Pattern[str] | None = None) -> None:
        """In `content`, which is UTF-8, each cell is followed by CELL_END or ROW_END."""
        self.content = content + 2 * ROW_END.encode()
        count = content.count(CELL_END.encode()) + content.count(ROW_END.encode())
        require_room(count * _BYTES_FOR_A_CELL, f"its {count:,} cells", TOO_LARGE)
        self.bounds = np.zeros(count + 3, np.int32)
        self.shape_of = np.zeros(count + 2, np.int32)
        self.shapes = self._find_cells()

        written = np.frombuffer(self.content, np.uint8)
        last = np.flatnonzero(written[self.bounds[1:] - 1] == ord(ROW_END))
        first = np.append(0, last[:-1] + 1)
        kept = np.logical_or.reduceat(self.where(bool), first)
        if comment is not None:
            kept &= ~self.where(comment.match)[first]
        numbers = np.arange(1, len(first) + 1)
        if b"\n" in self.content:  # within quotes
            numbers += np.searchsorted(np.flatnonzero(written == 10), self.bounds[first])
        self.first, self.widths, self.numbers = first[kept], (last - first + 1)[kept], numbers[kept]

    @classmethod
    def of_values(cls, rows: Iterable[Iterable[Any]]) -> "Grid":
        lines = (CELL_END.join(map(_as_text, row)).rstrip(CELL_END) for row in rows)
        return cls(ROW_END.join(lines).encode(errors="replace"))

    def __len__(self) -> int:
        return len(self.first)

    def row(self, position: int) -> Row:
        first = self.first[position]
        cells = self.text(first, first + self.widths[position]).split(CELL_END)
        return Row(int(self.numbers[position]), [cell.strip() for cell in cells])

    def head(self, rows: int) -> list[Row]:
        return [self.row(position) for position in range(min(rows, len(self)))]

    def column(self, column: int, rows: Int[np.ndarray, " rows"] | slice = slice(None)) -> "Cells":
        """The grid's last cell, which is empty, stands for those that a row lacks."""
        lacking = self.widths[rows] <= column
        return Cells(self, np.where(lacking, len(self.shape_of) - 1, self.first[rows] + column))

    def text(self, first: int, stop: int) -> str:
        return self.content[self.bounds[first] : self.bounds[stop] - 1].decode().replace(TYPED, "")

    def where(self, test: Callable[[str], Any]) -> Bool[np.ndarray, " cells"]:
        return np.array([bool(test(shape.strip())) for shape in self.shapes])[self.shape_of]

    def everything(self) -> "Cells":
        return Cells(self, np.arange(len(self.shape_of), dtype=np.int32))

    def _find_cells(self) -> list[str]:
        """Fill in their bounds and shapes."""
        shapes: dict[bytes, int] = {}
        start = done = 0
        while start < len(self.content):
            stop = self.content.find(ROW_END.encode(), start + _BLOCK) + 1 or len(self.content)
            block = np.frombuffer(self.content, np.uint8, stop - start, start)
            ends = np.flatnonzero((block == ord(CELL_END)) | (block == ord(ROW_END)))
            bounds, cells = np.append(0, ends + 1), slice(done, done + len(ends))
            self.shape_of[cells] = _numbered(
                _masked(block), bounds[:-1], ends - bounds[:-1], shapes
            )
            self.bounds[1:][cells] = start + bounds[1:]
            start, done = stop, cells.stop
        return [shape.decode() for shape in shapes]


class Cells:
    """Some cells of a grid, such as a column."""

    def __init__(self, grid: Grid, cells: Int[np.ndarray, " rows"]) -> None:
        self.grid, self.positions = grid, cells

    @classmethod
    def of_texts(cls, texts: list[str]) -> "Cells":
        return Grid(CELL_END.join(texts).encode()).everything()[: len(texts)]

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: np.ndarray | slice) -> "Cells":
        return Cells(self.grid, self.positions[rows])

    def text(self, row: int) -> str:
        return self.grid.text(self.positions[row], self.positions[row] + 1).strip()

    @property
    def lengths(self) -> Int[np.ndarray, " rows"]:
        return self.grid.bounds[self.positions + 1] - self.grid.bounds[self.positions] - 1

    def texts(self) -> np.ndarray:
        which, distinct = self.distinct
        return distinct[which]

    @cached_property
    def distinct(self) -> tuple[Int[np.ndarray, " rows"], np.ndarray]:
        """Which of the distinct texts each row has, and those texts, in the order of the rows."""
        found: dict[bytes, int] = {}
        which = _numbered(self.grid.content, self.grid.bounds[self.positions], self.lengths, found)
        texts = [text.decode().replace(TYPED, "").strip() for text in found]
        same, texts = pd.factorize(np.array(texts, object))
        which, order = pd.factorize(same[which])
        return which, texts[order]

    @cached_property
    def shape_counts(self) -> list[tuple[str, int]]:
        shapes, counts = np.unique(self.grid.shape_of[self.positions], return_counts=True)
        return [(self.grid.shapes[i].strip(), n) for i, n in zip(shapes, counts, strict=True)]

    def by_shape(self) -> Iterator[tuple[str, Int[np.ndarray, " alike"]]]:
        for shape, rows in _groups(self.grid.shape_of[self.positions]):
            yield self.grid.shapes[shape].strip(), rows

    def where(self, test: Callable[[str], Any]) -> Bool[np.ndarray, " rows"]:
        """Whether each cell's shape passes the test."""
        which, shapes = pd.factorize(self.grid.shape_of[self.positions])
        return np.array([bool(test(self.grid.shapes[i].strip())) for i in shapes], bool)[which]

    def emptied(self, rows: Bool[np.ndarray, " rows"]) -> "Cells":
        return Cells(self.grid, np.where(rows, len(self.grid.shape_of) - 1, self.positions))

    def digits(self) -> UInt8[np.ndarray, "rows digits"]:
        """Of cells that have one shape."""
        shape = self.grid.shapes[self.grid.shape_of[self.positions[0]]]
        encoded, starts = shape.encode(), self.grid.bounds[self.positions]
        written = _cut(self.grid.content, starts, len(encoded))[:, None].view(np.uint8)
        digits = written[:, [i for i, byte in enumerate(encoded) if byte in b"01"]] - ord("0")
        if not shape.isascii():  # other scripts' digits are part of the shape
            spelt = (unicodedata.normalize("NFKC", x) if x not in "01" else "\0" for x in shape)
            for place, digit in enumerate(re.findall(r"[\d\0]", "".join(spelt))):
                digits = digits if digit == "\0" else np.insert(digits, place, int(digit), axis=1)
        return digits


def _masked(block: UInt8[np.ndarray, " bytes"]) -> bytes:
    is_digit, before = block - ord("0") < 10, np.roll(block, 1)
    inner = np.roll(is_digit, 1) | (before == ord(".")) | (before == ord(","))
    return (block + (ord("1") - block) * (is_digit & (inner | (block != ord("0"))))).tobytes()


def _cut(content: bytes, starts: Int[np.ndarray, " n"], length: int) -> np.ndarray:
    return np.ndarray(len(content) - length + 1, f"S{length}", content, strides=(1,))[starts]


def _numbered(
    content: bytes,
    starts: Int[np.ndarray, " n"],
    lengths: Int[np.ndarray, " n"],
    known: dict[bytes, int],
) -> Int[np.ndarray, " n"]:
    """For each piece of `content`, its number in `known`, which gains the new ones."""
    numbers = np.empty(len(starts), np.int32)
    for length, alike in _groups(lengths):
        pieces = _cut(content, starts[alike], length) if length else np.zeros(len(alike), "S1")
        which = _factorized(pieces)
        distinct = np.empty(which.max() + 1, int)
        distinct[which] = np.arange(len(which))
        found = [known.setdefault(piece, len(known)) for piece in pieces[distinct].tolist()]
        numbers[alike] = np.array(found)[which]
    return numbers


def _factorized(pieces: np.ndarray) -> Int[np.ndarray, " n"]:
    """Eight bytes at a time, which is several times faster than as objects."""
    if pieces.itemsize > 64:
        return pd.factorize(pieces.astype(object))[0]
    words = pieces.astype(f"S{8 * math.ceil(pieces.itemsize / 8)}")[:, None].view(np.int64)
    which = np.zeros(len(pieces), int)
    for word in words.T:
        if (word != word[0]).any():
            own, distinct = pd.factorize(word)
            which = pd.factorize(which * len(distinct) + own)[0] if which.any() else own
    return which


def _groups(keys: Int[np.ndarray, " n"]) -> Iterator[tuple[int, Int[np.ndarray, " alike"]]]:
    """Each key with its positions."""
    if len(keys):
        small = keys.astype(np.min_scalar_type(keys.max()))  # which NumPy sorts in linear time
        order = np.argsort(small, kind="stable")
        small = small[order]
        starts = [0, *(np.flatnonzero(small[1:] != small[:-1]) + 1).tolist(), len(keys)]
        for start, stop in pairwise(starts):
            yield int(small[start]), order[start:stop]


def whole_numbers(digits: UInt8[np.ndarray, "rows digits"]) -> Int[np.ndarray, " rows"]:
    numbers = np.zeros(len(digits), np.int64)
    for column in digits.T:
        numbers *= 10
        numbers += column
    return numbers


def _as_text(value: Any) -> str:
    if value is None or (isinstance(value, str) and not value):
        return ""
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e19
        return "" if math.isnan(value) else f"{TYPED}{int(value) if whole else value}"
    if isinstance(value, str):
        return _RESERVED.sub(" ", value).strip()
    if isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    typed = not isinstance(value, datetime.time | bool | bytes | list | dict)
    return TYPED * typed + _as_text(str(value))
