"""The cases on a user's own `Likelihood`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln

import svjax
from benchmarks.samplers import Result, one_core_each, run_step, run_svjax, time_nuts
from benchmarks.speed import Figure, Figures, exrates

DAYS, LENGTH = 3000, {"draws": 10_000, "burnin": 1000}


def own_law() -> Figures:
    """The normal law as a `Likelihood`, in a plain jit on one core."""
    run = partial(run_step, exrates()["USD"], svjax.SV(), draws=40_000, burnin=1000)
    own, plain = one_core_each([partial(run, law=_normal), run])
    yield Figure("Likelihood: ESS/s", own.rate)
    yield Figure("ESS/s over that of step", own.rate / plain.rate, 0.8)


def own_models() -> Figures:
    """The manual's three, simulated, beside NumPyro's non-centered NUTS on the same function."""
    for name, days in _models().items():
        ours, nuts = one_core_each(
            [partial(run_svjax, days, chains=1, **LENGTH), partial(_run_nuts, days)]
        )
        yield Figure(f"{name}: ESS/s", ours.rate)
        yield Figure(f"{name}: seconds compiling", ours.compiling)
        yield Figure(f"{name}: ESS/s over that of NUTS", ours.rate / nuts.rate, 30)


def _normal(h: Any, y: Any) -> Any:
    return -0.5 * (h + y**2 * jnp.exp(-h))


def _in_mean(h: Any, y: Any, price: Any) -> Any:
    return stats.norm.logpdf(y, price * jnp.exp(h), jnp.exp(h / 2))


def _negative_binomial(h: Any, day: Any, waves: Any, size: Any) -> Any:
    count, x = day
    odds = h + x @ waves - jnp.log(size)
    ways = gammaln(count + size) - gammaln(size) - gammaln(count + 1)
    return ways + count * odds - (count + size) * jnp.log1p(jnp.exp(odds))


def _weibull(h: Any, duration: Any, shape: Any) -> Any:
    z = shape * (jnp.log(duration) - h)
    return jnp.log(shape / duration) + z - jnp.exp(z)


def _models() -> dict[str, svjax.Likelihood]:
    h = np.asarray(svjax.simulate(1, DAYS, mu=0.0, phi=0.97, sigma=0.2).h, float)
    rng = np.random.default_rng(0)
    X = np.column_stack([wave(2 * np.pi * np.arange(DAYS) / 7) for wave in (np.sin, np.cos)])
    returns = rng.normal(0.1 * np.exp(h), np.exp(h / 2))
    counts = rng.negative_binomial(8, 8 / (8 + np.exp(2 + h + X @ [0.4, -0.2])))
    priors = {"waves": svjax.Normal(np.zeros(2), 1), "size": svjax.Gamma(2, 0.1)}
    waits = np.exp(h) * rng.weibull(1.4, DAYS)
    return {
        "in the mean": svjax.Likelihood(_in_mean, returns, price=svjax.Normal(0, 1)),
        "counts": svjax.Likelihood(_negative_binomial, (counts, X), **priors),
        "durations": svjax.Likelihood(_weibull, waits, shape=svjax.Gamma(2, 1)),
    }


def _run_nuts(days: svjax.Likelihood) -> Result:
    from numpyro import deterministic, distributions, factor, sample

    jax.config.update("jax_enable_x64", True)
    model = svjax.SV()

    def law(prior: Any) -> Any:
        if isinstance(prior, svjax.Gamma):
            return distributions.Gamma(prior.shape, prior.rate)
        return distributions.Normal(jnp.asarray(prior.mean), prior.sd)

    def joint() -> None:
        mu = sample("mu", law(model.mu))
        phi = 2 * sample("phi", distributions.Beta(model.phi.a, model.phi.b)) - 1
        sigma = sample("sigma", distributions.HalfNormal(model.sigma2.scale**0.5))
        eta = sample("eta", distributions.Normal().expand([DAYS + 1]))
        first = eta[0] / jnp.sqrt(1 - phi**2)
        h = mu + sigma * jax.lax.scan(lambda x, e: (phi * x + e,) * 2, first, eta[1:])[1]
        deterministic("h_last", h[-1])
        own = {name: sample(name, law(prior)) for name, prior in days.priors.items()}
        factor("y", jax.vmap(partial(days.log_density, **own))(h, days.data).sum())

    start = {"mu": 0.0, "phi": 0.97, "sigma": 0.2, "eta": jnp.zeros(DAYS + 1)}
    return time_nuts(joint, start, draws=2000, burnin=1000)
