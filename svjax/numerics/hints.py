"""Hints to XLA's CPU compiler. They change no result, and other back ends get none."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def tight_scan(body: Callable, carry: Any, inputs: Any, **options: Any) -> Any:
    """`lax.scan`, compiled as one native loop.

    XLA does so by itself only for the smallest bodies. Other loops, such as these under `vmap`,
    dispatch each operation on each day and run tens of times slower.
    """
    return _apart(lambda *start: lax.scan(body, *start, **options), carry, inputs)


def settled(tree: T) -> T:
    """Compute these values once. XLA would redo them in each loop that uses them, unvectorized."""
    return _apart(lax.optimization_barrier, tree)


def _apart(function: Callable, *arguments: Any) -> Any:
    if jax.default_backend() != "cpu":
        return function(*arguments)
    result = jax.jit(function)(*arguments)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
