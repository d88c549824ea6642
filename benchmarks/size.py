"""The cases on memory, on growth with the size of the problem, and on the backtest."""

import time
from functools import partial
from typing import Any

import numpy as np

import svjax
from benchmarks.predictive_table import MODELS
from benchmarks.samplers import CORES, has_stochvol, isolated, peak_gigabytes, run_stochvol
from benchmarks.speed import FULL, Figure, Figures, exrates

_LENGTHS = 3000, 8193, 25_000, 100_000


def memory() -> Figures:
    seconds, peak, _ = isolated(partial(_fit, exrates()), CORES)
    yield Figure("23 currencies, defaults: seconds sampling", seconds)
    yield Figure("23 currencies, defaults: peak GB", peak, at_most=2)


def scaling() -> Figures:
    """Ten times the days, and ten times the series."""
    short = {"draws": 200, "burnin": 100, "chains": 1, "thin_latent": 0}
    shapes = {"base": (1000, 100), "days": (10_000, 100), "series": (1000, 1000)}
    runs = {
        name: isolated(partial(_fit, _panel(*shape), **short), CORES)
        for name, shape in shapes.items()
    }
    for name in ("days", "series"):
        yield Figure(f"ten times the {name}: time", runs[name][0] / runs["base"][0])
        yield Figure(f"ten times the {name}: size of the fit", runs[name][2] / runs["base"][2])
    yield from (Figure(f"{shapes[name]}: peak GB", run[1]) for name, run in runs.items())


def lengths() -> Figures:
    """The cost of a day after the burn-in. XLA treats long loops otherwise if it has two cores."""
    for name in ("basic", "full", "GARCH", "constant", "factor", "step"):
        costs = {days: isolated(partial(_day_cost, name, days), CORES) for days in _LENGTHS}
        for days, cost in costs.items():
            yield Figure(f"{name}, {days} days: nanoseconds a day and iteration", 1e9 * cost)
        ratio = max(costs.values()) / min(costs.values())
        yield Figure(f"{name}: the most over the least", ratio, at_most=1.5)


def _day_cost(name: str, days: int) -> float:
    burnin, draws = 600, max(100, 3_000_000 // days)
    simulated = svjax.simulate(0, days, realized_sd=0.5)
    y, options = np.asarray(simulated.y, float), {}
    if name == "step":
        return _step_seconds(y, burnin, draws) / draws / days
    if name == "full":
        options = {"realized": np.asarray(simulated.realized)}
    if name == "factor":
        y, options = y[:, None] + _panel(days, 3), {"starts": 0}
    models = {"basic": svjax.SV(), "full": FULL, "GARCH": svjax.GARCH()}
    models |= {"constant": svjax.Homoskedastic(), "factor": svjax.FactorSV(1)}
    options |= {"draws": 1, "burnin": burnin, "chains": 1, "thin_latent": 0, "progress": False}
    fit = svjax.sample(y, models[name], **options)
    more = svjax.extend(fit, draws, progress=False)
    return (more.timing.sampling - fit.timing.sampling) / draws / days


def _step_seconds(y: np.ndarray, burnin: int, draws: int) -> float:
    import jax

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def steps(state: Any, y: Any, first: int, last: int) -> Any:
        def advance(number: Any, state: Any) -> Any:
            return svjax.step(state, jax.random.key(number), y, svjax.SV())

        return jax.lax.fori_loop(first, last, advance, state)

    state = jax.block_until_ready(steps(svjax.init(y, svjax.SV(), burnin=burnin), y, 0, burnin))
    began = time.perf_counter()
    jax.block_until_ready(steps(state, y, burnin, burnin + draws))
    return time.perf_counter() - began


def batch() -> Figures:
    seconds, peak, _ = isolated(partial(_fit, _panel(1000, 1000), draws=500, burnin=100), CORES)
    yield Figure("1000 series of 1000 days, 4 x 500 draws: seconds sampling", seconds)
    yield Figure("1000 series of 1000 days, 4 x 500 draws: peak GB", peak, at_most=3)


def backtest() -> Figures:
    seconds, peak = isolated(_backtest, CORES)
    yield Figure("USD, SV: seconds, with compiling", seconds)
    yield Figure("USD, SV: peak GB", peak, at_most=2)
    if has_stochvol():
        task = partial(run_stochvol, exrates()["USD"], draws=10_000, burnin=1000, chains=1)
        yield Figure("cost in stochvol fits", seconds / isolated(task, CORES).seconds, at_most=15)


def _panel(days: int, series: int) -> np.ndarray:
    from scipy.signal import lfilter

    eta, shock = np.random.default_rng(0).normal(size=(2, days, series))
    return shock * np.exp(lfilter([0.2], [1, -0.97], eta, axis=0) / 2 - 5)


def _fit(y: Any, **options: Any) -> tuple[float, float, int]:
    """Seconds sampling, peak GB with the volatilities computed, and the size of the fit."""
    fit = svjax.sample(y, progress=False, **options)
    fit.volatility()
    held = sum(array.nbytes for part in fit.run for array in part.values())
    return fit.timing.sampling, peak_gigabytes(), held


def _backtest() -> tuple[float, float]:
    began = time.perf_counter()
    y = np.log(svjax.load_exrates()["USD"])
    svjax.backtest(y, MODELS["sv"], "ar1", start=1000, progress=False)
    return time.perf_counter() - began, peak_gigabytes()
