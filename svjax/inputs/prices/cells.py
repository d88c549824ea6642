"""From a file's bytes to rows of cells."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.headers import telltale_words
from svjax.inputs.prices.stamps import are_stamps
from svjax.inputs.warning import DataWarning

SIZE_LIMIT = 100 * 2**20  # bytes, after unpacking
SAMPLE_ROWS = 120  # from which the layout is judged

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


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[Any]  # stripped text, or a spreadsheet's own numbers and dates

    def cell(self, column: int) -> Any:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    rows: list[Row]  # without empty rows and comments
    separator: str | None
    guessed_encoding: bool
    text: str | None = None  # all of it, if `rows` are only its first

    def all_rows(self) -> list[Row]:
        if self.text is None or self.separator is None:
            return self.rows
        return list(_split(self.text, self.separator))


def read_cells(path: Path, sep: str | None, encoding: str | None, sheet: str | int | None) -> Sheet:
    with open(path, "rb") as file:
        content = _within_limit(file)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        elif content.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            _require_size(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                return Sheet(_read_workbook(content, sheet), None, False)
            if len(archive.namelist()) != 1:
                raise ValueError("the archive holds several files. Unpack it, or save it as xlsx.")
            content = archive.read(archive.namelist()[0])
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, SyntaxError) as error:
        raise ValueError("it is truncated or damaged. Save or download it again.") from error
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or encrypted Excel file. Save it as xlsx or CSV.")
    text, guessed = _decode(content, encoding)
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text):
        sep, text = sep or declared[1], text[declared.end() - 1 :]
    sep = "\t" if sep == r"\t" else sep
    if sep is not None and len(sep) != 1:
        raise ValueError(f"sep must be one character, got {sep!r}.")
    sep = sep or _find_separator(text)
    rows = list(islice(_split(text, sep), SAMPLE_ROWS))
    return Sheet(rows, sep, guessed, text if len(rows) == SAMPLE_ROWS else None)


def _within_limit(file: Any) -> bytes:
    content = file.read(SIZE_LIMIT + 1)
    _require_size(len(content))
    return content


def _require_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"it is over the limit of {SIZE_LIMIT >> 20} MiB. Split it, or read it with pandas."
        )


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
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
        raise ValueError("it is not a text file or a workbook. Save it as CSV or xlsx.")
    for mark in _INVISIBLE:
        text = text.replace(mark, "")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.rstrip("\0"), guessed


def _code_page(head: bytes) -> str | None:
    """The one under which the header has most of the usual words, if it has any."""
    texts = {page: head.decode(page, errors="replace") for page in _CODE_PAGES}
    counts = {page: sum(word in text for word in telltale_words()) for page, text in texts.items()}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _find_separator(text: str) -> str:
    """The one that sets most dates apart; in a file without dates, the first line's."""
    head = "\n".join(islice(_lines(text), SAMPLE_ROWS))

    def dated_rows(sep: str) -> int:
        if sep not in head:
            return 0
        try:
            rows = [row.cells for row in islice(_split(head, sep, False), SAMPLE_ROWS)]
        except ValueError:
            return 0
        rows = [cells for cells in rows if len(cells) > 1]
        count = sum(any(map(looks_like_date, cells[:8])) for cells in rows)
        stamped = count < len(rows) / 2 and are_stamps([cells[0] for cells in rows], named_so=False)
        return len(rows) if stamped else count

    counts = {sep: dated_rows(sep) for sep in _SEPARATORS}
    if most := max(counts.values()):
        return next(sep for sep in _SEPARATORS if counts[sep] > most / 2)
    first = head.lstrip().partition("\n")[0]
    return " " if dated_rows(" ") else next((sep for sep in _SEPARATORS if sep in first), "\t")


def _lines(text: str) -> Iterator[str]:
    """One at a time, so that a look at the first costs nothing for the rest."""
    return (line[0].removesuffix("\n") for line in re.finditer(r".*\n|.+", text))


def _split(text: str, sep: str, strict: bool = True) -> Iterator[Row]:
    lines = _lines(text)
    if sep == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    # A space after a closing quote is harmless, but the strict reader would refuse it.
    spaced = re.compile(f'" +(?={re.escape(sep)}|$)')
    lines = ((spaced.sub('"', x) if sep != " " and '" ' in x else x) + "\n" for x in lines)
    reader, number = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict), 1
    try:
        for cells in reader:
            row = Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
            if any(row.cells) and not _COMMENT.match(row.cells[0]):
                yield row
    except csv.Error as error:
        raise ValueError(f"row {number} has an unbalanced quote ({error}). Correct it.") from error


def _read_workbook(content: bytes, sheet: str | int | None) -> list[Row]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)

    def rows(name: str) -> Iterator[Row]:
        book[name].reset_dimensions()  # some programs write a wrong size
        for number, values in enumerate(book[name].iter_rows(values_only=True), 1):
            cells = ["" if v is None else v.strip() if isinstance(v, str) else v for v in values]
            if any(cell != "" for cell in cells):
                yield Row(number, cells)

    names = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None:
        if sheet not in names and sheet not in range(len(names)):
            raise ValueError(f"there is no sheet {sheet!r}. The sheets are {names}.")
        return list(rows(names[sheet] if isinstance(sheet, int) else sheet))
    dated = [
        name
        for name in names
        if sum(any(map(looks_like_date, row.cells)) for row in islice(rows(name), SAMPLE_ROWS)) > 1
    ]
    if len(dated) > 1:
        message = f"The sheets {dated} all hold dates; the first is read. Set sheet to choose."
        warnings.warn(message, DataWarning, stacklevel=2)
    return list(rows((dated or names)[0]))
