"""A lane's function as a compiled program for a batch: traced once, and compiled if need be."""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from svjax.numerics.hints import only_for
from svjax.running import cache
from svjax.running.placement import Placement

# XLA loses by splitting small operations over threads. These switches are not a stable interface.
CPU_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # from 4096 days on, it would break the loops up
    "xla_llvm_disable_expensive_passes": True,  # they slow the compiling, and speed up nothing
}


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

    def __init__(self, function: Callable, placement: Placement, shapes: tuple) -> None:
        self._placement = placement
        jitted = jax.jit(batched(function, placement), in_shardings=self._shardings(len(shapes)))
        with only_for(placement.devices[0].platform):
            self._traced = jitted.trace(*shapes)
        self.result_shapes = self._traced.out_info
        self._compiled: Compiled | None = None

    def compile(self, announce: Callable[[], None]) -> None:
        """Or load it, if an earlier process kept it. `announce` is called before a long wait."""
        if self._compiled is not None:
            return
        lowered, devices = self._traced.lower(), self._placement.devices
        options = CPU_COMPILER_OPTIONS if devices[0].platform == "cpu" else None
        entry = cache.Entry(self._traced, lowered, options, devices)
        if (compiled := entry.load()) is None:
            announce()
            compiled = entry.compile(partial(_compile, lowered, options))
        self._compiled = compiled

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


def bytes_needed(compiled: Compiled) -> int:
    """On each device, by the compiler's figures; zero if it gives none."""
    if (sizes := compiled.memory_analysis()) is None:
        return 0
    kinds = "argument", "output", "temp", "generated_code"
    return (
        sum(getattr(sizes, f"{kind}_size_in_bytes") for kind in kinds) - sizes.alias_size_in_bytes
    )


def _compile(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # an XLA that does not know the options
        return lowered.compile()


def program(
    function: Callable, placement: Placement, *examples: PyTree, **static: Hashable
) -> Program:
    """The program for arguments shaped like the examples, traced once and then remembered."""
    leaves, tree = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _remembered(function, placement, tree, shapes, **static)


@lru_cache(maxsize=32)  # each takes about 1000 of the 65,530 memory maps that Linux allows
def _remembered(
    function: Callable, placement: Placement, tree: Any, shapes: tuple, **static: Hashable
) -> Program:
    arguments = tree.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
    return Program(partial(function, **static), placement, arguments)
