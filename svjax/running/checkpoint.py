"""A ledger on disk, from which a killed run resumes."""

import os
from dataclasses import replace

from numpy.lib.npyio import NpzFile

from svjax.running import migration
from svjax.running.checkpoint_file import CheckpointFile, Format, digest
from svjax.running.job import Arrays, Job
from svjax.running.ledger import Ledger, by_name

FORMAT_VERSION = 2
_FORMAT = Format("sample", "svjax_checkpoint", FORMAT_VERSION)
_CHAINS = "chains."
REPEATS = "knows_repeats"  # without it, every zero was a small move
_STARTS, _VALUES = "starts", "starting values"


class Checkpoint:
    """`job` is the job to run: one begun under format 1 goes on with the sampler of that time."""

    def __init__(self, path: str | os.PathLike[str], job: Job, starts: int = 0) -> None:
        """Refuses at once a file that is not this job's. The job is as it was before any search."""
        self.job, self._file = job, CheckpointFile(path, _FORMAT)
        self.has_begun = False  # in every lane, so that a search would change nothing
        self._header: dict[str, str | int] = {"begun_in_format": FORMAT_VERSION, REPEATS: True}
        if not self._file.path.exists():
            self._header |= _identity(job, FORMAT_VERSION, True) | {_STARTS: starts}
            return
        with self._file.opened() as stored:
            begun = int(stored.get("begun_in_format", stored[_FORMAT.key]))
            knows = bool(stored.get(REPEATS, False))
            identity = _identity(job, begun, knows)
            self._file.refuse_if_other(_differences(stored, identity, starts))
            self.has_begun = bool(stored["done"].min() >= 0)
            if begun == 1:
                sampler, _ = migration.upgraded(job.settings.sampler, _chains(stored))
                self.job = replace(
                    job, settings=replace(job.settings, sampler=sampler, padded=False)
                )
        self._header = {"begun_in_format": begun, REPEATS: knows, _STARTS: starts, **identity}

    def restore(self, ledger: Ledger) -> None:
        if not self._file.path.exists():
            return
        with self._file.opened() as stored:
            chains = migration.completed(_chains(stored))
            if stored[_FORMAT.key] == 1:
                _, chains = migration.upgraded("auto", chains)
            for name, array in (by_name(ledger.run) | {"done": ledger.done}).items():
                if (own := name.removeprefix(_CHAINS)) != name:
                    array[...] = chains[own]
                else:
                    part = stored[name]
                    array[tuple(map(slice, part.shape))] = part

    def save(self, ledger: Ledger, *, force: bool = False) -> None:
        self._file.write(
            lambda: {"done": ledger.done, **self._header, **by_name(ledger.in_use())}, force=force
        )


def _chains(stored: NpzFile) -> Arrays:
    return {name[len(_CHAINS) :]: stored[name] for name in stored if name.startswith(_CHAINS)}


def _differences(stored: NpzFile, identity: dict[str, str], starts: int) -> list[str]:
    """The parts in which the stored run is another."""
    same = {part: stored[part].item() == value for part, value in identity.items()}
    if _STARTS in stored:
        same[_STARTS] = stored[_STARTS] == starts
    elif starts:  # an older file has a digest of the search's result, which rounding changes
        same[_STARTS] = not same.pop(_VALUES)
    return [part for part in same if not same[part]]


def _identity(job: Job, version: int, knows_repeats: bool) -> dict[str, str]:
    """Digests of what decides the draws, as that version of the format took them."""
    settings = job.settings.as_saved()
    previous = job.previous and migration.as_first_saved(job.previous)
    if not knows_repeats:
        previous = previous and {k: v for k, v in previous.items() if k not in migration.SPELLS}
    if version == 1:
        del settings["padded"]
        if settings["sampler"] == migration.FORMAT_1_DEFAULT:
            settings["sampler"] = "auto"
        previous = previous and {k: v for k, v in previous.items() if k not in migration.ADDED}
    parts = {
        "data": (job.y, job.X, job.offset, job.streams, job.reach, job.Z, job.realized),
        "priors": repr(job.model),
        "settings": repr(sorted(settings.items())),
        _VALUES: (job.start, previous),
    }
    return {part: digest(tree) for part, tree in parts.items()}
