"""The cases on checks, the marginal likelihood and the choice of factors."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import svjax
from benchmarks.samplers import CORES, isolated, one_core_each
from benchmarks.speed import Figure, Figures, exrates
from svjax.inputs.series.reading import DataOptions, Supplied
from svjax.running.job import Settings
from svjax.running.placement import Hardware
from svjax.workflow.fitter import Fitter

_DCC = -3957  # the joint score of DCC with t errors on GJR margins, from one fit


def checks() -> Figures:
    """After a default fit in a fresh process. A second run has nothing to compile or import."""
    first, again, check, recheck, evidence, later, mcse = isolated(_time_usd, CORES)
    yield Figure("USD: the first check, in seconds", check)
    yield Figure("USD: check over the fit, first runs", check / first, at_most=0.1)
    yield Figure("USD: check over the fit, second runs", recheck / again, at_most=0.1)
    yield Figure("USD: marginal likelihood, its error", mcse, at_most=0.1)
    yield Figure("USD: marginal likelihood over the fit, first runs", evidence / first, at_most=1)
    yield Figure("USD: the same, both compiled", later / again, at_most=1)
    yield Figure("6 currencies: check, over the sampling", isolated(_time_six, CORES), at_most=0.1)


def auto_factors() -> Figures:
    """The 20 stocks of skfolio, from 2020 to 2022."""
    if find_spec("skfolio") is None:
        print("  Left out. It needs the package skfolio.")
        return
    from skfolio.datasets import load_sp500_dataset

    y = 100 * svjax.log_returns(load_sp500_dataset().loc["2020":"2022"], demean=True)
    scored, *fits = one_core_each([partial(_backtest, y), *(partial(_fit, y, s) for s in range(4))])
    factors, oil, software = np.transpose(fits)
    yield Figure("factors, the most under four seeds", factors.max())
    yield Figure("XOM and CVX, the least correlation", oil.min(), 0.8)
    yield Figure("AAPL and MSFT, the least correlation", software.min(), 0.65)
    yield Figure("joint score of the last 120 days", scored[0], _DCC + 100)
    yield Figure("fits in that backtest", scored[1], at_most=15)


def _timed(task: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return task(), time.perf_counter() - began


def _time_usd() -> list[float]:
    y = exrates()["USD"]
    (old, first), (fit, again) = (_timed(lambda: svjax.sample(y, progress=False)) for _ in range(2))
    checks = [_timed(each.check)[1] for each in (old, fit)]
    (found, evidence), (_, later) = (_timed(fit.log_marginal_likelihood) for _ in range(2))
    return [first, again, *checks, evidence, later, found.mcse]


def _time_six() -> float:
    y = exrates()[["AUD", "CAD", "CHF", "CZK", "GBP", "JPY"]][-500:]
    fit = svjax.sample(y, svjax.FactorSV(2), progress=False)
    return _timed(fit.check)[1] / fit.timing.sampling


def _fit(y: Any, seed: int) -> tuple[int, float, float]:
    length = {"draws": 1000, "burnin": 500, "chains": 2}
    fit = svjax.sample(y, svjax.FactorSV("auto"), seed=seed, progress=False, **length)
    found = fit.correlation()
    return fit.model.factors, found.loc["XOM", "CVX"], found.loc["AAPL", "MSFT"]


def _backtest(y: Any) -> tuple[float, int]:
    with warnings.catch_warnings(action="ignore"):
        result = svjax.backtest(y, svjax.FactorSV("auto"), start=-120, chains=2, progress=False)
    return result.total, result.refitted.sum()


def choice() -> Figures:
    """The time that "auto" takes to choose, over that of the fit: first, and once compiled."""
    from arch.data import sp500

    bars, rates = sp500.load(), svjax.log_returns(svjax.load_exrates())
    ranges = svjax.range_variance(bars["High"], bars["Low"])
    cases = {
        "300 days of USD": (rates["USD"][-300:], None),
        "USD": (rates["USD"], None),
        "S&P 500, with its range": (svjax.log_returns(bars["Close"]), ranges),
    }
    for name, case in cases.items():
        shares = isolated(partial(_share_of_the_choice, *case), CORES)
        for when, share in zip(["first", "compiled"], shares, strict=True):
            yield Figure(f"{name}, {when}", share, at_most=0.25)


def _share_of_the_choice(y: Any, realized: Any) -> list[float]:
    shares = []
    for _ in range(2):
        began = time.perf_counter()
        fitter = Fitter.of("auto", Settings(draws=1, burnin=0, chains=1, seed=0), Hardware())
        fitter, data = fitter.read(Supplied(y, None, None, realized), DataOptions())
        chosen, mean = time.perf_counter(), f"ar{data.lags}" + "+level" * data.level
        Z = list(data.calendar or {}) or None
        svjax.sample(y, fitter.model, mean, Z=Z, realized=realized, progress=False)
        shares.append((chosen - began) / (time.perf_counter() - chosen))
    return shares
