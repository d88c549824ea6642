"""`svjax fit`."""

import sys
from argparse import Namespace
from typing import Any

import svjax
from svjax.cli import models, portfolio, reports, resuming, tables
from svjax.cli.output import OutputFolder, output_folder
from svjax.cli.risk import Risk
from svjax.cli.series import (
    Series,
    read_effects,
    read_series,
    require_returns,
    squeezed,
    without_unusable,
)
from svjax.forecasting.paths import require_room
from svjax.forecasting.units import warn_if_implausible
from svjax.inputs.regressors.calendar import SHORTHANDS
from svjax.running.interrupts import deferred_interrupt
from svjax.workflow.sampling import LONGEST

_PASSED_ON = ["burnin", "chains", "seed", "sampler", "zeros", "ess"]
_DRAWS, _JOINT = 2500, {"draws": 1000, "thin": 3, "converge": LONGEST}
_JOINT_PATHS = 128  # each has every series' days, so they are most of the file


def run(arguments: Namespace) -> int:
    model = models.model(arguments)
    if arguments.forecast and not set(arguments.z) <= set(SHORTHANDS):
        raise ValueError("The --z columns have no future values. Leave out --forecast.")
    if arguments.position and not arguments.forecast:
        raise ValueError("--position is for a forecast. Add --forecast with a number of days.")
    series = without_unusable(read_series(arguments, ranges=model == "auto"), [model], arguments)
    require_returns(series, arguments)
    weights = portfolio.read_weights(arguments, model, list(series.returns))
    if weights is not None and not arguments.forecast:
        raise ValueError("--weights are for a forecast. Add --forecast with a number of days.")
    report = reports.report_for(svjax.SV() if isinstance(model, str) else model)
    length = _length(arguments, joint=report.joint)
    require_room(series.returns.shape[1], length["draws"] * arguments.chains, arguments.forecast)
    files, overwrite = reports.FILES, arguments.overwrite
    with output_folder(arguments.out, files, arguments, overwrite=overwrite) as out:
        fit = _sampled(series, model, length, out, arguments)
        fit = fit._with_paths(_JOINT_PATHS) if report.joint else fit
        try:
            fit.check()  # which the file then holds too
        finally:
            if out:
                save(fit, out)
        warn_if_implausible(fit.data, fit.typical_h)
        summary, checks = fit.summary(), report.checks(fit, weights)
        ahead = Risk(fit, arguments.forecast, weights, arguments) if arguments.forecast else None
        if out:
            reports.write_results(out, fit, (summary, checks), ahead, weights, arguments.level[0])
        posterior = tables.as_text(summary)
        if fit.data.panel:
            lines = tables.as_text(tables.marked(report.lines(fit, summary), fit.data), 4)
            posterior = f"Posterior means, and the worst diagnostics:\n{lines}"
        shown = [*series.notes(measured=fit.data.realized is not None), repr(fit), posterior]
        shown += [*(ahead.paragraphs() if ahead else []), tables.verdict(checks)]
        tables.show(shown + (out.finish(whole=not fit._interrupted) if out else []))
        if out:
            out.raise_failure()
    return 130 if fit._interrupted else 0


def save(fit: Any, out: OutputFolder) -> None:
    """Ctrl-C waits until the file is whole."""
    with deferred_interrupt(True) as interrupted:
        out.write("fit.nc", fit.save)
    if interrupted.is_set():
        raise KeyboardInterrupt


def _length(arguments: Namespace, *, joint: bool) -> dict[str, int]:
    """A joint model runs until it has converged, unless the options say how long."""
    given = {name: n for name in ("draws", "thin") if (n := getattr(arguments, name)) is not None}
    if not joint:
        return {"draws": _DRAWS, **({} if arguments.out else {"thin_latent": 0})} | given
    if arguments.ess or arguments.draws is not None or resuming.is_demeaned(arguments):
        return {"draws": _DRAWS} | given
    return _JOINT | given | {"thin_latent": -(-_JOINT["draws"] * arguments.chains // _JOINT_PATHS)}


def _sampled(
    series: Series,
    model: Any,
    length: dict[str, Any],
    out: OutputFolder | None,
    arguments: Namespace,
) -> Any:
    means, Z = resuming.subtracted(series.returns, arguments), read_effects(arguments, series)
    own = (
        out.checkpoint(series.table, series.measure, Z)
        if out and not arguments.checkpoint
        else None
    )
    fit: Any = svjax.sample(
        squeezed(series.returns - means),
        model,
        models.mean(arguments, model),
        Z=Z,
        realized=series.realized,
        exact=not arguments.no_exact,
        progress=not arguments.no_progress and sys.stderr.isatty(),
        checkpoint=arguments.checkpoint or own,
        **length,
        **series.keywords(arguments),
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    return resuming.fit_with_means(fit, means)._noted(source=series.source())
