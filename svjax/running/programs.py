"""A lane's function as a compiled program for a batch: traced and compiled only if need be."""

import os
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jax.stages import Compiled, Lowered
from jaxtyping import PyTree

from svjax.numerics.hints import only_for
from svjax.running import cache, digests
from svjax.running.placement import Placement

# XLA loses by splitting small operations over threads. These switches are not a stable interface.
CPU_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # from 4096 days on, it would break the loops up
    "xla_llvm_disable_expensive_passes": True,  # they slow the compiling, and speed up nothing
    "xla_backend_optimization_level": 2,  # the same holds for level 3
}


def _cpu_options() -> dict[str, Any]:
    """XLA sums in a tree, of several kernels each. Only float32 needs that for its accuracy."""
    passes = ",tree_reduction_rewriter" * jax.config.values["jax_enable_x64"]
    key = "xla_disable_hlo_passes"
    options = CPU_COMPILER_OPTIONS | {key: CPU_COMPILER_OPTIONS[key] + passes}
    flags = os.environ.get("XLA_FLAGS", "")  # the user's own come first
    return {name: value for name, value in options.items() if f"--{name}=" not in flags}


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
        self._options = _cpu_options() if platform == "cpu" else None
        recipe = function, placement, tree, shapes, sorted(static.items())
        self._entry = cache.Entry(recipe, arguments, self._options, placement.devices)
        self._compiled: Compiled | None = None
        if recalled := self._entry.recall():
            self._compiled, self.result_shapes = recalled
            return
        whole = batched(partial(function, **static), placement)
        jitted = jax.jit(whole, in_shardings=self._shardings(len(arguments)))
        with only_for(platform):
            self._traced = jitted.trace(*arguments)
        self.result_shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self._traced.out_info
        )

    def compile(self, announce: Callable[[], None]) -> None:
        """Or load it, if an earlier process kept it. `announce` is called before a long wait."""

        def compiler(lowered: Lowered) -> Compiled:
            announce()
            return _compile(lowered, self._options)

        if self._compiled is None:
            self._compiled = self._entry.find_or_compile(self._traced, self.result_shapes, compiler)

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
    """The program for arguments shaped like the examples, made once and then remembered."""
    leaves, tree = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _remembered(function, placement, tree, shapes, digests.jax_settings(), **static)


@lru_cache(maxsize=32)  # each takes about 1000 of the 65,530 memory maps that Linux allows
def _remembered(
    function: Callable, placement: Placement, tree: Any, shapes: tuple, _: str, **static: Hashable
) -> Program:
    return Program(function, placement, tree, shapes, static)
