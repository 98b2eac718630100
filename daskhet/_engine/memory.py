"""How much memory this process may use."""

import ctypes
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

CACHE_SHARE = 0.3  # below the 60% at which Dask's workers start to spill


def cache_allowance() -> int:
    """What `cache="auto"` may take of this machine or container."""
    machine = psutil.virtual_memory()
    limit = min([machine.total, *group_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")), *_process_limits()])
    # Half of what is left, at most: in a small container the interpreter itself is much of the limit.
    spare = min(machine.available, limit - psutil.Process().memory_info().rss)
    return int(max(0, min(CACHE_SHARE * limit, spare / 2)))


def return_freed() -> None:
    """The C library keeps what threads allocated in small pieces, where no large array can reuse it."""
    with suppress(AttributeError, OSError, TypeError):  # only GNU's does, and can be told not to
        ctypes.CDLL(None).malloc_trim(0)


def group_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups and their parents, which is where SLURM puts them."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        base = root / "memory" if controllers else root
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            for name in names:
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((base / folder / name).read_text())


def _process_limits() -> Iterator[int]:
    with suppress(ImportError):  # Windows
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS):
            if (limit := resource.getrlimit(kind)[0]) > 0:
                yield limit
