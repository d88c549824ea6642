import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import stats

import svjax
from svjax.inputs.series.reading import DataOptions, Supplied, read_values, with_design
from svjax.numerics.xla.hints import OLDER_XLA
from svjax.running.job import Settings
from svjax.running.placement import Hardware
from svjax.workflow.fitter import Fitter

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs file modes or limits")
# Warnings that some data rightly give. Any other is an error.
ignoring_jumps = pytest.mark.filterwarnings("ignore:.*Every value is used as it is")
ignoring_gaps = pytest.mark.filterwarnings("ignore:.*missing value.s. inside")
ignoring_odd = pytest.mark.filterwarnings("ignore:Set aside")
ignoring_repeats = pytest.mark.filterwarnings("ignore:.*exact zero returns")
ignoring_stops = pytest.mark.filterwarnings("ignore:Prices have stopped")
ignoring_vague_mu = pytest.mark.filterwarnings("ignore:.*mu is poorly determined")
# The command prints svjax's own, as it does for a user.
printing_warnings = pytest.mark.filterwarnings(
    "always::svjax.DataWarning", "always::svjax.ModelWarning", "always::svjax.ConvergenceWarning"
)
# The older code generator takes a third off the time that older XLA compiles for.
USUAL_GENERATOR = {"xla_cpu_use_fusion_emitters": True} if OLDER_XLA else {}
QUICK_COMPILER = {"xla_llvm_disable_expensive_passes": True} | dict.fromkeys(USUAL_GENERATOR, False)
DAYS = 300
ROOT = Path(__file__).parents[1]
MARKETS = ROOT / "tests/fixtures/markets"  # made-up values, in the layouts of public downloads
PAPER = svjax.SV(mu=svjax.Normal(-10, 1), phi=svjax.Beta(20, 1.1), sigma2=svjax.ChiSquared(0.1))
HEAVY = svjax.SV(nu=svjax.Exponential(0.1))
LEVERAGED = svjax.SV(rho=svjax.Beta(4, 4))
BOTH = svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4))
FULL = svjax.SV(nu=BOTH.nu, rho=BOTH.rho, skew=svjax.Beta(10, 10), realized=svjax.Realized())
STOCK = {"mu": -9.0, "phi": 0.95, "sigma": 0.3, "nu": 6.0, "rho": -0.6, "skew": -0.3}
STOCK |= {"realized_bias": -1.0, "realized_sign": -0.3, "realized_size": 0.7, "realized_sd": 0.5}


def behind_the_full_fixture():
    """The days of format-2-full.nc, and ten more."""
    return pd.read_csv(ROOT / "tests/fixtures/format-2-full.csv", index_col=0, parse_dates=True)


def quick(y, model=None, X=None, **options):
    defaults = {"draws": 200, "burnin": 300, "chains": 2, "progress": False}
    return svjax.sample(y, model, X, **defaults | options)


def read(y, model=None, X=None, Z=None, realized=None, known=None, **options):
    """The fitter and the data that `sample` would go on with."""
    settings = Settings(draws=1, burnin=0, chains=1, seed=0)
    fitter = Fitter.of(model, settings, Hardware(), measured=realized is not None)
    return fitter.read(Supplied(y, X, Z, realized), DataOptions(**options), lambda index: known)


def read_observations(given, options, model, exact):
    """Without the warnings."""
    data, given = read_values(given, options)
    return with_design(data, given, options, model, exact)


def mcse(draws):
    draws = np.asarray(draws, float)
    return draws.std() * float(array_stats.mcse((draws - draws.mean()) / draws.std()))


def assert_mean(draws, expected, other_error=0.0, label=""):
    """Within 4.5 Monte Carlo standard errors, for draws over (chain, draw)."""
    draws = np.asarray(draws, float)
    z = (draws.mean() - expected) / np.hypot(mcse(draws), other_error)
    assert abs(z) < 4.5, f"{label}: {draws.mean()} against {expected}, z = {z:.1f}"


def assert_same_posterior(first, second, names=("mu", "phi", "sigma")):
    for name in names:
        assert_mean(first[name], np.mean(np.asarray(second[name])), mcse(second[name]), name)


def nuts(joint, draws=3000, start=None):
    from numpyro import infer

    strategy = infer.init_to_value(values=start) if start else infer.init_to_median
    kernel = infer.NUTS(joint, target_accept_prob=0.9, init_strategy=strategy)
    mcmc = infer.MCMC(kernel, num_warmup=700, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=400, **options)


JOIN_CLUSTER = """
import gc, sys, jax
gc.disable()
folder, address, rank = sys.argv[1:]
jax.distributed.initialize(
    address, 2, int(rank), coordinator_bind_address=address, cluster_detection_method="deactivate"
)
"""


def run_on_two_hosts(script, folder):
    """As two processes on the loopback interface. The script has `folder` and `rank`."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    local = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-c", JOIN_CLUSTER + script, folder, address]
    hosts = [subprocess.Popen([*command, rank], env=local) for rank in "01"]
    try:
        assert [host.wait(300) for host in hosts] == [0, 0]
    finally:
        for host in hosts:
            host.kill()


def conjugate_posterior(y, X, mean, cov, shape, scale):
    precision = np.linalg.inv(cov) + X.T @ X
    centre = np.linalg.solve(precision, np.linalg.solve(cov, mean) + X.T @ y)
    squares = np.sum((y - X @ centre) ** 2) + (centre - mean) @ np.linalg.solve(cov, centre - mean)
    return centre, np.linalg.inv(precision), shape + len(y) / 2, scale + squares / 2


def evidence_by_prior(y):
    """The log of the mean likelihood of a few days, over draws from the priors of PAPER."""
    rng = np.random.default_rng(0)
    mu, phi = rng.normal(-10, 1, 10**6), 2 * rng.beta(20, 1.1, 10**6) - 1
    sigma = np.abs(rng.normal(0, 0.1**0.5, 10**6))
    h, likelihood = rng.normal(mu, sigma / np.sqrt(1 - phi**2)), 1
    for value in y.dropna():
        h = rng.normal(mu + phi * (h - mu), sigma)
        likelihood *= stats.norm.pdf(value, 0, np.exp(h.clip(-300, 300) / 2))
    return np.log(likelihood.mean())


def assert_cannot_abort(compiled):
    """Older XLA aborts on an argument that native code does not read, but for luck in buffers."""
    text = compiled.as_text()
    bodies = dict(re.findall(r"^%(\S+) \(.*\{\n((?: .*\n)+)", text, re.M))
    native = re.findall(r'to_apply=%([^ ,]+),.*xla_cpu_small_call="true"', text)
    assert native
    for body in map(bodies.get, native if OLDER_XLA else []):
        for name in re.findall(r"(%\S+) = .* parameter\(", body):
            assert f"{name}," in body or f"{name})" in body, name


def _bars():
    close = np.round(50 * np.exp(np.random.default_rng(0).normal(0, 0.01, 400).cumsum()), 2)
    opening = np.append(50, close[:-1]) + 0.01
    high, low = np.maximum(opening, close) + 0.2, np.minimum(opening, close) - 0.2
    columns = {"o": opening, "h": high, "l": low, "c": close, "v": np.arange(400) % 7 * 1000}
    return pd.DataFrame(columns, pd.bdate_range("2023-01-02", periods=400, name="date")).round(2)


BARS = _bars()
