"""The likelihood of a Gaussian chain with its states integrated out: by days, blocks or a tree.

This is the Kalman filter's prediction error decomposition, with the level and a block's first state
carried as unknown regressors (de Jong 1991). Blocks join as in Särkkä and García-Fernández (2021).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from svjax.numerics.blocks import Blocks, composed, folded
from svjax.numerics.chain import Days
from svjax.numerics.hints import tight_scan
from svjax.numerics.recursions import Parallel, Scalar, in_form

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

    def then(self, later: "_Stretch") -> "_Stretch":
        """With the state between the two integrated out."""
        variance, mean, level, start = self[:4]
        growth = 1 + variance * later.start_start
        variance, carried = variance / growth, start / growth
        error_start = later.error_start - mean * later.start_start
        level_start = later.level_start + level * later.start_start
        squares = later.error_error - mean * (later.error_start + error_start)
        return _Stretch(
            variance=later.variance + later.start**2 * variance,
            mean=later.mean + later.start * (mean + variance * error_start),
            level=later.level + later.start * (level - variance * level_start),
            start=later.start * carried,
            log_determinant=self.log_determinant + later.log_determinant + jnp.log(growth),
            error_error=self.error_error + (squares - variance * error_start**2),
            error_level=self.error_level
            + later.error_level
            - mean * later.level_start
            + (level - variance * level_start) * error_start,
            level_level=self.level_level
            + later.level_level
            + level * (later.level_start + level_start)
            - variance * level_start**2,
            error_start=self.error_start + carried * error_start,
            level_start=self.level_start + carried * level_start,
            start_start=self.start_start + carried * start * later.start_start,
        )


def evidence(
    make_days: Callable[[PyTree], Days],
    inputs: PyTree,
    first_variance: Scalar,
    *,
    first: First,
    parallel: Parallel,
) -> Evidence:
    """Blocks are quicker even on a CPU, so only `parallel=False` goes day by day."""
    plain = sequential_evidence if parallel is False else blocked_evidence
    return in_form(
        parallel,
        inputs,
        first_variance,
        plain=partial(plain, make_days, first=first),
        twin=partial(tree_evidence, make_days, first=first),
    )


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
    by_place = jax.tree.map(
        lambda field: jnp.pad(field.astype(dtype), (0, -days % blocks)).reshape(blocks, -1).T,
        inputs,
    )
    stretches, _ = tight_scan(
        lambda stretch, today: (_extend(stretch, make_days(today)), None),
        _empty(jnp.zeros(blocks, dtype)),
        by_place,
    )
    stretches = jax.tree.map(lambda field: field.astype(first_variance.dtype), stretches)
    return _join(lambda stretch: stretch, stretches, first_variance, first)


def tree_evidence(
    make_days: Callable[[PyTree], Days],
    inputs: PyTree,
    first_variance: Scalar,
    dtype: DTypeLike = jnp.float32,
    *,
    first: First = (0.0, 1.0),
) -> Evidence:
    """The same with no loop: short blocks, which are then joined a few at a time."""
    blocks = Blocks.of(jax.tree.map(lambda field: field.astype(dtype), inputs), 8)
    empty = _empty(jnp.zeros_like(jax.tree.leaves(blocks.rows)[0][:, 0]))
    stretches = folded(lambda so_far, day: _extend(so_far, make_days(day)), empty, blocks.columns())
    stretches = jax.tree.map(lambda field: field.astype(first_variance.dtype), stretches)
    whole = _before_all(first_variance, first).then(composed(stretches))
    constant = -0.5 * (whole.log_determinant + whole.error_error)
    return Evidence(constant, whole.error_level, whole.level_level)


def _before_all(variance: Scalar, first: First) -> _Stretch:
    """No days, and then the first state."""
    zero = jnp.zeros_like(variance)
    return _Stretch(variance, zero + first[0], zero + first[1], *[zero] * 8)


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
    """One stretch after another."""
    zero = jnp.zeros_like(first_variance)

    def advance(carry: tuple[Scalar, ...], today: PyTree) -> tuple[tuple[Scalar, ...], None]:
        variance, mean, level, total, lost, score, precision = carry
        so_far = _before_all(variance, (mean, level))._replace(
            error_level=score, level_level=precision
        )
        joined = so_far.then(make_stretch(today))
        term = joined.log_determinant + joined.error_error - lost  # Kahan's summation
        sums = total + term, (total + term) - total - term, joined.error_level, joined.level_level
        return (*joined[:3], *sums), None

    start = *_before_all(first_variance, first)[:3], *[zero] * 4
    (*_, total, _, score, precision), _ = tight_scan(advance, start, inputs)
    return Evidence(-0.5 * total, score, precision)
