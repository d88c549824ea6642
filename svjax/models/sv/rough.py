"""A first guess at h, from the data alone."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from svjax.models.data import Data
from svjax.numerics.recursions import Parallel, Path, Scalar, affine_recursion

LOG_CHI_SQUARED = -1.27, 4.93  # its mean and variance
_NEIGHBOURS_PRECISION = 10  # a day with more than this mostly decides its own h


def rough_path(
    data: Data, beta: Float[Array, " k"] | None, *, parallel: Parallel
) -> tuple[Scalar, Path]:
    """A typical log-variance, and the log of a moving average of the squared errors.

    The path must be smooth. One that follows each day's error has a weight so far above any
    proposal's that the exactness step never leaves it.
    """
    if data.own_law is not None:
        level, place, precision = lax.stop_gradient(data.own_law.peaks())
        weight = precision / (1 + precision)
        sums = (_moving_average(each, 0, parallel) for each in (weight * (place - level), weight))
        smooth = level + next(sums) / (next(sums) + 0.01)
        return level, smooth + (place - smooth) * precision / (precision + _NEIGHBOURS_PRECISION)
    return smoothed_squares(
        lax.stop_gradient(data.residual_log_square(beta)), data.observed, parallel
    )


def smoothed_squares(
    log_square: Path, observed: Bool[Array, " n"], parallel: Parallel
) -> tuple[Scalar, Path]:
    count = jnp.maximum(jnp.sum(observed.astype(log_square.dtype)), 1)
    level = jnp.sum(jnp.where(observed, log_square, 0)) / count - LOG_CHI_SQUARED[0]
    square = jnp.where(observed, jnp.exp(jnp.clip(log_square - level, -60, 60)), 1)
    return level, level + jnp.log(_moving_average(square, 1, parallel))


def rough_log_square(data: Data, beta: Float[Array, " k"] | None) -> Path:
    """The log squared errors, or what stands for them under a law of the user's own."""
    if data.own_law is None:
        return data.residual_log_square(beta)
    return data.own_law.peaks().place + LOG_CHI_SQUARED[0]


def _moving_average(values: Path, outside: float, parallel: Parallel) -> Path:
    # A constant would stay out of a batch's axis, and its scans could share no kernel with others.
    decay, end = 0.9 + 0 * values, outside + 0 * values[0]
    before, after = (
        affine_recursion(decay, 0.1 * values, end, parallel=parallel, reverse=reverse)
        for reverse in (False, True)
    )
    return (before + after - 0.1 * values) / 1.9
