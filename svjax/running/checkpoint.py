"""A ledger on disk, from which a killed run resumes."""

import os

import jax
from numpy.lib.npyio import NpzFile

import svjax
from svjax.inputs.warning import warn
from svjax.running import migration
from svjax.running.checkpoint_file import CheckpointFile, Format, digest
from svjax.running.job import Arrays, Job
from svjax.running.ledger import Ledger, by_name

_FORMAT = Format("sample", "svjax_checkpoint", 2)
_CHAINS = "chains."
_STARTS, _VALUES = "starts", "starting values"


class Checkpoint:
    def __init__(
        self, path: str | os.PathLike[str], job: Job, starts: int = 0, sweep: str = ""
    ) -> None:
        """Refuses at once a file that is not this job's. The job is as it was before any search.

        `sweep` is a digest of a user's own program, which only the same versions can compare.
        """
        self._file = CheckpointFile(path, _FORMAT)
        identity = _identity(job, self._file.begun)
        self._header = {part: digests[0] for part, digests in identity.items()} | {_STARTS: starts}
        versions = f"{svjax.__version__} {jax.__version__}"
        self._header |= {"sweep": sweep, "versions": versions} if sweep else {}
        self.has_begun = False  # in every lane, so that a search would change nothing
        if self._file.path.exists():
            with self._file.opened() as stored:
                self._file.refuse_if_other(_differences(stored, identity, starts))
                if sweep and stored["versions"] != versions:
                    warn(
                        f"The checkpoint {self._file.path} is from another svjax or jax. It is "
                        "resumed, though its sweep and data cannot be compared with these.",
                        RuntimeWarning,
                    )
                elif sweep and stored["sweep"] != sweep:
                    self._file.refuse_if_other(["data, start or sweep"])
                self.has_begun = bool(stored["done"].min() >= 0)

    def restore(self, ledger: Ledger) -> None:
        if not self._file.path.exists():
            return
        with self._file.opened() as stored:
            chains = migration.completed(_chains(stored))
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


def _differences(stored: NpzFile, identity: dict[str, list[str]], starts: int) -> list[str]:
    """The parts in which the stored run is another."""
    same = {part: stored[part].item() in digests for part, digests in identity.items()}
    if _STARTS in stored:
        same[_STARTS] = stored[_STARTS] == starts
    elif starts:  # an older file has a digest of the search's result, which rounding changes
        same[_STARTS] = not same.pop(_VALUES)
    return [part for part in same if not same[part]]


def _identity(job: Job, begun: migration.Begun) -> dict[str, list[str]]:
    """Digests of what decides the draws: today's first, and then those that the file may hold."""
    parts: dict[str, list] = {
        "data": [(job.y, job.X, job.offset, job.streams, job.reach, job.Z, job.realized)],
        "priors": [repr(job.model)],
        "settings": [repr(sorted(s.items())) for s in begun.spellings(job.settings.as_saved())],
        _VALUES: [(job.start, chains) for chains in migration.as_once_saved(job.previous)],
    }
    return {part: list(map(digest, forms)) for part, forms in parts.items()}
