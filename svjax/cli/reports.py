"""What `svjax fit` prints and writes for each kind of fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.fitting.summary import vector_entries
from svjax.kinds.catalog import read_model
from svjax.models.protocol import Model

_MOST_PLOTTED = 48


class Report(NamedTuple):
    """Each function takes the fit first. The defaults serve any fit that has a `plot`."""

    lines: Callable[[Any, pd.DataFrame], pd.DataFrame] = lambda fit, summary: summary
    axes: Callable[[Any, int], Any] = lambda fit, forecast: fit.plot()
    tables: Callable[[Any], dict[str, pd.DataFrame]] = lambda fit: {}
    checks: Callable[[Any], pd.DataFrame | None] = lambda fit: None
    needs_paths: bool = True  # even if no file is written


def report_for(model: Model) -> Report:
    return _REPORTS.get(read_model(model)[1].fit, Report())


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
    return lines.assign(
        ess=np.min([r["ess"] for r in own], 0), r_hat=np.max([r["r_hat"] for r in own], 0)
    )


def _series_axes(fit: Fit, forecast: int) -> Any:
    return (fit[fit.data.names[:_MOST_PLOTTED]] if fit.data.panel else fit).plot(forecast=forecast)


def _factor_tables(fit: FactorFit) -> dict[str, pd.DataFrame]:
    return {"loadings.csv": fit.loadings(), "correlation.csv": fit.correlation()}


_REPORTS: dict[type, Report] = {
    Fit: Report(_panel_lines, _series_axes, checks=Fit.check, needs_paths=False),
    FactorFit: Report(_factor_lines, tables=_factor_tables, checks=FactorFit.check),
}
