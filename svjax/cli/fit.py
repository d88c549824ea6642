"""`svjax fit`."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import Any

import svjax
from svjax.cli import models, portfolio, resuming, tables
from svjax.cli.output import OutputFolder
from svjax.cli.reports import report_for
from svjax.cli.series import read_effects, read_series, require_returns, squeezed, without_unusable
from svjax.forecasting.units import warn_if_implausible
from svjax.inputs.regressors.calendar import SHORTHANDS
from svjax.kinds.catalog import AUTO

_FILES = ["fit.nc", "summary.csv", "volatility.csv", "forecast.csv", "plot.png"]
_FILES += ["loadings.csv", "correlation.csv", "checks.csv", "checks.png", portfolio.FILE]
_PASSED_ON = ["draws", "burnin", "chains", "thin", "seed", "sampler", "checkpoint", "zeros"]
_PASSED_ON += ["ess"]


def run(arguments: Namespace) -> int:
    model = models.model(arguments)
    if arguments.forecast < 0:
        raise ValueError(f"--forecast must be 0 or more days, got {arguments.forecast}.")
    if arguments.forecast and not set(arguments.z) <= set(SHORTHANDS):
        raise ValueError("The --z columns have no future values. Leave out --forecast.")
    series = without_unusable(read_series(arguments, ranges=model == AUTO), [model], arguments)
    require_returns(series, arguments)
    report = report_for(svjax.SV() if isinstance(model, str) else model)
    weights = portfolio.read_weights(arguments, model, list(series.returns))
    if weights is not None and not arguments.forecast:
        raise ValueError("--weights are for a forecast. Add --forecast with a number of days.")
    means, out = resuming.subtracted(series.returns, arguments), OutputFolder.of(arguments, _FILES)
    fit: Any = svjax.sample(
        squeezed(series.returns - means),
        model,
        models.mean(arguments, model),
        Z=read_effects(arguments, series),
        realized=series.realized,
        thin_latent=None if out or report.needs_paths else 0,
        exact=not arguments.no_exact,
        progress=not arguments.no_progress and sys.stderr.isatty(),
        **series.keywords(arguments),
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    fit = resuming.fit_with_means(fit, means)
    if out:  # first, so that nothing after it can lose the draws
        out.write("fit.nc", replace(fit, source=series.source()).save)
    warn_if_implausible(fit.data, fit.typical_h)
    summary = fit.summary()
    forecast = fit.predict(arguments.forecast, seed=arguments.seed) if arguments.forecast else None
    shown = [*series.notes(measured=fit.data.realized is not None), repr(fit)]
    if fit.data.panel:
        lines = report.lines(fit, summary)
        if forecast:
            lines = lines.join(tables.risk_lines(forecast).iloc[:, 2:])
        text = tables.as_text(tables.marked(lines, fit.data), 4)
        risk = f"; the risk is by {fit.data.periods} ahead" if forecast else ""
        shown.append(f"Posterior means, and the worst diagnostics{risk}:\n{text}")
    else:
        shown.append(tables.as_text(summary))
        if forecast:
            ends = tables.forecast_table(forecast).loc[sorted({1, forecast.steps})]
            shown.append(
                f"Forecast by {fit.data.periods} ahead, {tables.units(fit.data)}:\n"
                + tables.as_text(ends)
            )
    if (checks := report.checks(fit)) is not None:
        shown.append(tables.verdict(checks))
    if forecast and weights is not None:
        shown.append(portfolio.portfolio_report(forecast, weights, 0.99, out))
    if out:
        out.write_table("summary.csv", tables.marked(summary, fit.data))
        out.write_table("volatility.csv", tables.stacked(fit, fit.volatility(percent=True)))
        for name, table in report.tables(fit).items():
            out.write_table(name, table)
        if forecast:
            out.write_table("forecast.csv", tables.forecast_file(forecast))
        import matplotlib

        matplotlib.use("agg")
        out.write_figure("plot.png", report.axes(fit, arguments.forecast)[0].figure.figure)
        if checks is not None:
            out.write_table("checks.csv", checks)
            out.write_figure("checks.png", svjax.plots.checks(fit).figure.figure)
        out.remove_leftovers()
    tables.show(shown + (out.report() if out else []))
    if out:
        out.raise_failure()
    return 130 if fit._interrupted else 0
