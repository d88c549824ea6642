"""The banded Gaussian draw, for a trend or for drifting coefficients in a user's own sampler."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from svjax.arguments.checks import Numbers, is_traced
from svjax.numerics.chain import Chain, whiten
from svjax.numerics.priors import MultivariateNormal, Normal, require_within
from svjax.numerics.recursions import Parallel, Path
from svjax.numerics.smoother import StateSpace, draw_states


def draw_gaussian_path(
    key: PRNGKeyArray,
    y: Float[ArrayLike, " n *m"],
    noise_variance: Numbers,
    innovation_variance: Numbers,
    *,
    start: Normal | MultivariateNormal,
    design: Numbers | None = None,
    slope: Numbers = 1.0,
    drift: Numbers = 0.0,
    parallel_time: bool | None = None,
) -> Float[Array, " n *k"]:
    """One draw of x given y, in time linear in n. It works under jit, vmap and grad.

        y_t     ~ N(design_t x_t, noise_variance_t), where NaN is unobserved
        x_{t+1} ~ N(slope_t * x_t + drift_t, innovation_variance_t)
        x_1     ~ start

    Args:
        key: a JAX key.
        y: of shape (n,); with a design, also (n, m).
        noise_variance: a number, or n of them.
        innovation_variance, slope, drift: each a number, or n - 1 of them.
        start: a `Normal`; with a design, also a `MultivariateNormal`.
        design: for a state of k numbers, of the shape of y with a last axis of k, or without the
            first axis if all days share it. Each variance, and the slope, may then be a number, a
            diagonal or a matrix, and the last two may have a first axis of days.
        parallel_time: as in `step`. A vector state has no twin.

    Returns:
        x, of shape (n,); with a design, (n, k).

    Example:
        >>> y = np.array([1.0, np.nan, 1.4])
        >>> x = svjax.draw_gaussian_path(jax.random.key(0), y, 0.1, 0.01, start=svjax.Normal(0, 10))
    """
    y = jnp.asarray(y if isinstance(y, jax.Array) else np.asarray(y))
    if design is not None:
        if parallel_time:
            raise ValueError("A vector state has no parallel twin. Leave out parallel_time.")
        y = y.astype(jnp.result_type(y, 1.0))
        model = _state_space(y, design, noise_variance, slope, drift, innovation_variance, start)
        return draw_states(key, y.reshape(len(y), -1), model)
    if y.ndim != 1 or not y.size:
        raise ValueError(f"y must have shape (n,), got {y.shape}. Use jax.vmap, or a design.")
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


def _state_space(
    y: Array, design: Any, noise: Any, slope: Any, drift: Any, innovation: Any, start: Any
) -> StateSpace:
    design = jnp.asarray(design if isinstance(design, jax.Array) else np.asarray(design), y.dtype)
    suits = design.ndim > 0 and design.shape[:-1] in (y.shape, y.shape[1:])
    if y.ndim not in (1, 2) or not y.size or not suits:
        raise ValueError(
            "y must have shape (n,) or (n, m), and design the same with a last axis for the state; "
            f"got {y.shape} and {np.shape(design)}."
        )
    if not isinstance(start, Normal | MultivariateNormal):
        raise TypeError(f"start must be a svjax.Normal or MultivariateNormal; got {start!r}.")
    n, m, k = len(y), y[0].size, np.shape(design)[-1]

    def by_day(name: str, value: Any, days: int, size: int, most: int = 2) -> Array:
        """With a first axis of days or of one; then a diagonal, or a matrix of this size."""
        value = value if isinstance(value, jax.Array) else np.asarray(value, float)
        forms = [(), (size,), (days, size), *[(days,)] * (size == 1)]
        forms += [(size, size), (days, size, size)] * (most == 2)
        if value.shape not in forms:
            raise ValueError(f"{name} must have one of the shapes {forms}; got {value.shape}.")
        if value.shape == (days, size) == (size, size) and most == 2 and size > 1:
            raise ValueError(
                f"{name} may be one matrix or a diagonal for each day. Give it 3 axes."
            )
        square = value.ndim == 3 or (value.shape == (size, size) and most == 2)
        value = jnp.asarray(value, y.dtype)
        if square:
            found = value.reshape(-1, size, size)
        else:
            found = value.reshape(-1, size) if value.ndim else jnp.full((1, size), value)
        return found if len(found) else jnp.ones((1, *found.shape[1:]), y.dtype)  # a single day

    def covariance(name: str, value: Any, days: int, size: int) -> Array:
        found = by_day(name, value, days, size)
        found = found if found.ndim == 3 else jax.vmap(jnp.diag)(found)
        if not is_traced(found) and days and not _is_positive_definite(np.asarray(found)):
            raise ValueError(
                f"{name} must be positive; as a matrix, symmetric and positive definite."
            )
        return found

    spread = start.sd**2 if isinstance(start, Normal) else start.cov
    return StateSpace(
        design.reshape(-1, m, k),
        covariance("noise_variance", noise, n, m),
        by_day("slope", slope, n - 1, k),
        by_day("drift", drift, n - 1, k, most=1),
        covariance("innovation_variance", innovation, n - 1, k),
        by_day("The mean of start", start.mean, 1, k, most=1)[0],
        covariance("The variance of start", spread, 1, k)[0],
    )


def _is_positive_definite(matrices: np.ndarray) -> bool:
    sizes = np.sqrt(np.abs(np.diagonal(matrices, axis1=1, axis2=2)))
    if not (np.isfinite(matrices).all() and sizes.all()):
        return False
    scaled = matrices / sizes[:, :, None] / sizes[:, None, :]
    return np.allclose(scaled, scaled.mT, atol=1e-4) and np.linalg.eigvalsh(scaled).min() > 0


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
