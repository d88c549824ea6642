"""From a file's bytes to its cells, whatever kind of file it is."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from svjax.inputs.prices import records, text, workbooks
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.request import Request

SIZE_LIMIT = 100 * 2**20  # bytes, after unpacking
_DAMAGE = zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, SyntaxError, RuntimeError


class Sheet(NamedTuple):
    grid: Grid
    separator: str | None = None
    guessed_encoding: bool = False
    headed: bool = False  # whether the format makes the first row the names


def read_cells(path: Path, request: Request) -> Sheet:
    with open(path, "rb") as file:
        content = _within_limit(file)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if (archive := _archive(content)) and len(archive.namelist()) == 1:
            archive = _archive(content := archive.read(archive.namelist()[0]))
        if archive and not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise ValueError("the archive holds several files. Unpack it, or save it as xlsx.")
        if archive or content.startswith(b"\xd0\xcf\x11\xe0"):
            return Sheet(workbooks.read_workbook(content, archive, request))
    except _DAMAGE as error:
        raise ValueError("it is truncated, damaged or encrypted. Save it again.") from error
    if content.startswith(b"PAR1") and b"\0" in content:
        return Sheet(records.read_parquet(content), headed=True)
    written, guessed = text.decode(content, request.encoding)
    if request.sep is None and records.is_json(written):
        grid, headed = records.read_json(written)
        return Sheet(grid, None, guessed, headed)
    return Sheet(*text.read_text(written, request), guessed)


def _archive(content: bytes) -> zipfile.ZipFile | None:
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    _require_size(sum(member.file_size for member in archive.infolist()))
    return archive


def _within_limit(file: Any) -> bytes:
    parts: list[bytes] = []
    while part := file.read(2**20):
        parts.append(part)
        _require_size(sum(map(len, parts)))
    return b"".join(parts)


def _require_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(
            f"it is over the limit of {SIZE_LIMIT >> 20} MiB. Split it, or read it with pandas."
        )
