"""Proposals for a few parameters at a time, and the running moments that tune them.

The moments are those of adaptive Metropolis (Haario, Saksman and Tamminen 2001). The choice among
several candidates follows Tjelmeland (2004), with ordered overrelaxation (Neal 1998).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from svjax.numerics.noise import Noise
from svjax.numerics.recursions import Scalar

Point = Float[Array, " d"]

_LOGISTIC_SCALE = math.sqrt(3) / math.pi  # gives variance one
_TRUSTED_AFTER = 200  # updates, after which most candidates come from the tuned moments
_LOCAL_SHARE = 0.05  # of steps stay local for good, in case the tuning missed a region


class Moments(NamedTuple):
    """The mean and covariance of the points seen during warm-up."""

    mean: Point
    cov: Float[Array, "d d"]
    updates: Scalar

    @property
    def rate(self) -> Scalar:
        """The weight of the i-th point grows like i^2, so the starting transient is forgotten."""
        return 3 / (self.updates + 30)

    def update(self, point: Point) -> "Moments":
        rate, offset = self.rate, point - self.mean
        cov = (1 - rate) * (self.cov + rate * jnp.outer(offset, offset))
        return Moments(self.mean + rate * offset, cov, self.updates + 1)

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
    size = len(axes)
    local = noise.uniform() > jnp.minimum(tuning.updates / _TRUSTED_AFTER, 1 - _LOCAL_SHARE)
    scale = _LOGISTIC_SCALE * jnp.where(local, jnp.exp(-2 * noise.uniform() ** 2), 1)
    factor = cholesky([[scale**2 * tuning.cov[i, j] for j in axes] for i in axes])

    tuned = solve_lower(factor, [point[i] - tuning.mean[axis] for i, axis in enumerate(axes)])
    current = jnp.where(local, _logit(noise.uniform(size)), jnp.stack(tuned))
    own = jnp.minimum(jnp.floor(count * jax.nn.sigmoid(current[0])), count - 1)
    strata = jnp.arange(count, dtype=point.dtype)
    is_own = strata == own
    levels = [(strata + noise.uniform(count)) / count]
    levels += [noise.uniform(count) for _ in range(size - 1)]
    scores = [jnp.where(is_own, current[i], _logit(levels[i])) for i in range(size)]
    candidates = jnp.stack(
        [
            point[i] + sum(factor[i][j] * (scores[j] - current[j]) for j in range(i + 1))
            for i in range(size)
        ],
        axis=1,
    )

    log_weight, extras = log_density(candidates)
    log_proposal = sum(
        -jnp.abs(score) - 2 * jnp.log(1 + jnp.exp(-jnp.abs(score))) for score in scores
    )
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


def cholesky(matrix: list[list[Scalar]]) -> list[list[Scalar]]:
    """Written out, since for three rows a LAPACK call costs more than the arithmetic."""
    factor: list[list[Scalar]] = []
    for i, row in enumerate(matrix):
        left = solve_lower(factor, row[:i])
        pivot = jnp.maximum(row[i] - sum(entry**2 for entry in left), 1e-6 * row[i])
        factor.append([*left, jnp.sqrt(pivot)])
    return factor


def solve_lower(factor: list[list[Scalar]], right: list[Scalar]) -> list[Scalar]:
    solution: list[Scalar] = []
    for row, entry in zip(factor, right, strict=True):
        known = sum(a * x for a, x in zip(row[:-1], solution, strict=True))
        solution.append((entry - known) / row[-1])
    return solution


def solve_upper(factor: list[list[Scalar]], right: list[Scalar]) -> list[Scalar]:
    """For the transpose of a lower factor."""
    size = range(len(right))[::-1]
    flipped = [[factor[j][i] for j in size if j >= i] for i in size]
    return solve_lower(flipped, right[::-1])[::-1]


def covariance_root(curvature: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """An upper triangular R, with R'R the inverse. A negative curvature counts by its size."""
    curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
    scale = jnp.maximum(jnp.abs(jnp.diag(curvature)), 1e-30) ** -0.5
    sizes, axes = jnp.linalg.eigh(curvature * scale[None, :] * scale[:, None])
    sds = jnp.maximum(jnp.abs(sizes), 100 * jnp.finfo(sizes.dtype).eps) ** -0.5
    return jnp.linalg.qr((axes * sds[None, :]).T, mode="r") * scale[None, :]
