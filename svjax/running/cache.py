"""Where programs are kept between processes: `jax.export` saves the trace, and JAX's own cache
the machine code. Whatever goes wrong here costs a compilation, and nothing more.
"""

import os
import pickle
import stat
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.stages import Compiled
from jaxtyping import PyTree

from svjax.running import digests
from svjax.running.files import replacing

VARIABLE = "SVJAX_CACHE"  # a folder, "on" or "off"
_ON = "", "on", "1", "true", "yes", "enable", "enabled", "auto", "default"
_OFF = "off", "0", "false", "no", "disable", "disabled", "none", "never"
MOST_BYTES = 256 * 2**20
_LOCK = threading.Lock()
_borrowers: list[dict[str, Any]] = []  # for each compilation under way, the user's own settings


def place_of(*recipe: object) -> Path | None:
    """Of an exported program; None if nothing is kept, or only a trace can tell what it does."""
    with suppress(Exception):
        if (own := _private_folder()) is not None:
            return own / f"{digests.of_recipe(*recipe)}.export"
    return None


def save(
    path: Path | None, function: Callable, arguments: tuple, results: PyTree, platform: str
) -> None:
    """As a function of leaves, since JAX can save only the trees that are registered for it."""
    leaves, tree = jax.tree.flatten(arguments)

    def flat(*given: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, given)))

    if path is not None:
        with suppress(Exception), replacing(path) as temporary:  # JAX refuses some calls
            platforms = ["cpu"] if platform == "cpu" else None  # else the default accelerator
            exported = jax.export.export(jax.jit(flat), platforms=platforms)(*leaves)
            temporary.write_bytes(zlib.compress(pickle.dumps((exported.serialize(), results)), 1))


def load(path: Path) -> tuple[Callable, PyTree]:
    """The function, and the shapes of its results."""
    saved, results = pickle.loads(zlib.decompress(path.read_bytes()))
    call, tree = jax.export.deserialize(saved).call, jax.tree.structure(results)
    return lambda *given: jax.tree.unflatten(tree, call(*jax.tree.leaves(given))), results


def compiled_by(compiler: Callable[[], Compiled]) -> Compiled:
    """Through JAX's cache. Unless the user has one, it is in our folder for just that long."""
    with _borrowed_cache() as own:
        try:
            return compiler()
        except Exception:
            if own is None:
                raise
        _evict(own, 0)  # JAX never replaces an entry that is damaged
        _configure({"jax_enable_compilation_cache": False})
        return compiler()


@contextmanager
def _borrowed_cache() -> Iterator[Path | None]:
    with _LOCK:
        theirs = not _borrowers and jax.config.values["jax_compilation_cache_dir"]
        if own := None if theirs else _private_folder():
            settings = {
                "jax_compilation_cache_dir": str(own),
                "jax_enable_compilation_cache": True,
                "jax_persistent_cache_min_compile_time_secs": 0,
                "jax_persistent_cache_min_entry_size_bytes": -1,
                "jax_raise_persistent_cache_errors": True,
            }
            _borrowers.append({name: jax.config.values[name] for name in settings})
            _configure(settings if len(_borrowers) == 1 else {})
    try:
        yield own
    finally:
        with _LOCK:
            if own and (before := _borrowers.pop()) and not _borrowers:
                _configure(before)
                _evict(own, MOST_BYTES)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    if settings:
        reset_cache()


def folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in _OFF:
        return None
    if chosen.lower() not in _ON:
        return Path(chosen).expanduser()
    # platformdirs reads the variable only on some systems.
    if os.path.isabs(home := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(home, "svjax")
    import platformdirs  # `make gpu-check` runs without it

    return platformdirs.user_cache_path("svjax", appauthor=False)


def _private_folder() -> Path | None:
    """An entry is machine code, so nobody else may write there. Hosts must compile in step."""
    with suppress(OSError, RuntimeError):
        if (path := folder()) is not None and jax.process_count() == 1:
            for each in (path, own := path / f"programs-{digests.of_processor()}"):
                each.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not _is_private(each.stat()):
                    return None
            return own
    return None


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # where a profile's folders are private, and modes say nothing
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _evict(own: Path, room: float) -> None:
    with suppress(OSError):  # another process may be doing the same
        entries = [(path.stat(), path) for path in own.rglob("*") if path.is_file()]
        for status, path in sorted(entries, key=lambda each: -each[0].st_atime):
            if (room := room - status.st_size - 1) < 0:
                path.unlink()
