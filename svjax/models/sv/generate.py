"""Draws from the SV model itself."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.laws.law import Random
from svjax.models.sv.params import Params
from svjax.models.sv.state import law_at
from svjax.numerics.recursions import Path, Scalar, autoregression, delayed


class Generated(NamedTuple):
    y: Path
    h: Path
    h0: Scalar
    tau: Path | None
    realized: Path | None


@partial(jax.jit, static_argnames="n")
def generate(
    key: PRNGKeyArray, n: int, params: Params, start_law: tuple[Scalar, Scalar]
) -> Generated:
    """Given the mean and variance of h0."""
    mu, phi, sigma, rho, law = params.mu, params.phi, params.sigma, params.rho, law_at(params)
    mu = start_law[0] if mu is None else mu
    start_key, normal_key, tau_key = jax.random.split(key, 3)
    side_key, measure_key = jax.random.split(jax.random.fold_in(key, 3))
    normal, eta = jax.random.normal(normal_key, (2, n), mu.dtype)
    random = Random(
        lambda: normal,
        lambda: jax.random.uniform(side_key, (n,), mu.dtype),
        lambda shape: jax.random.gamma(tau_key, shape, (n,), mu.dtype),
    )
    shock = law.errors.draw_shock(random)
    if rho is not None:
        eta = delayed(rho * shock + jnp.sqrt(1 - rho**2) * jnp.roll(eta, -1), eta[0])
    start = start_law[0] - mu + jnp.sqrt(start_law[1]) * jax.random.normal(start_key, (), mu.dtype)
    h = mu + autoregression(phi, sigma * eta, start)
    tau = law.errors.draw_tau(random.gamma)
    shift, scale = law.errors.from_shock(tau)
    z = shift + scale * shock
    gap = law.draw_gap(z, lambda: jax.random.normal(measure_key, (n,), mu.dtype))
    realized = None if gap is None else jnp.exp(h + gap)
    return Generated(jnp.exp(h / 2) * z, h, mu + start, tau, realized)
