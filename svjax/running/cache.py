"""Compiled programs, kept between processes in the user's cache folder.

An entry is machine code, so it is read only from a place that nobody else can write to. Whatever
goes wrong here costs a compilation, and nothing more. So the unstable parts of JAX are imported
where a failure is caught.
"""

import hashlib
import os
import pickle
import re
import stat
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
from jax.stages import Compiled, Lowered, Traced
from jaxtyping import PyTree

from svjax.running import digests
from svjax.running.files import replacing

VARIABLE = "SVJAX_CACHE"  # a folder, "on" or "off"
_ON = "", "on", "1", "true", "yes", "enable", "enabled", "auto", "default"
_OFF = "off", "0", "false", "no", "disable", "disabled", "none", "never"
MOST_BYTES = 256 * 2**20
_PROGRAM, _RECIPE, _TAG = ".program", ".recipe", "svjax-program-"
_ABANDONED_AFTER = 3600  # seconds, for what a killed writer left
_LOWERING = threading.Lock()  # it needs the GIL, so in turn the first program compiles sooner


class Entry:
    """The place of one program, for these options and devices on this machine.

    It is named by its lowered text. A note that is named by its `recipe` saves the trace.
    """

    def __init__(
        self, recipe: object, arguments: tuple, options: dict | None, devices: Sequence[jax.Device]
    ) -> None:
        self._arguments, self._options, self._devices = arguments, options, list(devices)
        listed = sorted((options or {}).items())
        self._note = _File(lambda: digests.of_recipe(recipe, listed, self._devices), _RECIPE)

    def recall(self) -> tuple[Compiled, PyTree] | None:
        """The program, and the shapes of its results."""
        with suppress(Exception):
            name, results, calls_lapack = pickle.loads(self._note.read())
            if calls_lapack:  # JAX loads it on lowering a call, and XLA crashes without it
                jax.jit(jnp.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
            return self._load(_File(lambda: name, _PROGRAM), results), results
        return None

    def find_or_compile(
        self, traced: Traced, results: PyTree, compiler: Callable[[Lowered], Compiled]
    ) -> Compiled:
        with _LOWERING:
            lowered, compiled = traced.lower(), None
            text = cache(lowered.as_text)
            file = _File(
                lambda: digests.of_program(traced, text(), self._options, self._devices), _PROGRAM
            )
        with suppress(Exception):
            compiled = self._load(file, results)
        if compiled is None:
            with _from_jax_cache() as maybe_reused:
                compiled = compiler(lowered)
            if file.path and not maybe_reused.is_set():  # stored again, it would lack its code
                with suppress(Exception):
                    from jax.experimental.serialize_executable import serialize

                    file.write(zlib.compress(serialize(compiled)[0], 1))
        with suppress(Exception):
            if file.path and file.path.exists():
                calls = _library_calls(text())  # what any other library needs first is unknown
                if all("lapack" in each for each in calls):
                    self._note.write(pickle.dumps((file.path.stem, results, bool(calls))))
        return compiled

    def _load(self, file: "_File", results: PyTree) -> Compiled:
        from jax.experimental.serialize_executable import deserialize_and_load

        return deserialize_and_load(
            zlib.decompress(file.read()),
            jax.tree.structure((self._arguments, {})),
            jax.tree.structure(results),
            backend=self._devices[0].client,
            execution_devices=self._devices,
        )


class _File:
    """It has no path if there is no cache, or no name."""

    def __init__(self, naming: Callable[[], str | None], suffix: str) -> None:
        self.path: Path | None = None
        # Hosts must compile in step.
        if jax.process_count() == 1 and (folder := _private_folder()) is not None:
            with suppress(Exception):
                if name := naming():
                    self.path = folder / f"{name}{suffix}"

    def read(self) -> bytes:
        if self.path is not None:
            with open(self.path, "rb") as file:
                if _is_private(os.fstat(file.fileno())):
                    digest, contents = file.read(32), file.read()
                    if digest == self._digest(contents):
                        with suppress(OSError):
                            os.utime(self.path)  # the least recently used go first
                        return contents
        raise FileNotFoundError("There is no sound entry.")

    def write(self, contents: bytes) -> None:
        if self.path is None:
            return
        try:
            with replacing(self.path, mode=0o600, tag=_TAG) as temporary:
                temporary.write_bytes(self._digest(contents) + contents)
        finally:
            _evict(self.path.parent)

    def _digest(self, contents: bytes) -> bytes:
        """Of the name too, so that a file under another's name is not taken for it."""
        assert self.path is not None
        return hashlib.sha256(self.path.name.encode() + contents).digest()


def _library_calls(text: str) -> list[str]:
    """The custom calls, but for the compiler's own."""
    targets = re.findall(r'custom_call @"?([\w.]+)', text)
    return [each for each in targets if not re.match(r"Sharding|SPMD|(xla|mhlo|sdy)\.", each)]


@contextmanager
def _from_jax_cache() -> Iterator[threading.Event]:
    """Set if this thread takes a program from JAX's own cache, or if that cannot be known."""
    hit, thread = threading.Event(), threading.current_thread()

    def listen(event: str, *_: object, **__: object) -> None:
        if "/cache_hits" in str(event) and threading.current_thread() is thread:
            hit.set()

    try:
        jax.monitoring.register_event_listener(listen)
    except Exception:
        hit.set()
    try:
        yield hit
    finally:
        with suppress(Exception):
            jax.monitoring.unregister_event_listener(listen)


def folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in _OFF:
        return None
    if chosen.lower() not in _ON:
        return Path(chosen).expanduser()
    # platformdirs reads the variable only on some systems.
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(home, "svjax")
    return platformdirs.user_cache_path("svjax", appauthor=False)


def _private_folder() -> Path | None:
    with suppress(OSError, RuntimeError):
        if (path := folder()) is not None:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A folder that another user put in its place would hold that user's files.
            return path if _is_private(path.stat()) else None
    return None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # where a profile's folders are private, and modes say nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(folder: Path) -> None:
    entries = []
    patterns = ["[0-9a-f]" * 64 + suffix for suffix in (_PROGRAM, _RECIPE)] + [f".{_TAG}*.partial"]
    for path in (each for pattern in patterns for each in folder.glob(pattern)):
        with suppress(OSError):  # another process may be doing the same
            status = path.stat()
            if path.suffix in (_PROGRAM, _RECIPE):
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - _ABANDONED_AFTER:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)
