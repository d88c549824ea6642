"""Recursions in blocks, with no loop over the days: the form for an accelerator.

All blocks compose their days' maps at once. A prefix sum of those totals (Hillis and Steele 1986)
gives the state that enters each block, and from there all blocks go through their days.

Each pass is meant to be one kernel. The barriers keep it so: XLA would redo the work of one pass in
the next. They also make the kernels of all recursions alike, so that XLA compiles them once.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from svjax.numerics.node import select
from svjax.numerics.xla.hints import by_platform, stored
from svjax.numerics.xla.meshes import varying_like

# These sizes were tuned on the counts of XLA's compiler for CUDA. Larger kernels compile slowly.
_BLOCK_NUMBERS = 32  # a block's days, times the fields of a map
_MOST_JOINED = 8  # totals, in one pass of the prefix sum


class Map(Protocol):
    """What a run of days does. It is a named tuple, whose fields have an entry for each run."""

    def then(self, following: Self, /) -> Self: ...

    @property
    def identity(self) -> Sequence[float]:
        """The fields of the map that changes nothing."""

    def __call__(self, state: Any, /) -> Any: ...


S = TypeVar("S")


class Blocks(NamedTuple):
    """Some days, laid out as (block, place). Zeros fill the block that comes last."""

    rows: PyTree
    days: int
    size: int
    reverse: bool

    @classmethod
    def of(cls, days: PyTree, size: int, *, reverse: bool = False) -> "Blocks":
        count = _count(days)
        size = min(size, count)
        widths = (-count % size, 0) if reverse else (0, -count % size)
        rows = jax.tree.map(lambda field: jnp.pad(field, widths).reshape(-1, size), days)
        return cls(rows, count, size, reverse)

    @property
    def places(self) -> range:
        return range(self.size)[:: -1 if self.reverse else 1]

    def columns(self, *, keepdims: bool = False) -> list[PyTree]:
        """The day of each block that comes first, the second, and so on."""
        take = partial(lax.index_in_dim, axis=1, keepdims=keepdims)
        return [jax.tree.map(partial(take, index=place), self.rows) for place in self.places]

    def by_day(self, rows: Array) -> Array:
        return rows.ravel()[-self.days :] if self.reverse else rows.ravel()[: self.days]

    def scan(self, step: Callable[[S, Any], tuple[S, PyTree]], carry: S) -> tuple[S, PyTree]:
        """`lax.scan` in every block at once."""
        carry, outputs = stored(_short_scan(step, carry, self.columns()))
        by_place = outputs[::-1] if self.reverse else outputs
        return carry, jax.tree.map(lambda *each: self.by_day(jnp.stack(each, axis=1)), *by_place)


def states(maps: Map, start: S, *, reverse: bool = False) -> S:
    """The state after each map; from the far end if `reverse`."""
    blocks = Blocks.of(maps, _BLOCK_NUMBERS // len(maps.identity), reverse=reverse)
    state = entering(total(blocks.columns()), start, reverse=reverse)
    state = jax.tree.map(lambda field: field[:, None], state)
    # Each day goes through its block up to itself. That repeats work, and saves a pass over memory.
    place = jnp.arange(blocks.size, dtype=jnp.int32)[None, :]
    earlier = [place < index if reverse else place > index for index in blocks.places[:-1]]
    columns = blocks.columns(keepdims=True)[:-1]

    def advance(state: S, column: tuple[Array, Map]) -> S:
        return select(column[0], column[1](state), state)

    if columns:  # XLA would make a kernel of the first step, were it the same for all days
        first = select(earlier[0], columns[0], jax.tree.map(jnp.ones_like, columns[0]))
        state = advance(state, (earlier[0], first))
    state = folded(advance, state, list(zip(earlier, columns, strict=True))[1:])
    return stored(jax.tree.map(blocks.by_day, blocks.rows(state)))


def entering(totals: Map, start: S, *, reverse: bool) -> S:
    """The state before each of these maps."""
    totals, start = stored((totals, start))
    count, reach = _count(totals), 1
    identity = jax.tree.unflatten(jax.tree.structure(totals), totals.identity)
    passes = next(each for each in itertools.count(1) if _MOST_JOINED**each >= count)
    radix = next(each for each in itertools.count(2) if each**passes >= count)

    def back(by: int) -> Map:
        """The totals that end so many blocks earlier. Each is of `reach` blocks."""
        widths = [(-by, by, 0) if reverse else (by, -by, 0)]
        return jax.tree.map(
            lambda field, idle: lax.pad(field, jnp.asarray(idle, field.dtype), widths),
            totals,
            identity,
        )

    while reach * radix < count:
        totals = stored(total([back(i * reach) for i in reversed(range(radix))]))
        reach *= radix
    before = [back(by) for by in reversed(range(1, count, reach))]
    start = folded(lambda state, blocks: blocks(state), start, before)
    return stored(jax.tree.map(lambda a: jnp.broadcast_to(a, count), start))


def total(runs: Sequence[Map]) -> Map:
    return folded(lambda so_far, following: so_far.then(following), runs[0], runs[1:])


def folded(step: Callable[[S, Any], S], carry: S, items: Sequence[PyTree]) -> S:
    return _short_scan(lambda carry, item: (step(carry, item), None), carry, items)[0]


def _short_scan(
    step: Callable[[S, Any], tuple[S, PyTree]], carry: S, items: Sequence[PyTree]
) -> tuple[S, list[PyTree]]:
    """Unrolled; but on a CPU a loop, since there the unrolled form takes minutes to compile."""

    def unrolled(carry: S, items: Sequence[PyTree]) -> tuple[S, list[PyTree]]:
        outputs = []
        for item in items:
            carry, output = step(carry, item)
            outputs.append(output)
        return carry, outputs

    def looped(carry: S, items: Sequence[PyTree]) -> tuple[S, list[PyTree]]:
        shapes = jax.eval_shape(step, carry, items[0])[0]
        carry = jax.tree.map(lambda each, like: jnp.broadcast_to(each, like.shape), carry, shapes)
        carry, outputs = lax.scan(step, carry, jax.tree.map(lambda *each: jnp.stack(each), *items))
        return carry, [jax.tree.map(itemgetter(i), outputs) for i in range(len(items))]

    if len(items) < 2:
        return unrolled(carry, items)
    return by_platform(*varying_like((carry, items), carry, items), cpu=looped, default=unrolled)


def _count(days: PyTree) -> int:
    return len(jax.tree.leaves(days)[0])
