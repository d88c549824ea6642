"""A job's compiled programs, and the chunks of iterations that they are handed."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from svjax.models.protocol import Options
from svjax.models.repeats import Repeats, listed
from svjax.numerics.node import cast
from svjax.running import lane, padding
from svjax.running.job import Arrays, Job
from svjax.running.ledger import Lanes, Ledger
from svjax.running.narrowing import halved_if_out_of_memory, width_that_fits
from svjax.running.placement import Hardware, Placement, place, thread_count
from svjax.running.programs import Program, program
from svjax.running.windows import windows


class Runner:
    """A job's programs and its ledger."""

    def __init__(self, job: Job, hardware: Hardware) -> None:
        self._job, self._dtype, self._days = job, np.dtype(job.settings.dtype), job.y.shape[-1]
        self._hardware, self._length = hardware, padding.length_for(job)
        self._model = self._in_precision(cast, job.model, self._dtype, np)
        self._words, self._previous = _random_words(job), _by_lane(job.previous, job.lanes)
        self._repeats: Repeats | None = None
        if job.reach is not None:
            self._repeats = listed(padding.pad(_narrowed(job.reach, self._dtype), self._length))
        self._lay_out(hardware.batch_size)
        self.ledger = Ledger(job, *self._trimmed(*self._advances[self._windows[0]].result_shapes))

    def _lay_out(self, batch_size: int | None) -> Placement:
        job, hardware = self._job, replace(self._hardware, batch_size=batch_size)
        lanes = max(job.lanes, job.room * job.settings.chains)
        sizes = self._length, self._dtype.itemsize, job.footprint[1]
        self.placement = place(hardware, lanes, *sizes, paths=bool(job.settings.thin_latent))
        self._threads = thread_count(hardware, self.placement)
        self._start = self._in_precision(self._trace_start)
        # An accelerator would pad each window's chains to a whole batch.
        several = self.placement.devices[0].platform == "cpu"
        self._windows = windows(job, self._length, several=several).repeat(job.settings.chains)
        self._advances = {
            width: self._in_precision(self._trace_advance, width)
            for width in np.unique(self._windows).tolist()
        }
        return self.placement

    def _trace_start(self) -> Program:
        lanes = np.zeros(self.placement.batch, int)
        shared = self.placement, self._model, self._inputs(lanes)
        parallel = self.placement.parallel_time
        fresh = program(lane.start_lane, *shared, *self._guess(lanes), parallel=parallel)
        if not self._previous or self._job.first_draw is not None:
            return fresh
        return program(lane.restart_lane, *shared, fresh.result_shapes, parallel=parallel)

    def _trace_advance(self, width: int) -> Program:
        settings, placement = self._job.settings, self.placement
        flags, slot = np.zeros(placement.chunk, bool), np.zeros(placement.chunk, np.int32)
        window = None if width == self._length else width
        return program(
            lane.advance_lane,
            placement,
            (self._model, lane.Plan(flags, flags, flags, slot)),  # type: ignore[arg-type]
            self._inputs(np.zeros(placement.batch, int)),
            self._start.result_shapes,
            options=Options(
                settings.sampler, settings.exact, placement.parallel_time, window=window
            ),
            slots=placement.slots + 1,
            keep_tau=settings.keep_tau,
        )

    def compile(self, announce: Callable[[], None]) -> None:
        """For narrower batches, if the compiler's figures show that these would not fit."""
        while True:
            with self._halved_if_out_of_memory():
                width = width_that_fits(self.placement, self._compiled(announce))
                if self._hardware.batch_size or width == self.placement.width:
                    return
                self._lay_out(width)

    def work(self, stop: Callable[[], bool]) -> Iterator[int]:
        """Advance the batches in turn, and yield the iterations done by each chunk."""
        while True:
            with self._halved_if_out_of_memory():
                return (yield from self._chunks(stop))
            self.compile(lambda: None)

    def _compiled(self, announce: Callable[[], None]) -> list[Program]:
        starts = self._job.first_draw is None and self.ledger.done.min() < 0
        programs = [*self._advances.values(), *[self._start] * int(starts)]
        with ThreadPoolExecutor(len(programs)) as pool:
            list(pool.map(lambda each: self._in_precision(each.compile, announce), programs))
        return programs

    def _halved_if_out_of_memory(self) -> AbstractContextManager:
        """The ledger is on the host, so only the chunks under way are lost."""
        advice = "Use dtype='float32', fewer days, or devices=jax.devices('cpu')."
        return halved_if_out_of_memory(self.placement, self._lay_out, "chain(s)", advice)

    def _chunks(self, stop: Callable[[], bool]) -> Iterator[int]:
        ledger, size = self.ledger, self.placement.batch
        queue: deque[Lanes] = deque()
        ends = ledger.ends
        alike = np.column_stack([ledger.done, ends, ledger.thin, self._windows])
        for kind in np.unique(alike[ledger.done < ends], axis=0):
            lanes = np.flatnonzero((alike == kind).all(axis=1))
            queue.extend(lanes[i : i + size] for i in range(0, len(lanes), size))
        running: dict[Future, tuple[Lanes, lane.Plan | None]] = {}
        # A chunk in waiting keeps the threads busy while this one records.
        ahead = self._threads + (not self.placement.hosts.several)
        with ThreadPoolExecutor(self._threads) as pool:
            while running or (queue and not stop()):
                while queue and len(running) < ahead and not stop():
                    lanes = queue.popleft()
                    begun = ledger.done[first := lanes[0]] >= 0
                    plan = ledger.plan(first, ends[first], self.placement) if begun else None
                    task = pool.submit(self._in_precision, self._call, np.resize(lanes, size), plan)
                    running[task] = lanes, plan
                for task in wait(running, return_when=FIRST_COMPLETED).done:
                    lanes, plan = running.pop(task)
                    if plan is None:
                        ledger.begin(lanes, task.result())
                    else:
                        ledger.enter(lanes, plan, *task.result())
                        yield len(lanes) * int(plan.active.sum())
                    if ledger.done[lanes[0]] < ends[lanes[0]]:
                        queue.append(lanes)

    def _call(self, lanes: Lanes, plan: lane.Plan | None) -> PyTree:
        inputs = self._inputs(lanes)
        if plan is not None:
            advance = self._advances[self._windows[lanes[0]]]
            return self._trimmed(*advance((self._model, plan), inputs, self._carry(lanes)))
        if not self._previous:
            carry = self._start(self._model, inputs, *self._guess(lanes))
        else:
            carry = self._carry(lanes, self._previous)
            if self._job.first_draw is None:
                carry = self._start(self._model, inputs, carry)
        return padding.trim(carry, self._length, self._days)

    def _carry(self, lanes: Lanes, source: Arrays | None = None) -> lane.Carry:
        return padding.pad_like(self.ledger.carry(lanes, source), self._start.result_shapes)

    def _trimmed(self, carry: lane.Carry, output: lane.Output) -> tuple[lane.Carry, lane.Output]:
        paths = {name: each for name, each in output.latent.items() if each.ndim >= 3}
        carry, paths = padding.trim((carry, paths), self._length, self._days)
        return carry, output._replace(latent=output.latent | paths)

    def _in_precision(self, function: Callable, *arguments: Any) -> Any:
        with jax.enable_x64(self._dtype == np.float64):  # a new thread does not inherit it
            return function(*arguments)

    def _inputs(self, lanes: Lanes) -> lane.Inputs:
        job, series = self._job, lanes // self._job.settings.chains
        y, X, Z, offset, realized = (
            None if array is None else _narrowed(array[series], self._dtype)
            for array in (job.y, job.X, job.Z, job.offset, job.realized)
        )
        y, realized = (
            None if each is None else padding.pad(each, self._length, constant_values=np.nan)
            for each in (y, realized)
        )
        X, Z = (
            None if each is None else padding.pad(each, self._length, axis=-2) for each in (X, Z)
        )
        last, length = (
            np.full(len(lanes), whole if own is None else own[series], np.int32)
            for own, whole in [(job.last, self._days - 1), (job.length, self._days)]
        )
        repeats = jax.tree.map(lambda each: each[series], self._repeats)
        scale = jax.tree.map(lambda each: _narrowed(each[series], self._dtype), job.scale)
        key = self._words[lanes, :2]
        days = length if job.padded else None
        return lane.Inputs(y, X, offset, last, days, key, repeats, Z, realized, scale)  # type: ignore[arg-type]

    def _guess(self, lanes: Lanes) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        where = np.divmod(lanes, self._job.settings.chains)
        values = {name: array[where].astype(self._dtype) for name, array in self._job.start.items()}
        for name, value in values.items():
            if value.shape[1:] == (self._days,):  # there are always fewer coefficients than days
                values[name] = padding.pad(value, self._length, mode="edge")
        return (self._words[lanes, 2:] / 2**31 - 1).astype(self._dtype), values


def _random_words(job: Job) -> np.ndarray:
    """Four for each lane: two are its key, and two set its start apart from the others'."""
    keys = [
        (*stream, chain) for stream in job.streams.tolist() for chain in range(job.settings.chains)
    ]
    return np.array(
        [np.random.SeedSequence(job.settings.seed, spawn_key=key).generate_state(4) for key in keys]
    )


def _by_lane(chains: Arrays | None, lanes: int) -> Arrays | None:
    return chains and {name: each.reshape(lanes, *each.shape[2:]) for name, each in chains.items()}


def _narrowed(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A value too small for the type would pass for a zero, so it is made to fail as inf does."""
    too_small = (values != 0) & (np.abs(values) < np.finfo(dtype).tiny)
    with np.errstate(over="ignore"):
        return np.where(too_small, np.inf, values).astype(dtype)
