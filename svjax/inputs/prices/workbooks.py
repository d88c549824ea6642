"""Workbooks: xlsx, xls and ods."""

import io
import re
import warnings
import zipfile
from functools import reduce
from xml.etree import ElementTree

import python_calamine as calamine

from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.layout import SAMPLE_ROWS
from svjax.inputs.prices.request import Request
from svjax.inputs.warning import DataWarning

_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)')
_BYTES_FOR_A_CELL = 64


def read_workbook(content: bytes, archive: zipfile.ZipFile | None, request: Request) -> Grid:
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if (sheet := request.sheet) is not None:
            if sheet not in names and sheet not in range(len(names)):
                raise ValueError(f"there is no sheet {sheet!r}. The sheets are {names}.")
            names = [names[sheet] if isinstance(sheet, int) else sheet]
        grids = {name: _read_sheet(book, name, _xml_of(archive, name)) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is encrypted or damaged, or no workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    dated = [name for name, grid in grids.items() if _holds_dates(grid, request.date_format)]
    if len(dated) > 1:
        message = f"The sheets {dated} all hold dates; the first is read. Set sheet to choose."
        warnings.warn(message, DataWarning, stacklevel=5)
    return grids[(dated or names)[0]] if names else Grid(b"")


def _holds_dates(grid: Grid, format: str | None) -> bool:
    rows = grid.head(SAMPLE_ROWS)
    return sum(any(looks_like_date(cell, format) for cell in row.cells) for row in rows) > 1


def _read_sheet(book: calamine.CalamineWorkbook, name: str, xml: bytes) -> Grid:
    _require_compact(name, xml)
    sheet = book.get_sheet_by_name(name)
    if sheet.end is not None:
        cells = (sheet.end[0] + 1) * (sheet.end[1] + 1)
        fix = "Delete the cells that lie far from the table."
        require_room(cells * _BYTES_FOR_A_CELL, f"the sheet {name!r}", fix)
    rows = sheet.to_python(skip_empty_area=False)
    for letters, number, error in _ERROR.findall(xml):  # calamine gives #DIV/0! as an empty cell
        rows[int(number) - 1][_column_number(letters) - 1] = error.decode()
    return Grid.of_values(rows)


def _require_compact(name: str, xml: bytes) -> None:
    """Calamine fills the whole rectangle around the values, and aborts if that does not fit."""
    if not (cells := _FILLED.findall(xml)):
        return
    letters = max({cell[0] for cell in cells}, key=_column_number)
    rows = max(int(cell[1]) for cell in cells)
    area = rows * _column_number(letters)
    what = f"the sheet {name!r} has values as far as column {letters.decode()} and row {rows}"
    fix = "Delete the cells that lie far from the table, or set sheet."
    if area > max(2**22, 100 * len(cells)):
        raise ValueError(f"{what}, and is nearly empty. {fix}")
    require_room(area * _BYTES_FOR_A_CELL, f"{what}, and", fix)


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _xml_of(archive: zipfile.ZipFile | None, name: str) -> bytes:
    """A sheet of an xlsx file; nothing for other workbooks."""
    if archive is None or "xl/workbook.xml" not in archive.namelist():
        return b""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    keys = [v for s in sheets if s.get("name") == name for k, v in s.items() if k.endswith("}id")]
    targets = [link.attrib["Target"] for link in links if link.get("Id") in keys]
    return b"".join(archive.read(t[1:] if t.startswith("/") else f"xl/{t}") for t in targets)
