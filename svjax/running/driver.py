"""Run a job: hand out chunks of iterations, and record them as they come back."""

import signal
import sys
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
from svjax.running import lane, padding
from svjax.running.checkpoint import Checkpoint
from svjax.running.job import Arrays, Job, Run, Timing
from svjax.running.ledger import Lanes, Ledger
from svjax.running.memory import require_memory
from svjax.running.placement import Hardware, place, thread_count
from svjax.running.programs import program


def run_job(
    job: Job,
    hardware: Hardware,
    *,
    progress: bool = False,
    announce: bool = False,
    store: Checkpoint | None = None,
    stop_early: bool = False,
) -> tuple[Run, Timing]:
    """With `stop_early`, Ctrl-C returns the draws so far, and raises only if there is none.

    `announce` says on a terminal that the programs are compiling, as `progress` does too.
    """
    require_memory(job)
    began = time.perf_counter()
    with jax.enable_x64(job.settings.dtype == "float64"):
        runner = Runner(job, hardware)
    with _compiling_notice(announce or progress) as notice:
        runner.compile(notice)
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
        self._days = job.y.shape[1]
        self._length = padding.padded_length(self._days) if job.padded else self._days
        self.placement = placement = place(hardware, job.lanes, self._length, self._dtype.itemsize)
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
        carry = self._carry_shapes = self._start.result_shapes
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
        self.ledger = Ledger(job, *self._trimmed(*self._advance.result_shapes))

    def compile(self, announce: Callable[[], Any]) -> None:
        programs = [self._advance, *[self._start] * (self._job.first_draw is None)]
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda each: self._in_precision(each.compile, announce), programs))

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
            return self._trimmed(*self._advance((self._model, plan), inputs, self._carry(lanes)))
        if not self._previous:
            carry = self._start(self._model, inputs, *self._guess(lanes))
        else:
            carry = self._carry(lanes, self._previous)
            if self._job.first_draw is None:
                carry = self._start(self._model, inputs, carry)
        return padding.trim(carry, self._length, self._days)

    def _carry(self, lanes: Lanes, source: Arrays | None = None) -> lane.Carry:
        return padding.pad_like(self.ledger.carry(lanes, source), self._carry_shapes)

    def _trimmed(self, carry: lane.Carry, output: lane.Output) -> tuple[lane.Carry, lane.Output]:
        paths = {name: each for name, each in output.latent.items() if each.ndim == 3}
        carry, paths = padding.trim((carry, paths), self._length, self._days)
        return carry, output._replace(latent=output.latent | paths)

    def _in_precision(self, function: Callable, *arguments: Any) -> Any:
        with jax.enable_x64(self._dtype == np.float64):  # a new thread does not inherit it
            return function(*arguments)

    def _inputs(self, lanes: Lanes) -> lane.Inputs:
        job, series = self._job, lanes // self._job.settings.chains
        y, X, offset = (
            None if array is None else _narrowed(array[series], self._dtype)
            for array in (job.y, job.X, job.offset)
        )
        assert y is not None
        y = padding.pad(y, self._length, constant_values=np.nan)
        X = None if X is None else padding.pad(X, self._length, axis=1)
        last = np.full(len(lanes), self._days - 1 if job.last is None else job.last, np.int32)
        length = np.full_like(last, job.length or self._days) if job.padded else None
        return lane.Inputs(y, X, offset, last, length, self._words[lanes, :2])  # type: ignore[arg-type]

    def _guess(self, lanes: Lanes) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        where = np.divmod(lanes, self._job.settings.chains)
        values = {name: array[where].astype(self._dtype) for name, array in self._job.start.items()}
        for name, value in values.items():
            if value.shape[1:] == (self._days,):  # there are always fewer coefficients than days
                values[name] = padding.pad(value, self._length, mode="edge")
        return (self._words[lanes, 2:] / 2**31 - 1).astype(self._dtype), values


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value too small for the type would pass for a zero, so it is made to fail as inf does."""
    too_small = (values != 0) & (np.abs(values) < np.finfo(dtype).tiny)
    with np.errstate(over="ignore"):
        return np.where(too_small, np.inf, values).astype(dtype)


@contextmanager
def _compiling_notice(wanted: bool) -> Iterator[Callable[[], Any]]:
    """A function that shows the notice, on a terminal or in a notebook, until the block ends."""
    text, shown = "Compiling the sampler...", threading.Lock()
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)

    def show() -> None:
        if wanted and watched and not jax.process_index() and shown.acquire(blocking=False):
            print(f"\r{text}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if shown.locked():
            print(f"\r{' ' * len(text)}\r", end="", file=sys.stderr, flush=True)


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
