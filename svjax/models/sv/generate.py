"""Draws from the SV model itself."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.sv.state import Params
from svjax.numerics.gamma import draw_gamma
from svjax.numerics.recursions import Path, Scalar, autoregression, delayed


@partial(jax.jit, static_argnames="n")
def generate(
    key: PRNGKeyArray, n: int, params: Params, start_law: tuple[Scalar, Scalar]
) -> tuple[Path, Path, Scalar, Path | None]:
    """(y, h, h0, tau), given the mean and variance of h0."""
    mu, phi, sigma, nu, rho, _ = params
    mu = start_law[0] if mu is None else mu
    start_key, normal_key, tau_key = jax.random.split(key, 3)
    shock, eta = jax.random.normal(normal_key, (2, n), mu.dtype)
    if rho is not None:
        eta = delayed(rho * shock + jnp.sqrt(1 - rho**2) * jnp.roll(eta, -1), eta[0])
    start = start_law[0] - mu + jnp.sqrt(start_law[1]) * jax.random.normal(start_key, (), mu.dtype)
    h = mu + autoregression(phi, sigma * eta, start)
    tau = None if nu is None else (nu / 2 - 1) / draw_gamma(tau_key, jnp.full_like(h, nu / 2))
    return jnp.exp(h / 2) * shock * (1 if tau is None else jnp.sqrt(tau)), h, mu + start, tau
