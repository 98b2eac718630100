"""Find the files that a path, a folder or a glob stands for, and say which ones were passed over."""

import re
from collections import defaultdict
from collections.abc import Sequence
from posixpath import basename, dirname, join
from urllib.parse import unquote

from daskhet._data.location import Location, natural_order, without_url_secrets
from daskhet._data.patterns import files_of, selects, split_pattern
from daskhet._errors import warn
from daskhet._tables.files import NOTES, File
from daskhet._tables.lakes import is_within, lakes_holding
from daskhet._tables.table import list_some
from daskhet._types import StorageOptions

_PACKING = r"(\.(gz|bz2|xz|zst|zstd|zip|c?\d+))*$"  # compression, and the numbers of parts
_DATA = re.compile(rf"\.(csv|tsv|txt|parquet|parq|pq|dta){_PACKING}", re.IGNORECASE)
_OTHER_DATA = re.compile(rf"\.(feather|arrow|xls[xmb]?|ods|z?sav|por|sas7bdat|xpt|dat|tab){_PACKING}", re.IGNORECASE)
# As Hive, Spark, Dask and `split` name them.
_PART = re.compile(rf"^([^.]*\d[^.]*|\d+\.part|x[a-z]{{2}}){_PACKING}", re.IGNORECASE)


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
    logs, paths = lakes_holding(place, root, pattern, sizes, label)
    plain = [name for name in sizes if not is_within(paths[name], logs)]
    parts = {name: (_partitions(name), dict[str, bool]()) for name in _tables_among(plain, label, not pattern)}
    linked, is_chosen = {dirname(path): dirname(name) for name, path in paths.items()}, selects(pattern).match
    for log in logs.values():
        for path, values in log.live.items():
            name = join(linked[dirname(path)], basename(path)) if dirname(path) in linked else path[len(root) + 1 :]
            if (dirname(path) in linked or is_within(path, [root])) and is_chosen(name):
                if name not in sizes:
                    raise FileNotFoundError(f"The Delta Lake table {label} lacks its live file {name!r}. Restore it.")
                parts[name] = _partitions(name) | values, log.is_text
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
        return [name for name in shown if any(pattern.search(basename(name)) for pattern in patterns)]

    shown = [name for name in names if not is_hidden(name) and not NOTES.match(basename(name))]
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
