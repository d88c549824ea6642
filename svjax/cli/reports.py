"""What the commands print and write of each kind of fit."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import svjax
from svjax.cli import risk, tables
from svjax.cli.output import OutputFolder
from svjax.cli.portfolio import Weights
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.fitting.summary import table, vector_entries
from svjax.kinds.catalog import read_model
from svjax.models.protocol import Model

FILES = ["fit.nc", "summary.csv", "volatility.csv", *risk.FILES, "plot.png", "parameters.png"]
FILES += ["loadings.csv", "correlation.csv", "checks.csv", "checks.png"]
_PLOTTED_DAYS = 10


class Report(NamedTuple):
    """Each function takes the fit first."""

    lines: Callable[[Any, pd.DataFrame], pd.DataFrame]  # of several series
    checks: Callable[[Any, Weights | None], pd.DataFrame]
    tables: Callable[[Any], dict[str, pd.DataFrame]] = lambda fit: {}
    joint: bool = False


def report_for(model: Model) -> Report:
    return _REPORTS[read_model(model)[1].fit]


def write_results(
    out: OutputFolder,
    fit: Any,
    found: tuple[pd.DataFrame, pd.DataFrame],
    ahead: risk.Risk | None,
    weights: Weights | None,
    level: float,
) -> None:
    """All but the fit itself. `found` has its summary and its checks."""
    import matplotlib

    matplotlib.use("agg")
    (summary, checks), report = found, report_for(fit.model)
    out.write_table("summary.csv", tables.marked(summary, fit.data))
    out.write_table("volatility.csv", tables.stacked(fit, fit._volatility_to_date(percent=True)))
    for name, own in report.tables(fit).items():
        out.write_table(name, own)
    if ahead:
        ahead.write(out)
    forecast = ahead.forecast if ahead else None
    with suppress(ValueError):  # a fit with regressors of its own has no forecast
        forecast = forecast or fit.predict(_PLOTTED_DAYS)
    figures = {"plot.png": lambda: svjax.plots.risk(fit, forecast, level, weights=weights)[0]}
    if report.joint or not fit.data.panel:
        figures["parameters.png"] = lambda: fit.plot()[0]
    figures["checks.png"] = lambda: svjax.plots.checks(fit)
    out.write_table("checks.csv", checks)
    for name, axes in figures.items():
        out.write_figure(name, figure := axes().figure.figure)
        matplotlib.pyplot.close(figure)  # type: ignore[attr-defined]


def _panel_lines(fit: Fit, summary: pd.DataFrame) -> pd.DataFrame:
    """A line for each series of a panel: the posterior means, and the worst diagnostics."""
    names = [*fit.model.parameter_names(), *vector_entries(fit)]
    own = summary[summary.index.isin(names, level="parameter")]
    lines = (
        own["mean"].unstack().reindex(index=fit.data.names, columns=names).rename_axis(columns=None)
    )
    by_series = own.groupby(level="series")
    lines = lines.assign(ess=by_series["ess"].min(), r_hat=by_series["r_hat"].max())
    if fit.data.repeated.any():
        lines["repeats"], lines["no price"] = fit.repeats[["days", "no_price"]].round().T.to_numpy()
    return lines


def _factor_lines(fit: FactorFit, summary: pd.DataFrame) -> pd.DataFrame:
    """The same for a factor fit, with the loadings and the last day's volatility."""
    lines = fit.loadings().add_prefix("loading ").rename_axis(columns=None)
    names = [name for name in fit.model.series.parameter_names() if name not in fit.model.fixed()]
    own = [
        summary.loc[[f"{name}[{each}]" for each in fit.data.names]]
        for name in [*names, "volatility"]
    ]
    for name, rows in zip([*names, "last volatility"], own, strict=True):
        lines[name] = rows["mean"].to_numpy()
    of_loadings = table(fit._loading_draws, np.array([0.5]))
    own += [of_loadings[factor :: fit.model.factors] for factor in range(fit.model.factors)]
    ess, r_hat = ([rows[name].to_numpy() for rows in own] for name in ("ess", "r_hat"))
    return lines.assign(ess=np.fmin.reduce(ess), r_hat=np.fmax.reduce(r_hat))


def _factor_tables(fit: FactorFit) -> dict[str, pd.DataFrame]:
    latest = fit if fit.later is None else fit._caught_up
    return {"loadings.csv": fit.loadings(), "correlation.csv": latest.correlation()}


_REPORTS: dict[type, Report] = {
    Fit: Report(_panel_lines, lambda fit, weights: fit.check()),
    FactorFit: Report(_factor_lines, FactorFit.check, _factor_tables, joint=True),
}
