"""`svjax forecast`."""

import json
import sys
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import svjax
from svjax.cli import Overdue, portfolio, reports, risk, tables
from svjax.cli.fit import save
from svjax.cli.later import read_news
from svjax.cli.models import require_parts
from svjax.cli.output import OutputFolder, alone_in, output_folder, unfinished
from svjax.fitting.checks.table import failures_in_words
from svjax.forecasting.paths import require_room
from svjax.forecasting.units import unit_of_log_returns, warn_if_implausible
from svjax.inputs.convert.clock import Clock
from svjax.inputs.convert.labels import day_text
from svjax.inputs.observations import Observations
from svjax.workflow.updating import updated


def run(arguments: Namespace) -> int:
    path = Path(arguments.fit).expanduser()
    if path.is_dir() and (mark := unfinished(path, "fit")).exists():
        raise ValueError(
            f"{path} does not hold one whole run: see {mark.name}. Run that svjax fit again; or to "
            f"use the fit as it is, give {path / 'fit.nc'}."
        )
    path = path / "fit.nc" if path.is_dir() else path
    with ExitStack() as stack:
        own, out = _folders(path, arguments, stack)
        fit = _loaded(path, arguments)
        weights = portfolio.read_weights(arguments, fit.model, fit.data.names)
        fit, facts, notes = _up_to_date(fit, arguments)
        data, checks = fit.later or fit.data, reports.report_for(fit.model).checks(fit, weights)
        if own:
            save(fit, own)
        elif arguments.save:
            fit.save(path)
        warn_if_implausible(fit.data, fit.typical_h)
        ahead = risk.Risk(fit, arguments.days, weights, arguments)
        if own:
            found = fit.summary(), checks
            reports.write_results(own, fit, found, ahead, weights, arguments.level[0])
        if out:
            ahead.write(out)
        notes, failed = notes + tables.notes_on(data), failures_in_words(checks)
        folders = [each for each in (own, out) if each]
        if arguments.json:
            facts |= {"saved": arguments.save, "converged": fit.converged, "failed_checks": failed}
            facts |= {"steps_are": data.periods, "unit": _unit(data), **ahead.as_json()}
            facts |= {"notes": notes, "warnings": arguments.warned}
            shown = [json.dumps(facts, indent=1, default=day_text)]
        else:
            shown = [_in_words(facts, data), *notes, *ahead.paragraphs()]
            shown += [tables.verdict(checks)] * bool(failed)
            shown += [f"Saved the fit to {path}"] * (arguments.save and not own)
        written = [line for each in folders for line in each.finish()]
        tables.show(shown + written * (not arguments.json))
        for each in folders:
            each.raise_failure()
    return 0


def _folders(
    path: Path, arguments: Namespace, stack: ExitStack
) -> tuple[OutputFolder | None, OutputFolder | None]:
    """That of `svjax fit`, if the fit is to be saved into one; and any other that --out names."""
    folder, own, out = path.parent, None, arguments.out
    if arguments.save and path.is_file():
        if path.name == "fit.nc" and all((folder / name).exists() for name in reports.FILES[:3]):
            own = stack.enter_context(
                output_folder(folder, reports.FILES, arguments, overwrite=True)
            )
            out = None if out and Path(out).expanduser().resolve() == folder.resolve() else out
        else:
            stack.enter_context(alone_in(folder, path.name))
    opened = output_folder(out, risk.FILES, arguments, overwrite=arguments.overwrite)
    return own, stack.enter_context(opened)


def _loaded(path: Path, arguments: Namespace) -> Any:
    fit = svjax.load(path)
    require_parts(fit.model, arguments)
    if fit.data.given_X is not None or fit.data.own_effects:
        raise ValueError(
            "This fit has regressors of its own. Forecast in Python, with their values."
        )
    if arguments.differences and not fit.data.differences and (fit.source or fit.data.in_percent):
        raise ValueError("This fit is of returns. Leave out --differences, or fit again with it.")
    reading: dict[str, Any] = {
        "differences": arguments.differences or fit.data.differences,
        "sets_aside": "none" if arguments.keep_odd or fit.data.sets_aside == "none" else "clear",
    }
    data, later = (each and replace(each, **reading) for each in (fit.data, fit.later))
    fit = fit._noted(data=data, later=later)
    require_room(len(fit.data.names), fit.settings.chains * fit.run.draws, arguments.days)
    if arguments.position:
        unit_of_log_returns(fit.data)
    return fit


def _up_to_date(fit: Any, arguments: Namespace) -> tuple[Any, dict[str, Any], list[str]]:
    """With what the file adds. Also gives the facts of that, and notes on the file."""
    known = data = fit.later or fit.data
    revised, notes, source = list[dict[str, Any]](), list[str](), fit.source
    if arguments.file is not None:
        data, revised, notes, source = read_news(known, fit.source, arguments)
    if arguments.due is not None:
        _require_the_day(data, arguments)
    fit, why = updated(fit._noted(source=source), data, progress=sys.stderr.isatty())
    facts: dict[str, Any] = {
        "as_of": day_text(data.index[-1]),
        "fit_ended": day_text(known.index[-1]),
    }
    facts |= {
        "new_days": len(data.index) - len(known.index),
        "revised": revised,
        "refit": why or None,
    }
    idle = [f"The file has no later {data.period}."] * bool(
        arguments.file and not facts["new_days"]
    )
    return fit, facts, idle + notes


def _require_the_day(data: Observations, arguments: Namespace) -> None:
    if not (clock := Clock(data.index)).is_dated:
        raise ValueError("--due needs dates, and this fit has none. Leave it out.")
    if (due := clock.steps_until(pd.Timestamp(arguments.due))) > 0:
        unit = "day" if data.is_intraday else data.period
        raise Overdue(
            f"The data end on {day_text(data.index[-1])}, and by {day_text(arguments.due)} "
            f"{due} more {unit}(s) are due. Get a newer file, unless the market was closed."
        )


def _unit(data: Observations) -> str | None:
    units = {True: "percent", False: "fraction", None: None}
    return "difference" if data.differences else units[data.in_percent]


def _in_words(facts: dict[str, Any], data: Observations) -> str:
    text = f"As of {facts['as_of']}."
    if facts["new_days"]:
        text += f" The fit ended on {facts['fit_ended']}. Took in {facts['new_days']} new "
        text += f"{data.period}(s), to {facts['as_of']}."
    if revised := facts["revised"]:
        last = revised[-1]
        text += (
            f" Took in {len(revised)} revised value(s) of y; the last, of {last['series']!r} on "
            f"{last['date']}, is now {last['now']:.4g}."
        )
    return text + f" The fit was made again, since {facts['refit']}." * bool(facts["refit"])
