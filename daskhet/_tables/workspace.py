"""Where a table's columns wait between passes: in the cache, in a temporary folder, or nowhere."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from daskhet._data.location import Location
from daskhet._engine.runners import Runner
from daskhet._engine.scheduling import cache_budget, runner_for
from daskhet._types import StorageOptions

# A larger table is spilled whole: on one machine its mapped files are about as quick as memory, and cost none.
MOST_CACHED_BYTES = 384 << 20


@dataclass(frozen=True)
class Workspace:
    runner: Runner
    cache: int | None  # None for "auto"
    folder: Location | None  # which every worker sees
    local_folder: str | None  # for files that only this process needs; None for the system's
    progress: bool | str

    def budget(self, parsed_bytes: int) -> int:
        if self.cache is not None:
            return self.cache
        allowance = self.runner.cache_allowance()
        if self.runner.is_remote:
            return allowance
        return min(allowance, 3 * MOST_CACHED_BYTES) if parsed_bytes <= min(MOST_CACHED_BYTES, allowance // 2) else 0

    def check_room(self, n_bytes: int) -> None:
        if self.folder and self.folder.is_local and n_bytes > (free := shutil.disk_usage(self.folder.url).free):
            raise ValueError(
                f"The table needs {n_bytes / 1e9:,.1f} GB of temporary files, but {self.folder.parent()} has "
                f"{free / 1e9:,.1f} GB free. Name a larger disk with temp_dir (--temp-dir), or use fewer terms."
            )


@contextmanager
def workspace(
    scheduler: Any = None,
    cache: Any = "auto",
    temp_dir: str | os.PathLike[str] | None = None,
    storage_options: StorageOptions = None,
    progress: bool | str = False,
) -> Iterator[Workspace]:
    parent = Location.of(tempfile.gettempdir() if temp_dir is None else temp_dir, storage_options)
    if parent.is_local and not os.path.isdir(parent.url):
        raise FileNotFoundError(f"temp_dir (--temp-dir) must be a folder that exists, and {parent} is not.")
    folder = parent.child(f"daskhet-{uuid.uuid4().hex}")
    with runner_for(scheduler) as runner:
        try:
            if parent.is_local:
                # The default folder is shared with other users; a named one may have to be read by workers.
                os.mkdir(folder.url, 0o700 if temp_dir is None else 0o777)
            is_shared = not runner.is_remote or (temp_dir is not None and _is_seen(folder, runner))
            local = parent.url if parent.is_local else None
            with runner.settling():
                yield Workspace(runner, cache_budget(cache), folder if is_shared else None, local, progress)
        finally:
            folder.remove_folder()


def _is_seen(folder: Location, runner: Runner) -> bool:
    if not folder.is_local:
        return not folder.url.startswith("memory://")
    return runner.holds_everywhere(partial(os.access, folder.url, os.W_OK))
