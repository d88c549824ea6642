"""Where lanes run: in threads on a CPU, under `vmap` on an accelerator, and over devices."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from svjax.arguments.checks import whole_number

_FEWEST_PATHS = 40  # no lane takes less, in arrays of the series' length
_PATH_BYTES = 2**21  # of a lane in a CPU's call; more would flush its cache, stored or not
# Of an accelerator's batch. A wider one has shorter chunks, and the host copies the state for each.
_BATCH_DAYS = 2**22
_MEMORY_SHARE = 0.8  # of a device's, since what is free may be in pieces


@dataclass(frozen=True)
class Hardware:
    """The caller's wishes. None leaves a choice to `place`. They change no draw but by rounding."""

    devices: Sequence[jax.Device] | None = None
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


class Hosts(NamedTuple):
    several: bool
    leads: bool  # this one speaks for the job: it is the first of those that run it

    @classmethod
    def of(cls, devices: Sequence[jax.Device] | None) -> "Hosts":
        indexes = {device.process_index for device in devices or jax.devices()}
        return cls(len(indexes) > 1, jax.process_index() == min(indexes))

    def least(self, own: int) -> int:
        """Of the hosts' numbers. They must all come to the same programs."""
        if not self.several:
            return own
        from jax.experimental.multihost_utils import process_allgather

        return int(process_allgather(np.int32(min(own, 2**31 - 1))).min())


@dataclass(frozen=True)
class Placement:
    devices: tuple[jax.Device, ...]
    width: int  # lanes that one device advances together
    chunk: int  # iterations in one call
    slots: int  # paths that one call can return
    parallel_time: bool | None

    @property
    def batch(self) -> int:
        return self.width * len(self.devices)

    @property
    def hosts(self) -> Hosts:
        return Hosts.of(self.devices)

    def sharding(self, *axes: str) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("lanes",)), PartitionSpec(*axes))


def place(
    hardware: Hardware, lanes: int, days: int, itemsize: int, rows: int = 1, *, paths: bool = True
) -> Placement:
    """A lane has so many `rows` of days. On an accelerator, the batch may yet prove too wide."""
    devices = tuple(hardware.devices or jax.devices())
    if jax.process_count() == 1:
        devices = devices[:lanes]
    on_cpu = devices[0].platform == "cpu"
    width = hardware.batch_size or 1
    if not hardware.batch_size and (budget := memory_budget(devices)):
        most = min(_BATCH_DAYS, budget // (_FEWEST_PATHS * itemsize))
        width = Hosts.of(devices).least(max(1, most // (rows * days)))
    each = math.ceil(lanes / len(devices))
    width = math.ceil(each / math.ceil(each / width))  # even batches need the least padding
    # A chunk is short enough for a progress bar and Ctrl-C, and long enough to hide the call.
    work = days * width * math.ceil(rows / 4)  # a large state takes long to hand over
    chunk = int(np.clip((10**6 if on_cpu else 2 * 10**9) // work, 2, 500))
    # An accelerator sends every slot back, filled or not. A CPU keeps one program for all runs.
    slots = max(16, _PATH_BYTES // (days * rows * itemsize)) if on_cpu else 16 * paths
    return Placement(devices, width, chunk, min(chunk, slots), hardware.parallel_time)


def memory_budget(devices: Sequence[jax.Device]) -> int | None:
    """The bytes that a program may take on each device; None on a CPU."""
    if devices[0].platform == "cpu":
        return None
    own = [each for each in devices if each.process_index == jax.process_index()]
    limits = [(each.memory_stats() or {}).get("bytes_limit", 2**32) for each in own]
    return int(_MEMORY_SHARE * min(limits))


def thread_count(hardware: Hardware, placement: Placement) -> int:
    if len(placement.devices) > 1 or placement.devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return hardware.threads or cores or 1
