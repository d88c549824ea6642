"""Hints to XLA's CPU compiler. They change no result, and other back ends get none."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
_SHORTEST_LOOP = 4


def tight_scan(body: Callable, carry: Any, inputs: Any, **options: Any) -> Any:
    """`lax.scan`, compiled as one native loop.

    XLA does so by itself only for the smallest bodies. Other loops, such as these under `vmap`,
    dispatch each operation on each day and run tens of times slower.

    jax 0.10 aborts if such a loop has an argument that XLA finds no use for. So a short loop,
    which XLA may unroll, gets no hint; constants are hidden, since XLA would move them inside;
    and a final carry is kept whole. Do not take a gradient through it.
    """

    def loop(carry: Any, inputs: Any) -> Any:
        return lax.scan(body, carry, inputs, **options)

    if jax.default_backend() != "cpu" or len(jax.tree.leaves(inputs)[0]) < _SHORTEST_LOOP:
        return loop(carry, inputs)
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(carry, inputs)
    arguments = traced.consts, jax.tree.leaves((carry, inputs))
    closed_over, given = settled(arguments) if jax.__version_info__ < (0, 12) else arguments
    results = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr))(closed_over, *given)
    results = _hinted(results, xla_cpu_small_call="true", inlineable="false")
    end, outputs = jax.tree.unflatten(jax.tree.structure(shapes), results)
    return settled(end) if outputs is None else end, outputs


def settled(tree: T) -> T:
    """Compute these values once. XLA would redo them in each loop that uses them, unvectorized."""
    return _hinted(jax.jit(lax.optimization_barrier)(tree), inlineable="false")


def _hinted(results: T, **attributes: str) -> T:
    """Mark the call that gave these results."""
    return set_xla_metadata(results, **attributes) if jax.default_backend() == "cpu" else results
