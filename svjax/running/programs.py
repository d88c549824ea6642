"""A lane's function as a compiled program for a batch: traced and compiled only if need be."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from svjax.numerics.xla.hints import only_for
from svjax.numerics.xla.options import compile_with, cpu_options
from svjax.running import cache, digests
from svjax.running.placement import Placement


def batched(function: Callable, placement: Placement) -> Callable:
    """Turn `function(shared, *lane)` into a function of a batch of lanes."""

    def on_device(shared: PyTree, *lanes: PyTree) -> PyTree:
        if placement.width > 1:
            return jax.vmap(partial(function, shared))(*lanes)
        result = function(shared, *jax.tree.map(lambda leaf: leaf[0], lanes))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def on_all(shared: PyTree, *lanes: PyTree) -> PyTree:
        split = PartitionSpec("lanes")
        return jax.shard_map(
            on_device,
            mesh=placement.sharding().mesh,
            in_specs=(PartitionSpec(), *[split] * len(lanes)),
            out_specs=split,
            check_vma=False,
        )(shared, *lanes)

    return on_all if len(placement.devices) > 1 else on_device


class Program:
    """A lane's function, compiled for a batch. NumPy goes in and NumPy comes out."""

    def __init__(
        self, function: Callable, placement: Placement, tree: Any, shapes: tuple, static: dict
    ) -> None:
        """The arguments are the `tree` of these shapes and types."""
        arguments = tree.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
        self._placement, platform = placement, placement.devices[0].platform
        self._options = cpu_options() if platform == "cpu" else None
        self._compiled: Compiled | None = None
        self._jit = partial(jax.jit, in_shardings=self._shardings(len(arguments)))
        path = cache.place_of(function, placement, tree, shapes, sorted(static.items()))
        kept = self._recall(path, arguments)
        self._is_new = kept is None
        if kept is None:
            jitted = self._jit(batched(partial(function, **static), placement))
            with only_for(platform):
                traced = jitted.trace(*arguments)
                self.result_shapes = jax.tree.map(_shape_of, traced.out_info)
                cache.save(path, jitted, arguments, self.result_shapes, platform)
            # As a later process will have it, so that it finds the machine code.
            kept = self._recall(path, arguments) or traced.lower()
        self._lowered = kept

    def _recall(self, path: Path | None, arguments: tuple) -> Lowered | None:
        with suppress(Exception):  # there is none, or it is damaged
            if path is not None:
                function, self.result_shapes = cache.load(path)
                return self._jit(function).lower(*arguments)
        return None

    def compile(self, announce: Callable[[], None]) -> None:
        """Or load it, if an earlier process kept it. `announce` is called before a long wait."""
        if self._compiled is None:
            if self._is_new:
                announce()
            self._compiled = cache.compiled_by(partial(compile_with, self._lowered, self._options))

    @property
    def bytes_needed(self) -> int:
        assert self._compiled is not None
        return bytes_needed(self._compiled)

    def __call__(self, *arguments: PyTree) -> PyTree:
        assert self._compiled is not None
        if not self._placement.hosts.several:
            return jax.tree.map(np.asarray, self._compiled(*arguments))
        from jax.experimental.multihost_utils import process_allgather

        def share(sharding: NamedSharding, leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        pairs = zip(self._shardings(len(arguments)), arguments, strict=True)
        shared = [jax.tree.map(partial(share, sharding), tree) for sharding, tree in pairs]
        return process_allgather(self._compiled(*shared), tiled=True)

    def _shardings(self, count: int) -> tuple[NamedSharding, ...]:
        return self._placement.sharding(), *[self._placement.sharding("lanes")] * (count - 1)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def bytes_needed(compiled: Compiled) -> int:
    """On each device, by the compiler's figures; zero if it gives none."""
    if (sizes := compiled.memory_analysis()) is None:
        return 0
    kinds = "argument", "output", "temp", "generated_code"
    return (
        sum(getattr(sizes, f"{kind}_size_in_bytes") for kind in kinds) - sizes.alias_size_in_bytes
    )


def program(
    function: Callable, placement: Placement, *examples: PyTree, **static: Hashable
) -> Program:
    """The program for arguments shaped like the examples, made once and then remembered."""
    leaves, tree = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _remembered(function, placement, tree, shapes, digests.jax_settings(), **static)


@lru_cache(maxsize=32)  # each takes about 1000 of the 65,530 memory maps that Linux allows
def _remembered(
    function: Callable, placement: Placement, tree: Any, shapes: tuple, _: str, **static: Hashable
) -> Program:
    return Program(function, placement, tree, shapes, static)
