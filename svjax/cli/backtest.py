"""`svjax backtest`."""

import math
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import svjax
from svjax.cli import resuming, tables
from svjax.cli.models import contenders, mean, takes_measure
from svjax.cli.output import OutputFolder, output_folder
from svjax.cli.portfolio import Weights, read_weights
from svjax.cli.series import (
    Series,
    read_effects,
    read_series,
    require_returns,
    squeezed,
    without_unusable,
)
from svjax.fitting.checks.table import FEWEST_DAYS
from svjax.inputs.convert.arrays import Design
from svjax.inputs.convert.labels import day_text, position_of
from svjax.kinds.catalog import AUTO
from svjax.plots.canvas import titled

_FILES = ["comparison.csv", "summary.csv", "daily.csv", "bands.png", "bayes_factors.png"]
_FILES += ["risk_tests.csv"]
_PASSED_ON = ["horizon", "window", "refit_every", "draws", "burnin", "chains", "seed", "zeros"]
_PASSED_ON += ["cumulative"]
_QUANTILES = 0.01, 0.05, 0.5, 0.95, 0.99
_MOST_DAYS, _MOST_PLOTTED = 500, 24


def run(arguments: Namespace) -> int:
    models = contenders(arguments)
    with output_folder(arguments.out, _FILES, arguments, overwrite=arguments.overwrite) as out:
        finished = _compared(models, out, arguments)
        if out:
            out.raise_failure()
    return 0 if finished else 130


def _compared(models: dict[str, Any], out: OutputFolder | None, arguments: Namespace) -> bool:
    """Prints and writes the results, and says whether those are all."""
    arguments.full = any(name.endswith("full") for name in models)
    series = read_series(arguments, ranges=AUTO in models)
    series = without_unusable(series, models.values(), arguments)
    require_returns(series, arguments)
    start: str | int = arguments.start or -min(_MOST_DAYS, math.ceil(len(series.returns) / 3))
    start = (
        int(start)
        if re.fullmatch(r"-?\d+", str(start)) and not _is_year(start, series.returns)
        else start
    )
    start = position_of(start, series.returns.index)
    known = max(0, start - arguments.horizon + 1)
    if not arguments.models and known < FEWEST_DAYS:
        models.pop(AUTO, None)
    means = resuming.subtracted(series.returns.iloc[:known], arguments)
    y = squeezed(series.returns - means)
    weights = read_weights(arguments, next(iter(models.values())), list(series.returns))
    Z = read_effects(arguments, series)
    if out and not arguments.checkpoint:
        arguments.checkpoint = out.checkpoint(series.table, series.measure, Z)
    whole, finished = _run_each(models, y, Z, series, weights, start, arguments)
    whole = {name: resuming.backtest_with_means(own, means, weights) for name, own in whole.items()}
    days = min(len(result.time) for result in whole.values())
    results = {name: result._first(days) for name, result in whole.items()}
    first = next(iter(results.values()))
    comparison, day = svjax.compare(results), first.data.period
    tests = {level: _risk_tests(results, level).loc[comparison.index] for level in arguments.level}
    report = [
        *series.notes(),
        *tables.notes_on(first.scored.data),
        *(f"{name}: {result.choice}" for name, result in results.items() if result.choice),
        f"{len(first.time)} {day}s from {day_text(first.time[0])}, "
        f"{'summed over' if first.cumulative else 'at'} a horizon of {first.horizon} in "
        f"{first.data.periods}; the best first.\n"
        + tables.as_text(comparison.drop(columns="rank").round(4), 6),
        *(
            f"The {100 * level:.10g}% value at risk, with p-values and Basel's zone in the last "
            f"250 {day}s:\n{tables.as_text(table.round(4), 4)}"
            for level, table in tests.items()
        ),
        *tables.note_on_stops(first.scored.data),
    ]
    if not finished:
        report.append(f"Interrupted. These are the {day}s so far, of {', '.join(results)}.")
    if out:
        out.write_table("comparison.csv", comparison)
        out.write_table("summary.csv", tables.marked(_summaries(whole), first.data))
        out.write_table(
            "daily.csv", pd.concat({n: _daily(r) for n, r in whole.items()}, names=["model"])
        )
        out.write_table("risk_tests.csv", pd.concat(tests, names=["level"]))
        _plot(out, results, arguments.level[0])
    tables.show(report + (out.finish(whole=finished) if out else []))
    return finished


def _run_each(
    models: dict[str, Any],
    y: pd.Series | pd.DataFrame,
    Z: Design | None,
    series: Series,
    weights: Weights | None,
    start: int,
    arguments: Namespace,
) -> tuple[dict[str, "svjax.Backtest"], bool]:
    """The results, and whether those are all. After Ctrl-C, no further model is begun."""
    results: dict[str, svjax.Backtest] = {}
    tails = [round(each, 12) for level in arguments.level for each in (level, 1 - level)]
    for name, model in models.items():
        is_sv = name == AUTO or isinstance(model, svjax.SV | svjax.FactorSV)
        path = arguments.checkpoint
        try:
            results[name] = svjax.backtest(
                y,
                model,
                mean(arguments, model),
                start=start,
                Z=Z if is_sv else None,
                realized=series.realized if takes_measure(name, model, arguments) else None,
                weights=weights,
                quantiles=sorted({*_QUANTILES, *tails}),
                sampler=arguments.sampler if is_sv else "auto",
                exact=not (arguments.no_exact and is_sv),
                progress=not arguments.no_progress and sys.stderr.isatty(),
                checkpoint=f"{path}.{name}" if path and results else path,
                **series.keywords(arguments),
                **{option: getattr(arguments, option) for option in _PASSED_ON},
            )
        except KeyboardInterrupt:
            if not results:
                raise
            return results, False
        if len(results[name].scored.data.index) < len(y):
            return results, False
    return results, True


def _is_year(start: str | int, returns: pd.DataFrame) -> bool:
    index = returns.index
    if not isinstance(index, pd.DatetimeIndex) or not isinstance(start, str):
        return False
    return len(start) in (4, 8) and index[0].year <= int(start[:4]) <= index[-1].year


def _summaries(results: dict[str, "svjax.Backtest"]) -> pd.DataFrame:
    table = pd.concat({name: result.summary() for name, result in results.items()}, names=["model"])
    return table.unstack(sort=False) if isinstance(table, pd.Series) else table.swaplevel()


def _risk_tests(results: dict[str, "svjax.Backtest"], level: float) -> pd.DataFrame:
    tests = {name: result.risk_tests(level) for name, result in results.items()}
    if next(iter(results.values())).data.panel:
        return pd.concat(tests, names=["model"]).swaplevel()
    return pd.DataFrame(tests).T.rename_axis("model").infer_objects()


def _daily(result: "svjax.Backtest") -> pd.DataFrame:
    table = tables.stacked(result, result.quantiles)
    for name in ("y", "log_predictive", "pit"):
        table[name] = getattr(result.scores, name).ravel()
    return table


def _plot(out: OutputFolder, results: dict[str, "svjax.Backtest"], level: float) -> None:
    data = next(iter(results.values())).data
    names = data.names[:_MOST_PLOTTED]
    each = [{m: r[name] if data.panel else r for m, r in results.items()} for name in names]
    drawers: dict[str, Callable[..., object]] = {
        "bands.png": partial(svjax.plots.predictive_bands, coverage=2 * level - 1)
    }
    if len(results) > 1:
        last = list(results)[-1]
        drawers["bayes_factors.png"] = lambda own, ax: svjax.plots.bayes_factors(
            own, own[last], ax=ax
        ).set_title(titled(own[last].data.names[0], f"cumulative log Bayes factor against {last}"))
    for file, draw in drawers.items():
        figure = Figure((9, 3.4 * len(names)), layout="constrained")
        for own, ax in zip(each, figure.subplots(len(names), squeeze=False)[:, 0], strict=True):
            draw(own, ax=ax)
        out.write_figure(file, figure)
