"""Proposals for a few parameters at a time, and the running moments that tune them.

The moments are those of adaptive Metropolis (Haario, Saksman and Tamminen 2001). The choice among
several candidates follows Tjelmeland (2004), with ordered overrelaxation (Neal 1998).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from svjax.numerics.blocks import folded
from svjax.numerics.noise import Noise
from svjax.numerics.recursions import Scalar

Point = Float[Array, " d"]
Matrix = Float[Array, "d d"]

_LOGISTIC_SCALE = math.sqrt(3) / math.pi  # gives variance one
_TRUSTED_AFTER = 200  # updates, after which most candidates come from the tuned moments
_LOCAL_SHARE = 0.05  # of steps stay local for good, in case the tuning missed a region


class Moments(NamedTuple):
    """The mean and covariance of the points seen during warm-up."""

    mean: Point
    cov: Matrix
    updates: Scalar

    @property
    def rate(self) -> Scalar:
        """The weight of the i-th point grows like i^2, so the starting transient is forgotten."""
        return 3 / (self.updates + 30)

    def update(self, point: Point) -> "Moments":
        rate, offset = self.rate, point - self.mean
        cov = (1 - rate) * (self.cov + rate * jnp.outer(offset, offset))
        return Moments(self.mean + rate * offset, cov, self.updates + 1)

    def along(self, axes: Sequence[int]) -> "Moments":
        if list(axes) == list(range(count := len(axes))):
            return Moments(self.mean[:count], self.cov[:count, :count], self.updates)
        return Moments(self.mean[np.array(axes)], self.cov[np.ix_(axes, axes)], self.updates)

    def loosened(self) -> "Moments":
        """Let the moments move again, for a posterior that has changed a little."""
        return self._replace(updates=jnp.minimum(self.updates, _TRUSTED_AFTER))


class Choice(NamedTuple):
    point: Point
    extra: PyTree
    moved: Bool[Array, ""]


def choose_among_candidates(
    log_density: Callable[[Float[Array, "k d"]], tuple[Float[Array, " k"], PyTree]],
    point: Point,
    tuning: Moments,
    axes: Sequence[int],
    count: int,
    noise: Noise,
) -> Choice:
    """A reversible, overrelaxed update of `point`, whose coordinates are `axes` of the tuning.

    The first coordinate is cut into `count` strata of equal proposal probability. The current
    point stands for its own stratum and a fresh candidate for each of the others. The update
    goes to the candidate at the mirrored position in the cumulative importance weights. Until
    the tuning has seen enough points, the proposal is centred near the current point instead.
    `log_density` also returns a pytree of by-products, of which the chosen one is handed back.
    """
    size, tuning = len(axes), tuning.along(axes)
    local = noise.uniform() > jnp.minimum(tuning.updates / _TRUSTED_AFTER, 1 - _LOCAL_SHARE)
    scale = _LOGISTIC_SCALE * jnp.where(local, jnp.exp(-2 * noise.uniform() ** 2), 1)
    root = Cholesky.of(tuning.cov)

    tuned = times(root.inverse, point - tuning.mean) / scale
    current = jnp.where(local, _logit(noise.uniform(size)), tuned)
    own = jnp.minimum(jnp.floor(count * jax.nn.sigmoid(current[0])), count - 1)
    strata = jnp.arange(count, dtype=point.dtype)
    levels = jnp.stack([noise.uniform(count) for _ in range(size)])
    levels = jnp.where(np.arange(size)[:, None] == 0, (strata[None, :] + levels) / count, levels)
    scores = jnp.where(strata[None, :] == own, current[:, None], _logit(levels))
    candidates = (point[:, None] + scale * times(root.lower, scores - current[:, None])).T

    log_weight, extras = log_density(candidates)
    log_proposal = jnp.sum(-jnp.abs(scores) - 2 * jnp.log(1 + jnp.exp(-jnp.abs(scores))), axis=0)
    log_weight = log_weight - jnp.where(local, 0, log_proposal)
    log_weight = jnp.where(jnp.isfinite(log_weight), log_weight, -jnp.inf)
    weight = jnp.exp(log_weight - log_weight.max())
    cumulative = jnp.sum(jnp.where(strata[:, None] >= strata[None, :], weight[None, :], 0), axis=1)
    own_index = own.astype(jnp.int32)
    position = cumulative[own_index] - noise.uniform() * weight[own_index]
    chosen = jnp.sum(cumulative < cumulative[-1] - position, dtype=jnp.int32)
    chosen = jnp.where(weight[chosen] > 0, chosen, own_index)
    extra = jax.tree.map(lambda values: values[chosen], extras)
    return Choice(candidates[chosen], extra, chosen != own_index)


def _logit(p: Array) -> Array:
    return jnp.log(p / (1 - p))


class Cholesky(NamedTuple):
    """A small matrix as lower @ lower.T. Products are sums, so that no library is called."""

    lower: Matrix
    inverse: Matrix  # of that

    @classmethod
    def of(cls, matrix: Matrix) -> "Cholesky":
        """By elimination, with the identity beside it."""
        size = len(matrix)
        place = jnp.arange(size, dtype=jnp.int32)[:, None]

        def eliminate(rows: Array, index: Array) -> Array:
            row, pivot = rows[index], jnp.maximum(rows[index, index], 1e-6 * matrix[index, index])
            own = jnp.where(jnp.arange(2 * size, dtype=jnp.int32) == index, pivot, row)
            later = rows - row[:size, None] * row[None, :] / pivot
            done = jnp.where(place == index, own[None, :] * lax.rsqrt(pivot), rows)
            return jnp.where(place > index, later, done)

        rows = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
        rows = folded(eliminate, rows, list(np.arange(size, dtype=np.int32)))
        return cls(jnp.tril(rows[:, :size].T), rows[:, size:])

    def scaled(self, factors: Point) -> "Cholesky":
        """For coordinates that are each so many times as large."""
        return Cholesky(self.lower * factors[:, None], self.inverse / factors[None, :])


def times(matrix: Matrix, points: Float[Array, "d ..."]) -> Float[Array, "d ..."]:
    return jnp.sum(matrix.reshape(matrix.shape + (1,) * (points.ndim - 1)) * points[None], axis=1)


def covariance_root(curvature: Matrix) -> Matrix:
    """An upper triangular R, with R'R the inverse. A negative curvature counts by its size."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    scale = jnp.maximum(jnp.abs(jnp.diag(curvature)), 1e-30) ** -0.5
    sizes, axes = jnp.linalg.eigh(curvature * scale[None, :] * scale[:, None])
    sds = jnp.maximum(jnp.abs(sizes), 100 * jnp.finfo(sizes.dtype).eps) ** -0.5
    return jnp.linalg.qr((axes * sds[None, :]).T, mode="r") * scale[None, :]
