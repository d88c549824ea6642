"""The folder that the command writes to."""

import tempfile
from argparse import Namespace
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from svjax.running.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class OutputFolder:
    """A file that cannot be written stops neither the others nor the printed summary."""

    def __init__(self, path: Path, overwrite: bool, files: list[str]) -> None:
        """Finds out before sampling whether these files can be written."""
        if path.exists() and not path.is_dir():
            raise ValueError(f"--out {path} is a file. Give a folder.")
        if not overwrite and (present := [name for name in files if (path / name).exists()]):
            raise ValueError(
                f"{path} already holds {present[0]}. Choose another --out, or pass --overwrite."
            )
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        self.path, self._files = path, files
        self.written: list[str] = []
        self._failed: dict[str, OSError] = {}

    @classmethod
    def of(cls, arguments: Namespace, files: list[str]) -> "OutputFolder | None":
        return (
            None if arguments.out is None else cls(Path(arguments.out), arguments.overwrite, files)
        )

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        def as_text(label: Hashable) -> Hashable:
            """A spreadsheet would run such a name as a formula."""
            risky = isinstance(label, str) and label.startswith(tuple("=+-@"))
            return f"'{label}" if risky else label

        self.write(name, table.rename(index=as_text, columns=as_text).to_csv)

    def write_figure(self, name: str, figure: "Figure") -> None:
        self.write(name, lambda path: figure.savefig(path, format="png", dpi=120))

    def report(self) -> list[str]:
        return [f"Wrote {', '.join(self.written)} to {self.path}"] * bool(self.written)

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        try:
            with replacing(self.path / name) as temporary:
                writer(temporary)
            self.written.append(name)
        except OSError as error:
            self._failed[name] = error

    def remove_leftovers(self) -> None:
        """A file of an earlier run that this one has no use for would mislead."""
        for name in set(self._files) - {*self.written, *self._failed}:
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
