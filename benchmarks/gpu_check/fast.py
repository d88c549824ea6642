"""The speed of a batch of the 23 currencies over and over, in float32, with a chain each.

Each function compiles, and then samples inside `turn`, which gives it the machine to itself.
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import jax
import numpy as np

import svjax
from benchmarks.gpu_check.right import currencies
from svjax.fitting.diagnostics import diagnostics
from svjax.running.runner import Runner
from svjax.workflow import sampling

Turn = Callable[[], AbstractContextManager]

BURNIN, DRAWS = 500, 500
_CHUNK = 50  # steps in one call, and in a profile
_JUDGED = 92  # series, whose mean ESS stands for all
_KEPT = "mu", "phi", "sigma", "h_last"


def of_sample(series: int, turn: Turn) -> dict[str, float]:
    run_job, compiling = sampling.run_job, []

    def in_turn(job: Any, hardware: Any, *others: Any, **options: Any) -> Any:
        began = time.process_time()
        Runner(job, hardware).compile(lambda: None)  # which `run_job` then finds
        compiling.append(time.process_time() - began)
        with turn():
            return run_job(job, hardware, *others, **options)

    length = {"burnin": BURNIN, "draws": DRAWS, "chains": 1, "thin_latent": 0}
    with mock.patch.object(sampling, "run_job", in_turn), warnings.catch_warnings(action="ignore"):
        fit = svjax.sample(batch(series).T, dtype="float32", progress=False, **length)
    draws = {name: fit.run.parameters[name][:, 0] for name in _KEPT}
    return _figures(draws, fit.timing.sampling, *compiling)


def of_step(series: int, turn: Turn, profile: str | None) -> dict[str, float]:
    y, began = jax.device_put(batch(series).astype(np.float32)), time.process_time()
    states = jax.jit(first_states)(y)
    compiled = jax.jit(advance).lower(states, y, 0).compile()
    compiling, chunks = time.process_time() - began, []
    with turn():
        began = time.perf_counter()
        for number in range((BURNIN + DRAWS) // _CHUNK):
            states, kept = compiled(states, y, number)
            chunks.append(kept)
        jax.block_until_ready(states)
        seconds = time.perf_counter() - began
        if profile:
            with jax.profiler.trace(f"{profile}/step-{series}"):
                jax.block_until_ready(compiled(states, y, len(chunks)))
    draws = {name: np.concatenate([c[name] for c in chunks])[BURNIN:].T for name in _KEPT}
    return _figures(draws, seconds, compiling)


def batch(series: int) -> np.ndarray:
    returns = currencies()["y"].to_numpy().T
    return returns[np.arange(series) % len(returns)]


def first_states(y: jax.Array) -> svjax.State:
    return jax.vmap(lambda y: svjax.init(y, burnin=BURNIN))(y)


def advance(states: svjax.State, y: jax.Array, number: int) -> tuple[svjax.State, dict[str, Any]]:
    def step(states: svjax.State, keys: jax.Array) -> tuple[svjax.State, dict[str, Any]]:
        states = jax.vmap(svjax.step)(states, keys, y)
        return states, states.params.present() | {"h_last": states.h[:, -1]}

    return jax.lax.scan(step, states, jax.random.split(jax.random.key(number), (_CHUNK, len(y))))


def _figures(draws: dict[str, np.ndarray], seconds: float, compiling: float) -> dict[str, float]:
    """From draws over (series, draw). A series counts with its smallest bulk ESS."""
    if not all(np.isfinite(each).all() for each in draws.values()):
        raise FloatingPointError("Some draws are not finite.")
    sizes = [
        [diagnostics(row[None].astype(float))[1] for row in each[:_JUDGED]]
        for each in draws.values()
    ]
    return {
        "ESS a second": float(np.nan_to_num(sizes).min(axis=0).mean() * len(draws["mu"]) / seconds),
        "ms an iteration": 1e3 * seconds / (BURNIN + DRAWS),
        "processor seconds compiling": compiling,
        "peak GB": _peak_bytes() / 1e9,
    }


def _peak_bytes() -> int:
    """Of the device; a CPU's is that of the process."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
