"""The folder that the command writes to."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from svjax.running.files import replacing

_FILES = ["fit.nc", "summary.csv", "volatility.csv", "forecast.csv", "plot.png"]


class OutputFolder:
    """A file that cannot be written stops neither the others nor the printed summary."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        """Finds out before sampling whether the results can be written."""
        if path.exists() and not path.is_dir():
            raise ValueError(f"--out {path} is a file. Give a folder.")
        if not overwrite and (present := [name for name in _FILES if (path / name).exists()]):
            raise ValueError(
                f"{path} already holds {present[0]}. Choose another --out, or pass --overwrite."
            )
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        self.path = path
        self.written: list[str] = []
        self._failed: dict[str, OSError] = {}

    def write(self, name: str, writer: Callable[[Path], Any]) -> None:
        try:
            with replacing(self.path / name) as temporary:
                writer(temporary)
            self.written.append(name)
        except OSError as error:
            self._failed[name] = error

    def remove_stale(self) -> None:
        """A file of an earlier run that this one has no use for would mislead."""
        for name in set(_FILES) - {*self.written, *self._failed}:
            with suppress(FileNotFoundError):
                (self.path / name).unlink()

    def raise_failure(self) -> None:
        if not self._failed:
            return
        first = next(iter(self._failed.values()))
        kept = any((self.path / name).exists() for name in self._failed)
        raise OSError(
            f"Could not write {', '.join(self._failed)} to {self.path}: "
            f"{first.strerror or first}. {'What it held under those names is older. ' * kept}"
            "Make room there, or choose another --out."
        )
