"""The speed cases. Each yields its figures; a ratio is left out if its peer is not installed."""

import compileall
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import svjax
from benchmarks.samplers import (
    CORES,
    Result,
    has_stochvol,
    isolated,
    one_core_each,
    run_nuts,
    run_step,
    run_stochvol,
    run_svjax,
)


class Figure(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None


Figures = Iterator[Figure]
DEFAULT = {"draws": 2500, "burnin": 1000, "chains": 4}
LONG = {"draws": 10_000, "burnin": 1000, "chains": 4}
HEAVY_AND_LEVERAGED = svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4))
FULL = replace(HEAVY_AND_LEVERAGED, skew=svjax.Beta(10, 10))


def exrates() -> Any:
    return svjax.log_returns(svjax.load_exrates(), demean=True)


def sp500() -> Any:
    from arch.data import sp500

    y = svjax.log_returns(sp500.load()["Adj Close"]).loc["2007":"2014"]
    return y - y.mean()


def usd() -> Figures:
    y = exrates()["USD"]
    model = svjax.SV(svjax.Normal(-10, 1), svjax.Beta(20, 1.1), svjax.ChiSquared(0.1))
    tasks = {
        "svjax": partial(run_svjax, y, model, **LONG),
        "svjax collapsed": partial(run_svjax, y, model, sampler="collapsed", **DEFAULT),
        "svjax asis": partial(run_svjax, y, model, sampler="asis", exact=False, **LONG),
        "NUTS": partial(run_nuts, y, model, draws=1000, burnin=1000),
    } | ({"stochvol": partial(run_stochvol, y, model, **LONG)} if has_stochvol() else {})
    both_cores = isolated(tasks["svjax"], CORES)  # next to its one-core twin: machines drift
    runs = {name: isolated(task, CORES[:1]) for name, task in tasks.items()}
    for name, run in runs.items():
        yield Figure(f"{name}: ESS/s", run.rate)
        yield Figure(f"{name}: iterations/s", run.iterations / run.seconds)
        yield Figure(f"{name}: seconds compiling", run.compiling)
    yield Figure("ESS/s over NUTS", runs["svjax"].rate / runs["NUTS"].rate)
    if peer := runs.get("stochvol"):
        newest = not version("jax").startswith("0.10.")
        yield Figure("ESS/s over stochvol", runs["svjax"].rate / peer.rate, 130 if newest else 80)
        yield Figure("tail ESS/s over stochvol", runs["svjax"].tail_rate / peer.tail_rate)
        yield Figure(
            "asis: iterations/s over stochvol", peer.seconds / runs["svjax asis"].seconds, 1.5
        )
    yield Figure("two cores over one", runs["svjax"].seconds / both_cores.seconds, 1.7)


def embedded() -> Figures:
    """`step` in a plain jit, with no compiler option and free to use both cores."""
    y, model = exrates(), svjax.SV()
    cases = {"USD": (y["USD"], model), "USD, t and leverage": (y["USD"], HEAVY_AND_LEVERAGED)}
    for name, case in cases.items():
        length = {"draws": 20_000 if name == "USD" else 5000, "burnin": 1000}
        driver = isolated(partial(run_svjax, *case, chains=1, **length), CORES)
        step = isolated(partial(run_step, *case, **length), CORES)
        yield Figure(f"{name}: ESS/s of step", step.rate)
        yield Figure(f"{name}: step over sample", step.rate / driver.rate, 0.7)
    untuned = isolated(partial(run_step, y["USD"], model, draws=10_000, burnin=0), CORES)
    yield Figure("USD, no burn-in: ESS/s of step", untuned.rate)
    length = {"draws": 1000, "burnin": 500}
    driver = isolated(partial(run_svjax, y, chains=1, threads=1, **length), CORES)
    step = isolated(partial(run_step, y, model, **length), CORES)
    yield Figure("vmap over 23: iterations/s over sample's", driver.seconds / step.seconds, 0.7)


def currencies() -> Figures:
    """Each on one core. svjax gets all the days, and stochvol those that have a price."""
    if not has_stochvol():
        return
    y = exrates()
    series = [y[name] for name in y]
    runs = one_core_each(
        [partial(_each, run, series, DEFAULT) for run in (run_svjax, run_stochvol)]
    )
    bulk, tail = np.transpose(
        [(a.rate / b.rate, a.tail_rate / b.tail_rate) for a, b in zip(*runs, strict=True)]
    )
    yield Figure("median ESS/s over stochvol", np.median(bulk), at_least=150)
    yield Figure("median tail ESS/s over stochvol", np.median(tail), at_least=90)
    yield Figure("lowest ESS/s over stochvol", bulk.min(), at_least=70)
    for name, *ratios in zip(y, bulk, tail, strict=True):
        yield from map(Figure, (f"{name}: bulk", f"{name}: tail"), ratios)


def grid() -> Figures:
    cases = list(itertools.product([0, 0.5, 0.9, 0.99], [0.1, 0.5]))
    for n in (250, 5000):
        series = isolated(partial(_simulate, n, cases), CORES)
        runners = [run_svjax, run_stochvol] if has_stochvol() else [run_svjax]
        length = {"draws": 40_000 if n < 1000 else 10_000, "burnin": 1000, "chains": 1}
        runs = one_core_each([partial(_each, runner, series, length) for runner in runners])
        for (phi, sigma), ours, *peer in zip(cases, *runs, strict=True):
            name = f"n={n}, phi={phi}, sigma={sigma}: ESS/s"
            yield (
                Figure(f"{name} over stochvol", ours.rate / peer[0].rate, 10)
                if peer
                else Figure(name, ours.rate)
            )


def nuts() -> Figures:
    """`tails` with NUTS as a peer too, which takes several minutes."""
    return tails({"NUTS": partial(run_nuts, draws=1000, burnin=1000)})


def tails(peers: dict[str, Callable] | None = None) -> Figures:
    y = sp500()
    nu, rho = HEAVY_AND_LEVERAGED.nu, HEAVY_AND_LEVERAGED.rho
    models = {
        "t and leverage": HEAVY_AND_LEVERAGED,
        "leverage": svjax.SV(rho=rho),
        "t": svjax.SV(nu=nu),
    }
    length = {"draws": 10_000, "burnin": 1000, "chains": 1}
    runners = {
        "svjax": partial(run_svjax, **length),
        "collapsed": partial(run_svjax, sampler="collapsed", **length),
    }
    peers = (peers or {}) | (
        {"stochvol": partial(run_stochvol, **length)} if has_stochvol() else {}
    )
    runners |= peers
    pairs = list(itertools.product(runners, models))
    runs = one_core_each([partial(runners[runner], y, models[model]) for runner, model in pairs])
    rates = {pair: run.rate for pair, run in zip(pairs, runs, strict=True)}
    for model in models:
        yield from (Figure(f"{model}, {runner}: ESS/s", rates[runner, model]) for runner in runners)
        if peers:
            best = max(rates[peer, model] for peer in peers)
            yield Figure(f"{model}: ESS/s over the faster peer", rates["svjax", model] / best, 5)
        yield Figure(
            f"{model}: over collapsed", rates["svjax", model] / rates["collapsed", model], 3
        )


def cold() -> Figures:
    """From process start to the printed summary, of the paper's model with each side's defaults."""

    def seconds(*command: Any, **variables: str) -> float:
        began = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, env=os.environ | variables)
        return time.perf_counter() - began

    file = Path(__file__).parents[1] / "data" / "exrates.csv"
    compileall.compile_dir(Path(svjax.__file__).parent, quiet=1)  # as an install does
    first, later, enough = [], [], []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            shorter = Path(folder, "shorter.csv")
            shorter.write_text("".join(file.read_text().splitlines(keepends=True)[:-3]))
            for times, *given in [(first, shorter), (later, file), (enough, file, "--ess=1000")]:
                command = sys.executable, "-m", "svjax", "fit", *given, "--columns=USD"
                command += ("--model=sv",)
                times.append(seconds(*command, SVJAX_CACHE=str(Path(folder, "cache"))))
    yield Figure("svjax, nothing kept: seconds", min(first))
    yield Figure("svjax, three days later: seconds", min(later))
    yield Figure("svjax, the same with --ess 1000: seconds", min(enough))
    if has_stochvol():
        code = (
            f"library(stochvol); y <- logret(read.csv('{file}')$USD, demean = TRUE); "
            "print(summary(svsample(y, keeptime = '{}'), showlatent = FALSE))"
        ).format
        yield Figure(
            "stochvol: seconds",
            peer := min(seconds("Rscript", "-e", code("all")) for _ in range(2)),
        )
        yield Figure(
            "stochvol, keeping only the last h: seconds", seconds("Rscript", "-e", code("last"))
        )
        yield Figure("nothing kept: time over stochvol", min(first) / peer, at_most=0.7)
        yield Figure("three days later: time over stochvol", min(later) / peer, at_most=0.3)
        yield Figure("with --ess 1000: time over stochvol", min(enough) / peer, at_most=0.2)


def demo() -> Figures:
    """`make demo` in this environment, with nothing kept."""
    with tempfile.TemporaryDirectory() as folder:
        began, variables = time.perf_counter(), os.environ | {"SVJAX_CACHE": folder}
        command = ["make", "-C", Path(__file__).parents[1], "demo", f"VENV={sys.prefix}"]
        subprocess.run(command, check=True, capture_output=True, env=variables)
        yield Figure("seconds", time.perf_counter() - began, at_most=60)


def calls() -> Figures:
    """Compiling a sampler of one's own that calls `step` several times."""
    one, four = (isolated(partial(_compile_calls, count), CORES) for count in (1, 4))
    yield Figure("one call: seconds", one)
    yield Figure("four calls: seconds", four)
    yield Figure("four calls over one", four / one)


def _compile_calls(count: int) -> float:
    import jax

    def sweep(states: list, key: Any, y: Any) -> list:
        keys = jax.random.split(key, count)
        return [svjax.step(*each) for each in zip(states, keys, y, strict=True)]

    def run(states: list, keys: Any, y: Any) -> list:
        return jax.lax.scan(lambda states, key: (sweep(states, key, y), None), states, keys)[0]

    y = exrates().to_numpy().T[:count, -1000:]
    arguments = [svjax.init(each) for each in y], jax.random.split(jax.random.key(0), 10), y
    began = time.perf_counter()
    jax.jit(run).lower(*arguments).compile()
    return time.perf_counter() - began


def _simulate(n: int, cases: list[tuple[float, float]]) -> list[np.ndarray]:
    return [
        np.array(svjax.simulate(seed, n, phi=phi, sigma=sigma).y, float)
        for seed, (phi, sigma) in enumerate(cases)
    ]


def _each(runner: Callable, series: list[np.ndarray], length: dict[str, int]) -> list[Result]:
    return [runner(y, **length) for y in series]
