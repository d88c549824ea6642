"""Workbooks: xlsx, xls and ods."""

import io
import re
import zipfile

import numpy as np
import python_calamine as calamine

from svjax.inputs.convert.labels import listing
from svjax.inputs.free_memory import require_room_for
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.layout import date_column
from svjax.inputs.prices.request import Request
from svjax.inputs.warning import DataWarning, warn

UNSAVED = "=formula"  # stands for one that has no saved value
_CELL = re.compile(rb'<((?:\w+:)?c) [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</).*?</\1>', re.S)
_FORMULA = rb'<c (?![^>]*t="str")(r="\w+")[^>]*><f\b(?:[^>]*/>|[^<]*</f>)'
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)([ /][^>]*)?>")
_FAR = 1000, 10_000  # empty columns, and rows, beyond which a cell is no part of the table


def read_workbook(content: bytes, archive: zipfile.ZipFile | None, request: Request) -> Grid:
    if archive:
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, _for_calamine(name, archive.read(name)))
        content = file.getvalue()
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
        if request.sheet is not None:
            names = [s.name for i, s in enumerate(sheets) if request.sheet in (i, s.name)]
        if not names:
            raise ValueError(f"there is no sheet {request.sheet!r}. It has {book.sheet_names}.")
        found = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        grids = {each.name: Grid.of_values(each.to_python(False)) for each in found}
    except calamine.CalamineError as error:
        raise ValueError(f"it is encrypted or damaged ({error}). Save it again.") from error
    if len(dated := [name for name in names if _holds_dates(grids[name], request)]) > 1:
        warn(f"The sheets {dated} all hold dates; the first is read. Set sheet.", DataWarning)
    return grids[(dated or names)[0]]


def _holds_dates(grid: Grid, request: Request) -> bool:
    column = date_column(grid, request._replace(date_column=None))
    return column is not None and grid.columns[column].map(re.compile(r"\d\d").search).sum() > 1


def _for_calamine(name: str, xml: bytes) -> bytes:
    """It gives errors and unsaved formulas as empty cells, and aborts if a sheet does not fit."""
    if name == "content.xml":
        _require_room_for_ods(xml)
    if not name.startswith("xl/worksheets/"):
        return xml
    zero = b"" if re.search(_FORMULA + rb"<v>(?!0?<)", xml) else b"0?"  # as some save for them all
    unsaved = _FORMULA + rb"(<v ?/>|<v>%s</v>)?</c>" % zero
    xml = re.sub(unsaved, rf'<c \1 t="str"><v>{UNSAVED}</v></c>'.encode(), xml)
    return _without_far_cells(re.sub(rb'(<c [^>]*) t="e"', rb'\1 t="str"', xml))


def _without_far_cells(xml: bytes) -> bytes:
    cells = _CELL.findall(xml)
    columns = [sum((x - 64) * 26**i for i, x in enumerate(cell[1][::-1])) for cell in cells]
    near, extent = np.ones(len(cells), bool), []
    for places, gap in zip((columns, [int(cell[2]) for cell in cells]), _FAR, strict=True):
        used = np.unique(places or [0])
        extent.append(used[np.argmax(np.diff(used, append=np.inf) > gap)])
        near &= np.less_equal(places, extent[-1])
    require_room_for(*extent[::-1])
    if far := {cells[i]: b"".join(cells[i][1:]).decode() for i in np.flatnonzero(~near)}:
        warn(f"{listing([*far.values()])} lie far from the table, and are left out.", DataWarning)
    return _CELL.sub(lambda cell: b"" if cell.groups() in far else cell[0], xml) if far else xml


def _require_room_for_ods(xml: bytes) -> None:
    """All its sheets are filled at once, each to the rectangle around its values."""
    row = column = height = width = 0
    for kind, attributes in _ODS_TAG.findall(xml):
        count = int(found[1]) if (found := re.search(rb'-repeated="(\d+)"', attributes)) else 1
        column = column + count if kind == b"-cell" else 0
        row = row + count * (kind == b"-row") if kind else height
        if b"value-type=" in attributes:
            height, width = row, max(width, column)
    require_room_for(height, width)
