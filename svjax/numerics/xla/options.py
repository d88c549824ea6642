"""The options of XLA's compiler for a CPU."""

import os
from contextlib import suppress
from typing import Any

import jax
from jax.stages import Compiled, Lowered

# XLA loses by splitting small operations over threads. These switches are not a stable interface.
CPU_COMPILER_OPTIONS: dict[str, Any] = {
    # The second makes XLA simplify the whole program anew for each operation on a vector's entry.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,reshape-mover",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # from 4096 days on, it would break the loops up
    "xla_llvm_disable_expensive_passes": True,  # they slow the compiling, and speed up nothing
    "xla_backend_optimization_level": 2,  # the same holds for level 3
}


def cpu_options() -> dict[str, Any]:
    """XLA sums in a tree, of several kernels each. Only float32 needs that for its accuracy."""
    passes = ",tree_reduction_rewriter" * jax.config.values["jax_enable_x64"]
    key = "xla_disable_hlo_passes"
    options = CPU_COMPILER_OPTIONS | {key: CPU_COMPILER_OPTIONS[key] + passes}
    flags = os.environ.get("XLA_FLAGS", "")  # the user's own come first
    return {name: value for name, value in options.items() if f"--{name}=" not in flags}


def compile_with(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """With those of the options that this XLA knows."""
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        known = {name: value for name, value in (options or {}).items() if _is_known(name, value)}
        return lowered.compile(known)


def _is_known(name: str, value: Any) -> bool:
    with (
        suppress(jax.errors.JaxRuntimeError),
        jax.default_device(jax.local_devices(backend="cpu")[0]),
    ):
        return bool(jax.jit(lambda x: -x).lower(1.0).compile({name: value}))
    return False
