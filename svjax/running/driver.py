"""Run a job: with its progress bar, its checkpoint and Ctrl-C."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np
from tqdm import tqdm

from svjax.running.checkpoint import Checkpoint
from svjax.running.hosts import require_same_on_all
from svjax.running.interrupts import deferred_interrupt, interruptible
from svjax.running.job import Goal, Job, Run, Timing
from svjax.running.memory import require_memory
from svjax.running.placement import Hardware
from svjax.running.runner import Runner


class Display(NamedTuple):
    progress: bool = False
    announce: bool = False  # say on a terminal that the programs are compiling, as progress does
    title: str = "Sampling"


class Outcome(NamedTuple):
    run: Run
    timing: Timing
    interrupted: bool


class Stages(Protocol):
    """How far to run, if not for all of a job's draws."""

    def first(self, series: int, chains: int) -> Goal: ...

    def next(self, goal: Goal, run: Run) -> Goal | None:
        """Given the run that has reached `goal`, without its paths. None ends it."""


@interruptible()
def run_job(
    job: Job,
    hardware: Hardware,
    display: Display,
    *,
    store: Checkpoint | None = None,
    stop_early: bool = False,
    stages: Stages | None = None,
) -> Outcome:
    """With `stop_early`, Ctrl-C returns the draws so far, and raises only if there is none."""
    require_memory(job)
    began = time.perf_counter()
    runner = Runner(job, hardware)
    leads, ledger = runner.placement.hosts.leads, runner.ledger
    if stages:
        ledger.goal = stages.first(len(job.y), job.settings.chains)
    if store:
        store.restore(ledger)
    batches = runner.placement.width, runner.placement.chunk
    require_same_on_all(
        runner.placement.hosts,
        {
            "data": (job.y, job.X, job.offset, job.reach, job.Z, job.realized),
            "priors": repr(job.model),
            "settings": repr((job.settings.as_saved(), batches)),
            "earlier draws or checkpoint": (job.first_draw, ledger.done),
        },
    )
    with _compiling_notice(leads and (display.announce or display.progress)) as notice:
        runner.compile(notice)
    compiled = time.perf_counter()
    bar = tqdm(
        total=int(np.maximum(ledger.ends, ledger.done).sum()),
        initial=int(ledger.done.clip(0).sum()),
        desc=display.title,
        unit_scale=True,
        smoothing=0.05,
        mininterval=0.25,
        disable=not (display.progress and leads),
    )
    # One host cannot stop on its own: the others would wait for it.
    with bar, deferred_interrupt(stop_early and not runner.placement.hosts.several) as interrupted:
        while True:
            for iterations in runner.work(interrupted.is_set):
                bar.update(iterations)
                if store and leads:
                    store.save(ledger)
            if not stages or ledger.finished_draws() < ledger.goal.draws:
                break
            if (goal := stages.next(ledger.goal, ledger.result(paths=False))) is None:
                break
            ledger.goal = goal
            bar.total = int(np.maximum(ledger.ends, ledger.done).sum())
        if store and leads:
            store.save(ledger, force=True)
    if not ledger.finished_draws():
        raise KeyboardInterrupt
    timing = Timing(compiled - began, time.perf_counter() - compiled)
    return Outcome(ledger.result(), timing, ledger.finished_draws() < ledger.goal.draws)


@contextmanager
def _compiling_notice(wanted: bool) -> Iterator[Callable[[], None]]:
    """A function that shows the notice, on a terminal or in a notebook, until the block ends."""
    text, shown = "Compiling the sampler...", threading.Lock()
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    def show() -> None:
        if wanted and watched and shown.acquire(blocking=False):
            print(f"\r{text}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if shown.locked():
            print(f"\r{' ' * len(text)}\r", end="", file=sys.stderr, flush=True)
