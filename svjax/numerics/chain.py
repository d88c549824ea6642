"""A scalar Gaussian Markov chain observed with error: the draw from its posterior.

The posterior precision is tridiagonal. The passes below are its banded Cholesky solve (Rue 2001;
McCausland, Miller and Pelletier 2011), written in variances (the pivot on day t is
slope^2 / innovation + 1 / filtered variance). Pivots themselves would lose the data in float32,
where 1 / innovation can be a million times the data's precision.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from svjax.numerics.recursions import (
    Parallel,
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    variance_recursion,
)


class Days(NamedTuple):
    """One day or all days of the chain. For a level m, x_1 ~ N(m, first_variance) and

    value_t ~ N(x_t, 1 / precision_t)
    x_{t+1} ~ N(slope_t * x_t + drift_t + reversion * m, innovation_t)
    """

    value: Float[Array, "*n"]
    precision: Float[Array, "*n"]  # zero on a day without an observation
    slope: Float[Array, "*n"]
    innovation: Float[Array, "*n"]
    drift: Float[Array, "*n"] | float = 0.0
    reversion: Scalar | float = 0.0

    def spread(self) -> "Days":
        """Give every field one entry a day."""
        return Days(*(jnp.full_like(self.value, field) for field in self))


class Conditionals(NamedTuple):
    """The posterior of x at level zero: x_t ~ N(gain_t * x_{t+1} + shift_t, sd_t^2)."""

    gain: Path
    shift: Path
    sd: Path

    def path(self, normals: Path, *, parallel: Parallel) -> Path:
        """A draw of x, by the backward pass. Zeros give the mean."""
        start = jnp.zeros((), normals.dtype)
        shift = self.shift + self.sd * normals
        return affine_recursion(self.gain, shift, start, parallel=parallel, reverse=True)

    def normals(self, x: Path) -> Path:
        """The normals that give this path."""
        return (x - self.gain * advanced(x, 0) - self.shift) / self.sd


def conditionals(
    days: Days,
    first_variance: Scalar,
    *,
    parallel: Parallel,
    inner: Bool[Array, " n"] | None = None,
    first_mean: Scalar | float = 0.0,
) -> Conditionals:
    """The forward pass. `inner` marks the days that have a tomorrow, if the chain ends early."""
    days = days.spread()
    variance = variance_recursion(*days[1:4], first_variance, parallel=parallel)
    variance = variance / (1 + days.precision * variance)
    gain = variance * days.precision
    slope, shift = days.slope * (1 - gain), days.slope * gain * days.value + days.drift
    next_mean = affine_recursion(
        slope, shift, jnp.full_like(first_variance, first_mean), parallel=parallel
    )
    mean = delayed(next_mean, first_mean)
    mean = mean + gain * (days.value - mean)
    inner = jnp.arange(len(mean)) < len(mean) - 1 if inner is None else inner
    share = variance / (days.slope**2 * variance + days.innovation)
    gain = jnp.where(inner, days.slope * share, 0)
    sd = jnp.sqrt(jnp.where(inner, days.innovation * share, variance))
    return Conditionals(gain, mean - gain * next_mean, sd)


def pin(days: Days, pinned: Bool[Array, " n"], x: Path) -> Days:
    """Condition on x at the pinned days, which cuts the chain into independent blocks.

    What a draw then gives on the pinned days themselves has no meaning.
    """
    days = days.spread()
    before = advanced(pinned, False)
    pull = jnp.where(before, days.slope / days.innovation, 0)
    precision = days.precision + pull * days.slope
    surprise = advanced(x, 0) - days.drift - days.slope * days.value
    return Days(
        value=days.value + pull * surprise / jnp.where(precision > 0, precision, 1),
        precision=precision,
        slope=jnp.where(pinned | before, 0, days.slope),
        innovation=days.innovation,
        drift=days.drift + jnp.where(pinned, days.slope * x, 0),
    )
