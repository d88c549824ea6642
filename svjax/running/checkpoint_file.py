"""The file behind a checkpoint: written whole, not too often, and never at the cost of the run."""

import hashlib
import os
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree
from numpy.lib.npyio import NpzFile

from svjax.inputs.warning import warn
from svjax.running.files import replacing, writable_path
from svjax.running.ledger import by_name
from svjax.running.migration import Begun

_LEAST_SECONDS = 2.0  # between writes, which also take at most a twentieth of the time


class Format(NamedTuple):
    of: str  # the function whose progress it keeps
    key: str  # under which a file has its version
    version: int


class _Refusal(ValueError):
    """Set apart from the ValueError that NumPy raises for a damaged file."""


class CheckpointFile:
    def __init__(self, path: str | os.PathLike[str], format: Format) -> None:
        self.path, self._format = writable_path(path), format
        self._due, self._failing = 0.0, False
        self.begun = Begun.of(path)
        self._marks = {format.key: format.version, **self.begun._asdict()}

    def write(self, contents: Callable[[], Mapping[str, Any]], *, force: bool = False) -> None:
        began = time.monotonic()
        if not force and began < self._due:
            return
        try:
            with replacing(self.path) as temporary, open(temporary, "wb") as file:
                np.savez(file, **{**self._marks, **contents()})
            self._failing = False
        except OSError as error:
            if not self._failing:
                warn(
                    f"Could not write the checkpoint {self.path}: {error.strerror or error}. The "
                    "run goes on, and tries again; until then, a restart would lose its progress.",
                    RuntimeWarning,
                )
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, 20 * (ended - began))

    @contextmanager
    def opened(self) -> Iterator[NpzFile]:
        try:
            with open(self.path, "rb") as file, NpzFile(file) as stored:
                if (version := int(stored[self._format.key])) > self._format.version:
                    raise self._refusal(f"has format {version}, from a newer svjax")
                yield stored
        except _Refusal:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise self._refusal(f"is damaged, or not a checkpoint of {self._format.of}") from error

    def refuse_if_other(self, parts: Sequence[str]) -> None:
        """`parts` are those in which the stored call differs from this one."""
        if parts:
            raise self._refusal(f"is from a run with other {' and '.join(parts)}")

    def _refusal(self, problem: str) -> ValueError:
        return _Refusal(
            f"The checkpoint {self.path} {problem}. "
            "Give another checkpoint path, or delete the file to start again."
        )


def digest(tree: PyTree) -> str:
    found = hashlib.sha256()
    for name, leaf in by_name(tree).items():
        found.update(f"{name}{np.shape(leaf)}".encode())
        for row in np.atleast_1d(leaf):  # a row at a time, since a shared X is only a view
            found.update(row.tobytes())
    return found.hexdigest()
