"""A digest of the package's own source, as this process imported it.

It imports nothing heavy, since `import svjax` runs it.
"""

import hashlib
import os
from collections.abc import Iterator

_ROOT = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))


def _stamps(folder: str) -> Iterator[tuple[str, int, int, int]]:
    try:
        with os.scandir(folder) as entries:
            for entry in sorted(entries, key=lambda each: each.name):
                if entry.name.endswith(".py"):
                    status = entry.stat()
                    yield entry.path, status.st_size, status.st_mtime_ns, status.st_ctime_ns
                elif entry.name != "__pycache__" and entry.is_dir():
                    yield from _stamps(entry.path)
    except OSError:  # a file has just gone, or the package is in an archive
        yield "", 0, 0, 0


_AT_IMPORT = list(_stamps(_ROOT))


def digest() -> str:
    """Raises OSError if the files may not hold the code that is running."""
    found = hashlib.sha256()
    for path, *_ in _AT_IMPORT:
        with open(path, "rb") as file:
            found.update(os.fsencode(path[len(_ROOT) :]) + hashlib.sha256(file.read()).digest())
    if not _AT_IMPORT or list(_stamps(_ROOT)) != _AT_IMPORT:
        raise OSError("The source is missing, or has changed since it was imported.")
    return found.hexdigest()
