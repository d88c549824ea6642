"""`svjax fit`."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import svjax
from svjax.cli import models, tables
from svjax.cli.output import OutputFolder
from svjax.cli.series import read_effects, read_series, squeezed
from svjax.forecasting.units import warn_if_implausible
from svjax.inputs.regressors.calendar import SHORTHANDS

_FILES = ["fit.nc", "summary.csv", "volatility.csv", "forecast.csv", "plot.png"]
_FILES += ["loadings.csv", "correlation.csv"]
_PASSED_ON = ["draws", "burnin", "chains", "thin", "seed", "sampler", "checkpoint", "zeros"]
_MOST_PLOTTED = 48


def run(arguments: Namespace) -> int:
    model = models.model(arguments)
    if arguments.forecast < 0:
        raise ValueError(f"--forecast must be 0 or more days, got {arguments.forecast}.")
    if arguments.forecast and not set(arguments.z) <= set(SHORTHANDS):
        raise ValueError("The --z columns have no future values. Leave out --forecast.")
    series = read_series(arguments)
    means, out = series.means(arguments), OutputFolder.of(arguments, _FILES)
    fit = svjax.sample(
        squeezed(series.returns - means),
        model,
        arguments.mean,
        Z=read_effects(arguments, series),
        thin_latent=None if out or model.joint else 0,
        exact=not arguments.no_exact,
        in_percent=arguments.in_percent,
        progress=not arguments.no_progress and sys.stderr.isatty(),
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    if out:  # first, so that nothing after it can lose the draws
        out.write("fit.nc", replace(fit, source=series.source(means)).save)
    warn_if_implausible(fit.data, fit.typical_h)
    summary = fit.summary()
    forecast = fit.predict(arguments.forecast, seed=arguments.seed) if arguments.forecast else None
    report = [*series.notes, repr(fit)]
    if fit.data.panel:
        lines = (tables.factor_lines if model.joint else tables.summary_lines)(fit, summary)
        if forecast:
            lines = lines.join(tables.risk_lines(forecast).iloc[:, 2:])
        report.append(f"Posterior means, and the worst diagnostics:\n{tables.as_text(lines, 4)}")
    else:
        report.append(tables.as_text(summary))
        if forecast:
            shown = tables.forecast_table(forecast).loc[sorted({1, forecast.steps})]
            report.append(f"Forecast, in the units of the returns:\n{tables.as_text(shown)}")
    if out:
        out.write_table("summary.csv", summary)
        out.write_table("volatility.csv", tables.stacked(fit, fit.volatility(percent=True)))
        if model.joint:
            for name, table in [("loadings", fit.loadings()), ("correlation", fit.correlation())]:
                out.write_table(f"{name}.csv", table)
        if forecast:
            out.write_table("forecast.csv", tables.forecast_table(forecast))
        _plot(out, fit, arguments.forecast)
        out.remove_stale()
    tables.show(report + (out.report() if out else []))
    if out:
        out.raise_failure()
    return 130 if fit.settings.draws < arguments.draws else 0


def _plot(out: OutputFolder, fit: Any, forecast: int) -> None:
    import matplotlib

    matplotlib.use("agg")
    if fit.model.joint:
        return out.write_figure("plot.png", fit.plot()[0].figure.figure)
    shown = fit[fit.data.names[:_MOST_PLOTTED]] if fit.data.panel else fit
    out.write_figure("plot.png", shown.plot(forecast=forecast)[0].figure)
