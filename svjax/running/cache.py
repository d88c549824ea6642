"""Compiled programs, kept between processes in the user's cache folder.

An entry is machine code, so it is read only from a place that nobody else can write to. Whatever
goes wrong here costs a compilation, and nothing more. So the unstable parts of JAX are imported
where a failure is caught.
"""

import hashlib
import os
import platform
import stat
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.stages import Compiled, Lowered, Traced

from svjax.running.files import replacing

VARIABLE = "SVJAX_CACHE"  # a folder, "on" or "off"
_ON = "", "on", "1", "true", "yes", "enable", "enabled", "auto", "default"
_OFF = "off", "0", "false", "no", "disable", "disabled", "none", "never"
MOST_BYTES = 256 * 2**20
_SUFFIX, _TAG = ".program", "svjax-program-"
_ABANDONED_AFTER = 3600  # seconds, for what a killed writer left


class Entry:
    """The place of one lowered program, for these options and devices on this machine."""

    def __init__(
        self, traced: Traced, lowered: Lowered, options: object, devices: Sequence[jax.Device]
    ) -> None:
        self._lowered, self._devices = lowered, list(devices)
        self._path: Path | None = None
        # Hosts must compile in step.
        if jax.process_count() == 1 and (folder := _private_folder()) is not None:
            with suppress(Exception):  # the name rests on parts of JAX that may change
                if name := _name(traced, lowered, options, devices):
                    self._path = folder / f"{name}{_SUFFIX}"

    def load(self) -> Compiled | None:
        if self._path is None:
            return None
        with suppress(Exception), open(self._path, "rb") as file:
            from jax.experimental.serialize_executable import deserialize_and_load

            if _is_private(os.fstat(file.fileno())):
                digest, packed = file.read(32), file.read()
                if digest == self._digest(packed):
                    with suppress(OSError):
                        os.utime(self._path)  # the least recently used go first
                    return deserialize_and_load(
                        zlib.decompress(packed),
                        self._lowered.in_tree,
                        self._lowered.out_tree,
                        backend=self._devices[0].client,
                        execution_devices=self._devices,
                    )
        return None

    def compile(self, compiler: Callable[[], Compiled]) -> Compiled:
        """Compile the program, and keep it."""
        with _from_jax_cache() as maybe_reused:
            compiled = compiler()
        if self._path is None or maybe_reused.is_set():  # stored again, it would lack its code
            return compiled
        with suppress(Exception):
            from jax.experimental.serialize_executable import serialize

            packed = zlib.compress(serialize(compiled)[0], 1)
            with replacing(self._path, mode=0o600, tag=_TAG) as temporary:
                temporary.write_bytes(self._digest(packed) + packed)
        with suppress(OSError):
            _evict(self._path.parent)
        return compiled

    def _digest(self, packed: bytes) -> bytes:
        """Of the name too, so that a file under another's name is not taken for it."""
        assert self._path is not None
        return hashlib.sha256(self._path.name.encode() + packed).digest()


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
    for path in [*folder.glob("[0-9a-f]" * 64 + _SUFFIX), *folder.glob(f".{_TAG}*.partial")]:
        with suppress(OSError):  # another process may be doing the same
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - _ABANDONED_AFTER:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _name(
    traced: Traced, lowered: Lowered, options: object, devices: Sequence[jax.Device]
) -> str | None:
    """A digest of all that decides the machine code; None if that is for this process alone."""
    if "callback" in (text := lowered.as_text()):  # which is an address
        return None
    where = [(each.id, each.device_kind, each.client.platform_version) for each in devices]
    about = options, where, _signature(traced.jaxpr), _environment()
    digest = hashlib.sha256(f"{text}{about}".encode())
    for constant in _constants(traced.jaxpr):
        digest.update(constant.tobytes())
    return digest.hexdigest()


def _signature(closed: Any) -> list[tuple[str, bool]]:
    """Each argument's type, and whether it is used. The text shows only those that are."""
    from jax.interpreters.partial_eval import dce_jaxpr

    _, used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    return list(zip(map(str, closed.in_avals), used, strict=True))


def _constants(jaxpr: Any) -> Iterator[np.ndarray]:
    """The arrays that a function closes over. Newer JAX leaves them out of the program's text."""
    from jax.extend import core

    inner = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [*inner.outvars, *(atom for equation in inner.eqns for atom in equation.invars)]
    literals = [atom.val for atom in atoms if isinstance(atom, core.Literal)]
    for value in [*getattr(jaxpr, "consts", ()), *literals]:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
        yield np.asarray(jax.random.key_data(value) if is_key else value)
    for equation in inner.eqns:
        for each in core.jaxprs_in_params(equation.params):
            yield from _constants(each)


def _environment() -> list[object]:
    """What decides the machine code, beside the program and the options."""
    names = ("jax_disable_most_optimizations", "jax_optimization_level", "jax_memory_fitting_level")
    settings = [jax.config.values.get(name) for name in names]
    versions = jax.__version__, jaxlib.__version__, sys.version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return [versions, settings, flags, _processor()]


@cache
def _processor() -> list[str]:
    """Its model and instruction sets; or else the host's name, since homes may be shared."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0].splitlines()
        wanted = ("model", "flags", "Features", "CPU ", "isa")
        if lines := [line for line in first if line.startswith(wanted)]:
            return [platform.machine(), *lines]
    return [platform.machine(), platform.processor(), platform.node()]
