"""The tables that the commands print and write."""

import sys

import pandas as pd

from svjax.evaluation.result import Backtest
from svjax.fitting.checks.table import failures, failures_in_words
from svjax.fitting.result import Result
from svjax.forecasting.paths import Paths
from svjax.inputs.convert.labels import day_text
from svjax.inputs.convert.text import printable_lines
from svjax.inputs.doubts.stops import stopped_series, stops_in_words
from svjax.inputs.observations import Observations
from svjax.inputs.series.cleaning import set_aside_in_words


def marked(table: pd.DataFrame, data: Observations) -> pd.DataFrame:
    """With a column for the last date of each series that has stopped, if any has."""
    stops = {name: day_text(last) for name, last in stopped_series(data, any_gap=True).items()}
    if not stops or (data.panel and "series" not in table.index.names):
        return table
    names = table.index.get_level_values("series") if data.panel else data.names * len(table)
    return table.assign(**{"stopped after": [stops.get(name, "") for name in names]})


def verdict(checks: pd.DataFrame) -> str:
    tested, failed = checks["p_value"].count(), len(failures(checks))
    if not failed and tested == len(checks):
        return f"The model passes all {tested} checks."
    if not failed:
        made = f" The model passes the other {tested}." if tested else ""
        return f"Too few rows for {len(checks) - tested} of the {len(checks)} checks.{made}"
    lines = [f"The model fails {failed} of {tested} checks on its errors one step ahead:"]
    for check, text in failures_in_words(checks).items():
        lines.append(f"- {check}: {text}")
    return "\n".join(lines)


def units(data: Observations) -> str:
    return f"in the units of the {'differences' if data.differences else 'returns'}"


def notes_on(data: Observations) -> list[str]:
    """What a fit's own description says, for a result that is printed without it."""
    aside = "".join(f"\n- {line}" for line in set_aside_in_words(data))
    return [*filter(None, [data.note_on_order, aside and f"Set aside:{aside}"])]


def note_on_stops(data: Observations) -> list[str]:
    return [f"Stopped: {stops}."] if (stops := stops_in_words(data, any_gap=True)) else []


def stacked(result: Result | Paths | Backtest, table: pd.DataFrame) -> pd.DataFrame:
    """A panel's series one below the other."""
    data = result.data
    return data.join([table[name] for name in data.names], axis=0) if data.panel else table


def as_text(table: pd.DataFrame, digits: int = 5, *, money: bool = False) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "mcse": "{:.2g}".format}
    table = (
        table.reset_index() if table.index.nlevels == 1 and table.index.name == "series" else table
    )
    plain = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    whole = money and table.select_dtypes("number").abs().max().max() >= 10**digits
    number = "{:,.0f}".format if whole else f"{{:.{digits}g}}".format
    return table.to_string(formatters=formats, float_format=number, na_rep="-", index=not plain)


def show(paragraphs: list[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    text = printable_lines("\n\n".join(paragraphs))
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
