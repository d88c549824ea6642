"""A backtest's fits, in rounds: each series goes on until it needs one, and then all are fitted."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import jax
import numpy as np
from tqdm import tqdm

from svjax.running.driver import Display, run_job
from svjax.running.hosts import require_same_on_all
from svjax.running.interrupts import interruptible
from svjax.running.job import Job
from svjax.running.placement import Hardware, Hosts
from svjax.running.stacking import layout, stacked
from svjax.workflow.checkpoint import BacktestCheckpoint
from svjax.workflow.rolling import Roll
from svjax.workflow.tracker import Fitting

_LANES = 1024  # of one job on each device, which bounds its memory and the padding of a small one


def roll_all(
    rolls: Sequence[Roll], hardware: Hardware, display: Display, store: BacktestCheckpoint | None
) -> None:
    """After Ctrl-C, each roll has the days up to its `day`, and the checkpoint is written."""
    leads = Hosts.of(hardware.devices).leads
    if store:
        store.restore(rolls)
    bar = tqdm(
        total=sum(roll.end - roll.begin for roll in rolls),
        initial=sum(roll.day - roll.begin for roll in rolls),
        desc="Backtest",
        unit="day",
        disable=not (display.announce and leads),
    )
    try:
        with interruptible(), bar:
            for _ in _rounds(rolls, hardware, display, bar.update):
                if store and leads:
                    store.save(rolls)
    finally:
        if store and leads:
            store.save(rolls, force=True)


def _rounds(
    rolls: Sequence[Roll], hardware: Hardware, display: Display, tick: Callable[[int], object]
) -> Iterator[None]:
    """Yields before each job."""
    loops = [roll.run(tick) for roll in rolls]
    jobs = {loop: job for loop in loops if (job := next(loop, None))}
    lanes = len(hardware.devices or jax.devices()) * max(hardware.batch_size or 0, _LANES)
    while jobs:
        # Each host decides for itself when a refit is due.
        due = np.concatenate([job.streams for job in jobs.values()])
        require_same_on_all(Hosts.of(hardware.devices), {"fits that are due": due})
        room = min(len(rolls), math.ceil(lanes / next(iter(jobs.values())).lanes))
        for group in _alike(jobs, room):
            yield
            job = replace(stacked([jobs.pop(loop) for loop in group]), room=room)
            run = run_job(job, hardware, display).run
            for series, loop in enumerate(group):
                with suppress(StopIteration):
                    jobs[loop] = loop.send(run.select([series]))


def _alike(jobs: dict[Fitting[None], Job], most: int) -> list[list[Fitting[None]]]:
    """Groups whose jobs differ only in their data."""
    groups: dict[Hashable, list[Fitting[None]]] = defaultdict(list)
    for loop, job in jobs.items():
        groups[layout(job)].append(loop)
    return [each[i : i + most] for each in groups.values() for i in range(0, len(each), most)]
