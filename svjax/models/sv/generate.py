"""Draws from the SV model itself."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.measure import Standardized
from svjax.models.sv.params import Params
from svjax.models.sv.state import law_of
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
    mu, phi, sigma, rho, law = params.mu, params.phi, params.sigma, params.rho, law_of(params)
    mu = start_law[0] if mu is None else mu
    start_key, normal_key, tau_key = jax.random.split(key, 3)
    side_key, measure_key = jax.random.split(jax.random.fold_in(key, 3))
    normal, eta = jax.random.normal(normal_key, (2, n), mu.dtype)
    shock = law.draw_shock(normal, lambda: jax.random.uniform(side_key, (n,), mu.dtype))
    if rho is not None:
        eta = delayed(rho * shock + jnp.sqrt(1 - rho**2) * jnp.roll(eta, -1), eta[0])
    start = start_law[0] - mu + jnp.sqrt(start_law[1]) * jax.random.normal(start_key, (), mu.dtype)
    h = mu + autoregression(phi, sigma * eta, start)
    tau = law.draw_tau(lambda shape: jax.random.gamma(tau_key, shape, (n,), h.dtype))
    shift, scale = law.from_shock(tau)
    z, realized = shift + scale * shock, None
    if law.measure is not None:
        noise = law.measure.sd * jax.random.normal(measure_key, (n,), mu.dtype)
        realized = jnp.exp(h + law.measure.mean(Standardized(z**2, z)) + noise)
    return Generated(jnp.exp(h / 2) * z, h, mu + start, tau, realized)
