"""A nonlinear recursion of vectors, solved for all days at once.

Each round of Newton's method is a linear recursion, and so a prefix sum (Lim, Zhu, Selfridge and
Kasim 2024). It holds a square matrix for each day.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from svjax.numerics.recursions import advanced
from svjax.numerics.xla.meshes import varying_like

States = Float[Array, "n d"]


def solve_backwards(step_back: Callable[[States], States], guess: States) -> States:
    """The x for which x_t is row t of `step_back`, given x_{t+1} in that row; and x_{n+1} = 0.

    Its derivatives, of any order, are those of the solution and not of the search.
    """

    def residual(x: States) -> States:
        return x - step_back(advanced(x, 0))

    return lax.custom_root(residual, guess, _search, _solve_linear)


def _search(residual: Callable[[States], States], guess: States) -> States:
    tolerance = 0.1 * jnp.finfo(guess.dtype).eps ** 0.5  # one more round squares the error

    def improve(carry: tuple[Array, States]) -> tuple[Array, States]:
        rounds_left, x = carry
        miss, linear = jax.linearize(residual, x)
        close = jnp.abs(miss) <= tolerance * (1 + jnp.abs(x).max(axis=1, keepdims=True))
        better = x - _solve_linear(linear, miss)
        # A day that overflows starts again, unless the very last one has no value.
        sound = jnp.isfinite(better).all(axis=1, keepdims=True)
        better = jnp.where(sound | ~sound[-1], better, guess)
        return jnp.where(close.all() | ~sound[-1, 0], 0, rounds_left - 1), better

    # A few rounds do. Each makes at least one more day exact, so there is no need to give up.
    rounds = varying_like(jnp.int32(len(guess)), guess)
    return lax.while_loop(lambda carry: carry[0] > 0, improve, (rounds, guess))[1]


@jax.default_matmul_precision("highest")
def _solve_linear(linear: Callable[[States], States], target: States) -> States:
    """For a function whose row t is x_t - A_t x_{t+1}. One probe gives a column of every A_t."""

    def column(unit: Float[Array, " d"]) -> States:
        everywhere = varying_like(jnp.broadcast_to(unit, target.shape), target)
        return everywhere - linear(everywhere)

    slopes = jax.vmap(column, out_axes=2)(jnp.eye(target.shape[1], dtype=target.dtype))
    return _linear_recursion(slopes, target)


def _linear_recursion(slopes: Float[Array, "n d d"], shifts: States) -> States:
    """x_t = A_t x_{t+1} + b_t, by cyclic reduction: solve for the even days, then fill in."""
    if (count := len(shifts)) == 1:
        return shifts
    slopes = jnp.pad(slopes, ((0, count % 2), (0, 0), (0, 0)))
    shifts = jnp.pad(shifts, ((0, count % 2), (0, 0)))
    pairs = slopes[::2] @ slopes[1::2], shifts[::2] + _times(slopes[::2], shifts[1::2])
    even = _linear_recursion(*pairs)
    odd = shifts[1::2] + _times(slopes[1::2], advanced(even, 0))
    return jnp.stack([even, odd], axis=1).reshape(shifts.shape)[:count]


def _times(matrices: Float[Array, "n d d"], vectors: States) -> States:
    return jnp.sum(matrices * vectors[:, None, :], axis=2)
