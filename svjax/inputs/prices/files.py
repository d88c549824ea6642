"""From a file to its cells, whatever kind of file it is."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from svjax.inputs.prices import records, text, workbooks
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.request import Request

SIZE_LIMIT = 100 * 2**20  # bytes, after unpacking
_DAMAGE = zipfile.BadZipFile, zlib.error, OSError, EOFError, KeyError, SyntaxError, RuntimeError


def read_grid(path: Path, request: Request) -> Grid:
    with open(path, "rb") as file:
        _require_size(len(content := file.read(SIZE_LIMIT + 1)))
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(SIZE_LIMIT + 1)
        if (archive := _archive(content)) and len(archive.namelist()) == 1:
            archive = _archive(content := archive.read(archive.namelist()[0]))
        if archive and not {"xl/workbook.xml", "content.xml"} & set(archive.namelist()):
            raise ValueError("the archive holds several files. Unpack it, or save it as xlsx.")
        if archive or content.startswith(b"\xd0\xcf\x11\xe0"):
            return workbooks.read_workbook(content, archive, request)
    except _DAMAGE as error:
        raise ValueError("it is truncated, damaged or encrypted. Save it again.") from error
    if content.startswith(b"PAR1") and b"\0" in content:
        return records.read_parquet(content)
    written, guess = text.decode(content, request.encoding)
    is_json = request.sep is None and records.JSON_START.match(written)
    grid = records.read_json(written) if is_json else text.read_text(written, request)
    grid.code_page = guess
    return grid


def _archive(content: bytes) -> zipfile.ZipFile | None:
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK\x03\x04") else None
    _require_size(sum(each.file_size for each in archive.infolist()) if archive else len(content))
    return archive


def _require_size(size: int) -> None:
    if size > SIZE_LIMIT:
        raise ValueError(f"it is over the limit of {SIZE_LIMIT >> 20} MiB. Read it with pandas.")
