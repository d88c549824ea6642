"""First-order recursions over time, each as a sequential scan and a parallel twin."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from svjax.numerics.blocks import Map, states
from svjax.numerics.xla.hints import by_platform, once, only_for, stored, tight_scan
from svjax.numerics.xla.meshes import varying_like

T = TypeVar("T")
Scalar = Float[Array, ""]
Path = Float[Array, " n"]
Parallel = bool | None  # whether to take the twins; None takes them on all but a CPU
_TRIP, SHORT_SERIES = 4, 512  # days


def in_form(
    parallel: Parallel, *arguments: PyTree, plain: Callable[..., T], twin: Callable[..., T]
) -> T:
    arguments = varying_like(arguments, arguments)
    if parallel is not None:
        return (twin if parallel else plain)(*arguments)

    def on(platform: str, form: Callable[..., T], *arguments: PyTree) -> T:
        with only_for(platform):
            return form(*arguments)

    return by_platform(*arguments, cpu=partial(on, "cpu", plain), default=partial(on, "gpu", twin))


def recursion(maps: Map, start: T, *, parallel: Parallel, reverse: bool = False) -> T:
    """The state after each day's map; from the far end if `reverse`."""
    plain, twin = (partial(form, reverse=reverse) for form in (_day_by_day, _in_blocks))
    return in_form(parallel, maps, start, plain=plain, twin=twin)


def _day_by_day(maps: Map, start: T, *, reverse: bool) -> T:
    return tight_scan(_applied, start, maps, reverse=reverse)[1]


def _applied(state: T, day: Map) -> tuple[T, T]:
    state = day(state)
    return state, state


@partial(jax.jit, static_argnames="reverse", inline=True)  # traced once for each shape
def _in_blocks(maps: Map, start: T, *, reverse: bool) -> T:
    return states(maps, start, reverse=reverse)


class _Affine(NamedTuple):
    slope: Array
    shift: Array

    @property
    def identity(self) -> tuple[float, ...]:
        return 1, 0

    def __call__(self, x: Array) -> Array:
        return self.slope * x + self.shift

    def then(self, following: "_Affine") -> "_Affine":
        return _Affine(following.slope * self.slope, following(self.shift))


def affine_recursion(
    slope: Path, shift: Path, start: Scalar, *, parallel: Parallel, reverse: bool = False
) -> Path:
    """Every x_t of x_t = slope_t * x_{t-1} + shift_t; from the far end if `reverse`."""
    return in_form(
        parallel,
        _Affine(slope, shift),
        start,
        plain=partial(_in_trips, reverse=reverse),
        # With its inputs stored, it has the very kernels of every other such recursion.
        twin=lambda maps, start: _in_blocks(stored(maps), start, reverse=reverse),
    )


def in_rows(days: T, size: int) -> T | None:
    """For a CPU's loop that takes so many days a trip; None if that would not pay.

    A short series gains less than it takes to compile, and padding costs all of the gain.
    """
    count = len(jax.tree.leaves(days)[0])
    if count < SHORT_SERIES or count % size:
        return None
    return jax.tree.map(lambda field: field.reshape(-1, size), once(days))


def _in_trips(maps: _Affine, start: Scalar, *, reverse: bool) -> Path:
    """A loop waits for each x. So it joins a few days' maps, which needs no x, and waits once."""
    if (rows := in_rows(maps, _TRIP)) is None:
        return _day_by_day(maps, start, reverse=reverse)
    order = slice(None, None, -1 if reverse else 1)

    def trip(x: Scalar, row: _Affine) -> tuple[Scalar, Array]:
        days = [_Affine(*day) for day in zip(*row, strict=True)][order]
        found = [joined(x) for joined in accumulate(days, _Affine.then)]
        return found[-1], jnp.stack(found[order])

    return tight_scan(trip, start, rows, reverse=reverse)[1].ravel()


def autoregression(
    slope: Scalar | float, shift: Path, start: Scalar, *, parallel: Parallel = None
) -> Path:
    """The same for one slope, with no hint, so that it can be differentiated."""
    return in_form(
        parallel,
        _Affine(jnp.full_like(shift, slope), shift),
        start,
        plain=lambda maps, start: lax.scan(_applied, start, maps)[1],
        twin=partial(_in_blocks, reverse=False),
    )


def delayed(path: Path, first: Scalar | float) -> Path:
    """Yesterday's value for each day."""
    return jnp.concatenate([jnp.full(1, first, path.dtype), path[:-1]])


def delayed_apart(path: Path, first: Scalar | float) -> Path:
    """The same for a costly path: XLA does not vectorize a loop that holds a shift."""
    return once(delayed(once(path), first))


def advanced(path: Float[Array, "n ..."], last: Scalar | float) -> Float[Array, "n ..."]:
    """Tomorrow's value for each day."""
    return jnp.concatenate([path[1:], jnp.full((1, *path.shape[1:]), last, path.dtype)])
