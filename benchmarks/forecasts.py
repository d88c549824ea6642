"""Forecasts beside those of `arch`, over the last 1500 days; and how steady the risk figures are.

Returns are in percent, with a constant or a chosen mean, an expanding window and a refit every
250 days.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import svjax
from benchmarks.speed import FULL, HEAVY_AND_LEVERAGED, Figure, Figures, exrates, sp500
from svjax.evaluation import coverage

DAYS, REFIT_EVERY = 1500, 250
SKEW, RANGE, AUTO = "t, leverage and skew", "the same, with the range", "auto"
GJR = "arch: GJR, skewed t"
MODELS = {"basic": svjax.SV(), "t and leverage": HEAVY_AND_LEVERAGED, SKEW: FULL, RANGE: FULL}
MODELS |= {AUTO: "auto"}
PEERS = {GJR: "GARCH", "arch: EGARCH, skewed t": "EGARCH"}


class Scored(NamedTuple):
    """Over (day, series)."""

    log_density: pd.DataFrame
    hit: pd.DataFrame  # of the 99% value at risk


def indices() -> Figures:
    from arch.data import nasdaq, sp500

    scores, hits = _table({"S&P 500": sp500.load(), "NASDAQ": nasdaq.load()}, list(MODELS))
    yield from _cells(scores, hits)
    for name, own in scores.items():
        best = own[list(PEERS)].max()
        yield Figure(f"{name}: with skew, score over arch's best", own[SKEW] - best, 0)
        yield Figure(f"{name}: with skew, hits", hits.loc[SKEW, name], at_most=25)
        yield Figure(f"{name}: with the range, score over arch's best", own[RANGE] - best, 30)
        yield Figure(f"{name}: auto, score over the full model's", own[AUTO] - own[RANGE], -5)
        yield Figure(f"{name}: auto, Kupiec's p", _kupiec(hits.loc[AUTO, name], DAYS), 0.05)


def twenty_stocks() -> Figures:
    """The last 3000 days of `skfolio`'s. Each is taken alone, as if it had a file of its own."""
    from skfolio.datasets import load_sp500_dataset

    y = 100 * svjax.log_returns(load_sp500_dataset())[-2 * DAYS :]
    with warnings.catch_warnings(action="ignore", category=svjax.DataWarning):
        each = [_ours(y[[name]], "auto", None, draws=250, chains=2) for name in y]
    ours = Scored(*(pd.concat(part, axis=1) for part in zip(*each, strict=True)))
    days = ours.log_density.notna()
    for name, (density, hit) in {AUTO: ours, GJR: _theirs(y, "GARCH")}.items():
        rate = 100 * hit[days].sum().sum() / days.sum().sum()
        yield Figure(f"{name}: mean score of a stock", density[days].sum().mean())
        yield Figure(
            f"{name}: hits, in percent of days", rate, at_most=1.3 if name == AUTO else None
        )


def _kupiec(hits: int, days: int) -> float:
    return coverage.p_values(np.arange(days) < hits, 0.01)[0]


def stocks() -> Figures:
    """STOCKS names files with the columns High, Low and Adj Close. Their last 3000 days count."""
    if not (files := os.environ.get("STOCKS", "").split()):
        print('  Left out. Name some files, as in STOCKS="orcl.csv nvda.csv yhoo.csv".')
        return
    columns = ["High", "Low", "Adj Close"]
    bars = {Path(file).stem: svjax.read_prices(file, columns)[-2 * DAYS - 1 :] for file in files}
    scores, hits = _table(bars, [SKEW, RANGE])
    yield from _cells(scores, hits)
    yield Figure(
        "mean gain in score from the range", (scores.loc[RANGE] - scores.loc[SKEW]).mean(), 0
    )


def steadiness() -> Figures:
    """The largest relative sd over 40 seeds, of 99% figures up to ten days ahead."""
    fits = {
        "USD": svjax.sample(exrates()["USD"], progress=False),
        "S&P 500, t, leverage and skew": svjax.sample(sp500(), FULL, progress=False),
    }
    for label, fit in fits.items():
        forecasts = [fit.predict(10, seed=seed) for seed in range(40)]
        for name in ("value_at_risk", "expected_shortfall"):
            for cumulative in (False, True):
                figures = [getattr(each, name)(cumulative=cumulative) for each in forecasts]
                spread = np.std(np.log(figures), axis=0, ddof=1).max()
                title = f"{label}: {'cumulative ' * cumulative}{name}"
                yield Figure(title, spread, at_most=0.01)


def _cells(scores: pd.DataFrame, hits: pd.DataFrame) -> Figures:
    for (model, name), score in scores.stack().items():
        yield Figure(f"{name}, {model}: score", score)
        yield Figure(f"{name}, {model}: hits", hits.loc[model, name])


def _table(bars: dict[str, pd.DataFrame], models: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the hits, over (model, series), on the days that all the models score."""
    table = pd.concat(bars, axis=1, sort=True).swaplevel(axis=1)
    y = 100 * svjax.log_returns(table["Adj Close"])
    ranges = 100**2 * svjax.range_variance(table["High"], table["Low"])
    measures = {RANGE: ranges, AUTO: ranges}
    with warnings.catch_warnings(action="ignore", category=svjax.DataWarning):
        found = {name: _ours(y, MODELS[name], measures.get(name)) for name in models}
    found |= {name: _theirs(y, volatility) for name, volatility in PEERS.items()}
    common = sum(each.log_density for each in found.values()).notna()
    scores, hits = (
        pd.DataFrame({name: each[part][common].sum() for name, each in found.items()}).T
        for part in range(2)
    )
    return scores, hits


def _ours(y: pd.DataFrame, model: Any, realized: pd.DataFrame | None, **options: Any) -> Scored:
    options |= {"start": len(y) - DAYS, "refit_every": REFIT_EVERY, "progress": False}
    result = svjax.backtest(
        y, model, None if model == AUTO else "constant", realized=realized, **options
    )
    return Scored(result.log_predictive, y[-DAYS:] < -result.value_at_risk(0.99))


def _theirs(y: pd.DataFrame, volatility: str) -> Scored:
    days = {name: _by_arch(series.dropna(), volatility) for name, series in y.items()}
    table = pd.concat(days, axis=1).swaplevel(axis=1)
    return Scored(table["log_density"], table["hit"])


def _by_arch(y: pd.Series, volatility: str) -> pd.DataFrame:
    from arch import arch_model

    model, parts = arch_model(y, vol=volatility, p=1, o=1, q=1, dist="skewt"), []
    for start in range(len(y) - DAYS, len(y), REFIT_EVERY):
        fit, coming = model.fit(last_obs=start, disp="off"), y[start : start + REFIT_EVERY]
        variance = fit.forecast(start=start - 1).variance.to_numpy()[: len(coming), 0]
        errors, shape, law = (
            coming - fit.params["mu"],
            fit.params[-2:].to_numpy(),
            model.distribution,
        )
        days = {
            "log_density": law.loglikelihood(shape, errors, variance, individual=True),
            "hit": errors < law.ppf(0.01, shape) * np.sqrt(variance),
        }
        parts.append(pd.DataFrame(days))
    return pd.concat(parts)
