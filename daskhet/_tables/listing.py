"""Find the files that a path, a folder or a glob stands for, and say which ones were passed over."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import unquote

from daskhet._data.location import Location, natural_order, without_url_secrets
from daskhet._data.patterns import files_of, selects, split_pattern
from daskhet._errors import warn
from daskhet._tables.files import File
from daskhet._tables.lakes import MARKS, DeltaLog, Unreadable
from daskhet._tables.table import list_some
from daskhet._types import StorageOptions

_PACKING = r"(\.(gz|bz2|xz|zst|zstd|zip|c?\d+))*$"  # compression, and the numbers of parts
_DATA = re.compile(rf"\.(csv|tsv|txt|parquet|parq|pq|dta){_PACKING}", re.IGNORECASE)
_OTHER_DATA = re.compile(rf"\.(feather|arrow|xls[xmb]?|ods|z?sav|por|sas7bdat|xpt|dat|tab){_PACKING}", re.IGNORECASE)
# As Hive, Spark, Dask and `split` name them.
_PART = re.compile(rf"^([^.]*\d[^.]*|\d+\.part|x[a-z]{{2}}){_PACKING}", re.IGNORECASE)
_TEXT = re.compile(rf"\.(csv|tsv|txt){_PACKING}", re.IGNORECASE)
_NOTES = re.compile(r"(readme|licen[cs]e)\b|~\$", re.IGNORECASE)


def find_files(location: str, storage_options: StorageOptions) -> list[File]:
    """List the file, the tables in the folder, or the matches of the glob, in natural order."""
    place, label = Location.of(location, storage_options), without_url_secrets(location)
    filesystem, path = place.filesystem()
    # A real name wins over a glob, for folders such as "results [2024]".
    if place.attempt("open", lambda: filesystem.isfile(path)):
        return [File(filesystem, path, label, place.attempt("open", lambda: filesystem.size(path)))]
    root, pattern = place.attempt("list", lambda: split_pattern(filesystem, path))
    is_there = pattern or filesystem.isdir(root)
    sizes = place.attempt("list", lambda: files_of(filesystem, root, pattern)) if is_there else {}
    if not sizes and (pattern or not is_there):
        raise FileNotFoundError(f"No file is at {label}. Check the path.")
    logs = _delta_logs(place, root, pattern, sizes, label)
    plain = [name for name in sizes if not any(f"{root}/{name}".startswith(f"{folder}/") for folder in logs)]
    parts = {name: (_partitions(name), dict[str, bool]()) for name in _tables_among(plain, label, not pattern)}
    for log in logs.values():
        below = {path[len(root) + 1 :]: values for path, values in log.live.items() if path.startswith(f"{root}/")}
        for name in filter(selects(pattern).match, below):
            if name not in sizes:
                raise FileNotFoundError(f"The Delta Lake table {label} lacks its live file {name!r}. Restore it.")
            parts[name] = _partitions(name) | below[name], log.is_text
    if not parts and logs:
        raise ValueError(f"The Delta Lake table {label} has no current rows there. Check the path.")
    if not parts:
        raise FileNotFoundError(f"The folder {label} holds no tables. If one of its files is a table, name that file.")
    ordered = sorted(parts, key=natural_order)
    files = [File(filesystem, f"{root}/{name}", name, sizes[name], *parts[name], len(parts)) for name in ordered]
    _warn_of_copies([file for file in files if not file.declared])
    return files


def _tables_among(names: list[str], label: str, is_folder: bool) -> list[str]:
    def is_hidden(name: str) -> bool:
        return any(part.startswith(("_", ".")) and "=" not in part for part in name.split("/"))

    def named(*patterns: re.Pattern[str]) -> list[str]:
        return [name for name in shown if any(pattern.search(posixpath.basename(name)) for pattern in patterns)]

    shown = [name for name in names if not is_hidden(name) and not _NOTES.match(posixpath.basename(name))]
    # Beside plain data, a workbook is likelier to be its codebook than a part.
    chosen = named(_DATA, _PART) or named(_OTHER_DATA) or ([] if is_folder else shown or names)
    skipped = [name for name in set(names) - set(chosen) if not is_hidden(name) or re.match(r"_[^/]*$", name)]
    skipped = [name for name in skipped if not is_hidden(name) or _DATA.search(name)]
    if chosen and skipped:
        warn(
            f"Skipped {list_some(sorted(skipped))} in {label}, as not named like parts of a table. "
            "To choose the files yourself, pass a glob or a list."
        )
    return chosen


def _delta_logs(place: Location, root: str, pattern: str, names: Collection[str], label: str) -> dict[str, DeltaLog]:
    """Of the lakes that hold some of these files, by their folders. Other kinds of lake are refused."""
    filesystem, logs = place.filesystem()[0], {}
    paths = [f"{root}/{name}" for name in names]
    listed = _folders(paths)
    # Text in a folder of its own below a lake is no part of it.
    of_data = _folders(path for path in paths if not _TEXT.search(path))
    for folder in sorted(of_data | {folder for folder in listed if len(folder) >= len(root)}):
        is_walked = len(folder) >= len(root) and selects(pattern).match(folder[len(root) + 1 :] + "/")
        for mark, lake in MARKS.items():
            if lake == "Iceberg" and f"{folder}/data" not in listed:
                continue
            if (marker := f"{folder}/{mark}") in listed or (not is_walked and _is_folder(filesystem, marker)):
                if lake == "Delta Lake":
                    logs[folder] = DeltaLog.read(place, folder, label)
                elif lake == "Hudi" or any(".metadata.json" in name for name in filesystem.ls(marker, detail=False)):
                    raise Unreadable(label, lake, "whose files alone do not tell which rows are current")
    return logs


def _folders(paths: Iterable[str]) -> set[str]:
    parents = {path.rpartition("/")[0] for path in paths} - {""}
    return parents | _folders(parents) if parents else parents


def _is_folder(filesystem: Any, path: str) -> bool:
    with suppress(OSError):  # the user may have no rights above the table
        return filesystem.isdir(path)
    return False


def _warn_of_copies(files: Sequence[File]) -> None:
    by_stem, by_size = defaultdict(list), defaultdict(list)
    for file in files:
        by_stem[re.sub(r"(\.(csv|tsv|txt|parquet|parq|pq|dta))?(\.[a-z]+2?)?$", "", file.label)].append(file)
        if file.size > 256:  # smaller ones may be bare headers
            by_size[file.size, tuple(file.partitions.items())].append(file)
    by_content = defaultdict(list)
    for file in (file for alike in by_size.values() if len(alike) > 1 for file in alike[:8]):
        if not (head := file.head(2**16)).startswith(b"PAR1") or len(head) > 4096:
            by_content[file.size, tuple(file.partitions.items()), head].append(file)
    if copies := next((alike for alike in (*by_stem.values(), *by_content.values()) if len(alike) > 1), None):
        warn(
            f"{list_some([file.label for file in copies])} may be copies of one table, and all were read. "
            "If they are, pass a glob or a list that takes one."
        )


def _partitions(path: str) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    return {unquote(key): unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for key, value in pairs}
