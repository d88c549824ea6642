"""A user's own law for each day's data, given h."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from svjax.numerics.frames import as_pandas
from svjax.numerics.meshes import varying_like
from svjax.numerics.recursions import Path, Scalar

ONLY_FOR_THE_STEP = (
    "A Likelihood stands for y only in init, step, warmup, build_kernel and as_blackjax. "
    "Pass numbers here, or run the step in a lax.scan."
)
# Where the search for a level first looks; it is finest near zero.
_LEVELS = 6 * np.sinh(0.4 * np.arange(-8, 9))
_REFINEMENTS, _VAGUE_SD = 6, 30
_PEAK_REACH, _PEAK_SD, _PEAK_ROUNDS = 16, 3, 12


@jax.tree_util.register_pytree_node_class
class Likelihood:
    """Any law for a day's data. It stands in place of y in `init`, `step` and their wrappers.

    Args:
        log_density: `log_density(h, day, *arguments)` gets one day's h and data, and gives a scalar
            that JAX can differentiate in h. For a day without data, let it give zero.
        data: an array, or a pytree of arrays, with a first axis of days.
        arguments: arrays or pytrees that all days share. They and the data may change at each step.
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


class Peaks(NamedTuple):
    """What each day alone says of h, under a loose prior around the best common level."""

    level: Scalar
    place: Path
    precision: Path


class OwnLaw(NamedTuple):
    """A `Likelihood` as the moves see it: for the base path."""

    likelihood: Likelihood
    effect: Path  # the part of h that Z explains

    def days(self, base: Path) -> Path:
        return _days(self.likelihood, base + self.effect)

    def days_and_slopes(self, base: Path) -> tuple[Path, Path]:
        return _days_and_slopes(self.likelihood, base + self.effect)

    def information(self, base: Path) -> Path:
        """Each day's curvature, where that is positive."""
        below, above = (self.days_and_slopes(base + side)[1] for side in (-0.25, 0.25))
        return jnp.clip(2 * (below - above), 0, 1e12)

    def peaks(self) -> Peaks:
        """By bisection on the slope."""
        level = best_level(self.days, self.effect)

        def halve(x: Path, stride: Scalar) -> tuple[Path, None]:
            value, slope = self.days_and_slopes(level + x)
            rises = jnp.where(jnp.isfinite(value), slope > x / _PEAK_SD**2, x < 0)
            return x + jnp.where(rises, stride, -stride), None

        strides = jnp.asarray(_PEAK_REACH * 0.5 ** np.arange(1, _PEAK_ROUNDS + 1), level.dtype)
        start = varying_like(jnp.zeros_like(self.effect), self)
        place = level + lax.scan(halve, start, strides)[0]
        return Peaks(level, place, self.information(place))


def best_level(days: Callable[[Path], Path], like: Path) -> Scalar:
    """About the constant h that the days like best; NaN if none has a finite likelihood."""
    levels = jnp.asarray(_LEVELS, like.dtype)
    strides = np.outer(0.5 ** np.arange(1, _REFINEMENTS + 1), [1, -1]).ravel()
    tries = jnp.append(levels, jnp.asarray(strides, like.dtype))

    def attempt(best: tuple[Scalar, Scalar], turn: tuple) -> tuple[tuple[Scalar, Scalar], None]:
        value, refining = turn
        level = jnp.where(refining, best[0] + value * (2.5 + 0.5 * jnp.abs(best[0])), value)
        total = jnp.sum(days(level + jnp.zeros_like(like))) - (level / _VAGUE_SD) ** 2 / 2
        better = jnp.isfinite(total) & (total > best[1])
        return (jnp.where(better, level, best[0]), jnp.where(better, total, best[1])), None

    zero = jnp.zeros_like(like[0])
    turns = tries, jnp.arange(len(tries)) >= len(levels)
    (level, total), _ = lax.scan(attempt, (zero, zero - jnp.inf), turns)
    return jnp.where(jnp.isfinite(total), level, jnp.nan)


def _evaluated(likelihood: Likelihood, h: Path) -> Path:
    def one(h: Scalar, day: PyTree) -> Array:
        return jnp.asarray(likelihood.log_density(h, day, *likelihood.arguments), h.dtype)

    return varying_like(jax.vmap(one)(h, likelihood.data), h)


def _days_and_slopes(likelihood: Likelihood, h: Path) -> tuple[Path, Path]:
    """In forward mode, the NaN that a `where` leaves out stays out of the slope too."""
    value, slope = jax.jvp(partial(_evaluated, likelihood), (h,), (jnp.ones_like(h),))
    return value, jnp.where(jnp.isfinite(slope), slope, 0)


@jax.custom_jvp
def _days(likelihood: Likelihood, h: Path) -> Path:
    return _evaluated(likelihood, h)


@_days.defjvp
def _by_its_slopes(primals: tuple, tangents: tuple) -> tuple[Path, Path]:
    value, slope = _days_and_slopes(*primals)
    return value, slope * tangents[1]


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
