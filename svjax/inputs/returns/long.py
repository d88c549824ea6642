"""Long tables in pandas: several series, one below the other or row by row."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from svjax.inputs.convert.labels import day_text, is_dated
from svjax.inputs.prices.dates import is_clock, looks_like_date
from svjax.inputs.prices.headers import date_part, read_header
from svjax.inputs.warning import DataWarning, warn

_FIX = (
    "Put the series' names into the index, as with set_index(['ticker', 'date']), or give each "
    "series a column."
)


def tell_series_apart(
    index: pd.Index, logs: pd.DataFrame
) -> tuple[Int[np.ndarray, " n"], pd.Index]:
    """Each row's series, and its day. Raises if there seem to be several that nothing names."""
    for name, column in logs.items():
        if read_header(str(name)) == ("series", "") and _is_identifier(column):
            raise ValueError(
                f"The column {name!r} seems to name series, not to hold prices. {_FIX}"
            )
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    dated = [level for level in levels if is_dated(level)]
    keys = [
        level for level in levels if len(levels) > 1 and _names_series(level, bool(dated), logs)
    ]
    if len(keys) == len(levels):  # the days are text too, and there are more of them
        keys = sorted(keys, key=pd.Index.nunique)[:-1]
    if (twice := index.duplicated()).any():
        found = f"{twice.sum()} row(s) repeat an earlier day, such as {day_text(index[twice][0])}"
        if twice.mean() > 0.2:
            raise ValueError(f"{found}, so a return would span two series. {_FIX}")
        warn(f"{found}. If those are of another series: {_FIX}", DataWarning)
    series = pd.MultiIndex.from_arrays(keys).factorize()[0] if keys else np.zeros(len(index), int)
    return series, dated[0] if dated else index


def _are_dates(labels: pd.Index) -> bool:
    """Also the names of months, and quarters."""
    return all(looks_like_date(str(label)) or looks_like_date(f"{label} 2000") for label in labels)


def _is_identifier(logs: pd.Series) -> bool:
    values = np.exp(logs)
    return 1 < logs.nunique() <= len(logs) / 5 and np.allclose(values, values.round(), 1e-12)


def _names_series(level: pd.Index, beside_dates: bool, logs: pd.DataFrame) -> bool:
    kind = read_header(str(level.name)).kind
    if is_dated(level) or kind == "time" or date_part(str(level.name)):
        return False
    if level.dtype.kind == "m" or is_clock(str(level[0])):
        return False
    if kind != "series" and isinstance(level[0], str) and _are_dates(level.unique()[:12]):
        return False
    if kind == "series" or isinstance(level[0], str):
        return True
    # Numbers may count the bars of a day. If they name series, prices are calmer within each.
    within, across = logs.groupby(level.to_numpy()).diff(), logs.diff()
    counts = level.nunique() > len(level) / 3
    return not counts and bool(
        np.nanmean(within**2) < np.nanmean(across**2) / (1 if beside_dates else 2)
    )
