"""Derivatives of a user's log density that are finite at every order, even where it is NaN.

They are taken in forward mode, where the NaN that a `where` leaves out stays out. Each array has
its own pass, which skips the terms without it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Function = Callable[[list[Array]], Array]


def nan_as_zero_density(log_density: Function, arrays: list[Array]) -> Array:
    return _mended(log_density, True, arrays)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mended(function: Function, is_density: bool, arrays: list[Array]) -> Array:
    found = function(arrays)
    if is_density:
        return jnp.where(jnp.isnan(found), -jnp.inf, found)
    return jnp.where(jnp.isfinite(found), found, 0)


@partial(_mended.defjvp, symbolic_zeros=True)
def _by_slopes(function: Function, is_density: bool, primals: tuple, tangents: tuple) -> tuple:
    value, terms = _mended(function, is_density, *primals), []
    for place, change in enumerate(*tangents):
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0:
            slope = _mended(partial(_slope, function, place), False, *primals)
            term = slope * jnp.broadcast_to(change, slope.shape)
            terms.append(jnp.sum(term, axis=range(value.ndim, slope.ndim)))
    return value, sum(terms[1:], terms[0]).astype(value.dtype)


def _slope(function: Function, place: int, arrays: list[Array]) -> Array:
    before, after = arrays[:place], arrays[place + 1 :]
    return jax.jacfwd(lambda array: function([*before, array, *after]))(arrays[place])
