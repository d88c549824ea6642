"""The `svjax` command. Nothing heavy is imported until the arguments are read."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from svjax.cli.arguments import build_parser, require_ranges
from svjax.inputs.convert.text import printable

# A library's word of a future change is for us, and says nothing of the user's figures.
NOTICES = DeprecationWarning, PendingDeprecationWarning, FutureWarning


class Overdue(ValueError):
    """The data lack a day that is due."""


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    thresholds = gc.get_threshold()
    gc.set_threshold(10**6)  # importing and tracing make many objects, and little garbage
    atexit.register(gc.freeze)  # or Python would spend half a second on them at its exit
    try:
        with warnings.catch_warnings():
            arguments.warned = []

            @cache  # each model of a backtest reads the data
            def warn(message: str) -> None:
                arguments.warned.append(message)
                _report("warning", message)

            warnings.showwarning = lambda message, kind, *_, **__: (
                None if issubclass(kind, NOTICES) else warn(str(message))
            )
            require_ranges(arguments)
            return import_module(f"svjax.cli.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        _report("error", "interrupted.")
        return 130
    except OSError as error:
        _drop_unwritable_output()
        if not isinstance(error, BrokenPipeError):  # which only says that the reader has gone
            _report("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (ValueError, TypeError, MemoryError, FloatingPointError) as error:
        _report("error", error)
        return 3 if isinstance(error, Overdue) else 1
    finally:
        gc.set_threshold(*thresholds)
    return 1


def _drop_unwritable_output() -> None:
    """Keep Python from complaining of it again at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _report(kind: str, message: object) -> None:
    print(f"svjax: {kind}: {printable(' '.join(str(message).split()))}", file=sys.stderr)
