"""`svjax forecast`."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import svjax
from svjax.arguments.checks import whole_number
from svjax.cli import portfolio, tables
from svjax.cli.later import later_days
from svjax.cli.models import require_parts
from svjax.cli.output import OutputFolder
from svjax.cli.series import squeezed
from svjax.forecasting.quantiles import tail_share
from svjax.forecasting.units import warn_if_implausible
from svjax.inputs.convert.labels import day_text
from svjax.workflow.sampling import refit


def run(arguments: Namespace) -> int:
    whole_number("--days", arguments.days, 1)
    tail_share(arguments.level)
    path = Path(arguments.fit).expanduser()
    fit = svjax.load(path / "fit.nc" if path.is_dir() else path)
    require_parts(fit.model, arguments)
    if fit.data.given_X is not None or fit.data.own_effects:
        raise ValueError(
            "This fit has regressors of its own. Forecast in Python, with their values."
        )
    weights = portfolio.read_weights(arguments, fit.model, fit.data.names)
    if arguments.differences and not fit.data.differences:
        if fit.source or fit.data.in_percent:
            raise ValueError(
                "This fit is of returns. Leave out --differences, or fit again with it."
            )
        fit = replace(fit, data=replace(fit.data, differences=True))
    keeps = arguments.keep_odd or fit.data.sets_aside == "none"
    fit = replace(fit, data=replace(fit.data, sets_aside="none" if keeps else "clear"))
    out, notes = OutputFolder.of(arguments, ["forecast.csv", portfolio.FILE]), list[str]()
    latest: Any = fit
    news, day = f"The fit ends on {day_text(fit.data.index[-1])}.", fit.data.period
    if arguments.file is not None:
        later, measure, notes = later_days(fit, arguments)
        if len(later):
            y = later if fit.data.panel else squeezed(later)
            measured = {} if measure is None else {"realized": measure}
            with warnings.catch_warnings(action="ignore", category=svjax.ConvergenceWarning):
                latest = latest.filter(y, seed=arguments.seed, **measured)
            news += f" Took in {len(later)} new {day}(s), to {day_text(latest.data.index[-1])}."
            if latest._worn.any():
                latest = refit(fit, latest.data)
                news += " They outran the fit, so it was made again for this forecast."
        else:
            news += f" The file has no later {day}."
    warn_if_implausible(fit.data, fit.typical_h)
    forecast = latest.predict(arguments.days, seed=arguments.seed)
    lines = tables.marked(tables.risk_lines(forecast, arguments.level), latest.data)
    title = f"The next {day} with trading. Horizons are in {fit.data.periods}, "
    title += f"and losses {tables.units(fit.data)}"
    notes += tables.notes_on(latest.data)
    report = [news, *notes, f"{title}:\n{tables.as_text(lines, 4)}"]
    if out:
        out.write_table("forecast.csv", tables.forecast_file(forecast, arguments.level))
    if weights is not None:
        report.append(portfolio.portfolio_report(forecast, weights, arguments.level, out))
    if out:
        out.remove_leftovers()
    tables.show(report + (out.report() if out else []))
    if out:
        out.raise_failure()
    return 0
