"""A user's own law for each day's data, given h."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from svjax.arguments.frames import as_pandas

ONLY_FOR_THE_STEP = (
    "A Likelihood stands for y only in init, step, warmup, build_kernel and as_blackjax. "
    "Pass numbers here, or run the step in a lax.scan."
)


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """Any law for a day's data. It stands in place of y in `init`, `step` and their wrappers.

    Args:
        log_density: `log_density(h, day, *arguments)` gets one day's h and data, and gives a scalar
            that JAX can differentiate in h. For a day without data, let it give zero.
        data: an array, or a pytree of arrays, with a first axis of days.
        arguments: arrays or pytrees that all days share. They and the data may change at each step.

    Example:
        >>> def poisson(h, count):
        ...     return count * h - jax.numpy.exp(h)
        >>> days = svjax.Likelihood(poisson, np.array([3.0, 0.0, 5.0, 2.0]))
        >>> state = svjax.init(days)
    """

    def __init__(self, log_density: Callable[..., Any], data: PyTree, *arguments: PyTree) -> None:
        if not callable(log_density):
            raise TypeError(
                "Likelihood takes a function first, as Likelihood(log_density, data, *arguments); "
                f"got {type(log_density).__name__}."
            )
        self.log_density = log_density
        self.data = jax.tree.map(_as_array, data, is_leaf=_is_a_list_of_numbers)
        self.arguments = jax.tree.map(_as_array, arguments)

    def tree_flatten(self) -> tuple[PyTree, Callable[..., Any]]:
        return (self.data, self.arguments), self.log_density

    @classmethod
    def tree_unflatten(cls, log_density: Callable[..., Any], children: PyTree) -> "Likelihood":
        found = object.__new__(cls)  # JAX rebuilds pytrees around placeholders
        found.log_density, (found.data, found.arguments) = log_density, children
        return found

    def __repr__(self) -> str:
        name = getattr(self.log_density, "__name__", type(self.log_density).__name__)
        shapes = jax.tree.map(np.shape, self.data)
        return f"Likelihood({name}, data of shape {shapes}, {len(self.arguments)} argument(s))"


def _is_a_list_of_numbers(value: object) -> bool:
    return isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value)))


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | bool | int | float):
        return leaf
    if (array := np.array(as_pandas(leaf))).dtype.kind not in "iufbc":
        raise TypeError(
            f"The data and arguments of a Likelihood must hold numbers; got {type(leaf).__name__} "
            f"of {array.dtype}. Bind anything else to log_density, with functools.partial."
        )
    return array
