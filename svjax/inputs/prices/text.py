"""Text files: their encoding, their separator and their cells."""

import csv
import io
import re
from collections.abc import Callable
from functools import partial
from itertools import zip_longest

import numpy as np
import pandas as pd
from jaxtyping import Int

from svjax.inputs.free_memory import require_room_for
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Cells, Grid, masked
from svjax.inputs.prices.layout import SAMPLE_ROWS
from svjax.inputs.prices.numbers import readings
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.stamps import are_stamps

_SEPARATORS = "\t;|,"
_AS_TEXT = dict(na_filter=False, skipinitialspace=True, skip_blank_lines=False)
_INVISIBLE = "\0\ufeff\u200b\u200e\u200f\x1a"
# No spreadsheet saves in these, and a table has too few letters to tell them from those it does.
_RARE = [*(f"iso-8859-{n}" for n in range(1, 17)), *(f"ibm{n}" for n in range(850, 870))]


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its code page if that is a guess."""
    from bs4 import UnicodeDammit

    try:
        if encoding:
            text, guess = content.decode(encoding), ""
        else:
            found = UnicodeDammit(content, user_encodings=["utf-8"], exclude_encodings=_RARE)
            text, guess = found.unicode_markup or "", found.original_encoding or ""
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"it cannot be read as {encoding}. Set encoding.") from error
    if "\0" in text and re.search("\0[\0\1]", text.rstrip("\0")):
        raise ValueError("it is not a text file, a workbook or parquet. Save it as one of those.")
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    return re.sub("\r\n?", "\n", text) if "\r" in text else text, "" if "utf" in guess else guess


def read_text(text: str, request: Request) -> Grid:
    sep = "\t" if request.sep == r"\t" else request.sep
    if declared := re.match(r'"?sep=(.)"?\n', text):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = sep or _find_separator(text[: 2**18], request)
    if len(sep) != 1:
        raise ValueError(f"sep must be one character, got {sep!r}.")
    text, sep = (text, sep) if sep.isascii() else (text.replace(sep, "\x1f"), "\x1f")
    text = re.sub(r"(?m)^ | $", "", re.sub(r"[ \t]+", " ", text)) if sep == " " else text
    grid = _split((text + "\n" * (text[-1:] != "\n")).encode(errors="replace"), sep)
    grid.separator = sep
    return grid


def _find_separator(text: str, request: Request) -> str:
    """The one that sets most dates apart; in a file without dates, the first line's."""
    head = [line[:999].strip(" ") for line in text.split("\n") if line.strip()][:SAMPLE_ROWS]

    def dated_rows(sep: str) -> int:
        split = csv.reader([x for x in head if sep in x], delimiter=sep, skipinitialspace=True)
        rows = [[cell.strip() for cell in row[:8]] for row in split if len(row) > 1]
        count = sum(any(looks_like_date(x, request.date_format) for x in row) for row in rows)
        stamped = count < len(rows) / 2 and any(map(are_stamps, zip_longest(*rows, fillvalue="")))
        return len(rows) if stamped or any(request.date_column in row for row in rows) else count

    counts = {sep: dated_rows(sep) for sep in _SEPARATORS}
    if most := max(counts.values()):
        return next(sep for sep in _SEPARATORS if counts[sep] > most / 2)
    first = re.sub('"[^"]*"', "", "".join(head[:1]))
    return " " if dated_rows(" ") else next((sep for sep in _SEPARATORS if sep in first), "\t")


def _split(content: bytes, sep: str) -> Grid:
    """pandas reads the shapes, and then the cells. Numbers stay bytes, which is far faster."""
    # After the last quote each line is a row, and one line of each shape is enough.
    lines = masked(content).split(b"\n")[:-1]
    quoted = content.count(b"\n", 0, content.rfind(b'"') + 1) + 1
    later, distinct = pd.factorize(np.fromiter(lines[quoted:], object))
    lines = [*lines[:quoted], *distinct]
    marks = np.array([line.count(ord(sep)) for line in lines])
    require_room_for(quoted + len(later), width := int(marks.max()) + 1)
    header = f"{sep.join(map(str, range(width)))}\n".encode()
    read = partial(pd.read_csv, sep=sep, usecols=lambda _: True, index_col=False, **_AS_TEXT)
    try:
        table = read(io.BytesIO(header + b"\n".join([*lines, b""])), dtype=object).to_numpy().T
    except pd.errors.ParserError as error:
        row = "".join(re.findall(r"row \d+", str(error))) or "it"
        raise ValueError(f"{row} has an unbalanced quote. Correct it.") from error
    which, shapes = pd.factorize(table.ravel())
    which, ahead = which.reshape(table.shape), table.shape[1] - len(distinct)

    def each(rule: Callable[[str], int]) -> Int[np.ndarray, "columns rows"]:
        return np.fromiter(map(rule, shapes), np.int32)[which]

    # Within quotes, a cell may hold separators and line breaks.
    spans, usual = 1 + each(lambda x: x.count("\n")).sum(axis=0), int(np.quantile(marks, 0.75)) or 1
    swallows = each(lambda x: x.partition("\n")[2].count(sep) >= usual and "1" in x).sum(axis=0)
    first = spans.cumsum() - spans
    widths = np.add.reduceat(marks, first) - each(lambda x: x.count(sep)).sum(axis=0) + 1
    if len(faults := first[(swallows * first > 0) | (widths > width)]):
        raise ValueError(f"row {faults[0] + 1} has an unbalanced quote. Correct it.")
    rows, sizes = np.r_[:ahead, ahead + later], each(lambda x: len(x.encode()) + 1).max(axis=1)
    short = (sizes < 64) & [bool(readings(x)) for x in table[:, rows[len(rows) // 2]]]
    kinds = {str(c): np.dtype(f"S{n}" if short[c] else object) for c, n in enumerate(sizes)}
    raw = read(io.BytesIO(header + content), dtype=kinds)
    columns = [Cells(np.asarray(raw[c], kinds[c]), which[int(c), rows], shapes) for c in kinds]
    return Grid(columns, widths[rows], spans[rows].cumsum() - spans[rows] + 1, headed=False)
