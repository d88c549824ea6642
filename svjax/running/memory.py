"""How many paths to store, and whether a run's output fits in memory."""

import math

import numpy as np

from svjax.inputs.free_memory import available_bytes
from svjax.running.job import Job, Run

PATH_BUDGET = 512 * 2**20  # bytes
_MOST_PATHS = 1000  # for each series
_FEWEST_PATHS = 100  # for a series of a panel; fewer are of little use


def default_thin_latent(job: Job, expected: int | None = None) -> int:
    """Thin the paths to the budget. A panel stores none if each series would get too few.

    The run may end after the `expected` draws.
    """
    settings, series = job.settings, len(job.y)
    affordable = PATH_BUDGET // (series * _path_bytes(job))
    if series > 1 and affordable < min(_FEWEST_PATHS, settings.draws * settings.chains):
        return 0
    limits = [
        (settings.draws, affordable),
        (min(expected or math.inf, settings.draws), _MOST_PATHS),
    ]
    return max(math.ceil(draws / max(1, paths // settings.chains)) for draws, paths in limits)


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


def _path_bytes(job: Job) -> int:
    settings, days = job.settings, job.y.shape[-1]
    stored = job.footprint[1] * len(range(days)[settings.stored_days(days)])
    return (stored * (1 + settings.keep_tau) + 1) * np.dtype(settings.dtype).itemsize
