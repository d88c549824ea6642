"""Files whose format names the columns: parquet and JSON."""

import io
import json
import re
from collections.abc import Iterator
from itertools import chain, zip_longest
from typing import Any

import pandas as pd

from svjax.inputs.free_memory import require_room_for
from svjax.inputs.prices.dates import looks_like_date
from svjax.inputs.prices.grid import Grid
from svjax.inputs.prices.stamps import is_number
from svjax.inputs.warning import DataWarning, warn

JSON_START = re.compile(r'\s*(\[\s*[\[{]|\{\s*"|\[\s*(-?[\d.]+\s*,|\]\s*$))')


def read_parquet(content: bytes) -> Grid:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise ValueError("parquet needs pyarrow. Install it with 'pip install pyarrow'.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        require_room_for(file.metadata.num_rows, file.metadata.num_columns)
        return _as_grid(file.read().to_pandas())
    except (ArrowException, OSError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise ValueError(f"it is truncated or damaged ({error}). Save it again.") from error


def read_json(text: str) -> Grid:
    """The largest table in it."""
    try:
        document, end = json.JSONDecoder().raw_decode(text := text.strip())
        if end < len(text):  # a record on each line
            document = json.loads("[" + re.sub(r"\s*\n\s*", ",\n", text) + "]")
        tables = [*_tables(document), pd.DataFrame()]
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"it is no valid JSON ({error}). Save or download it again.") from error
    table, *others = sorted(tables, key=lambda each: -each.size)
    if any(len(other) > 1 and 10 * other.size > table.size > 100 for other in others):
        warn("The JSON holds several tables; the largest is read. Save each apart.", DataWarning)
    unnamed = isinstance(table.columns, pd.RangeIndex)
    return Grid.of_values(table.itertuples(index=False)) if unnamed else _as_grid(table)


def _tables(node: Any) -> Iterator[pd.DataFrame]:
    """Lists of records or of rows; records or values by date; columns by name."""
    if isinstance(node, list) and node and all(isinstance(each, dict) for each in node):
        require_room_for(len(node), len(set(chain.from_iterable(node))))
        yield pd.json_normalize(node, sep=" ")
        yield from chain.from_iterable(map(_tables, node[:10]))
    elif isinstance(node, list) and node:
        rows = [each if isinstance(each, list) else [each] for each in node]
        require_room_for(len(rows), max(map(len, rows)))
        yield pd.DataFrame(zip_longest(*rows), dtype=object).T
    elif isinstance(node, dict) and (parts := list(node.values())):
        if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
            yield pd.DataFrame(node["data"], node.get("index"), node["columns"], object)
        elif _is_by_date(node):
            records = [part if isinstance(part, dict) else {"y": part} for part in parts]
            yield next(_tables(records)).set_axis(list(node))
        elif all(isinstance(part, dict) and _is_by_date(part) for part in parts):
            require_room_for(len(set(chain.from_iterable(parts))), len(parts))
            yield pd.DataFrame(node, dtype=object)
        else:
            columns = {name: part for name, part in node.items() if _is_column(part)}
            if len({len(part) for part in columns.values()}) == 1:
                yield pd.DataFrame(columns, dtype=object)
            yield from chain.from_iterable(_tables(x) for x in parts if not _is_column(x))


def _is_by_date(node: dict[str, Any]) -> bool:
    """Or by the row numbers that pandas writes."""
    return all(looks_like_date(key) or is_number(key) for key in list(node)[:20])


def _is_column(part: Any) -> bool:
    return isinstance(part, list) and len(part) > 1 and not isinstance(part[0], list | dict)


def _as_grid(frame: pd.DataFrame) -> Grid:
    """An index is a column like the others, unless it only counts the rows."""
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    if frame.index.names != [None] or not frame.index.astype(str).str.fullmatch(r"\d{1,8}").all():
        names = [*frame.index.names, *names]
        frame = frame.set_axis(range(frame.shape[1]), axis=1).reset_index(allow_duplicates=True)
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid.of_values([names, *rows], headed=True)
