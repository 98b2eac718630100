"""The files that a path or a glob stands for."""

import glob
import os
import re
from collections.abc import Iterator
from heapq import heappop, heappush
from typing import Any

from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import glob_translate


def split_pattern(filesystem: Any, path: str) -> tuple[str, str]:
    """A folder, and a pattern below it. A real name is no pattern, as in "results [2024]/*.csv"."""
    parts = path.rstrip("/").split("/")
    for k, part in enumerate(parts):
        if glob.has_magic(part) and not filesystem.isdir("/".join(parts[: k + 1])):
            return "/".join(parts[:k]), "/".join(parts[k:])
    return "/".join(parts), ""


def selects(pattern: str) -> re.Pattern[str]:
    """Matches the names that it stands for, and all below them."""
    return re.compile(f"{glob_translate(pattern)}|{glob_translate(pattern + '/**')}" if pattern else "")


def files_of(filesystem: Any, root: str, pattern: str = "") -> dict[str, int]:
    """The size of each, by its name below the root. A folder stands for all that it holds."""
    if isinstance(filesystem, LocalFileSystem):
        return {path[len(root) + 1 :]: size for path, size in _local_files(root, pattern)}
    entries = filesystem.find(
        root, None if "**" in pattern or not pattern else pattern.count("/") + 1, True, detail=True
    )
    names = {path[len(root) :].strip("/") if root else path: about for path, about in entries.items()}
    sizes, is_chosen = {}, selects(pattern).match
    for name in filter(is_chosen, names):
        if names[name]["type"] != "directory":
            sizes[name] = names[name]["size"]
        elif pattern and "**" not in pattern:
            sizes |= {f"{name}/{below}": size for below, size in files_of(filesystem, f"{root}/{name}").items()}
    return sizes


def _local_files(root: str, pattern: str) -> Iterator[tuple[str, int]]:
    """Links are followed, but last, so that one to a folder that is read anyway, such as "latest", is passed over."""

    def is_linked(path: str) -> bool:
        return len(path) > len(root) and (os.path.islink(path) or is_linked(os.path.dirname(path)))

    def is_first_way(folder: str) -> bool:
        real = os.path.realpath(folder)
        return ways.setdefault(real, folder) == folder and not top.startswith(f"{real}/")

    names = glob.glob(pattern, root_dir=root or "/", recursive=True, include_hidden=True) if pattern else [""]
    paths = {f"{root}/{name}".rstrip("/") for name in names}
    pending, ways, top = sorted((is_linked(path), path) for path in paths), dict[str, str](), os.path.realpath(root)
    while pending:
        if os.path.isdir(path := heappop(pending)[1]):
            for name in os.listdir(path) if is_first_way(path) else ():
                if (below := f"{path}/{name}") not in paths:
                    heappush(pending, (is_linked(below), below))
        # An editor's lock is a hidden link to nowhere.
        elif is_first_way(os.path.dirname(path)) and (os.path.exists(path) or os.path.basename(path)[0] != "."):
            yield path, os.path.getsize(path)
