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
from svjax.models.sv.model import SV

Series = Float[ArrayLike, " n"]
Regressors = Float[ArrayLike, "n k"]


class Given(NamedTuple):
    y: Float[Array, " n"]
    X: Float[Array, "n k"] | None
    Z: Float[Array, "n j"] | None
    offset: Any
    repeats: Repeats | None  # None if there are none, or if y is traced

    def data(self, zeros: str) -> Data:
        y, X, Z, offset, repeats = self
        if zeros == "missing":
            y = jnp.where(find_moves(y, X is not None).repeated, jnp.nan, y)
        elif zeros == "auto" and repeats is None:
            repeats = Repeats(reaches(find_moves(y, X is not None)))
        return make_data(y, X, offset, repeats=repeats, Z=Z)


def read_series(y: Any, options: Options, X: Any, Z: Any, offset: Any) -> tuple[Given, Options]:
    """A y that is known now is searched now, so that the step carries only what it needs."""
    series, X = as_arrays(y, X)
    given = Given(series, X, as_regressors(Z, series, "Z"), offset, None)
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
    return y, as_regressors(X, y, "X")


def as_regressors(X: Any, y: Array, name: str) -> Array | None:
    if X is None:
        return None
    if isinstance(X, str):
        raise TypeError(f"The step takes {name} as an array; shorthands are for svjax.sample.")
    X = _as_floats(X, name).astype(y.dtype)
    if X.ndim != 2 or len(X) != len(y):
        raise ValueError(
            f"{name} must have shape ({len(y)}, k), a row for each day; got {X.shape}."
        )
    if not _is_traced((y, X)) and np.isnan(np.asarray(X)[~np.isnan(np.asarray(y))]).any():
        raise ValueError(
            f"{name} holds NaN on a day when y is observed. Fill it, or set y to NaN there."
        )
    return X


def check_effects(Z: Any, model: SV, start: dict[str, Any]) -> None:
    """As far as can be told: a traced Z shows only its shape."""
    model.validate_effects(0 if Z is None else np.shape(Z)[-1], start)
    if Z is None or _is_traced(Z) or {"mu", "gamma"} & set(model.fixed()):
        return
    values = np.asarray(Z, float)
    values = values[~np.isnan(values).any(axis=1)]
    values = values / np.maximum(np.abs(values).max(axis=0, initial=0), 1e-300)
    miss = 1 - values @ np.linalg.lstsq(values, np.ones(len(values)))[0]
    if len(values) > values.shape[1] and np.abs(miss).max() < 1e-6:
        raise ValueError(
            "Z holds a constant, or columns that add up to one. The level of h is that already. "
            "Drop a column, or fix mu, as with SV(mu=Fixed(0))."
        )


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
