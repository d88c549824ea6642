"""The data that a user hands to the kernel: checked, and with their repeats found."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from svjax.models.data import Data, make_data
from svjax.models.protocol import Options
from svjax.models.repeats import Repeats, find_moves, listed, reaches, reads_repeats

Series = Float[ArrayLike, " n"]
Regressors = Float[ArrayLike, "n k"]


class Given(NamedTuple):
    y: Float[Array, " n"]
    X: Float[Array, "n k"] | None
    offset: Any
    repeats: Repeats | None  # None if there are none, or if y is traced

    def data(self, zeros: str) -> Data:
        y, X, offset, repeats = self
        if zeros == "missing":
            y = jnp.where(find_moves(y, X is not None).repeated, jnp.nan, y)
        elif zeros == "auto" and repeats is None:
            repeats = Repeats(reaches(find_moves(y, X is not None)))
        return make_data(y, X, offset, repeats=repeats)


def read_series(y: Any, X: Any, offset: Any, options: Options) -> tuple[Given, Options]:
    """A y that is known now is searched now, so that the step carries only what it needs."""
    given = Given(*as_arrays(y, X), offset, None)
    plain = replace(options, zeros="small")
    if not reads_repeats(options.zeros, options.exact, offset):
        return given, options if options.zeros == "missing" else plain
    if _is_traced(y):
        return given, options
    moves = find_moves(np.asarray(y, given.y.dtype), X is not None)
    if not moves.repeated.any():
        return given, plain
    repeats = jax.tree.map(lambda each: each[0], listed(reaches(moves)[None]))
    return given._replace(repeats=repeats), options


def as_arrays(y: Any, X: Any) -> tuple[Array, Array | None]:
    """Check shapes, and values too unless they are traced."""
    y = _as_floats(y, "y")
    if y.ndim != 1 or not y.size:
        raise ValueError(
            f"y must be one series of shape (n,), got {y.shape}. For several, use jax.vmap."
        )
    if X is None:
        return y, None
    X = _as_floats(X, "X").astype(y.dtype)
    if X.ndim != 2 or len(X) != len(y):
        raise ValueError(f"X must have shape ({len(y)}, k), a row for each day; got {X.shape}.")
    if not _is_traced((y, X)) and np.isnan(np.asarray(X)[~np.isnan(np.asarray(y))]).any():
        raise ValueError("X holds NaN on a day when y is observed. Fill it, or set y to NaN there.")
    return y, X


def _as_floats(values: Any, name: str) -> Array:
    if not _is_traced(values):
        host = np.asarray(values)
        if host.dtype.kind not in "iufb":
            raise TypeError(f"{name} must hold numbers, got {host.dtype}.")
        if np.isinf(host).any():
            raise ValueError(f"{name} holds inf. Correct it, or mark the day as missing with NaN.")
        values = values if isinstance(values, jax.Array) else host
    values = jnp.asarray(values)
    return values if values.dtype in (jnp.float32, jnp.float64) else values.astype(float)


def _is_traced(values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
