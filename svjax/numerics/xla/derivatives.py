"""Results that have no derivative, in a program that is differentiated."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

T = TypeVar("T")


def without_derivative(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function that cannot be differentiated, so that `stop_gradient` can follow it.

    Where its derivative is used all the same, `grad` raises. Forward mode computes a derivative
    before it can know whether that is used, so there it is NaN.
    """
    sources = [leaf for leaf in jax.tree.leaves(arguments) if _is_float(leaf)]
    return _marked(function(*lax.stop_gradient(arguments)), sources)


@jax.custom_jvp
def _marked(results: PyTree, sources: list[Array]) -> PyTree:
    return results


@_marked.defjvp
def _undefined_tangents(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    undefined = _UNDEFINED.bind(sum(jnp.sum(each, dtype=jnp.float32) for each in tangents[1]))

    def tangent(result: Array) -> Array | np.ndarray:
        if not _is_float(result):
            return np.zeros(result.shape, jax.dtypes.float0)
        return jnp.ones_like(result) * undefined.astype(result.dtype)

    return _marked(*primals), jax.tree.map(tangent, primals[0])


def _is_float(value: ArrayLike) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _nan(tangent: Array) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _refuse(cotangent: Array | ad.Zero, _: object) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise TypeError(
            "A draw of svjax.step has no gradient. To differentiate at the draw, put "
            "jax.lax.stop_gradient around the call."
        )
    return [None]


# A custom_vjp could raise too, but would rule out forward mode altogether.
_UNDEFINED = Primitive("svjax_undefined_tangent")
_UNDEFINED.def_impl(_nan)
_UNDEFINED.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_UNDEFINED, _refuse)
batching.defvectorized(_UNDEFINED)
mlir.register_lowering(_UNDEFINED, mlir.lower_fun(_nan, multiple_results=False))
