"""The banded Gaussian draw, for a trend or any other scalar state in a user's own sampler."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from svjax.arguments.checks import Numbers
from svjax.numerics.chain import Chain, whiten
from svjax.numerics.priors import Normal, require_within
from svjax.numerics.recursions import Parallel, Path


def draw_gaussian_path(
    key: PRNGKeyArray,
    y: Float[ArrayLike, " n"],
    noise_variance: Numbers,
    innovation_variance: Numbers,
    *,
    start: Normal,
    slope: Numbers = 1.0,
    drift: Numbers = 0.0,
    parallel_time: bool | None = None,
) -> Path:
    """One draw of x given y, in time linear in n. It works under jit, vmap and grad.

        y_t     ~ N(x_t, noise_variance_t), where NaN is an unobserved day
        x_{t+1} ~ N(slope_t * x_t + drift_t, innovation_variance_t)
        x_1     ~ start

    Args:
        key: a JAX key.
        y: of shape (n,).
        noise_variance: a number, or n of them.
        innovation_variance, slope, drift: each a number, or n - 1 of them.
        start: a `Normal`.
        parallel_time: as in `step`.

    Returns:
        x, of shape (n,).

    Example:
        >>> y = np.array([1.0, np.nan, 1.4])
        >>> x = svjax.draw_gaussian_path(jax.random.key(0), y, 0.1, 0.01, start=svjax.Normal(0, 10))
    """
    y = jnp.asarray(y if isinstance(y, jax.Array) else np.asarray(y))
    if y.ndim != 1 or not y.size:
        raise ValueError(f"y must have shape (n,), got {y.shape}. For several, use jax.vmap.")
    if not isinstance(start, Normal):
        raise TypeError(f"start must be a svjax.Normal, such as Normal(0, 100); got {start!r}.")
    given = {"noise_variance": noise_variance, "innovation_variance": innovation_variance}
    fields = []
    for name, value in (given | {"slope": slope, "drift": drift}).items():
        count = len(y) - (name != "noise_variance")
        if np.shape(value) not in ((), (count,)):
            raise ValueError(f"{name} must be a number or {count} of them; got {np.shape(value)}.")
        require_within(name, value, 0 if name in given else -np.inf, np.inf)
        fields.append(value if isinstance(value, jax.Array) else np.asarray(value))
    return _draw(key, y, *fields, start, parallel=parallel_time)


@partial(jax.jit, static_argnames="parallel")
def _draw(
    key: PRNGKeyArray,
    y: Path,
    noise_variance: Array,
    innovation: Array,
    slope: Array,
    drift: Array,
    start: Normal,
    *,
    parallel: Parallel,
) -> Path:
    y = y.astype(jnp.result_type(y, 1.0))
    innovation, slope, drift = (
        jnp.append(first, jnp.broadcast_to(later, len(y) - 1)).astype(y.dtype)
        for first, later in [(start.sd**2, innovation), (0, slope), (start.mean, drift)]
    )
    observed = ~jnp.isnan(y)
    precision = jnp.where(observed, 1 / noise_variance, 0).astype(y.dtype)
    score = precision * jnp.where(observed, y, 0)
    chain = Chain(precision, score, slope, drift, jnp.zeros_like(y), innovation)
    return _path(parallel, chain, jax.random.normal(key, y.shape, y.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _path(parallel: Parallel, chain: Chain, normals: Path) -> Path:
    level = jnp.zeros_like(normals[0])
    return whiten(chain, parallel=parallel).path(level, normals, parallel=parallel)


@_path.defjvp
def _by_the_twin(parallel: Parallel, primals: tuple, tangents: tuple) -> tuple[Path, Path]:
    """It has no hinted loop."""
    return jax.jvp(partial(_path.fun, True), primals, tangents)
