"""Ctrl-C during a long call."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def interruptible() -> Iterator[None]:
    """Let Ctrl-C act as usual inside an event loop too.

    There it only cancels the task, which a call that never awaits would not notice until its end.
    """
    with _handled_by(signal.default_int_handler, _in_event_loop() and callable(_handler())):
        yield


@contextmanager
def deferred_interrupt(enabled: bool) -> Iterator[threading.Event]:
    """Turn the first Ctrl-C into a flag, so that it cannot land in the middle of a record."""
    flag = threading.Event()

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with _handled_by(note, enabled and _handler() is signal.default_int_handler):
        yield flag


@contextmanager
def _handled_by(handler: Callable[..., object], wanted: bool) -> Iterator[None]:
    if not wanted:
        yield
        return
    previous = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def _handler() -> object:
    """None off the main thread, which alone may set one."""
    main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if main else None


def _in_event_loop() -> bool:
    try:
        return "asyncio" in sys.modules and bool(sys.modules["asyncio"].get_running_loop())
    except RuntimeError:
        return False
