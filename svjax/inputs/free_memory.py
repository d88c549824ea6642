"""How much memory this process may still take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

# A control group's files for its limit and its usage, and the parts of that which are file cache.
_V1 = "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")
_V2 = "memory.max", "memory.current", ("inactive_file", "active_file")


def require_room(size: float, what: str, fix: str) -> None:
    """Refuse an input that needs `size` bytes, before any of them is taken."""
    if size > 2**25 and size > (free := available_bytes()):
        raise ValueError(
            f"{what} would need {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is free. "
            + fix
        )


def require_room_for(rows: int, columns: int) -> None:
    """For the cells of a file, each of which may become a Python object."""
    fix = "Delete the cells that lie far from the table, or split the file."
    require_room(100 * int(rows) * int(columns), f"its {rows:,} rows of {columns:,} cells", fix)


def available_bytes(root: Path = Path("/")) -> int:
    """Free memory, within `ulimit -v` and the limit of each control group of this process."""
    free, process = psutil.virtual_memory().available, psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free = min(free, max(0, most - process.memory_info().vms))
    for folder, (limit, usage, reclaimable) in _control_groups(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            most, used = int((folder / limit).read_text()), process.memory_info().rss
            with suppress(OSError, ValueError):
                used = int((folder / usage).read_text())
                figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used -= sum(int(figures.get(name, 0)) for name in reclaimable)
            free = min(free, max(0, most - used))
    return free


def _control_groups(root: Path) -> Iterator[tuple[Path, tuple]]:
    """Each group's folder and its ancestors'. In a container, only some of them exist."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                yield root / "sys/fs/cgroup" / controllers / group, _V1 if controllers else _V2
