"""How many paths to store, and whether a run's output fits in memory."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from svjax.running.job import Job, Run

PATH_BUDGET = 512 * 2**20  # bytes
_MOST_PATHS = 1000  # for each series
_FEWEST_PATHS = 100  # with fewer, the running moments give better quantiles
# A control group's files for its limit and its usage, and the parts of that which are file cache.
_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")
_V2 = "memory.max", "memory.current", ("inactive_file", "active_file")


def default_thin_latent(job: Job) -> int:
    """Thin the paths to the budget. A panel stores none if each series would get too few."""
    settings, series = job.settings, len(job.y)
    affordable = PATH_BUDGET // (series * _path_bytes(job))
    if series > 1 and affordable < min(_FEWEST_PATHS, settings.draws * settings.chains):
        return 0
    return math.ceil(settings.draws / max(1, min(affordable, _MOST_PATHS) // settings.chains))


def require_memory(job: Job, joins: Run | None = None) -> None:
    """`joins` is an earlier run that the job's draws will be joined to, in a copy of both."""
    settings, (scalars, rows) = job.settings, job.footprint
    itemsize, days = np.dtype(settings.dtype).itemsize, rows * job.y.shape[-1]
    paths = math.ceil(settings.draws / settings.thin_latent) if settings.thin_latent else 0
    needs = {
        "Raise thin_latent or thin_time, or store no paths with thin_latent=0.": (
            paths * _path_bytes(job)
        ),
        "Lower draws (thin lengthens a run at no cost in memory) or chains, or fit fewer series.": (
            settings.draws * scalars * itemsize
        ),
        "Lower chains, or fit fewer series at a time.": 8 * days * itemsize,
    }
    total, free = job.lanes * sum(needs.values()), available_bytes()
    advice = max(needs, key=needs.__getitem__)
    if joins is not None:
        total = 2 * total + sum(array.nbytes for part in joins[:4] for array in part.values())
        advice = "Extending copies the draws so far. Ask for fewer draws, or extend fewer series."
    if total > 0.9 * free:
        raise MemoryError(
            f"This fit needs {total / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            + advice
        )


def available_bytes(root: Path = Path("/")) -> int:
    """Free memory, within the limit of every control group that this process is in."""
    free = psutil.virtual_memory().available
    for folder, (limit, usage, reclaimable) in _control_groups(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            most, used = int((folder / limit).read_text()), psutil.Process().memory_info().rss
            with suppress(OSError, ValueError):
                used = int((folder / usage).read_text())
                figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used -= sum(int(figures.get(name, 0)) for name in reclaimable)
            free = min(free, max(0, most - used))
    return free


def _control_groups(root: Path) -> Iterator[tuple[Path, tuple]]:
    """Each group's folder and its ancestors'. In a container, only some of them exist."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield root / "sys/fs/cgroup" / controllers / group, _V1 if controllers else _V2


def _path_bytes(job: Job) -> int:
    settings, days = job.settings, job.y.shape[-1]
    stored = job.footprint[1] * len(range(days)[settings.stored_days(days)])
    return (stored * (1 + settings.keep_tau) + 1) * np.dtype(settings.dtype).itemsize
