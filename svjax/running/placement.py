"""Where lanes run: in threads on a CPU, under `vmap` on an accelerator, and over devices."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svjax.numerics.checks import whole_number

# XLA loses by splitting small operations over threads. These switches are not a stable interface.
CPU_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
}
_WIDE_BATCH = 256  # lanes that keep an accelerator busy without parallelism in time
_WORKING_PATHS = 150  # a lane's working memory, in arrays of the series' length


@dataclass(frozen=True)
class Hardware:
    """The caller's wishes. None leaves a choice to `place`. They change no draw but by rounding."""

    devices: Sequence[Any] | None = None
    threads: int | None = None
    batch_size: int | None = None
    parallel_time: bool | None = None

    def __post_init__(self) -> None:
        for name in ("threads", "batch_size"):
            if (value := getattr(self, name)) is not None:
                whole_number(name, value, 1)
        if self.parallel_time not in (None, True, False):
            raise TypeError(f"parallel_time must be True, False or None: {self.parallel_time!r}.")
        devices = self.devices
        if devices is not None and not (
            isinstance(devices, Sequence) and devices and isinstance(devices[0], jax.Device)
        ):
            raise TypeError(f"devices must be a list, such as jax.devices(); got {devices!r}.")


@dataclass(frozen=True)
class Placement:
    devices: tuple[Any, ...]
    width: int  # lanes that one device advances together
    chunk: int  # iterations in one call
    slots: int  # paths that one call can return
    parallel_time: bool | None

    @property
    def batch(self) -> int:
        return self.width * len(self.devices)

    @property
    def across_hosts(self) -> bool:
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("lanes",)), PartitionSpec(*axes))


def place(hardware: Hardware, lanes: int, days: int, itemsize: int) -> Placement:
    devices = tuple(hardware.devices or jax.devices())
    if jax.process_count() == 1:
        devices = devices[:lanes]
    on_cpu = devices[0].platform == "cpu"
    width = hardware.batch_size or 1
    if not on_cpu and not hardware.batch_size:
        memory = 2**32
        if jax.process_count() == 1:  # hosts must all come to the same width
            memory = (devices[0].memory_stats() or {}).get("bytes_limit", memory)
        width = max(1, memory // (2 * _WORKING_PATHS * days * itemsize))
    each = math.ceil(lanes / len(devices))
    width = math.ceil(each / math.ceil(each / width))  # even batches need the least padding
    parallel_time = hardware.parallel_time
    if parallel_time is None and not on_cpu:
        parallel_time = width < _WIDE_BATCH
    # A chunk is short enough for a progress bar and Ctrl-C, and long enough to hide the call.
    chunk = int(np.clip((10**6 if on_cpu else 10**9) // (days * width), 2, 500))
    slots = chunk if on_cpu else min(chunk, 16)
    return Placement(devices, width, chunk, slots, parallel_time)


def thread_count(hardware: Hardware, placement: Placement) -> int:
    if len(placement.devices) > 1 or placement.devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return hardware.threads or cores or 1


def batched(function: Callable, placement: Placement) -> Callable:
    """Turn `function(shared, *lane)` into a function of a batch of lanes."""

    def on_device(shared: Any, *lanes: Any) -> Any:
        if placement.width > 1:
            return jax.vmap(partial(function, shared))(*lanes)
        result = function(shared, *jax.tree.map(lambda leaf: leaf[0], lanes))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def on_all(shared: Any, *lanes: Any) -> Any:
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
        self._traced = jax.jit(
            batched(function, placement), in_shardings=self._shardings(len(shapes))
        ).trace(*shapes)
        self.result_shapes = self._traced.out_info
        self._compiled: Any = None

    def compile(self) -> None:
        if self._compiled is not None:
            return
        lowered = self._traced.lower()
        on_cpu = self._placement.devices[0].platform == "cpu"
        try:
            self._compiled = lowered.compile(CPU_COMPILER_OPTIONS if on_cpu else None)
        except jax.errors.JaxRuntimeError:  # an XLA that does not know the options
            self._compiled = lowered.compile()

    def __call__(self, *arguments: Any) -> Any:
        if not self._placement.across_hosts:
            return jax.tree.map(np.asarray, self._compiled(*arguments))
        from jax.experimental.multihost_utils import process_allgather

        def share(sharding: NamedSharding, leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        pairs = zip(self._shardings(len(arguments)), arguments, strict=True)
        shared = [jax.tree.map(partial(share, sharding), tree) for sharding, tree in pairs]
        return process_allgather(self._compiled(*shared), tiled=True)

    def _shardings(self, count: int) -> tuple[Any, ...]:
        return self._placement.sharding(), *[self._placement.sharding("lanes")] * (count - 1)


def program(function: Callable, placement: Placement, *examples: Any, **static: Any) -> Program:
    """The program for arguments shaped like the examples, traced once and then remembered."""
    leaves, tree = jax.tree.flatten(examples)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    return _remembered(function, placement, tree, shapes, **static)


@lru_cache(maxsize=64)
def _remembered(
    function: Callable, placement: Placement, tree: Any, shapes: tuple, **static: Any
) -> Program:
    arguments = tree.unflatten(jax.ShapeDtypeStruct(*shape) for shape in shapes)
    return Program(partial(function, **static), placement, arguments)
