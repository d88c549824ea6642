"""What `vmap` makes of a function with branches: a loop on a CPU; a shard on each device."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, PyTree

from svjax.numerics.node import select
from svjax.numerics.xla.hints import by_platform
from svjax.numerics.xla.meshes import varying_like

T = TypeVar("T")


def looped_under_vmap(
    function: Callable[..., T], alone: Callable[..., T] | None = None
) -> Callable[..., T]:
    """On one CPU, `vmap` of the result is a loop over the batch. It has no gradient.

    There a batch gains nothing from wider arrays, which outgrow the cache; and it would run both
    sides of every branch, and every loop for as long as its slowest member. `alone` is a form
    of the function for use outside any batch.
    """
    wrapped = jax.custom_batching.custom_vmap(alone or function)

    @wrapped.def_vmap
    def rule(size: int, batched: list, *arguments: PyTree) -> tuple[T, PyTree]:
        leaves, tree = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        own, shared = (
            [leaf if flag == wanted else None for leaf, flag in zip(leaves, flags, strict=True)]
            for wanted in (True, False)
        )

        def member(shared: list, own: list) -> T:
            joined = [a if flag else b for a, b, flag in zip(own, shared, flags, strict=True)]
            return function(*jax.tree.unflatten(tree, joined))

        results = looped_under_vmap(partial(_over_batch, member))(shared, own)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def when(flag: Bool[Array, ""], compute: Callable[[], T], otherwise: T) -> T:
    """A branch for rare work. A batch skips it unless some member needs it.

    Under `vmap` a plain `cond` would run both of its sides at every call.
    """
    return lax.cond(
        in_some_member(flag),
        lambda: select(_true_unless_batched(flag), compute(), varying_like(otherwise, flag)),
        lambda: varying_like(otherwise, flag),
    )


@jax.custom_batching.custom_vmap
def in_some_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; but under `vmap`, one value for the whole batch."""
    return flag


@in_some_member.def_vmap
def _in_any(size: int, batched: list[bool], flags: Bool[Array, " size"]) -> tuple[Array, bool]:
    return in_some_member(flags.any()), False


@jax.custom_batching.custom_vmap
def _true_unless_batched(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Outside a batch, XLA then knows that there is nothing to select."""
    return jnp.ones_like(flag)


@_true_unless_batched.def_vmap
def _own(size: int, batched: list[bool], flags: Bool[Array, " size"]) -> tuple[Array, bool]:
    return flags, batched[0]


def each_of(function: Callable[..., T], *batches: PyTree) -> T:
    """`vmap`, which on a CPU is a loop."""
    return by_platform(
        *batches,
        cpu=lambda *all_: lax.map(lambda one: function(*one), all_),
        default=jax.vmap(function),
    )


def _over_batch(member: Callable[[list, list], T], shared: list, own: list) -> T:
    def side_by_side(shared: list, own: list) -> T:
        return jax.vmap(partial(member, shared))(own)

    def in_turn(shared: list, own: list) -> T:
        return lax.map(partial(member, shared), own)

    def on_one_device(shared: list, own: list) -> T:
        return by_platform(shared, own, cpu=in_turn, default=side_by_side)

    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves(own)]
    if split := next((each for each in shardings if each.spec and each.spec[0]), None):
        axes, whole = split.spec[0], PartitionSpec()
        with jax.sharding.use_abstract_mesh(split.mesh):
            return jax.shard_map(
                on_one_device,
                in_specs=(whole, PartitionSpec(axes)),
                out_specs=PartitionSpec(axes),
                axis_names=set(axes) if isinstance(axes, tuple) else {axes},
                check_vma=False,
            )(shared, own)
    # Where the compiler chooses the sharding, it could not split a loop over the devices.
    mesh = jax.sharding.get_abstract_mesh()
    known = jax.device_count() == 1 or (not mesh.empty and not mesh.auto_axes)
    return on_one_device(shared, own) if known else side_by_side(shared, own)
