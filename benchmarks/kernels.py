"""What a program would launch and move on an H100, by XLA's compiler. It needs no GPU."""

import math
import re
import traceback
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.stages import Compiled

# NVIDIA's figures for the H100 SXM, in the fields of XLA's target configuration.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_929_347_584,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_TARGET = f"""platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 12 minor: 9 }} dnn_version_info {{ major: 9 minor: 7 }}
gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _DEVICE.items())} }}"""
_NO_KERNEL = "parameter constant tuple get-tuple-element bitcast after-all opt-barrier"
_LONG_LOOP = 200  # from this length on, a loop is taken to read a slice of its arrays on each trip

# The assumptions behind a modelled time. The three parts are added, as if nothing overlapped.
_SECONDS = np.array([2e-6, 1 / 2.5e12, 10e-6])  # for a launch, a byte, and a wait for the host


class Cost(NamedTuple):
    launches: float
    bytes: float  # each kernel's operands and results, whole
    waits: float  # for the host, to decide on a branch or on another trip

    @property
    def modelled_seconds(self) -> float:
        return float(_SECONDS @ self)


class _Operation(NamedTuple):
    kind: str
    result_bytes: int
    operands: list[str]
    attributes: str

    def called(self, key: str) -> str:
        return re.search(key + r"=%([\w.-]+)", self.attributes)[1]

    @property
    def sides(self) -> list[str]:
        """Of a branch: the false one first."""
        if listed := re.search(r"branch_computations=\{(.*?)\}", self.attributes):
            return re.findall(r"%([\w.-]+)", listed[1])
        return [self.called(f"{side}_computation") for side in ("false", "true")]

    @property
    def trips(self) -> int | None:
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return found and int(found[1])

    @property
    def label(self) -> str:
        return re.findall(r"flow_\d+", self.attributes)[-1]


def has_compiler() -> bool:
    plugins = [find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)]
    return any(plugins) and jax.__version_info__ >= (0, 12)


def compiled_for_gpu(function: Callable, *shapes: Any) -> Compiled:
    from jax.experimental.topologies import get_topology_desc

    jax.devices()  # loads the plugin
    (gpu,) = get_topology_desc("gpu", "cuda", target_config=_TARGET, topology="1x1x1").devices
    placed = partial(jax.ShapeDtypeStruct, sharding=jax.sharding.make_single_device_sharding(gpu))
    shapes = jax.tree.map(lambda each: placed(each.shape, each.dtype), shapes)
    return jax.jit(function).lower(*shapes).compile()


class Kernels:
    def __init__(self, compiled: Compiled) -> None:
        self.compiled, text = compiled, compiled.as_text()
        bodies = re.findall(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)+)", text, re.MULTILINE)
        self._computations = {name: _operations(body) for _, name, body in bodies}
        self._entry = next(name for is_entry, name, _ in bodies if is_entry)

    def by_rule(self) -> Cost:
        """A loop of unknown length counts once, and a branch by its dearer side."""
        return Cost(*self._by_rule(self._entry))

    def of_one_trip(self) -> Cost:
        """The same for the body of the largest outer loop."""
        loops = [each for each in self._computations[self._entry].values() if each.kind == "while"]
        return max(Cost(*self._by_rule(loop.called("body"))) for loop in loops)

    def as_run(self, runs: Mapping[str, float]) -> Cost:
        """With each loop's body and each branch run as often as `labelled_flow` counted."""
        return Cost(*self._as_run(self._entry, 1, runs))

    def _by_rule(self, name: str) -> np.ndarray:
        total = self._own(name)
        for each in self._computations[name].values():
            if each.kind == "while":
                body, trips = self._by_rule(each.called("body")), each.trips
                times = [trips, trips if trips < _LONG_LOOP else 1, trips] if trips else 1
                total += body * times + (0 if trips else np.array([1, 0, 1]))
            elif each.kind == "conditional":
                total += max(tuple(self._by_rule(b)) for b in each.sides)
                total += (0, 0, 1)
            elif each.kind == "call":
                total += self._by_rule(each.called("to_apply"))
        return total

    def _as_run(self, name: str, times: float, runs: Mapping[str, float]) -> np.ndarray:
        total = times * self._own(name)
        for each in self._computations[name].values():
            if each.kind == "while":
                trips = times * each.trips if each.trips else runs.get(each.label, 0)
                total += self._as_run(each.called("body"), trips, runs)
                total += 0 if each.trips else (trips + times) * np.array([1, 0, 1])
            elif each.kind == "conditional":
                taken, (otherwise, rare) = (
                    runs.get(each.label, 0),
                    each.sides,
                )
                total += self._as_run(rare, taken, runs) + self._as_run(
                    otherwise, times - taken, runs
                )
                total += (0, 0, times)
            elif each.kind == "call":
                total += self._as_run(each.called("to_apply"), times, runs)
        return total

    def _own(self, name: str) -> np.ndarray:
        operations, others = (
            self._computations[name],
            f"{_NO_KERNEL} while conditional call".split(),
        )
        kernels = [each for each in operations.values() if each.kind not in others]
        read = sum(
            operations[operand].result_bytes for each in kernels for operand in each.operands
        )
        return np.array([len(kernels), read + sum(each.result_bytes for each in kernels), 0.0])


def _operations(body: str) -> dict[str, _Operation]:
    lines = re.findall(r"%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)", body)
    return {
        name: _Operation(kind, _bytes(shape), re.findall(r"%([\w.-]+)", operands), attributes)
        for name, shape, kind, operands, attributes in lines
    }


def _bytes(shape: str) -> int:
    arrays = re.findall(r"[a-z](\d*)\[(.*?)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes))) for bits, axes in arrays
    )


@contextmanager
def labelled_flow(runs: Counter | None = None) -> Iterator[None]:
    """Name each loop and branch traced here by its place in the model's source.

    With `runs`, the program also counts there how often it enters each body and each true side.
    """

    def labelled(flow: Callable, body: int, *arguments: Any) -> Any:
        frames = [(each.filename, each.lineno) for each in traceback.extract_stack()]
        places = [place for place in frames if re.search(r"svjax.models.(?!kernel)", place[0])]
        label = f"flow_{zlib.crc32(repr(places).encode())}"

        def counted(*operands: Any) -> Any:
            if runs is not None:
                jax.debug.callback(lambda: runs.update([label]))
            return arguments[body](*operands)

        with jax.named_scope(label):
            return flow(*arguments[:body], counted, *arguments[body + 1 :])

    bodies = {"cond": 1, "while_loop": 1, "fori_loop": 2}
    jax.clear_caches()
    patches = {name: partial(labelled, getattr(jax.lax, name), i) for name, i in bodies.items()}
    with mock.patch.multiple(jax.lax, **patches):
        yield
    jax.clear_caches()
