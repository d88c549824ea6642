"""A draw of a vector state's path, by the simulation smoother of Durbin and Koopman (2002).

A day's observations are whitened and taken one at a time (Koopman and Durbin 2000), so no loop
over the days inverts a matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray


class StateSpace(NamedTuple):
    """y_t ~ N(design_t x_t, noise_t), and x_{t+1} ~ N(slope_t x_t + drift_t, innovation_t).

    An axis of days has length one where all days share a value.
    """

    design: Float[Array, "#n m k"]
    noise: Float[Array, "#n m m"]
    slope: Float[Array, "#n-1 k k"] | Float[Array, "#n-1 k"]  # the second is a diagonal
    drift: Float[Array, "#n-1 k"]
    innovation: Float[Array, "#n-1 k k"]
    mean: Float[Array, " k"]  # of x_1
    cov: Float[Array, "k k"]


@jax.jit
@jax.default_matmul_precision("highest")
def draw_states(
    key: PRNGKeyArray, y: Float[Array, "n m"], model: StateSpace
) -> Float[Array, "n k"]:
    """A draw from the prior, plus the smoothed mean for what that draw misses of y."""
    (n, m), k = y.shape, len(model.mean)
    normals = jax.random.normal(key, (n, k + m), y.dtype)

    def on(day: Array, values: Array) -> Array:
        return values[jnp.minimum(day, len(values) - 1)]

    def times_slope(day: Array, x: Array, *, transposed: bool = False) -> Array:
        """Of a vector, or of each column."""
        if (slope := on(day, model.slope)).ndim == 1:
            return (slope * x.T).T
        return (slope.T if transposed else slope) @ x

    def walk(first: Array, shifts: Array) -> Array:
        def advance(x: Array, today: tuple[Array, Array]) -> tuple[Array, Array]:
            return times_slope(today[0], x) + today[1], x

        return lax.scan(advance, first, (days, shifts))[1]

    days, root = jnp.arange(n), jnp.linalg.cholesky(model.innovation)
    shifts = jax.vmap(lambda day, normal: on(day, model.drift) + on(day, root) @ normal)(
        days, jnp.roll(normals[:, :k], -1, 0)
    )
    prior = walk(model.mean + jnp.linalg.cholesky(model.cov) @ normals[0, :k], shifts)
    design, y = _whitened(y, model)
    misses = y - jnp.einsum("tmk,tk->tm", design, prior) - normals[:, k:]

    def observe(law: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (mean, cov), (z, value) = law, row
        pull = cov @ z
        gain, error = pull / (variance := z @ pull + 1), value - z @ mean
        cov -= jnp.outer(gain, pull)
        cov += jnp.outer(gain - cov @ z, gain)  # Joseph's form, which mends the rounding
        return (mean + gain * error, (cov + cov.T) / 2), (gain, error / variance)

    def filter_day(law: tuple[Array, Array], today: tuple) -> tuple[tuple, tuple]:
        (mean, cov), found = lax.scan(observe, law, today[1:])
        cov = times_slope(today[0], times_slope(today[0], cov).T) + on(today[0], model.innovation)
        return (times_slope(today[0], mean), cov), found

    def smooth_day(later: Array, today: tuple) -> tuple[Array, Array]:
        def absorb(score: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
            return score + row[0] * (row[2] - row[1] @ score), None

        score = times_slope(today[0], later, transposed=True)
        shift = on(today[0], model.innovation) @ later
        return lax.scan(absorb, score, today[1:], reverse=True)[0], shift

    zero = jnp.zeros_like(model.mean)
    gains, errors = lax.scan(filter_day, (zero, model.cov), (days, design, misses))[1]
    score, shifts = lax.scan(smooth_day, zero, (days, design, gains, errors), reverse=True)
    return prior + walk(model.cov @ score, shifts)


def _whitened(y: Float[Array, "n m"], model: StateSpace) -> tuple[Array, Array]:
    """The design and y, for noise that is standard normal. A NaN becomes a row of zeros."""
    observed = ~jnp.isnan(y)
    both = observed[:, :, None] & observed[:, None, :]
    root = jnp.linalg.cholesky(
        jnp.where(both, model.noise, jnp.eye(y.shape[1], dtype=y.dtype)[None])
    )
    rows = jnp.concatenate(
        [jnp.broadcast_to(model.design, (*y.shape, len(model.mean))), y[..., None]], 2
    )
    rows = solve_triangular(root, jnp.where(observed[..., None], rows, 0), lower=True)
    return rows[..., :-1], rows[..., -1]
