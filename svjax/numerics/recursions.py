"""First-order recursions over time, each as a sequential scan and a parallel twin.

A twin composes the days' maps by a prefix sum (Blelloch 1990), in about 2 log2(n) steps.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from svjax.numerics.hints import tight_scan

Scalar = Float[Array, ""]
Path = Float[Array, " n"]


def affine_recursion(
    slope: Path, shift: Path, start: Scalar, *, parallel: bool, reverse: bool = False
) -> Path:
    """Every x_t of x_t = slope_t * x_{t-1} + shift_t; from the far end if `reverse`."""
    if parallel:
        slopes, shifts = lax.associative_scan(
            lambda first, then: (then[0] * first[0], then[0] * first[1] + then[1]),
            (slope, shift),
            reverse=reverse,
        )
        return slopes * start + shifts
    return tight_scan(_affine_step, start, (slope, shift), reverse=reverse)[1]


def autoregression(
    slope: Scalar | float, shift: Path, start: Scalar, *, reverse: bool = False
) -> Path:
    """The same for one slope, by a plain scan, which can be differentiated."""
    return lax.scan(_affine_step, start, (jnp.full_like(shift, slope), shift), reverse=reverse)[1]


def _affine_step(x: Scalar, day: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    x = day[0] * x + day[1]
    return x, x


def variance_recursion(
    precision: Path, slope: Path, innovation: Path, start: Scalar, *, parallel: bool
) -> Path:
    """P_1..P_n of P_{t+1} = slope_t^2 * P_t / (1 + precision_t * P_t) + innovation_t."""
    if not parallel:

        def advance(variance: Scalar, day: tuple[Scalar, ...]) -> tuple[Scalar, Scalar]:
            return day[1] * variance / (1 + day[0] * variance) + day[2], variance

        return tight_scan(advance, start, (precision, slope**2, innovation))[1]

    # Maps of this form compose to another one. No term is negative, so nothing cancels.
    def compose(first: tuple[Path, ...], then: tuple[Path, ...]) -> tuple[Path, ...]:
        shrink = 1 / (1 + then[0] * first[2])
        return (
            first[0] + first[1] * then[0] * shrink,
            first[1] * then[1] * shrink**2,
            then[2] + then[1] * first[2] * shrink,
        )

    precisions, gains, innovations = lax.associative_scan(
        compose, (precision, slope**2, innovation)
    )
    return delayed(gains * start / (1 + precisions * start) + innovations, start)


def delayed(path: Path, first: Scalar | float) -> Path:
    """Yesterday's value for each day."""
    return jnp.concatenate([jnp.full(1, first, path.dtype), path[:-1]])


def advanced(path: Path, last: Scalar | float) -> Path:
    """Tomorrow's value for each day."""
    return jnp.concatenate([path[1:], jnp.full(1, last, path.dtype)])
