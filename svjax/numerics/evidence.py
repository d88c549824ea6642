"""The likelihood of a Gaussian chain with its states integrated out: day by day, or in blocks.

This is the Kalman filter's prediction error decomposition, with the level and a block's first state
carried as unknown regressors (de Jong 1991). Blocks join as in Särkkä and García-Fernández (2021).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from svjax.numerics.chain import Days
from svjax.numerics.hints import tight_scan
from svjax.numerics.recursions import Scalar

_VECTOR = 32  # blocks come in multiples of this; XLA does not vectorize shorter loops
# The first state has the mean first[0] + first[1] * m.
First = tuple[Scalar | float, Scalar | float]


class Evidence(NamedTuple):
    """The log likelihood of the level m: constant + score * m - precision * m^2 / 2.

    Terms that depend on the observations' precisions alone are left out of the constant.
    """

    constant: Scalar
    score: Scalar
    precision: Scalar


class _Stretch(NamedTuple):
    """Some days in a row, given the level m and the state s on the first of them.

    The state after them is N(mean + level * m + start * s, variance). Each day's prediction error
    is error - l * m - s' * s, and counts with the weight of its precision.
    """

    variance: Array
    mean: Array
    level: Array
    start: Array
    log_determinant: Array  # the sum of log(1 + precision * predicted variance)
    error_error: Array  # the weighted sum of error^2
    error_level: Array  # of error * l
    level_level: Array  # of l^2
    error_start: Array  # of error * s'
    level_start: Array  # of l * s'
    start_start: Array  # of s'^2


def sequential_evidence(
    make_days: Callable[[PyTree], Days],
    inputs: PyTree,
    first_variance: Scalar,
    *,
    first: First = (0.0, 1.0),
) -> Evidence:
    """One scan. `make_days` maps one day's `inputs` to the chain, so nothing is stored."""

    def one_day(today: PyTree) -> _Stretch:
        return _extend(_empty(jnp.zeros_like(first_variance)), make_days(today))

    return _join(one_day, inputs, first_variance, first)


def blocked_evidence(
    make_days: Callable[[PyTree], Days],
    inputs: PyTree,
    first_variance: Scalar,
    dtype: DTypeLike = jnp.float32,
    *,
    first: First = (0.0, 1.0),
) -> Evidence:
    """The same, in about 2 sqrt(n) sequential steps: all blocks at once, and then their joins.

    Sums within a block are short, so `dtype` can be float32 there. Zero inputs must make a day
    without an observation, since they pad the last blocks.
    """
    days = len(jax.tree.leaves(inputs)[0])
    blocks = _VECTOR * math.ceil(math.sqrt(days) / _VECTOR)
    columns = jax.tree.map(
        lambda field: jnp.pad(field.astype(dtype), (0, -days % blocks)).reshape(blocks, -1).T,
        inputs,
    )
    stretches, _ = tight_scan(
        lambda stretch, today: (_extend(stretch, make_days(today)), None),
        _empty(jnp.zeros(blocks, dtype)),
        columns,
    )
    stretches = jax.tree.map(lambda field: field.astype(first_variance.dtype), stretches)
    return _join(lambda stretch: stretch, stretches, first_variance, first)


def _empty(zero: Array) -> _Stretch:
    return _Stretch(zero, zero, zero, zero + 1, *[zero] * 7)


def _extend(so_far: _Stretch, day: Days) -> _Stretch:
    growth = 1 + day.precision * so_far.variance
    kept = 1 / growth
    weight, carried = day.precision * kept, day.slope * kept
    error, level, start = day.value - so_far.mean, so_far.level, so_far.start
    return _Stretch(
        variance=day.slope * carried * so_far.variance + day.innovation,
        mean=day.slope * (so_far.mean + weight * so_far.variance * error) + day.drift,
        level=carried * level + day.reversion,
        start=carried * start,
        log_determinant=so_far.log_determinant + jnp.log(growth),
        error_error=so_far.error_error + weight * error * error,
        error_level=so_far.error_level + weight * error * level,
        level_level=so_far.level_level + weight * level * level,
        error_start=so_far.error_start + weight * error * start,
        level_start=so_far.level_start + weight * level * start,
        start_start=so_far.start_start + weight * start * start,
    )


def _join(
    make_stretch: Callable[[PyTree], _Stretch], inputs: PyTree, first_variance: Scalar, first: First
) -> Evidence:
    """Integrate out each stretch's first state, whose law is N(mean + level * m, variance)."""

    def advance(carry: tuple[Scalar, ...], today: PyTree) -> tuple[tuple[Scalar, ...], None]:
        variance, mean, level, total, lost, score, precision = carry
        days = make_stretch(today)
        growth = 1 + variance * days.start_start
        variance = variance / growth
        error_start, level_start = (
            days.error_start - mean * days.start_start,
            days.level_start + level * days.start_start,
        )
        squares = (
            days.error_error - mean * (days.error_start + error_start) - variance * error_start**2
        )
        term = days.log_determinant + jnp.log(growth) + squares - lost  # Kahan's summation
        return (
            days.variance + days.start**2 * variance,
            days.mean + days.start * (mean + variance * error_start),
            days.level + days.start * (level - variance * level_start),
            total + term,
            (total + term) - total - term,
            score
            + days.error_level
            - mean * days.level_start
            + (level - variance * level_start) * error_start,
            precision
            + days.level_level
            + level * (days.level_start + level_start)
            - variance * level_start**2,
        ), None

    zero = jnp.zeros_like(first_variance)
    (*_, total, _, score, precision), _ = tight_scan(
        advance, (first_variance, zero + first[0], zero + first[1], *[zero] * 4), inputs
    )
    return Evidence(-0.5 * total, score, precision)
