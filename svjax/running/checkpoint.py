"""A ledger on disk, from which a killed run resumes."""

import hashlib
import os
import time
import zipfile
from dataclasses import replace

import jax
import numpy as np

from svjax.models.protocol import describe
from svjax.running.files import replacing, writable_path
from svjax.running.job import Job
from svjax.running.ledger import Ledger, by_name

FORMAT_VERSION = 1
_LEAST_SECONDS = 2.0  # between writes, which also take at most a twentieth of the time


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], job: Job) -> None:
        """Refuses at once a file that is not this job's."""
        self._path, self._identity = writable_path(path), _identity(job)
        self._due = 0.0
        if self._path.exists():
            self._read({})

    def restore(self, ledger: Ledger) -> None:
        if self._path.exists():
            self._read(by_name(ledger.run) | {"done": ledger.done})

    def save(self, ledger: Ledger, *, force: bool = False) -> None:
        began = time.monotonic()
        if jax.process_index() or not (force or began >= self._due):
            return
        header = {"svjax_checkpoint": FORMAT_VERSION, **self._identity}
        with replacing(self._path) as temporary, open(temporary, "wb") as file:
            np.savez(file, done=ledger.done, **header, **by_name(ledger.run))  # type: ignore[arg-type]
        ended = time.monotonic()
        self._due = ended + max(_LEAST_SECONDS, 20 * (ended - began))

    def _read(self, into: dict[str, np.ndarray]) -> None:
        advice = "Give another checkpoint path, or delete the file to start again."
        try:
            with open(self._path, "rb") as file, np.lib.npyio.NpzFile(file) as stored:
                if (version := int(stored["svjax_checkpoint"])) > FORMAT_VERSION:
                    problem = f"has format {version}, from a newer svjax"
                elif other := [k for k, v in self._identity.items() if stored[k].item() != v]:
                    problem = f"is from a run with other {' and '.join(other)}"
                else:
                    for name, array in into.items():
                        array[...] = stored[name]
                    return
        except (zipfile.BadZipFile, KeyError, ValueError, EOFError) as error:
            raise ValueError(f"{self._path} is damaged, or not a checkpoint. {advice}") from error
        raise ValueError(f"The checkpoint {self._path} {problem}. {advice}")


def _identity(job: Job) -> dict[str, str]:
    settings = replace(job.settings, sampler=describe(job.settings.sampler))
    parts = {
        "data": (job.y, job.X, job.offset, job.streams),
        "priors": repr(job.model),
        "settings": repr(sorted(vars(settings).items())),
        "starting values": (job.start, job.previous),
    }
    identity = {}
    for part, tree in parts.items():
        digest = hashlib.sha256()
        for name, leaf in by_name(tree).items():
            digest.update(f"{name}{np.shape(leaf)}".encode())
            for row in np.atleast_1d(leaf):  # a row at a time, since a shared X is only a view
                digest.update(row.tobytes())
        identity[part] = digest.hexdigest()
    return identity
