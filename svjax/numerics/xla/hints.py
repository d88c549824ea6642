"""Hints to XLA's compiler, all but `stored` for a CPU.

Which platform a program is for is known only when it is lowered. So each hint stands beside its
plain form, and lowering keeps one of the two.
"""

import math
import operator
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from svjax.numerics.node import select
from svjax.numerics.xla.meshes import varying_like

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:  # it is no stable interface, and a program is right without it

    def set_xla_metadata(tree: Any, **hints: str) -> Any:  # type: ignore[misc]
        return tree


T = TypeVar("T")
OLDER_XLA = jax.__version_info__ < (0, 12, 1)
_SHORTEST_LOOP = 4
_BLOCK, _VECTOR = 320, 16
_PIECE_BYTES = 32 * 1024  # of each array in one native loop
_PLATFORM = jax.make_user_context(None)  # unlike a plain variable, it is in the key of a `jit`


def only_for(platform: str) -> AbstractContextManager:
    """Promise that what is traced here is for one platform, which halves the time to lower it."""
    return _PLATFORM(platform)


def by_platform(*arguments: PyTree, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    if (platform := _PLATFORM.value) is None:
        return lax.platform_dependent(*arguments, cpu=cpu, default=default)
    return cpu(*arguments) if platform == "cpu" else default(*arguments)


def tight_scan(body: Callable, carry: PyTree, inputs: PyTree, **options: Any) -> PyTree:
    """`lax.scan`, compiled as one native loop.

    XLA does so by itself only for the smallest bodies. Other loops, such as these under `vmap`,
    dispatch each operation on each day and run tens of times slower.

    A derivative must not pass through it: see `_native`.
    """

    def loop(carry: PyTree, inputs: PyTree) -> PyTree:
        return lax.scan(body, carry, inputs, **options)

    carry = varying_like(carry, carry, inputs)
    if len(jax.tree.leaves(inputs)[0]) < _SHORTEST_LOOP:
        return loop(carry, inputs)
    traced, shapes = jax.make_jaxpr(loop, return_shape=True)(carry, inputs)

    def plain(arguments: tuple[list, list]) -> list[Array]:
        results = jax.core.eval_jaxpr(traced.jaxpr, arguments[0], *arguments[1])
        return varying_like(results, arguments)  # as a witness makes them

    def in_pieces(_: object) -> list[Array]:
        with only_for("cpu"):
            found = _scan_in_pieces(body, carry, inputs, pieces, **options)
        return varying_like(jax.tree.leaves(found), arguments)

    arguments = traced.consts, jax.tree.leaves((carry, inputs))
    pieces = _count_pieces(jax.tree.leaves((inputs, shapes[1])))
    on_cpu = in_pieces if pieces > 1 else partial(_native, plain)
    results = by_platform(arguments, cpu=on_cpu, default=plain)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _count_pieces(arrays: list) -> int:
    """From jax 0.12.2, XLA refuses a native loop in which two independent kernels each touch 256
    KiB, and counts the whole of an array that is read a day at a time. So a long scan is cut up.
    """
    length = arrays[0].shape[0]
    largest = max(each.size * each.dtype.itemsize for each in arrays)
    most = length // (2 * _SHORTEST_LOOP)
    if (least := math.ceil(largest / _PIECE_BYTES)) > most:  # each trip repays its dispatch
        return 1
    even = (count for count in range(least, 2 * least) if not length % count)
    return next(even, least)


def _scan_in_pieces(
    body: Callable, carry: PyTree, inputs: PyTree, pieces: int, **options: Any
) -> PyTree:
    length = len(jax.tree.leaves(inputs)[0])
    spare = -length % pieces

    def cut(array: Array) -> Array:
        widths = [(0, spare)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, widths, mode="edge").reshape(pieces, -1, *array.shape[1:])

    def unless_spare(carry: PyTree, day: tuple[PyTree, Array | None]) -> PyTree:
        new, output = body(carry, day[0])
        return new if day[1] is None else select(day[1], new, carry), output

    real = (jnp.arange(length + spare) < length).reshape(pieces, -1) if spare else None
    carry, outputs = lax.scan(
        partial(tight_scan, unless_spare, **options),
        carry,
        (jax.tree.map(cut, inputs), real),
        reverse=options.get("reverse", False),
    )
    return carry, jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:length], outputs)


def in_blocks(function: Callable[..., T], *vectors: Array) -> T:
    """An elementwise function that is costly for each element, run on a CPU a block at a time.

    XLA would split it over threads, and waking them takes longer than the work.
    """
    length = len(vectors[0])
    if length <= _BLOCK:
        return function(*vectors)
    count = max(math.ceil(length / _BLOCK), _SHORTEST_LOOP)
    width = _VECTOR * math.ceil(length / count / _VECTOR)  # a remainder would not be vectorized

    def blocked(*vectors: Array) -> T:
        rows = [
            jnp.pad(each, (0, count * width - length), constant_values=1).reshape(count, -1)
            for each in vectors
        ]
        results = tight_scan(lambda _, row: (None, function(*row)), None, rows)[1]
        return jax.tree.map(lambda result: result.ravel()[:length], results)

    return by_platform(*vectors, cpu=blocked, default=function)


def shared(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a jitted function as one piece of native code, which calls of one shape then share.

    It must call no library, such as LAPACK. Older XLA shares the pieces by itself.
    """

    def hinted(*arguments: PyTree) -> T:
        hints = {"xla_cpu_small_call": "true", "inlineable": "false", "compilation_unit": "svjax"}
        return set_xla_metadata(function(*arguments), **hints)

    if OLDER_XLA:
        return function(*arguments)
    return by_platform(*arguments, cpu=hinted, default=function)


def once(tree: T) -> T:
    """Compute these values once. XLA would redo them in each loop that uses them, unvectorized."""
    apart: Callable[[T], T] = _apart
    return by_platform(tree, cpu=apart, default=lambda same: same)


@jax.custom_jvp
def stored(tree: PyTree) -> PyTree:
    """Behind a barrier, so that an accelerator computes these arrays once."""
    return lax.optimization_barrier(tree)


@stored.defjvp
def _tangents_pass(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    """jax 0.12 cannot transpose a barrier that holds a constant beside a tangent."""
    return stored(*primals), tangents[0]


def by_rows(matrix: Array) -> Array:
    """Keep each row together in memory. XLA would store the transpose, to suit some one loop."""
    return once(matrix.ravel()).reshape(matrix.shape)


def _native(function: Callable[[T], list[Array]], arguments: T) -> list[Array]:
    """Call a function as one piece of native code.

    Older XLA aborts the process if the piece has an argument that no operation reads.
    Which of them are read is known only after XLA has simplified it. So there the piece also gives
    a witness that reads every argument, and each result is tied to that. The arguments are hidden,
    since XLA would copy a constant inside. A derivative would add arguments that have no witness.
    """
    hints = {"xla_cpu_small_call": "true", "inlineable": "false"}
    if not OLDER_XLA:
        return set_xla_metadata(jax.jit(function)(arguments), **hints)
    if not all(jnp.size(leaf) for leaf in jax.tree.leaves(arguments)):
        return function(arguments)

    def witnessed(arguments: T) -> tuple[list[Array], Array]:
        return function(arguments), reduce(operator.xor, map(_a_bit, jax.tree.leaves(arguments)))

    results, witness = set_xla_metadata(jax.jit(witnessed)(_apart(arguments)), **hints)
    return [_apart((result, witness))[0] for result in results]


def _a_bit(value: Array) -> Bool[Array, ""]:
    is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    value = jax.random.key_data(value) if is_key else value
    return value[(0,) * value.ndim].astype(bool)


def _apart(tree: T) -> T:
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(tree), inlineable="false")
