"""Text files: their encoding, their separator and their cells."""

import codecs
import csv
import io
import re

from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import CELL_END, ROW_END, Grid
from svjax.inputs.prices.headers import telltale_words
from svjax.inputs.prices.layout import SAMPLE_ROWS
from svjax.inputs.prices.request import Request
from svjax.inputs.prices.stamps import are_stamps

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATORS = "\t;|,"
_INVISIBLE = "\ufeff\u200b\u200e\u200f\x1a"
_COMMENT = re.compile(r"#(?!N/?A|VALUE|REF|NUM|DIV|#|$)")
_CODE_PAGES = "gb18030", "cp932", "cp950", "cp949", "cp1251"


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = encoding or next((n for mark, n in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"it cannot be read as {encoding}. Set encoding.") from error
        known = _code_page(head)
        text, guessed = content.decode(known or "cp1252", errors="replace"), known is None
    if "\0" in text.rstrip("\0"):
        raise ValueError("it is not a text file, a workbook or parquet. Save it as one of those.")
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.rstrip("\0"), guessed


def _code_page(head: bytes) -> str | None:
    """The one under which the header has most of the usual words, if it has any."""
    texts = {page: head.decode(page, errors="replace") for page in _CODE_PAGES}
    counts = {page: sum(word in text for word in telltale_words()) for page, text in texts.items()}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def read_text(text: str, request: Request) -> tuple[Grid, str]:
    """The cells, and their separator."""
    sep = "\t" if request.sep == r"\t" else request.sep
    if declared := re.match(r'"?sep=(.)"?\n', text):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, got {sep!r}.")
    sep = sep or _find_separator(text, request)
    return _split(text, sep), sep


def _find_separator(text: str, request: Request) -> str:
    """The one that sets most dates apart; in a file without dates, the first line's."""
    head = re.match(rf"(?:\s*.+){{0,{SAMPLE_ROWS}}}", text)
    assert head is not None
    present = [sep for sep in f"{_SEPARATORS} " if sep in head[0]]
    if present == [","] and "," in head[0].lstrip().partition("\n")[0]:
        return ","

    def dated_rows(sep: str) -> int:
        try:
            rows = _split(head[0], sep, strict=False).head(SAMPLE_ROWS) if sep in head[0] else []
        except ValueError:
            return 0
        rows = [row for row in rows if len(row.cells) > 1]
        if any(request.date_column in row.cells for row in rows):
            return len(rows)
        count = sum(
            any(looks_like_date(cell, request.date_format) for cell in row.cells[:8])
            for row in rows
        )
        stamped = count < len(rows) / 2 and any(
            are_stamps([row.cell(column) for row in rows]) for column in range(8)
        )
        return len(rows) if stamped else count

    counts = {sep: dated_rows(sep) for sep in _SEPARATORS}
    if most := max(counts.values()):
        return next(sep for sep in _SEPARATORS if counts[sep] > most / 2)
    first = head[0].lstrip().partition("\n")[0]
    return " " if dated_rows(" ") else next((sep for sep in _SEPARATORS if sep in first), "\t")


def _split(text: str, sep: str, strict: bool = True) -> Grid:
    if sep == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    # After the last quote, every separator ends a cell.
    plain = text.find("\n", text.rfind('"')) + 1 or len(text) if '"' in text else 0
    plain = len(text) if sep == " " else plain
    lines = _parsed(text[:plain], sep, strict)
    rest = text[plain:].replace(sep, CELL_END).replace("\n", ROW_END)
    return Grid(ROW_END.join([*lines, rest]).encode(errors="replace"), _COMMENT)


def _parsed(text: str, sep: str, strict: bool) -> list[str]:
    if sep != " " and '" ' in text:  # a space after a closing quote is harmless, but is refused
        text = re.sub(f'" +(?={re.escape(sep)}|$)', '"', text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=strict)
    lines: list[str] = []
    try:
        lines.extend(map(CELL_END.join, reader))
    except csv.Error as error:
        number = sum(line.count("\n") + 1 for line in lines) + 1
        raise ValueError(f"row {number} has an unbalanced quote ({error}). Correct it.") from error
    return lines
