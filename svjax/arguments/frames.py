"""Tables of polars, Arrow and the like, as pandas has them."""

import re
from typing import Any

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def as_pandas(table: Any) -> Any:
    """Its dates become the index, together with any text that names series. All else is kept."""
    if not (hasattr(type(table), "__arrow_c_stream__") or hasattr(type(table), "collect_schema")):
        return table
    import pandas as pd

    if isinstance(table, pd.Series | pd.DataFrame):
        return table
    import narwhals.stable.v2 as nw

    if type(table).__name__ == "RecordBatch":
        table = nw.from_arrow(table, backend="pyarrow")
    found = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(found, nw.Series):
        return _series(found)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    if not isinstance(found, nw.DataFrame):
        return table
    frame = pd.DataFrame({column.name: _series(column) for column in found.iter_columns()})
    texts = [
        name for name, kind in found.schema.items() if kind in (nw.String, nw.Categorical, nw.Enum)
    ]
    for name in texts:
        if all(_ISO_DATE.match(str(cell)) for cell in frame[name].unique()):
            zoned = frame[name].str.contains(r":\d\d(?:\.\d+)?[Z+-]").any()
            frame[name] = pd.to_datetime(frame[name], format="ISO8601", utc=zoned)
    dates = [name for name in frame if frame[name].dtype.kind == "M"][:1]
    for name in frame:
        if not dates and (days := _compact_dates(frame[name])) is not None:
            frame[name], dates = days, [name]
    if not dates:
        return frame
    labels = [name for name in texts if name not in dates and not _holds_numbers(frame[name])]
    constant = [name for name in labels if frame[name].nunique() <= 1]
    # Where no date comes twice, text may be a mere remark. It stays, and is refused as text.
    tickers = [] if frame[dates[0]].is_unique else [name for name in labels if name not in constant]
    return frame.drop(columns=constant).set_index(tickers + dates)


def on_the_days_of(realized: Any, days: Any) -> Any:
    """A pandas object with just these rows. If either side has no labels, it stays as it is."""
    import pandas as pd

    own = realized.index
    counted = [each.equals(pd.RangeIndex(len(each))) for each in (own, days)]
    if own.equals(days) or counted[1] or (counted[0] and len(own) == len(days)):
        return realized
    if not own.is_unique:
        problem = f"realized has more than one row for {own[own.duplicated()][0]}"
    elif len(absent := days[own.get_indexer(days) < 0]):
        problem = f"realized lacks {len(absent)} of them, the first being {absent[0]}"
    else:
        return realized.reindex(days)
    raise ValueError(
        f"The dates of realized do not match those of y: {problem}. Align them; "
        "realized.reindex(y.index) marks the days that it lacks as missing."
    )


def _series(column: Any) -> Any:
    import narwhals.stable.v2 as nw
    import pandas as pd

    if str(getattr(column.to_native(), "type", "")) == "date64[ms]":  # which narwhals does not know
        column = column.cast(nw.Date)
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return pd.Series(column.cast(nw.Float64).to_numpy(), name=column.name or None)
    if zone := getattr(column.dtype, "time_zone", None):
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants, name=column.name).dt.tz_localize("UTC").dt.tz_convert(zone)
    values = column.to_numpy() if column.dtype.is_temporal() else column.to_list()
    return pd.Series(values, name=column.name or None)


def _compact_dates(column: Any) -> Any:
    """Such as 20240131, as numbers or as text; else None."""
    import pandas as pd

    def texts(cells: Any) -> Any:
        return cells.astype(str).str.removesuffix(".0")

    if column.empty or not texts(column[:5]).str.fullmatch(r"(18|19|20)\d{6}").all():
        return None
    days = pd.to_datetime(texts(column), format="%Y%m%d", errors="coerce")
    return days if days.notna().all() else None


def _holds_numbers(texts: Any) -> bool:
    """Such a column is refused as text, where a label would be passed over."""
    return any(re.fullmatch(r"-?[\d,]*\.\d+", str(cell)) for cell in texts[:100])
