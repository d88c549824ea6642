"""Each sampler's run, judged by one ESS estimator, in a fresh process on chosen cores."""

import multiprocessing
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import svjax

PINNED = hasattr(os, "sched_setaffinity")
CORES = sorted(os.sched_getaffinity(0))[:2] if PINNED else [0, 1]
PARAMETERS = ("mu", "phi", "sigma", "nu", "rho", "skew", "h_last")
MEASURE = tuple(f"realized_{name}" for name in ("bias", "sign", "size", "sd"))
OWN, VECTORS = ("price", "size", "shape"), ("gamma", "waves")
TAIL = {"method": "tail", "prob": (0.05, 0.95)}


class Result(NamedTuple):
    ess: Any  # the smallest over the parameters; an array for a panel
    seconds: float  # with the burn-in, and without compiling
    iterations: int
    compiling: float = 0.0
    tail_ess: float = np.nan

    @property
    def rate(self) -> Any:
        return self.ess / self.seconds

    @property
    def tail_rate(self) -> float:
        return self.tail_ess / self.seconds


def smallest_ess(draws: Any, **how: Any) -> float:
    """ArviZ's bulk or other ESS, for a mapping from names to draws over (chain, draw)."""
    from arviz_stats.base import array_stats

    present = [np.asarray(draws[name]) for name in PARAMETERS + MEASURE + OWN if name in draws]
    for name in set(VECTORS) & set(draws):
        present += list(np.moveaxis(np.asarray(draws[name]), -1, 0))
    return min(float(array_stats.ess(values, **how)) for values in present if np.ptp(values))


def run_svjax(y: Any, model: Any = None, **options: Any) -> Result:
    fit = svjax.sample(y, model, progress=False, thin_latent=0, **options)
    ess = [smallest_ess(fit[name].posterior) for name in fit] or smallest_ess(fit.posterior)
    iterations = fit.settings.chains * fit.settings.iterations
    tail = np.nan if fit.data.panel else smallest_ess(fit.posterior, **TAIL)
    return Result(np.array(ess), fit.timing.sampling, iterations, fit.timing.compiling, tail)


def run_step(y: Any, model: Any, *, draws: int, burnin: int, law: Any = None) -> Result:
    """The README's `step`, in a plain `jit` and `scan`; under `vmap` if y is a table."""
    import jax

    jax.config.update("jax_enable_x64", True)

    def chain(y: Any, key: Any) -> dict[str, Any]:
        def advance(state: Any, key: Any) -> tuple[Any, dict[str, Any]]:
            state = svjax.step(state, key, y, model)
            return state, state.params.present() | {"h_last": state.h[-1]}

        y = y if law is None else svjax.Likelihood(law, y)
        first = svjax.init(y, model, burnin=burnin)
        return jax.lax.scan(advance, first, jax.random.split(key, burnin + draws))[1]

    y = np.asarray(y).T
    function, key = jax.jit(jax.vmap(chain) if y.ndim == 2 else chain), jax.random.key(0)
    key = jax.random.split(key, len(y)) if y.ndim == 2 else key
    began = time.perf_counter()
    function = function.lower(y, key).compile()
    compiled = time.perf_counter()
    found = jax.block_until_ready(function(y, key))
    seconds = time.perf_counter() - compiled
    kept = {name: np.atleast_2d(values)[:, None, burnin:] for name, values in found.items()}
    series = range(len(kept["mu"]))
    ess = [smallest_ess({name: values[i] for name, values in kept.items()}) for i in series]
    return Result(np.squeeze(ess), seconds, burnin + draws, compiled - began)


def has_stochvol() -> bool:
    return has_in_r("stochvol")


@cache
def has_in_r(package: str) -> bool:
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def run_stochvol(y: Any, model: Any = None, *, draws: int, burnin: int, chains: int) -> Result:
    model = model or svjax.SV()
    options = (
        f"draws={draws}, burnin={burnin}, n_chains={chains}, priorsigma={model.sigma2.scale}, "
        f"priormu=c({model.mu.mean}, {model.mu.sd}), priorphi=c({model.phi.a}, {model.phi.b})"
    )
    options += f", priornu={model.nu.rate}" if model.nu else ""
    options += f", priorrho=c({model.rho.a}, {model.rho.b})" if model.rho else ""
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "y.txt"), Path(folder, "draws.csv")
        np.savetxt(data, pd.Series(y).dropna())
        script = Path(__file__).with_name("stochvol.R")
        seconds = float(subprocess.check_output(["Rscript", script, data, out, options]))
        table = pd.read_csv(out)
    by_chain = {name: values.to_numpy().reshape(chains, draws) for name, values in table.items()}
    tail = smallest_ess(by_chain, **TAIL)
    return Result(smallest_ess(by_chain), seconds, chains * (draws + burnin), tail_ess=tail)


def run_nuts(y: Any, model: Any, *, draws: int, burnin: int) -> Result:
    """NumPyro's NUTS on the non-centered model."""
    import jax
    import jax.numpy as jnp
    from numpyro import deterministic, distributions, sample

    jax.config.update("jax_enable_x64", True)
    y = jnp.asarray(np.asarray(y))

    def joint() -> None:
        mu = sample("mu", distributions.Normal(model.mu.mean, model.mu.sd))
        phi = 2 * sample("phi", distributions.Beta(model.phi.a, model.phi.b)) - 1
        sigma = sample("sigma", distributions.HalfNormal(model.sigma2.scale**0.5))
        eta = sample("eta", distributions.Normal().expand([len(y) + 1]))
        first = eta[0] / jnp.sqrt(1 - phi**2)
        _, standard = jax.lax.scan(lambda x, e: (phi * x + e, x), first, eta[1:])
        sd, errors = jnp.exp((mu + sigma * standard) / 2), distributions.Normal()
        deterministic("h_last", mu + sigma * standard[-1])
        if model.rho:
            rho = 2 * sample("rho", distributions.Beta(model.rho.a, model.rho.b)) - 1
            errors = distributions.Normal(rho * eta[1:], jnp.sqrt(1 - rho**2))
        if model.nu:
            nu = 2 + sample("nu", distributions.Exponential(model.nu.rate))
            if model.rho:
                sd *= (
                    sample("tau", distributions.InverseGamma(nu / 2, nu / 2 - 1).expand(y.shape))
                    ** 0.5
                )
            else:
                errors = distributions.StudentT(nu, 0, jnp.sqrt(1 - 2 / nu))
        scaled = distributions.transforms.AffineTransform(0, sd)
        sample("y", distributions.TransformedDistribution(errors, scaled), obs=y)

    start = {"mu": jnp.log(y.var()), "phi": 0.97, "sigma": 0.2, "nu": 8.0, "rho": 0.5}
    start |= {"eta": jnp.zeros(len(y) + 1), "tau": jnp.ones_like(y)}
    return time_nuts(joint, start, draws=draws, burnin=burnin)


def run_joint_nuts(y: Any, joint: Any, *, realized: Any, draws: int, burnin: int) -> Result:
    """NumPyro's NUTS on a `Joint`."""
    import jax
    from numpyro import deterministic, distributions, factor, sample

    jax.config.update("jax_enable_x64", True)
    y, realized = np.asarray(y), np.asarray(realized)
    start = joint.position(svjax.init(y, joint.model, realized=realized))

    def density() -> None:
        anywhere = partial(distributions.ImproperUniform, distributions.constraints.real, ())
        position = {name: sample(name, anywhere(value.shape)) for name, value in start.items()}
        factor("joint", joint.log_density(position, y, realized=realized))
        deterministic("h_last", joint.state(position).h[-1])

    return time_nuts(density, start, draws=draws, burnin=burnin)


def time_nuts(joint: Callable, start: dict[str, Any], *, draws: int, burnin: int) -> Result:
    import jax
    from numpyro import infer

    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    kernel = infer.NUTS(joint, init_strategy=infer.init_to_value(values=start))
    mcmc = infer.MCMC(kernel, num_warmup=burnin, num_samples=draws, progress_bar=False)
    began = time.perf_counter()
    mcmc.run(jax.random.key(0))
    found = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    seconds = time.perf_counter() - began - sum(compiling)
    return Result(smallest_ess(found), seconds, draws + burnin, sum(compiling))


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def isolated(task: Callable[[], Any], cores: Sequence[int]) -> Any:
    context = multiprocessing.get_context("spawn")
    pin = {"initializer": os.sched_setaffinity, "initargs": (0, cores)} if PINNED else {}
    with ProcessPoolExecutor(1, context, **pin) as pool:
        return pool.submit(task).result()


def one_core_each(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    free: SimpleQueue[int] = SimpleQueue()
    for core in CORES:
        free.put(core)

    def run(task: Callable[[], Any]) -> Any:
        core = free.get()
        try:
            return isolated(task, [core])
        finally:
            free.put(core)

    with ThreadPoolExecutor(len(CORES)) as pool:
        return list(pool.map(run, tasks))


def device_kind() -> str:
    import jax

    return jax.devices()[0].device_kind
