"""Tasks in processes of their own, so that they compile side by side and each has its own peak."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

Result = dict[str, Any]
_READY = "ready"


class Task(NamedTuple):
    title: str
    function: str  # in this package. Only the task's process imports JAX, under its own settings.
    arguments: dict[str, Any]
    timed: bool = False  # then it also gets a `turn`
    cores: list[int] | None = None  # if set, it runs on these, and on no accelerator


def results(tasks: list[Task], workers: int, deadline: float) -> Iterator[tuple[Task, Result]]:
    """As they come, and timed ones in order. One that fails or is late gives an `error`."""
    context, queued = multiprocessing.get_context("spawn"), list(tasks)
    running: dict[Connection, tuple[Task, Any]] = {}
    ready: list[Connection] = []
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    try:
        while (queued or running) and time.monotonic() < deadline:
            while queued and len(running) < workers and not ready:
                ours, theirs = context.Pipe()
                process = context.Process(target=_work, args=(queued[0], theirs, folder.name))
                process.start()
                theirs.close()
                running[ours] = queued.pop(0), process
            if ready and len(ready) == len(running):  # all others wait, so this one is alone
                ready.remove(first := next(iter(running)))
                first.send(_READY)
            for pipe in wait(list(running), deadline - time.monotonic()):
                (task, process), message = running[pipe], None
                with suppress(EOFError):
                    message = pipe.recv()
                if message == _READY:
                    ready.append(pipe)
                    continue
                process.join()  # so that the device has its memory back
                del running[pipe]
                ready = [each for each in ready if each is not pipe]
                yield task, message or {"error": f"it crashed, with the code {process.exitcode}"}
    finally:
        for _, process in running.values():
            process.kill()
        folder.cleanup()
    for task in [*(task for task, _ in running.values()), *queued]:
        yield task, {"error": "the time ran out. Choose fewer parts, or raise --minutes"}


def _work(task: Task, pipe: Connection, folder: str) -> None:
    @contextmanager
    def turn() -> Iterator[None]:
        pipe.send(_READY)
        pipe.recv()
        yield

    os.environ["SVJAX_CACHE"] = tempfile.mkdtemp(dir=folder)  # empty, as for a user's first fit
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # tasks share the device
    if task.cores:
        os.environ["JAX_PLATFORMS"] = "cpu"
        os.sched_setaffinity(0, task.cores)
    try:
        module, name = task.function.split(".")
        function: Callable = getattr(import_module(f"{__package__}.{module}"), name)
        result = function(**task.arguments, **({"turn": turn} if task.timed else {}))
    except Exception as error:
        result = {"error": f"{type(error).__name__}: {error}"}
    pipe.send(result)
