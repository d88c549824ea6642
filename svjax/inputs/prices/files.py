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
    content = _start_of(open(path, "rb"))  # noqa: SIM115
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _start_of(gzip.GzipFile(fileobj=io.BytesIO(content)))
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


def _start_of(file: io.BufferedIOBase) -> bytes:
    with file:
        return b"".join(file.read(2**20) for _ in range(SIZE_LIMIT // 2**20 + 1))


def _archive(content: bytes) -> zipfile.ZipFile | None:
    archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK\x03\x04") else None
    if (sum(x.file_size for x in archive.infolist()) if archive else len(content)) > SIZE_LIMIT:
        raise ValueError(f"it is over the limit of {SIZE_LIMIT >> 20} MiB. Read it with pandas.")
    return archive
