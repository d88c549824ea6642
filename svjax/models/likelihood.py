"""A user's own law for each day's data, given h."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from svjax.arguments.frames import as_pandas
from svjax.models.laws.own import check_prior


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """Any law for a day's data, given that day's h. It stands in place of y.

    Args:
        log_density: `log_density(h, day, *arguments, **parameters)` gets one day's h and data, and
            gives a scalar that JAX can differentiate. NaN is a density of zero.
        data: an array, or a pytree of arrays, with a first axis of days.
        arguments: arrays or pytrees that all days share. They and the data may change at each step.
        draw: `draw(key, h, *arguments, **parameters)` gives one day's y, for forecasts and checks.
            If it has a keyword `day`, it also gets that day's data.
        priors: each keyword is a parameter, with this prior. A prior that holds vectors makes it a
            vector. `Beta` is on (x + 1) / 2, as everywhere.

    Example:
        >>> def in_mean(h, y, price):
        ...     variance = jax.numpy.exp(h)
        ...     return jax.scipy.stats.norm.logpdf(y, price * variance, variance**0.5)
        >>> days = svjax.Likelihood(in_mean, np.array([0.3, -1.2, 0.8]), price=svjax.Normal(0, 1))
        >>> days.priors
        {'price': Normal(mean=0.0, sd=1.0)}
    """

    labelled: Any = None  # the data as they were given, which JAX's copies of this lack

    def __init__(
        self,
        log_density: Callable[..., Any],
        data: PyTree,
        *arguments: PyTree,
        draw: Callable[..., Any] | None = None,
        **priors: Any,
    ) -> None:
        if not callable(log_density):
            raise TypeError(
                "Likelihood takes a function first, as Likelihood(log_density, data, *arguments); "
                f"got {type(log_density).__name__}."
            )
        if not (draw is None or callable(draw)):
            raise TypeError(f"draw must be a function of a key and h; got {type(draw).__name__}.")
        for name, prior in priors.items():
            check_prior(name, prior)
        self.log_density, self.draw, self.priors, self.labelled = log_density, draw, priors, data
        self.data = as_arrays(data)
        self.arguments = jax.tree.map(_as_array, arguments)

    def tree_flatten(self) -> tuple[PyTree, tuple]:
        children = self.data, self.arguments, tuple(self.priors.values())
        return children, (self.log_density, self.draw, tuple(self.priors))

    @classmethod
    def tree_unflatten(cls, static: tuple, children: PyTree) -> "Likelihood":
        found = object.__new__(cls)  # JAX rebuilds pytrees around placeholders
        found.log_density, found.draw, names = static
        found.data, found.arguments, priors = children
        found.priors = dict(zip(names, priors, strict=True))
        return found

    def __repr__(self) -> str:
        shapes = jax.tree.map(np.shape, self.data)
        parts = [self.name, f"data of shape {shapes}", f"{len(self.arguments)} argument(s)"]
        parts += [f"{name}={prior!r}" for name, prior in self.priors.items()]
        return f"Likelihood({', '.join(parts)})"

    @property
    def name(self) -> str:
        function = getattr(self.log_density, "func", self.log_density)
        return getattr(function, "__name__", type(function).__name__)


def as_arrays(data: PyTree) -> PyTree:
    return jax.tree.map(_as_array, data, is_leaf=is_a_list_of_numbers)


def is_a_list_of_numbers(value: object) -> bool:
    return isinstance(value, list) and all(map(np.isscalar, jax.tree.leaves(value)))


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array | bool | int | float):
        return leaf
    table = as_pandas(leaf)
    array, types = np.array(table), np.ravel(getattr(table, "dtypes", []))
    if array.dtype == object and len(types) and all(each.kind in "iufb" for each in types):
        array = table.to_numpy(float, na_value=np.nan)  # columns of several types, or with NA
    if array.dtype.kind not in "iufbc":
        raise TypeError(
            f"The data and arguments of a Likelihood must hold numbers; got {type(leaf).__name__} "
            f"of {array.dtype}. Bind anything else to log_density, with functools.partial."
        )
    return array
