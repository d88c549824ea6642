"""The cases on the random walk, regressors in the variance, repeated prices, and the full model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import svjax
from benchmarks.samplers import (
    CORES,
    Result,
    isolated,
    one_core_each,
    run_joint_nuts,
    run_svjax,
    time_nuts,
)
from benchmarks.speed import FULL, HEAVY_AND_LEVERAGED, Figure, Figures, exrates, sp500

WALK = svjax.SV(phi=svjax.Fixed(1), sigma=svjax.Exponential(50), nu=svjax.Exponential(0.1))
LENGTH = {"draws": 10_000, "burnin": 1000, "chains": 1}


def walk() -> Figures:
    """The random walk with t errors on the S&P 500."""
    y = sp500()
    tasks = {
        "NUTS, centered": partial(_run_nuts, y, centered=True),
        "NUTS, non-centered": partial(_run_nuts, y, centered=False),
        "svjax": partial(run_svjax, y, WALK, **LENGTH),
    }
    rates = [float(run.rate) for run in one_core_each(list(tasks.values()))]
    yield from (Figure(f"{name}: ESS/s", rate) for name, rate in zip(tasks, rates, strict=True))
    yield Figure("over the better NUTS", rates[2] / max(rates[:2]), at_least=20)


def effects() -> Figures:
    """Five columns in Z on the S&P 500, each run beside one of the basic model."""
    from scipy.signal import lfilter

    y, rng = sp500(), np.random.default_rng(0)
    noise = rng.normal(size=(len(y), 5))
    weekdays = pd.get_dummies(y.index.day_of_week, drop_first=True).to_numpy(float)
    cases = {
        "weekdays, and the turn of the month": np.column_stack([weekdays, y.index.day < 4]),
        "independent columns": noise,
        "persistent columns": 3 + lfilter([0.2], [1, -0.98], noise, axis=0),
    }
    for name, Z in cases.items():
        ours, basic = one_core_each([partial(run_svjax, y, Z=each, **LENGTH) for each in (Z, None)])
        yield Figure(f"{name}: ESS/s over the basic model's", ours.rate / basic.rate, 0.5)


def repeats() -> Figures:
    """What reading the repeats costs, against taking them as they stand."""
    y = exrates()["USD"]
    cases = {
        "USD, 23 repeats": y,
        "two days in seven filled": y.where(np.arange(len(y)) % 7 < 5, 0),
    }
    plain = isolated(partial(run_svjax, y, zeros="small", **LENGTH), CORES[:1])
    for name, each in cases.items():
        read = isolated(partial(run_svjax, each, **LENGTH), CORES[:1])
        yield Figure(f"{name}: time over USD's with zeros='small'", read.seconds / plain.seconds)


def _run_nuts(y: Any, *, centered: bool) -> Result:
    import jax
    import jax.numpy as jnp
    from numpyro import deterministic, distributions, sample

    jax.config.update("jax_enable_x64", True)
    y = jnp.asarray(np.asarray(y))

    def joint() -> None:
        sigma = sample("sigma", distributions.Exponential(WALK.sigma.rate))
        nu = 2 + sample("nu", distributions.Exponential(WALK.nu.rate))
        h0 = sample("h0", distributions.Normal(WALK.h0.mean, WALK.h0.sd))
        if centered:
            h = sample(
                "h", distributions.ImproperUniform(distributions.constraints.real, (), y.shape)
            )
            sample("steps", distributions.Normal(0, sigma), obs=jnp.diff(h, prepend=h0))
        else:
            h = h0 + sigma * jnp.cumsum(sample("eta", distributions.Normal().expand(y.shape)))
        deterministic("h_last", h[-1])
        sample("y", distributions.StudentT(nu, 0, jnp.exp(h / 2) * jnp.sqrt(1 - 2 / nu)), obs=y)

    level = jnp.log(y.var())
    start = {"sigma": 0.1, "nu": 8.0, "h0": level, "eta": jnp.zeros_like(y)}
    start["h"] = level + 0.1 * jax.random.normal(jax.random.key(1), y.shape)
    return time_nuts(joint, start, draws=1000, burnin=1000)


def full() -> Figures:
    """t errors, leverage, skew and the range."""
    from arch.data import sp500 as index

    y, bars, length = sp500(), index.load(), {"draws": 2500, "burnin": 1000}
    ranges = svjax.range_variance(bars["High"], bars["Low"]).loc[y.index]
    tasks = [
        partial(run_svjax, y, FULL, realized=ranges, **length),
        partial(run_svjax, y, HEAVY_AND_LEVERAGED, **length),
    ]
    forms, short = ["centered", "noncentered"], {"realized": ranges, "draws": 500, "burnin": 500}
    tasks += [partial(run_joint_nuts, y, svjax.Joint(FULL, form), **short) for form in forms]
    ours, simpler, *nuts = one_core_each(tasks)
    yield Figure("the full model: ESS/s", ours.rate)
    yield Figure("the full model: seconds compiling", ours.compiling)
    yield from (
        Figure(f"NUTS, {form}: ESS/s", run.rate) for form, run in zip(forms, nuts, strict=True)
    )
    yield Figure("ESS/s over that of t with leverage", ours.rate / simpler.rate, 1 / 3)
    yield Figure("ESS/s over the faster NUTS", ours.rate / max(run.rate for run in nuts), 20)
