"""The daily job on a portfolio: the 20 stocks of skfolio, with no flag but --factors auto."""

import tempfile
import warnings
from pathlib import Path

import pandas as pd

import svjax
from benchmarks.speed import Figure, Figures
from benchmarks.waiting import EARLIER, ROOT, checked_out, python_seconds
from svjax.kinds.rival import GJR

_DAYS, _NEW, _ROUNDS = 753, 5, 3


def daily_job() -> Figures:
    """Each release forecasts from a fit of its own. They take turns, and the best time counts."""
    prices = _prices()[-_DAYS - _NEW - 1 :]
    with checked_out(EARLIER) as earlier, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prices[:-_NEW].to_csv(folder / "old.csv")
        prices.to_csv(folder / "new.csv")
        roots = {"now": ROOT, "earlier": earlier, "earlier_normal": earlier}
        for out, root in roots.items():
            laws = "--student-t --leverage" * (out == "earlier")  # which it could not choose
            seconds = _command(root, folder, f"fit old.csv --factors auto {laws} --out {out}")
            size = (folder / out / "fit.nc").stat().st_size / 1e6
            yield Figure(f"{out}: the fit, in seconds", seconds)
            yield Figure(f"{out}: fit.nc, in MB", size, at_most=50 if out == "now" else None)
        fit = svjax.load(folder / "now/fit.nc")
        yield Figure("now: converged", fit.converged, 1)
        for title, options in {"the series": "", "with a portfolio": "--weights equal"}.items():
            rounds = [
                [
                    _command(r, folder, f"forecast {out} new.csv {options}")
                    for out, r in roots.items()
                ]
                for _ in range(_ROUNDS)
            ]
            now, before, normal = pd.DataFrame(rounds).min()
            yield Figure(f"forecast, {title}: seconds", now)
            yield Figure(f"forecast, {title}: over the earlier time", now / before, at_most=1 / 3)
            yield Figure(f"forecast, {title}: over that with normal errors", now / normal)


def crash() -> Figures:
    """Hits of the equal portfolio's 99% value at risk, in the first 125 days of 2020."""
    y = svjax.log_returns(_prices())
    y = pd.concat([y[:"2019"][-_DAYS:], y["2020":][:125]])
    runs = {
        "laws from the data": (y, svjax.FactorSV("auto", series="auto", factor="auto")),
        "normal errors": (y, svjax.FactorSV("auto")),
        "GJR on the portfolio": (y.mean(axis=1), GJR()),
    }
    for name, (data, model) in runs.items():
        with warnings.catch_warnings(action="ignore"):
            result = svjax.backtest(data, model, "constant", start=_DAYS, progress=False)
        yield Figure(f"{name}: hits", result.risk_tests()["exceptions"])
        yield Figure(f"{name}: the portfolio's score", getattr(result, "portfolio", result).total)


def _prices() -> pd.DataFrame:
    from skfolio.datasets import load_sp500_dataset

    return load_sp500_dataset()


def _command(root: Path, folder: Path, line: str) -> float:
    return python_seconds(root, folder, ["-m", "svjax", *line.split()])
