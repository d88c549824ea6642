"""For series that start late: the widths of the windows of days that their steps work on."""

import numpy as np
from jaxtyping import Int

from svjax.running.job import Job
from svjax.running.padding import padded_length

_LEAST_SKIPPED = 0.15  # of the days, and so many of them; fewer do not repay a program of their own
_FEWEST_SKIPPED = 100
_WORTH_A_PROGRAM = 16_000  # days skipped over all series, whose saving repays the compiling
_MOST_PROGRAMS = 4


def windows(job: Job, length: int, *, several: bool) -> Int[np.ndarray, " series"]:
    """For programs of this length, which stands for no window. Each width needs a program.

    A backtest gets none, since all its fits share one program.
    """
    skips = job.model.skips_early_days and job.padded and not job.settings.keep_tau
    if not skips or job.length is not None:
        return np.full(len(job.y), length)
    starts = np.isfinite(job.y).argmax(axis=-1)
    needs = np.array([padded_length(int(job.y.shape[-1] - start + 1)) for start in starts])
    skipped = np.minimum(starts, length - needs)
    needs[skipped < max(_LEAST_SKIPPED * length, _FEWEST_SKIPPED)] = length
    widths, options = np.full(len(needs), needs.max()), np.unique(needs)[:, None]
    for _ in range(_MOST_PROGRAMS - 1 if several else 0):
        narrower = np.where(needs <= options, np.minimum(widths, options), widths)
        best = narrower[narrower.sum(axis=1).argmin()]
        if widths.sum() - best.sum() >= _WORTH_A_PROGRAM:
            widths = best
    return widths
