"""Workbooks: xlsx, xls and ods."""

import io
import re
import zipfile
from functools import reduce
from itertools import pairwise
from xml.etree import ElementTree

import python_calamine as calamine

from svjax.inputs.convert.labels import listing
from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.layout import SAMPLE_ROWS
from svjax.inputs.prices.request import Request
from svjax.inputs.warning import DataWarning, warn

_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</)')
_ERROR = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)')
_CELL = re.compile(rb'<((?:\w+:)?c) [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>.*?</\1>', re.DOTALL)
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)([ /][^>]*)?>")
_FAR = 100, 10_000  # empty columns, and rows, beyond which a cell is no part of the table
_BYTES_FOR_A_CELL = 64


def read_workbook(content: bytes, archive: zipfile.ZipFile | None, request: Request) -> Grid:
    if archive and "content.xml" in archive.namelist():
        _require_room("it", _area_of_ods(archive.read("content.xml")))
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        if (sheet := request.sheet) is not None:
            if sheet not in names and sheet not in range(len(names)):
                raise ValueError(f"there is no sheet {sheet!r}. The sheets are {names}.")
            names = [names[sheet] if isinstance(sheet, int) else sheet]
        grids = {name: _read_sheet(book, name, archive) for name in names}
    except calamine.CalamineError as error:
        raise ValueError(
            f"it is encrypted or damaged, or no workbook ({error}). Save it again, as xlsx or CSV."
        ) from error
    dated = [name for name, grid in grids.items() if _holds_dates(grid, request.date_format)]
    if len(dated) > 1:
        message = f"The sheets {dated} all hold dates; the first is read. Set sheet to choose."
        warn(message, DataWarning)
    return grids[(dated or names)[0]] if names else Grid(b"")


def _holds_dates(grid: Grid, format: str | None) -> bool:
    rows = grid.head(SAMPLE_ROWS)
    return sum(any(looks_like_date(cell, format) for cell in row.cells) for row in rows) > 1


def _read_sheet(
    book: calamine.CalamineWorkbook, name: str, archive: zipfile.ZipFile | None
) -> Grid:
    xml = b""
    if archive and "xl/workbook.xml" in archive.namelist():
        member = _member_of(archive, name)
        whole = archive.read(member)
        if (xml := _without_far_cells(name, whole)) != whole:
            book = calamine.CalamineWorkbook.from_filelike(_replaced(archive, member, xml))
    sheet = book.get_sheet_by_name(name, load_merged_cells=False)
    if sheet.end is not None:
        cells = (sheet.end[0] + 1) * (sheet.end[1] + 1)
        _require_room(f"the sheet {name!r}", cells)
    rows = sheet.to_python(skip_empty_area=False)
    for letters, number, error in _ERROR.findall(xml):  # calamine gives #DIV/0! as an empty cell
        rows[int(number) - 1][_column_number(letters) - 1] = error.decode()
    return Grid.of_values(rows)


def _without_far_cells(name: str, xml: bytes) -> bytes:
    """Calamine fills the whole rectangle around the values, and aborts if that does not fit."""
    if not (cells := _FILLED.findall(xml)):
        return xml
    letters, numbers = map(set, zip(*cells, strict=True))
    used = sorted(map(_column_number, letters)), sorted(map(int, numbers))
    last_column, last_row = (
        next((a for a, b in pairwise(each) if b - a > far), each[-1])
        for each, far in zip(used, _FAR, strict=True)
    )
    if (area := used[0][-1] * used[1][-1]) < max(2**18, 20 * len(cells)):
        last_column, last_row = used[0][-1], used[1][-1]
    _require_room(f"the sheet {name!r}", last_column * last_row)
    if last_column * last_row == area:
        return xml
    far: list[str] = []

    def kept(cell: re.Match[bytes]) -> bytes:
        if _column_number(cell[2]) <= last_column and int(cell[3]) <= last_row:
            return cell[0]
        far.append((cell[2] + cell[3]).decode())
        return b""

    xml = _CELL.sub(kept, xml)
    message = f"In the sheet {name!r}, {listing(far)} lie far from the table, and are left out."
    warn(message, DataWarning)
    return xml


def _area_of_ods(xml: bytes) -> int:
    """Of the rectangles around its values. Calamine fills those of all sheets at once."""
    area = row = column = height = width = 0
    for kind, attributes in _ODS_TAG.findall(xml):
        count = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', attributes)) else 1
        if kind == b"-row":
            row, column = row + count, 0
        elif kind == b"-cell":
            column += count
            if b"value-type=" in attributes:
                height, width = row, max(width, column)
        else:
            area, row, height, width = area + height * width, 0, 0, 0
    return area + height * width


def _require_room(what: str, cells: int) -> None:
    require_room(cells * _BYTES_FOR_A_CELL, what, "Delete the cells that lie far from the table.")


def _replaced(archive: zipfile.ZipFile, member: str, content: bytes) -> io.BytesIO:
    with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            copy.writestr(name, content if name == member else archive.read(name))
    file.seek(0)
    return file


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - ord("A") + 1, letters, 0)


def _member_of(archive: zipfile.ZipFile, name: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    keys = [v for s in sheets if s.get("name") == name for k, v in s.items() if k.endswith("}id")]
    target = {link.get("Id"): link.attrib["Target"] for link in links}["".join(keys)]
    return target[1:] if target.startswith("/") else f"xl/{target}"
