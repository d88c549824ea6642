"""The file behind a checkpoint: written whole, not too often, and never at the cost of the run."""

import hashlib
import os
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from jaxtyping import PyTree
from numpy.lib.npyio import NpzFile

from svjax.running.files import replacing, writable_path
from svjax.running.ledger import by_name

_LEAST_SECONDS = 2.0  # between writes, which also take at most a twentieth of the time


class CheckpointFile:
    def __init__(self, path: str | os.PathLike[str], of: str) -> None:
        """`of` names the function whose progress it keeps."""
        self.path, self._of = writable_path(path), of
        self._due, self._failing = 0.0, False

    def write(self, contents: Callable[[], Mapping[str, Any]], *, force: bool = False) -> None:
        began = time.monotonic()
        if not force and began < self._due:
            return
        try:
            with replacing(self.path) as temporary, open(temporary, "wb") as file:
                np.savez(file, **contents())
            self._failing = False
        except OSError as error:
            if not self._failing:
                warnings.warn(
                    f"Could not write the checkpoint {self.path}: {error.strerror or error}. The "
                    "run goes on, and tries again; until then, a restart would lose its progress.",
                    RuntimeWarning,
                    stacklevel=6,
                )
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, 20 * (ended - began))

    @contextmanager
    def opened(self) -> Iterator[NpzFile]:
        try:
            with open(self.path, "rb") as file, NpzFile(file) as stored:
                yield stored
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise self.refusal(f"is damaged, or not a checkpoint of {self._of}") from error

    def refusal(self, problem: str) -> ValueError:
        return ValueError(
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
