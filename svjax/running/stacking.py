"""Several jobs of one model, run as one."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import numpy as np

from svjax.models.repeats import listed
from svjax.running import padding
from svjax.running.job import Job

_BY_SERIES = ["y", "X", "Z", "realized", "offset", "reach", "scale"]
_BY_SERIES += ["streams", "last", "length", "start", "previous"]


def layout(job: Job) -> Hashable:
    """Jobs with the same run by the same programs, alone or stacked, and so round alike."""
    repeats = None if job.reach is None else listed(padding.pad(job.reach, padding.length_for(job)))
    leaves, tree = jax.tree.flatten([repeats, *(getattr(job, name) for name in _BY_SERIES)])
    return job.settings.iterations, job.first_draw, tree, *(leaf.shape[1:] for leaf in leaves)


def stacked(jobs: Sequence[Job]) -> Job:
    """Each series gets the draws that it would alone."""
    parts = ({name: getattr(job, name) for name in _BY_SERIES} for job in jobs)
    return replace(jobs[0], **jax.tree.map(lambda *each: np.concatenate(each), *parts))
