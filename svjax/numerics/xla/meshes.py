"""Types under a device mesh. Without one, nothing here has any effect.

Under `jax.shard_map` a loop's carry must vary over the same devices throughout. Under explicit
axes each array's sharding is part of its type.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import PyTree

T = TypeVar("T")


class AsTraced(NamedTuple):
    """Values that a jaxpr was traced with. It needs their types, so `varying_over` keeps them."""

    values: PyTree


def varying_axes(tree: PyTree) -> frozenset:
    """The mesh axes along which some leaf differs from device to device."""
    return frozenset().union(
        *(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree))
    )


def varying_over(tree: T, axes: Iterable) -> T:
    def is_kept(node: PyTree) -> bool:
        return isinstance(node, AsTraced)

    def widen(leaf: jax.Array) -> jax.Array:
        missing = () if is_kept(leaf) else tuple(frozenset(axes) - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(widen, tree, is_leaf=is_kept) if axes else tree


def varying_like(tree: T, *others: PyTree) -> T:
    """`tree`, marked as varying wherever any of the others does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return varying_over(tree, varying_axes(others))


def whole(tree: T) -> T:
    """Under explicit mesh axes: every leaf on the mesh, and split by nothing but a `vmap`."""
    if (mesh := _explicit_mesh(tree)) is None:
        return tree
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.reshard(tree, PartitionSpec())


def sharded_by_compiler(function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function whose gathers and loops explicit axes could not follow under `vmap`."""
    if (mesh := _explicit_mesh(arguments)) is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        inner = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
        )
        return inner(*whole(arguments))


def _explicit_mesh(tree: PyTree) -> AbstractMesh | None:
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    meshes.insert(0, jax.sharding.get_abstract_mesh())
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
