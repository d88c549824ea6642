"""Writing a file so that a crash leaves either the old one or the new one."""

import io
import os
import stat
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any


def writable_path(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str], tag: str = "") -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is safely on disk.

    It gets the permissions of the file that it replaces. Its name has the
    `tag`, by which a writer can know what it left behind.
    """
    target = writable_path(path).resolve()
    temporary = target.with_name(f".{tag}{uuid.uuid4().hex[:12]}.partial")
    try:
        old = target.stat() if target.exists() else None
        temporary.touch(0o666 if old is None else 0o600, exist_ok=False)
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        if old is not None:
            mode = _inherit_owners(temporary, old)
            with suppress(PermissionError):  # a file system without modes
                temporary.chmod(mode)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold this lock file, or raise `FileExistsError`. The system frees it if the process dies."""
    if sys.platform == "win32":
        with open(os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)):
            yield
        return
    import fcntl

    with open(path, "a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = os.path.samestat(os.fstat(file.fileno()), path.stat())  # not since removed
        except (BlockingIOError, FileNotFoundError):
            held = False
        if not held:
            raise FileExistsError(path)
        try:
            yield
        finally:
            path.unlink(missing_ok=True)


def _inherit_owners(path: Path, old: os.stat_result) -> int:
    """Returns the mode to set. If the group cannot be kept, another must not get its rights."""
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):
            with suppress(OSError):
                os.chown(path, owner, old.st_gid)
                break
    return stat.S_IMODE(old.st_mode) & ~(0 if path.stat().st_gid == old.st_gid else stat.S_IRWXG)


class PatientFile(io.RawIOBase):
    """A new file that reports a failed write only when its `with` block ends.

    HDF5 can crash the process when a write fails. So after one, the file carries on in memory.
    """

    def __init__(self, path: Path) -> None:
        self._file: Any = open(path, "w+b", buffering=0)  # noqa: SIM115
        self._error: OSError | None = None

    def write(self, content: Any) -> int:
        view = memoryview(content).cast("B")

        def write_all() -> int:
            done = 0
            while done < len(view):
                done += self._file.write(view[done:])
            return done

        return self._patiently(write_all)

    def truncate(self, size: int | None = None) -> int:
        return self._patiently(lambda: self._file.truncate(size))

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def seekable(self) -> bool:
        return True

    readable = writable = seekable

    def __exit__(self, *_: object) -> None:
        self._file.close()
        if self._error is not None:
            raise self._error

    def _patiently(self, change: Callable[[], int]) -> int:
        position = self._file.tell()
        try:
            return change()
        except OSError as error:
            with self._file as disk:
                disk.seek(0)
                self._file, self._error = io.BytesIO(disk.read()), error
            self._file.seek(position)
            return change()
