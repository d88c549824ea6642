"""`svjax fit`."""

import ast
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import svjax
from svjax.cli.arguments import PRIORS
from svjax.cli.output import OutputFolder

_FAMILIES = ["Normal", "Beta", "ChiSquared", "Gamma", "InverseGamma", "Exponential", "Fixed"]
_READING = ["date_column", "dayfirst", "date_format", "decimal", "sep", "encoding", "sheet"]
_SAMPLING = ["draws", "burnin", "chains", "thin", "seed", "sampler", "checkpoint"]
_MOST_PLOTTED = 48


def run(arguments: Namespace) -> int:
    options = vars(arguments)
    model = _model(arguments)
    if arguments.forecast < 0:
        raise ValueError(f"--forecast must be 0 or more days, got {arguments.forecast}.")
    reading = {name: options[name] for name in _READING}
    y = svjax.read_prices(
        arguments.file, arguments.columns, positive=not arguments.returns, **reading
    )
    y = y if arguments.returns else svjax.log_returns(y)
    y = y if arguments.no_demean or arguments.mean else y - y.mean()
    out = None if arguments.out is None else OutputFolder(Path(arguments.out), arguments.overwrite)
    fit = svjax.sample(
        y.iloc[:, 0] if y.shape[1] == 1 else y,
        model,
        arguments.mean,
        thin_latent=None if out else 0,  # the printed summary needs no paths
        exact=not arguments.no_exact,
        progress=not arguments.no_progress and sys.stderr.isatty(),
        **{name: options[name] for name in _SAMPLING},
    )
    if out:  # first, so that nothing after it can lose the draws
        out.write("fit.nc", fit.save)
    tables = {"summary.csv": fit.summary()}
    report = [repr(fit), _text(tables["summary.csv"])]
    forecast = fit.predict(arguments.forecast, seed=arguments.seed) if arguments.forecast else None
    if forecast:
        tables["forecast.csv"] = _forecast_table(forecast)
        steps = tables["forecast.csv"].index.get_level_values("step")
        shown = tables["forecast.csv"][steps.isin([1, forecast.steps])]
        report.append(f"Forecast, in the units of the returns:\n{_text(shown)}")
    if out:
        tables["volatility.csv"] = _long(fit, fit.volatility(percent=True))
        _write(out, fit, tables, arguments.forecast)
        report += [f"Wrote {', '.join(out.written)} to {out.path}"] * bool(out.written)
    encoding = sys.stdout.encoding or "utf-8"
    print("\n\n".join(report).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if out:
        out.raise_failure()
    return 130 if fit.settings.draws < arguments.draws else 0


def _model(arguments: Namespace) -> Any:
    texts = {name: getattr(arguments, name) for name in PRIORS}
    texts["nu"] = texts["nu"] or (arguments.student_t and "Exponential(0.1)")
    texts["rho"] = texts["rho"] or (arguments.leverage and "Beta(4, 4)")
    priors = {name: _prior(name, text) for name, text in texts.items() if text}
    kind = getattr(svjax, {"sv": "SV", "garch": "GARCH"}.get(arguments.model, "Homoskedastic"))
    if foreign := [name for name in priors if name not in kind().fields()]:
        raise ValueError(f"--model {arguments.model} has no {foreign[0]}. Leave that option out.")
    return kind(**priors)


def _prior(name: str, text: str) -> Any:
    """Parsed, never evaluated."""
    families = {family.lower(): family for family in _FAMILIES}
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if isinstance(call, ast.Call):
            family = families[ast.unparse(call.func).lower()]
            values = [ast.literal_eval(value) for value in call.args]
            keywords = {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
        else:
            family, values, keywords = "Fixed", [float(text)], {}
    except (SyntaxError, ValueError, KeyError):
        raise ValueError(
            f"--{name}: cannot read {text!r}. Write a number, or a prior such as 'Normal(-10, 1)' "
            f"from: {', '.join(_FAMILIES)}."
        ) from None
    try:
        return getattr(svjax, family)(*values, **keywords)
    except (TypeError, ValueError) as error:
        raise ValueError(f"--{name}: {str(error).replace('.__init__()', '')}") from None


def _forecast_table(forecast: "svjax.Forecast") -> pd.DataFrame:
    table = _long(forecast, forecast.quantiles()).add_prefix("y ")
    table["volatility 50%"] = _long(forecast, forecast.quantiles(0.5, of="volatility"))["50%"]
    for prefix, cumulative in [("", False), ("cumulative ", True)]:
        for name, risk in [("VaR", forecast.value_at_risk), ("ES", forecast.expected_shortfall)]:
            table[f"{prefix}{name} 99%"] = risk(0.99, cumulative=cumulative).to_numpy().T.ravel()
    return table


def _long(result: Any, table: pd.DataFrame) -> pd.DataFrame:
    """A panel's series one below the other."""
    data = result.data
    return data.join([table[name] for name in data.names], axis=0) if data.panel else table


def _text(table: pd.DataFrame) -> str:
    formats = {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format, "mcse": "{:.2g}".format}
    return table.to_string(formatters=formats, float_format="{:.5g}".format, na_rep="-")


def _write(
    out: OutputFolder, fit: "svjax.Fit", tables: dict[str, pd.DataFrame], forecast: int
) -> None:
    import matplotlib

    def as_text(label: Any) -> Any:  # a spreadsheet would run such a name as a formula
        return f"'{label}" if isinstance(label, str) and label.startswith(tuple("=+-@")) else label

    for name, table in tables.items():
        out.write(name, table.rename(index=as_text).to_csv)
    matplotlib.use("agg")
    shown = fit[fit.data.names[:_MOST_PLOTTED]] if fit.data.panel else fit
    figure = shown.plot(forecast=forecast)[0].figure
    out.write("plot.png", lambda path: figure.savefig(path, format="png", dpi=120))
    out.remove_stale()
