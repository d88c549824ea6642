"""Run a job: hand out chunks of iterations, and record them as they come back."""

import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from svjax.models.protocol import Options
from svjax.running import lane
from svjax.running.checkpoint import Checkpoint
from svjax.running.job import Job, Run, Timing
from svjax.running.ledger import Lanes, Ledger
from svjax.running.memory import require_memory
from svjax.running.placement import Hardware, place, program, thread_count


def run_job(
    job: Job,
    hardware: Hardware,
    *,
    progress: bool = False,
    store: Checkpoint | None = None,
    stop_early: bool = False,
    meanwhile: Callable[[], Any] = lambda: None,
) -> tuple[Run, Timing]:
    """With `stop_early`, Ctrl-C returns the draws so far, and raises only if there is none.

    `meanwhile` is called while the programs compile, which leaves a core idle.
    """
    require_memory(job)
    began = time.perf_counter()
    with jax.enable_x64(job.settings.dtype == "float64"):
        runner = Runner(job, hardware)
    runner.compile(meanwhile)
    compiled = time.perf_counter()
    ledger = runner.ledger
    if store:
        store.restore(ledger)
    bar = tqdm(
        total=job.lanes * job.settings.iterations,
        initial=int(ledger.done.clip(0).sum()),
        desc="Sampling",
        unit_scale=True,
        smoothing=0.05,
        mininterval=0.25,
        disable=not progress or jax.process_index() > 0,
    )
    # One host cannot stop on its own: the others would wait for it.
    with bar, _deferred_interrupt(stop_early and not runner.placement.across_hosts) as interrupted:
        for iterations in runner.work(interrupted.is_set):
            bar.update(iterations)
            if store:
                store.save(ledger)
        if store:
            store.save(ledger, force=True)
    if not ledger.finished_draws():
        raise KeyboardInterrupt
    return ledger.result(), Timing(compiled - began, time.perf_counter() - compiled)


class Runner:
    """A job's programs and its ledger."""

    def __init__(self, job: Job, hardware: Hardware) -> None:
        settings = job.settings
        self._job, self._dtype = job, np.dtype(settings.dtype)
        self.placement = placement = place(
            hardware, job.lanes, job.y.shape[1], self._dtype.itemsize
        )
        self._threads = thread_count(hardware, placement)
        self._model = jax.tree.map(lambda leaf: np.asarray(leaf, self._dtype), job.model)
        self._words = np.array(
            [
                np.random.SeedSequence(settings.seed, spawn_key=(*stream, chain)).generate_state(4)
                for stream in job.streams.tolist()
                for chain in range(settings.chains)
            ]
        )
        self._previous = job.previous and {
            name: array.reshape(job.lanes, *array.shape[2:]) for name, array in job.previous.items()
        }

        example = np.zeros(placement.batch, int)
        inputs = self._inputs(example)
        self._start = program(
            lane.start_lane, placement, self._model, inputs, *self._guess(example)
        )
        carry = self._start.result_shapes
        if job.previous:
            self._start = program(lane.restart_lane, placement, self._model, inputs, carry)
        flags, slot = np.zeros(placement.chunk, bool), np.zeros(placement.chunk, np.int32)
        self.example = (self._model, lane.Plan(flags, flags, flags, slot)), inputs, carry  # type: ignore[arg-type]
        self.static = {
            "options": Options(settings.sampler, settings.exact, placement.parallel_time),
            "slots": placement.slots + 1,
            "keep_tau": settings.keep_tau,
        }
        self._advance = program(lane.advance_lane, placement, *self.example, **self.static)
        self.ledger = Ledger(job, *self._advance.result_shapes)

    def compile(self, meanwhile: Callable[[], Any]) -> None:
        programs = [self._advance, *[self._start] * (self._job.first_draw is None)]
        with ThreadPoolExecutor(2) as pool:
            results = pool.map(self._in_precision, [each.compile for each in programs])
            meanwhile()
            list(results)

    def work(self, stop: Callable[[], bool]) -> Iterator[int]:
        """Advance the batches in turn, and yield the iterations done by each chunk."""
        ledger, size = self.ledger, self.placement.batch
        queue: deque[Lanes] = deque()
        for done in np.unique(ledger.done[ledger.done < self._job.settings.iterations]):
            lanes = np.flatnonzero(ledger.done == done)
            queue.extend(lanes[i : i + size] for i in range(0, len(lanes), size))
        running: dict[Future, tuple[Lanes, lane.Plan | None]] = {}
        # A chunk in waiting keeps the threads busy while this one records.
        ahead = self._threads + (not self.placement.across_hosts)
        with ThreadPoolExecutor(self._threads) as pool:
            while running or (queue and not stop()):
                while queue and len(running) < ahead and not stop():
                    lanes = queue.popleft()
                    done = ledger.done[lanes[0]]
                    plan = None if done < 0 else ledger.plan(done, self.placement)
                    task = pool.submit(self._in_precision, self._call, np.resize(lanes, size), plan)
                    running[task] = lanes, plan
                for task in wait(running, return_when=FIRST_COMPLETED).done:
                    lanes, plan = running.pop(task)
                    if plan is None:
                        ledger.begin(lanes, task.result())
                    else:
                        ledger.enter(lanes, plan, *task.result())
                        yield len(lanes) * int(plan.active.sum())
                    if ledger.done[lanes[0]] < self._job.settings.iterations:
                        queue.append(lanes)

    def _call(self, lanes: Lanes, plan: lane.Plan | None) -> Any:
        inputs = self._inputs(lanes)
        if plan is not None:
            return self._advance((self._model, plan), inputs, self.ledger.carry(lanes))
        if not self._previous:
            return self._start(self._model, inputs, *self._guess(lanes))
        carry = self.ledger.carry(lanes, self._previous)
        return self._start(self._model, inputs, carry) if self._job.first_draw is None else carry

    def _in_precision(self, function: Callable, *arguments: Any) -> Any:
        with jax.enable_x64(self._dtype == np.float64):  # a new thread does not inherit it
            return function(*arguments)

    def _inputs(self, lanes: Lanes) -> lane.Inputs:
        job, series = self._job, lanes // self._job.settings.chains
        y, X, offset = (
            None if array is None else _narrowed(array[series], self._dtype)
            for array in (job.y, job.X, job.offset)
        )
        last = np.full(len(lanes), job.y.shape[1] - 1 if job.last is None else job.last, np.int32)
        return lane.Inputs(y, X, offset, last, self._words[lanes, :2])  # type: ignore[arg-type]

    def _guess(self, lanes: Lanes) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        where = np.divmod(lanes, self._job.settings.chains)
        values = {name: array[where].astype(self._dtype) for name, array in self._job.start.items()}
        return (self._words[lanes, 2:] / 2**31 - 1).astype(self._dtype), values


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value too small for the type would pass for a zero, so it is made to fail as inf does."""
    too_small = (values != 0) & (np.abs(values) < np.finfo(dtype).tiny)
    with np.errstate(over="ignore"):
        return np.where(too_small, np.inf, values).astype(dtype)


@contextmanager
def _deferred_interrupt(enabled: bool) -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it cannot land in the middle of a record."""
    flag = threading.Event()
    ours = (
        enabled
        and threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )

    def note(*_: Any) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield flag
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
