"""The cases on a GPU: the compiler's counts, and a time modelled from them."""

import itertools
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial, wraps
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

import svjax
from benchmarks.gpu_check import fast, right
from benchmarks.gpu_check.__main__ import SIZES
from benchmarks.kernels import Cost, Kernels, compiled_for_gpu, has_compiler, labelled_flow
from benchmarks.samplers import one_core_each
from benchmarks.speed import HEAVY_AND_LEVERAGED, Figure, Figures, exrates
from svjax.inputs.series.reading import DataOptions, Supplied
from svjax.models.sv.moves.whitened.expansion import FRESH_SHARE
from svjax.numerics.xla.hints import only_for
from svjax.running import placement, programs, runner
from svjax.running.job import Job, Settings
from svjax.running.windows import windows
from svjax.workflow import sampling
from svjax.workflow.fitter import Fitter

SERIES, DAYS = 1024, 3139
Y = jax.ShapeDtypeStruct((SERIES, DAYS), "float32")
TARGETS = {"basic": (350, 1600, 35), "t with leverage": (700, None, None)}


def _needs_compiler(case: Callable[[], Figures]) -> Callable[[], Figures]:
    @wraps(case)
    def checked() -> Figures:
        if has_compiler():
            yield from case()
        else:
            print("  This needs jax 0.12 with its CUDA plugin: see `make bench-cuda`.")

    return checked


@_needs_compiler
def gpu_step() -> Figures:
    """A `vmap` of `step`: by the rule, and with its loops as a real tuned batch has them."""
    models = dict(zip(TARGETS, [svjax.SV(), HEAVY_AND_LEVERAGED], strict=True))
    tasks = [partial(_of_step, name, model) for name, model in models.items()]
    for figures in one_core_each(tasks):
        yield from figures


@_needs_compiler
def gpu_programs() -> Figures:
    """The other models and functions, and the driver's programs for each iteration."""
    walk, regressors = svjax.SV(phi=svjax.Fixed(1)), np.random.default_rng(0).normal(size=(DAYS, 4))
    tasks = {
        "sample, FactorSV(4), 32 chains of 23": partial(_of_driver, svjax.FactorSV(4), 23, 32),
        "step, a random walk with X and Z": partial(
            _of_other_step, walk, X=regressors[:, :2], Z=regressors[:, 2:]
        ),
        "step, collapsed": partial(_of_other_step, svjax.SV(), sampler="collapsed"),
        "sample, SV": partial(_of_driver, svjax.SV(), SERIES, 1),
        "sample, GARCH": partial(_of_driver, svjax.GARCH(), SERIES, 1),
        "sample, Homoskedastic": partial(_of_driver, svjax.Homoskedastic(), SERIES, 1),
        "init": partial(_of_function, svjax.init),
        "log_likelihood, 32 series": partial(
            _of_function, partial(svjax.log_likelihood, mu=-9, phi=0.97, sigma=0.2), 32
        ),
    }
    for name, figures in zip(tasks, one_core_each(list(tasks.values())), strict=True):
        yield from (Figure(f"{name}: {label}", value) for label, value in figures.items())


@_needs_compiler
def gpu_check_programs() -> Figures:
    """All that `make gpu-check` would run on a GPU must compile for one."""
    tasks = {}
    for name, dtype in itertools.product(right.CASES, ["float32", "float64"]):
        tasks[f"{name} in {dtype}"] = partial(_compile, right.check, name, dtype, False)
    for size in SIZES:
        tasks[f"sample of {size} series"] = partial(_compile, fast.of_sample, size, nullcontext)
        tasks[f"step of {size} series"] = partial(_compile_step, size)
    for name, seconds in zip(tasks, one_core_each(list(tasks.values())), strict=True):
        yield Figure(f"{name}: processor seconds compiling", seconds)


def _compile(function: Callable, *arguments: Any) -> float:
    """The programs of the first job that a function would run."""

    class Found(Exception):
        pass

    def stop(job: Job, *_: Any, **__: Any) -> None:
        raise Found(job)

    began = time.process_time()
    try:
        with mock.patch.object(sampling, "run_job", stop), mock.patch.object(fast, "Runner", stop):
            function(*arguments)
    except Found as found:
        job = found.args[0]
    with jax.enable_x64(job.settings.dtype == "float64"):
        _driver_kernels(job, job.lanes)
    return time.process_time() - began


def _compile_step(series: int) -> float:
    began, y = time.process_time(), jax.ShapeDtypeStruct((series, DAYS), "float32")
    compiled_for_gpu(fast.first_states, y)
    states = jax.eval_shape(fast.first_states, y)
    compiled_for_gpu(fast.advance, states, y, jax.ShapeDtypeStruct((), "int32"))
    return time.process_time() - began


def _of_step(name: str, model: svjax.SV) -> list[Figure]:
    with labelled_flow():
        kernels, seconds = _step_kernels(model)
    counts = _counts(kernels.by_rule(), SERIES) | {"processor seconds compiling": seconds}
    figures = [
        Figure(f"{name}: {label}", value, at_most=target)
        for (label, value), target in zip(counts.items(), TARGETS[name], strict=True)
    ]
    costs = {kind: kernels.as_run(runs) for kind, runs in _real_runs(model).items()}
    for kind, cost in costs.items():
        counts = _counts(cost, SERIES) | {
            "waits": cost.waits,
            "modelled ms": 1e3 * cost.modelled_seconds,
        }
        figures += [Figure(f"{name}, {kind}: {label}", value) for label, value in counts.items()]
    usual, fresh = (costs[kind].modelled_seconds for kind in ("ordinary", "fresh point"))
    mean = usual + FRESH_SHARE * (fresh - usual)
    return [*figures, Figure(f"{name}, mean tuned step: modelled ms", 1e3 * mean)]


def _step_kernels(model: svjax.SV, **options: Any) -> tuple[Kernels, float]:
    regressors = {name: options[name] for name in "XZ" if name in options}
    states = jax.eval_shape(jax.vmap(lambda y: svjax.init(y, model, **regressors)), Y)
    began = time.process_time()
    kernels = Kernels(compiled_for_gpu(_steps(model, **options), states, _keys(0), Y))
    return kernels, time.process_time() - began


def _real_runs(model: svjax.SV) -> dict[str, dict[str, float]]:
    """How often each loop and branch runs in a step of the whole batch, on the device here."""
    (states, y), (hard_state, hard_y) = _tuned(model)
    with_hard = jax.tree.map(
        lambda all_, one: all_.at[0].set(one), (states, y), (hard_state, hard_y)
    )
    runs: Counter = Counter()

    def mean_runs(states: svjax.State, y: jax.Array, cycle: int, steps: int) -> dict[str, float]:
        runs.clear()
        tuning = states.tuning._replace(cycle=0 * states.tuning.cycle + cycle)
        for seed in range(steps):
            states = jax.block_until_ready(advance(states._replace(tuning=tuning), _keys(seed), y))
        jax.effects_barrier()
        return {label: count / steps for label, count in runs.items()}

    with labelled_flow(runs), only_for("gpu"):
        # The plain scans give the same chain, and suit a CPU.
        advance = jax.jit(_steps(model, parallel_time=False))
        return {
            "ordinary": mean_runs(states, y, 800, 5),
            "fresh point": mean_runs(states, y, 1, 1),
            "with one hard series": mean_runs(*with_hard, 800, 2),
        }


def _tuned(model: svjax.SV) -> tuple[tuple[svjax.State, jax.Array], tuple[svjax.State, jax.Array]]:
    """The 23 currencies over and over, with their states; and one series with a wild volatility."""
    hard = svjax.simulate(0, DAYS, mu=-9, phi=0.5, sigma=3).y
    y = jax.numpy.asarray(np.vstack([exrates().T, hard]), "float32")
    warm = jax.vmap(lambda y, key: svjax.warmup(svjax.init(y, model), key, y, model))
    tuned = jax.jit(warm)(y, _keys(99)[: len(y)]), y
    rows = np.arange(SERIES) % (len(y) - 1)
    return jax.tree.map(lambda each: each[rows], tuned), jax.tree.map(lambda each: each[-1], tuned)


def _of_other_step(model: svjax.SV, **options: Any) -> dict[str, float]:
    return _counts(_step_kernels(model, **options)[0].by_rule(), SERIES)


def _of_function(function: Callable, series: int = SERIES) -> dict[str, float]:
    kernels = Kernels(
        compiled_for_gpu(jax.vmap(function), jax.ShapeDtypeStruct((series, DAYS), "float32"))
    )
    return _counts(kernels.by_rule(), series) | _memory(kernels, series)


def _of_driver(model: Any, series: int, chains: int) -> dict[str, float]:
    y = np.random.default_rng(0).normal(size=(DAYS, series))
    y[5::100] = 0  # repeats
    settings = Settings(draws=1, burnin=0, chains=chains, seed=0, thin_latent=1, dtype="float32")
    fitter = Fitter.of(model, settings, placement.Hardware())
    with warnings.catch_warnings(action="ignore", category=svjax.DataWarning):
        job = fitter.job(fitter.read(Supplied(y / 100, None, None), DataOptions())[1])
    kernels = _driver_kernels(job, SERIES)[-1]
    return _counts(kernels.of_one_trip(), series * chains) | _memory(kernels, series * chains)


def _driver_kernels(job: Job, batch_size: int) -> list[Kernels]:
    """Of the program that starts the chains, and of the one that advances them."""
    found = []

    def keep(function: Callable, where: placement.Placement, *examples: Any, **static: Any) -> Any:
        found.append((programs.batched(partial(function, **static), where), *examples))
        return SimpleNamespace(result_shapes=jax.eval_shape(*found[-1]))

    def as_on_a_gpu(*arguments: Any, paths: bool) -> placement.Placement:
        return replace(placement.place(*arguments), chunk=100, slots=16 * paths)

    def one_window(*arguments: Any, several: bool) -> np.ndarray:
        return windows(*arguments, several=False)

    patches = {"program": keep, "place": as_on_a_gpu, "windows": one_window}
    with only_for("gpu"), mock.patch.multiple(runner, **patches):
        runner.Runner(job, placement.Hardware(jax.devices()[:1], batch_size=batch_size))
        return [Kernels(compiled_for_gpu(*each)) for each in found]


def _steps(model: svjax.SV, **options: Any) -> Callable:
    return jax.vmap(lambda state, key, y: svjax.step(state, key, y, model, **options))


def _keys(seed: Any) -> jax.Array:
    return jax.random.split(jax.random.key(seed), SERIES)


def _counts(cost: Cost, series: int) -> dict[str, float]:
    return {"launches": cost.launches, "bytes a day": cost.bytes / series / DAYS}


def _memory(kernels: Kernels, series: int) -> dict[str, float]:
    return {"memory a day": programs.bytes_needed(kernels.compiled) / series / DAYS}
