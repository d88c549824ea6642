"""A scalar Gaussian Markov chain observed with noise: its posterior draw and its likelihood.

The posterior precision is tridiagonal. The passes below are its banded Cholesky solve, written in
variances (the pivot on day t is slope^2 / innovation + 1 / filtered variance). Pivots themselves
would lose the data in float32, where 1 / innovation can be a million times the data's precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from svjax.numerics.recursions import (
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    tight_scan,
    variance_recursion,
)

_RESCALE = 2.0**40


class Days(NamedTuple):
    """One day or all days of the chain, with x_1 ~ N(0, first_variance) and, for a level m,

    value_t ~ N(m + x_t, 1 / precision_t)
    x_{t+1} ~ N(slope_t * x_t + drift_t - m * level_drift_t, innovation_t)
    """

    value: Float[Array, "*n"]
    precision: Float[Array, "*n"]  # zero on a day without an observation
    slope: Float[Array, "*n"]
    innovation: Float[Array, "*n"]
    drift: Float[Array, "*n"] | None = None
    level_drift: Float[Array, "*n"] | None = None

    def spread(self) -> "Days":
        """Give every field one entry a day."""
        return jax.tree.map(lambda field: jnp.broadcast_to(field, self.value.shape), self)


class Evidence(NamedTuple):
    """The log likelihood of the level m: constant + score * m - precision * m^2 / 2.

    Terms that depend on the observations' precisions alone are left out of the constant.
    """

    constant: Scalar
    score: Scalar
    precision: Scalar


def draw_path(days: Days, first_variance: Scalar, noise: Path, *, parallel: bool) -> Path:
    """Draw x at level zero, all without a loop over conditionals. Zero noise gives the mean."""
    days = days.spread()
    variance = _predicted_variance(days, first_variance, parallel)
    mean = _predicted_mean(days, variance, days.value, days.drift, parallel)
    variance = variance / (1 + days.precision * variance)
    mean = mean + variance * days.precision * (days.value - mean)
    next_mean = days.slope * mean + _or_zero(days.drift)
    inner = jnp.arange(len(noise)) < len(noise) - 1
    share = variance / (days.slope**2 * variance + days.innovation)
    gain = jnp.where(inner, days.slope * share, 0)
    sd = jnp.sqrt(jnp.where(inner, days.innovation * share, variance))
    shift = mean - gain * next_mean + sd * noise
    start = jnp.zeros_like(first_variance)
    return affine_recursion(gain, shift, start, parallel=parallel, reverse=True)


def pin(days: Days, pinned: Bool[Array, " n"], x: Path) -> Days:
    """Condition on x at the pinned days, which cuts the chain into independent blocks.

    What `draw_path` then gives on the pinned days themselves has no meaning.
    """
    days = days.spread()
    drift = _or_zero(days.drift)
    before = advanced(pinned, False)
    pull = jnp.where(before, days.slope / days.innovation, 0)
    precision = days.precision + pull * days.slope
    surprise = advanced(x, 0) - drift - days.slope * days.value
    return Days(
        value=days.value + pull * surprise / jnp.where(precision > 0, precision, 1),
        precision=precision,
        slope=jnp.where(pinned | before, 0, days.slope),
        innovation=days.innovation,
        drift=drift + jnp.where(pinned, days.slope * x, 0),
    )


def evidence(
    make_days: Callable[[Any], Days], inputs: Any, first_variance: Scalar, *, parallel: bool
) -> Evidence:
    """Integrate x out. `make_days` maps `inputs`, of one day or of all, to the chain."""
    if not parallel:
        return _sequential_evidence(make_days, inputs, first_variance)
    days = make_days(inputs).spread()
    variance = _predicted_variance(days, first_variance, parallel)
    ones = jnp.ones_like(days.value)
    error = days.value - _predicted_mean(days, variance, days.value, days.drift, parallel)
    level_error = ones - _predicted_mean(days, variance, ones, days.level_drift, parallel)
    weight = days.precision / (1 + days.precision * variance)
    return Evidence(
        -0.5 * jnp.sum(jnp.log1p(days.precision * variance) + weight * error**2),
        jnp.sum(weight * error * level_error),
        jnp.sum(weight * level_error**2),
    )


def _sequential_evidence(
    make_days: Callable[[Any], Days], inputs: Any, first_variance: Scalar
) -> Evidence:
    """One pass that stores nothing and takes no logarithm.

    The variance is carried as scaled / determinant. Both follow linear recursions, which keeps
    the division off the path from one day to the next.
    """
    compensate = first_variance.dtype == jnp.float32

    def advance(carry: tuple[Scalar, ...], today: Any) -> tuple[tuple[Scalar, ...], None]:
        scaled, determinant, rescales, mean, level_mean, squares, lost, score, precision = carry
        day = make_days(today)
        large = determinant > _RESCALE
        rescale = jnp.where(large, 1 / _RESCALE, jnp.ones_like(scaled))
        grown = determinant + day.precision * scaled
        if compensate:  # 1 - kept would round a small gain away
            kept, gain = determinant / grown, day.precision * scaled / grown
        else:
            kept = determinant / grown
            gain = 1 - kept
        error, level_error = day.value - mean, 1 - level_mean
        weight = day.precision * kept
        term = weight * error * error
        if compensate:  # Kahan's summation
            term = term - lost
            lost = (squares + term) - squares - term
        return (
            (day.slope**2 * scaled + day.innovation * grown) * rescale,
            grown * rescale,
            rescales + large.astype(rescales.dtype),
            day.slope * (mean + gain * error) + _or_zero(day.drift),
            day.slope * (level_mean + gain * level_error) + _or_zero(day.level_drift),
            squares + term,
            lost,
            score + weight * error * level_error,
            precision + weight * level_error * level_error,
        ), None

    zero = jnp.zeros_like(first_variance)
    end, _ = tight_scan(advance, (first_variance, zero + 1, *[zero] * 7), inputs)
    _, determinant, rescales, _, _, squares, _, score, precision = end
    log_determinant = jnp.log(determinant) + rescales * jnp.log(_RESCALE)
    return Evidence(-0.5 * (log_determinant + squares), score, precision)


def _predicted_variance(days: Days, first_variance: Scalar, parallel: bool) -> Path:
    return variance_recursion(
        days.precision, days.slope, days.innovation, first_variance, parallel=parallel
    )


def _predicted_mean(
    days: Days, variance: Path, value: Path, drift: Path | None, parallel: bool
) -> Path:
    slope = days.slope / (1 + days.precision * variance)
    shift = slope * variance * days.precision * value + _or_zero(drift)
    return delayed(affine_recursion(slope, shift, jnp.zeros((), value.dtype), parallel=parallel), 0)


def _or_zero(drift: Array | None) -> Array | float:
    return 0.0 if drift is None else drift
