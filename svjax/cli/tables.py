"""The tables that the commands print and write."""

import sys
from typing import Any

import numpy as np
import pandas as pd

import svjax
from svjax.fitting.summary import vector_entries
from svjax.forecasting.paths import Paths
from svjax.forecasting.units import volatility_unit


def forecast_table(forecast: Paths, level: float = 0.99) -> pd.DataFrame:
    table = stacked(forecast, forecast.quantiles()).add_prefix("y ")
    table["volatility 50%"] = stacked(forecast, forecast.quantiles(0.5, of="volatility"))["50%"]
    for prefix, cumulative in [("", False), ("cumulative ", True)]:
        for name, risk in [("VaR", forecast.value_at_risk), ("ES", forecast.expected_shortfall)]:
            figures = risk(level, cumulative=cumulative).to_numpy().T.ravel()
            table[f"{prefix}{name} {100 * level:g}%"] = figures
    return table


def risk_lines(forecast: Paths, level: float = 0.99) -> pd.DataFrame:
    """A line for each series: the next day's volatility, and the risk over it and over all days."""
    data, table = forecast.data, forecast_table(forecast, level)
    step = table.index.get_level_values("step")
    volatility = table["volatility 50%"][step == 1].to_numpy()
    lines = {
        title: volatility * [volatility_unit(data, i, True, yearly) for i in range(len(data.names))]
        for title, yearly in [("volatility (%)", False), ("annualized (%)", True)]
    }
    for days in sorted({1, forecast.steps}):
        for name in (f"VaR {100 * level:g}%", f"ES {100 * level:g}%"):
            title = name if days == 1 else f"{days}-day {name}"
            lines[title] = table[f"cumulative {name}"][step == days].to_numpy()
    return pd.DataFrame(lines, pd.Index([name or "y" for name in data.names], name="series"))


def summary_lines(fit: "svjax.Fit", summary: pd.DataFrame) -> pd.DataFrame:
    """A line for each series of a panel: the posterior means, and the worst diagnostics."""
    names = [*fit.model.parameter_names(), *vector_entries(fit)]
    own = summary[summary.index.isin(names, level="parameter")]
    lines = own["mean"].unstack().reindex(fit.data.names)[names].rename_axis(columns=None)
    by_series = own.groupby(level="series")
    lines = lines.assign(ess=by_series["ess"].min(), r_hat=by_series["r_hat"].max())
    if fit.data.repeated.any():
        lines["repeats"], lines["no price"] = fit.repeats[["days", "no_price"]].round().T.to_numpy()
    return lines


def factor_lines(fit: "svjax.FactorFit", summary: pd.DataFrame) -> pd.DataFrame:
    """The same for a factor fit, with the loadings and the last day's volatility."""
    lines = fit.loadings().add_prefix("loading ").rename_axis(columns=None)
    names = [name for name in fit.model.series.parameter_names() if name not in fit.model.fixed()]
    own = [
        summary.loc[[f"{name}[{each}]" for each in fit.data.names]]
        for name in [*names, "volatility"]
    ]
    for name, rows in zip([*names, "last volatility"], own, strict=True):
        lines[name] = rows["mean"].to_numpy()
    return lines.assign(
        ess=np.min([r["ess"] for r in own], 0), r_hat=np.max([r["r_hat"] for r in own], 0)
    )


def stacked(result: Any, table: pd.DataFrame) -> pd.DataFrame:
    """A panel's series one below the other."""
    data = result.data
    return data.join([table[name] for name in data.names], axis=0) if data.panel else table


def as_text(table: pd.DataFrame, digits: int = 5) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "mcse": "{:.2g}".format}
    table = (
        table.reset_index() if table.index.nlevels == 1 and table.index.name == "series" else table
    )
    plain = isinstance(table.index, pd.RangeIndex) and table.index.name is None
    number = f"{{:.{digits}g}}".format
    return table.to_string(formatters=formats, float_format=number, na_rep="-", index=not plain)


def show(paragraphs: list[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print("\n\n".join(paragraphs).encode(encoding, "backslashreplace").decode(encoding), flush=True)
