"""The folder that the command writes to. It holds one whole run, or says that it does not."""

import errno
import glob
import hashlib
import warnings
from argparse import Namespace
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import pandas as pd

from svjax.running.files import locked, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TAG = "svjax-"  # of what a run may leave behind if it is killed
_INCIDENTAL = {"out", "overwrite", "no_progress", "warned"}  # no result depends on these options
_CLASHES = {"fit": "comparison.csv", "backtest": "fit.nc"}  # both commands write a summary.csv


def unfinished(folder: Path, command: str) -> Path:
    return folder / f"UNFINISHED-{command}.txt"


@contextmanager
def alone_in(folder: Path, name: str = "folder") -> Iterator[None]:
    with ExitStack() as stack:
        try:
            stack.enter_context(locked(folder / f".{_TAG}{name}.lock"))
        except FileExistsError:
            raise ValueError(
                f"Another run is writing to {folder}. Wait for it to end, or choose another folder."
            ) from None
        yield


@contextmanager
def output_folder(
    path: str | Path | None, files: list[str], arguments: Namespace, *, overwrite: bool
) -> Iterator["OutputFolder | None"]:
    """Finds out at once whether these files can be written, and keeps other runs out."""
    if path is None:
        yield None
        return
    if (path := Path(path).expanduser()).exists() and not path.is_dir():
        raise ValueError(f"--out {path} is a file. Give a folder.")
    path.mkdir(parents=True, exist_ok=True)
    with alone_in(path):
        yield OutputFolder(path, files, arguments, overwrite)


class OutputFolder:
    """A file that cannot be written stops neither the others nor the printed summary."""

    def __init__(self, path: Path, files: list[str], arguments: Namespace, overwrite: bool) -> None:
        self.path, self._command = path, arguments.command
        options = sorted(each for each in vars(arguments).items() if each[0] not in _INCIDENTAL)
        self._run, self._mark = _digest(repr(options).encode()), unfinished(path, self._command)
        resumes = self._mark.exists() and self._run.encode() in self._mark.read_bytes()
        self._earlier = [name for name in files if (path / name).exists()]  # which it may replace
        self._replaces, self._checkpoint = overwrite or resumes, ""
        if self._earlier and not self._replaces:
            raise ValueError(
                f"{path} already holds {self._earlier[0]}. Choose another --out, or pass "
                "--overwrite."
            )
        if (path / (other := _CLASHES.get(self._command, ""))).is_file():
            raise ValueError(
                f"{path} holds {other}, whose summary.csv this run would replace. Choose another "
                "--out."
            )
        for name in self._earlier:
            given = [vars(arguments).get(option) for option in ("file", "checkpoint")]
            if (path / name).resolve() in [Path(each).resolve() for each in given if each]:
                raise ValueError(
                    f"This run would replace {path / name}, which it reads. Rename that."
                )
            if (path / name).is_dir():
                raise ValueError(f"{path / name} is a folder. Move it, or choose another --out.")
        for partial in path.glob(f".{_TAG}*.partial"):
            partial.unlink()
        self.written: list[str] = []
        self._failed: dict[str, OSError] = {}

    def checkpoint(self, *data: object) -> str:
        """A path of its own for this command on these data, until the run is whole."""
        tables = [each for each in jax.tree.leaves(data) if isinstance(each, pd.DataFrame)]
        hashes = b"".join(pd.util.hash_pandas_object(each).to_numpy().tobytes() for each in tables)
        self._checkpoint = f".{_TAG}{self._command}-{self._run}-{_digest(hashes)}.checkpoint"
        warnings.filterwarnings("ignore", "Could not write the checkpoint")  # nor will the files
        return str(self.path / self._checkpoint)

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        def as_text(label: Hashable) -> Hashable:
            """A spreadsheet would run such a name as a formula."""
            risky = isinstance(label, str) and label.startswith(tuple("=+-@"))
            return f"'{label}" if risky else label

        self.write(name, table.rename(index=as_text, columns=as_text).to_csv)

    def write_figure(self, name: str, figure: "Figure") -> None:
        self.write(name, lambda path: figure.savefig(path, format="png", dpi=120))

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        try:
            if not self.written:
                with replacing(self._mark, tag=_TAG) as mark:
                    mark.write_text(
                        f"The run {self._run} of svjax {self._command} has not finished here, so "
                        "these files may be of two runs. The same command finishes it.\n"
                    )
            with replacing(self.path / name, tag=_TAG) as temporary:
                writer(temporary)
                if name not in self._earlier and (self.path / name).exists():
                    raise FileExistsError(errno.EEXIST, "another program has put a file there")
            self.written.append(name)
        except OSError as error:
            self._failed[name] = error

    def finish(self, *, whole: bool = True) -> list[str]:
        """Remove the files that only an earlier run had. Gives a line to print."""
        for name in set(self._earlier) - {*self.written, *self._failed} if self.written else ():
            (self.path / name).unlink(missing_ok=True)
        if whole and not self._failed:
            own = f".{_TAG}{self._command}-" if self._replaces else self._checkpoint
            for checkpoint in self.path.glob(f"{glob.escape(own)}*") if own else ():
                checkpoint.unlink()
            self._mark.unlink(missing_ok=True)
        line = f"Wrote {', '.join(self.written)} to {self.path}"
        return [line if whole else f"{line}. The same command resumes the run."] * bool(
            self.written
        )

    def raise_failure(self) -> None:
        if not self._failed:
            return
        first = next(iter(self._failed.values()))
        kept = any(name in self._earlier for name in self._failed)
        raise OSError(
            f"Could not write {', '.join(self._failed)} to {self.path}: "
            f"{first.strerror or first}. {'What it held under those names is older. ' * kept}"
            "Make room there, or choose another --out."
        )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
