"""How many paths to store, and whether a run's output fits in memory."""

import math
from pathlib import Path

import numpy as np
import psutil

from svjax.running.job import Job, Settings

PATH_BUDGET = 512 * 2**20  # bytes
_MOST_PATHS = 1000  # for each series
_FEWEST_PATHS = 100  # with fewer, the running moments give better quantiles
_SCALARS = 11  # parameters, forecast origin and acceptance rates of one draw, roughly


def default_thin_latent(settings: Settings, series: int, days: int) -> int:
    """Thin the paths to the budget. A panel stores none if each series would get too few."""
    affordable = PATH_BUDGET // (series * _path_bytes(settings, days))
    if series > 1 and affordable < min(_FEWEST_PATHS, settings.draws * settings.chains):
        return 0
    return math.ceil(settings.draws / max(1, min(affordable, _MOST_PATHS) // settings.chains))


def require_memory(job: Job) -> None:
    settings, days = job.settings, job.y.shape[1]
    itemsize = np.dtype(settings.dtype).itemsize
    paths = math.ceil(settings.draws / settings.thin_latent) if settings.thin_latent else 0
    scalars = _SCALARS + (0 if job.X is None else job.X.shape[2])
    needs = {
        "Raise thin_latent or thin_time, or store no paths with thin_latent=0.": (
            paths * _path_bytes(settings, days)
        ),
        "Lower draws (thin lengthens a run at no cost in memory) or chains, or fit fewer series.": (
            settings.draws * scalars * itemsize
        ),
        "Lower chains, or fit fewer series at a time.": 8 * days * itemsize,
    }
    total, free = job.lanes * sum(needs.values()), available_bytes()
    if total > 0.9 * free:
        raise MemoryError(
            f"This fit needs {total / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            + max(needs, key=needs.__getitem__)
        )


def available_bytes() -> int:
    """Free memory, within the container's limit if there is one."""
    free = psutil.virtual_memory().available
    try:
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
    except (OSError, ValueError):
        return free
    return min(free, limit - psutil.Process().memory_info().rss)


def _path_bytes(settings: Settings, days: int) -> int:
    stored = len(range(days)[settings.stored_days(days)])
    return (stored * (1 + settings.keep_tau) + 1) * np.dtype(settings.dtype).itemsize
