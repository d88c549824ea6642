"""Files whose format names the columns: parquet and JSON."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import pandas as pd

from svjax.inputs.free_memory import require_room
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import TOO_LARGE, Grid
from svjax.inputs.prices.stamps import is_number
from svjax.inputs.warning import DataWarning, warn

_BYTES_FOR_A_CELL = 160


def read_parquet(content: bytes) -> Grid:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ValueError("parquet needs pyarrow. Install it with 'pip install pyarrow'.") from None
    with _as_damage(pyarrow.ArrowException):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    _require_room(file.metadata.num_rows, file.metadata.num_columns)
    with _as_damage(pyarrow.ArrowException):
        return _as_grid(file.read().to_pandas())


@contextmanager
def _as_damage(own: type[Exception]) -> Iterator[None]:
    try:
        yield
    except (own, OSError, ValueError, KeyError, TypeError, NotImplementedError) as error:
        raise ValueError(f"it is truncated or damaged ({error}). Save it again.") from error


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*[\[{]|\{\s*"|\[\s*(-?[\d.]+\s*,|\]\s*$))', text))


def read_json(text: str) -> tuple[Grid, bool]:
    """The largest table in it, and whether that names its columns."""
    try:
        try:
            document = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            document = json.loads("[" + re.sub(r"(?<=\S)\s*\n(?=\s*\S)", ",\n", text) + "]")
        table, *others = sorted([*_tables(document), pd.DataFrame()], key=lambda t: -t.size)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is no valid JSON ({error}). Save or download it again.") from error
    if any(len(other) > 1 and 10 * other.size > table.size > 100 for other in others):
        message = "The JSON holds several tables; the largest is read. Save each on its own."
        warn(message, DataWarning)
    if isinstance(table.columns, pd.RangeIndex):
        return Grid.of_values(table.itertuples(index=False)), False
    return _as_grid(table), True


def _tables(node: Any) -> Iterator[pd.DataFrame]:
    """Lists of records or of rows; records or values by date; columns by name."""
    if isinstance(node, list) and node:
        if all(isinstance(each, dict) for each in node):
            _require_room(len(node), len(set(chain.from_iterable(node))))
            yield pd.json_normalize(node, sep=" ")
            for each in node[:10]:
                yield from _tables(each)
        else:
            rows = [each if isinstance(each, list) else [each] for each in node]
            _require_room(len(rows), max(map(len, rows)))
            yield pd.DataFrame(rows, dtype=object)
    elif isinstance(node, dict) and node:
        parts = list(node.values())
        if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
            yield pd.DataFrame(node["data"], node.get("index"), node["columns"], object)
        elif _is_by_date(node):
            records = [part if isinstance(part, dict) else {"y": part} for part in parts]
            yield next(_tables(records)).set_axis(list(node))
        elif all(isinstance(part, dict) and _is_by_date(part) for part in parts):
            _require_room(len(set(chain.from_iterable(parts))), len(parts))
            yield pd.DataFrame(node, dtype=object)
        else:
            columns = {name: part for name, part in node.items() if _is_column(part)}
            if len({len(part) for part in columns.values()}) == 1:
                yield pd.DataFrame(columns, dtype=object)
            for part in parts:
                yield from () if _is_column(part) else _tables(part)


def _is_by_date(node: dict[str, Any]) -> bool:
    """Or by the row numbers that pandas writes."""
    return all(looks_like_date(key) or is_number(key) for key in list(node)[:20])


def _is_column(part: Any) -> bool:
    return isinstance(part, list) and len(part) > 1 and not isinstance(part[0], list | dict)


def _require_room(rows: int, columns: int) -> None:
    what = f"its {rows:,} rows of {columns:,} columns"
    require_room(rows * columns * _BYTES_FOR_A_CELL, what, TOO_LARGE)


def _as_grid(frame: pd.DataFrame) -> Grid:
    """An index is a column like the others, unless it only counts the rows."""
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    index = frame.index
    if index.names != [None] or not index.astype(str).str.fullmatch(r"\d{1,8}").all():
        names = [name or "" for name in index.names] + names
        columns = [index.get_level_values(i).to_series() for i in range(index.nlevels)] + columns
    values = (
        (each.dt.start_time if isinstance(each.dtype, pd.PeriodDtype) else each)
        .astype(object)
        .where(each.notna().to_numpy(), None)
        .tolist()
        for each in columns
    )
    return Grid.of_values(chain([names], zip(*values, strict=True)))
