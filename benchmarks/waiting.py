"""From process start to the printed answer, with nothing kept, beside an earlier release."""

import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.speed import Figure, Figures

ROOT = Path(__file__).parents[1]
EARLIER = "5f61b43"  # the release to measure against
_ROUNDS = 3
_SCAN = """
_, kept = jax.lax.scan(all_equations, first, jax.random.split(jax.random.key(1), 3000))
print(kept["variance"][500:, -1].mean(axis=0))
"""


def waiting() -> Figures:
    """The releases take turns, and the best time counts."""
    from arch.data import sp500

    fit = ["-m", "svjax", "fit", "--ess=1000"]
    cases = {
        "--model sv": ([*fit, ROOT / "data/exrates.csv", "--columns=USD", "--model=sv"], 0.75),
        "--full": ([*fit, "index.csv", "--full"], 0.5),
        "the VAR in a user's jit": (["-c", _var()], 0.6),
    }
    with checked_out(EARLIER) as earlier, tempfile.TemporaryDirectory() as folder:
        sp500.load()["2007":"2014"].to_csv(Path(folder, "index.csv"))
        for name, (arguments, target) in cases.items():
            rounds = [
                [_with_nothing_kept(root, folder, arguments) for root in (ROOT, earlier)]
                for _ in range(_ROUNDS)
            ]
            now, before = np.min(rounds, axis=0)
            yield Figure(f"{name}: seconds", now)
            yield Figure(f"{name}: over the earlier time", now / before, at_most=target)


@contextmanager
def checked_out(revision: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for root in (ROOT, folder):
            compileall.compile_dir(Path(root, "svjax"), quiet=1)  # as an install does
        yield Path(folder)


def python_seconds(root: Path, folder: Path | str, arguments: list, **variables: str) -> float:
    """Of a process that finds svjax under `root`."""
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(root), **variables}
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def _with_nothing_kept(root: Path, folder: str, arguments: list) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return python_seconds(root, folder, arguments, SVJAX_CACHE=cache)


def _var() -> str:
    """The manual's code, in a plain scan."""
    data, var, *_ = re.findall(r"```python\n(.*?)```", (ROOT / "docs/macro.md").read_text(), re.S)
    return data[: data.index("model = ")] + var[: var.index("labels = ")] + _SCAN
