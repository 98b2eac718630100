"""Find the files that a path, a folder or a glob stands for, and say which ones were passed over."""

import json
import posixpath
import re
import urllib.parse
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from daskhet._data.location import Location, natural_order, without_url_secrets
from daskhet._errors import warn
from daskhet._tables.files import File
from daskhet._tables.table import list_some
from daskhet._types import StorageOptions

_PACKING = r"(\.(gz|bz2|xz|zst|zstd|zip|c?\d+))*$"  # compression, and the numbers of parts
_DATA = re.compile(rf"\.(csv|tsv|txt|parquet|parq|pq|dta){_PACKING}", re.IGNORECASE)
_OTHER_DATA = re.compile(rf"\.(feather|arrow|xls[xmb]?|ods|z?sav|sas7bdat|xpt|dat|tab){_PACKING}", re.IGNORECASE)
# As Hive, Spark, Dask and `split` name them.
_PART = re.compile(rf"^([^.]*\d[^.]*|\d+\.part|x[a-z]{{2}}){_PACKING}", re.IGNORECASE)
_NOTES = re.compile(r"(readme|licen[cs]e)\b|~\$", re.IGNORECASE)


def find_files(location: str, storage_options: StorageOptions) -> list[File]:
    """List the file, the tables in the folder, or the matches of the glob, in natural order."""
    place, label = Location.of(location, storage_options), without_url_secrets(location)
    filesystem, path = place.filesystem()
    # A real name wins over a glob, for folders such as "results [2024]".
    if place.attempt("open", lambda: filesystem.isfile(path)):
        return [File(filesystem, path, label, place.attempt("open", lambda: filesystem.size(path)))]
    is_folder = filesystem.isdir(path)
    root = path.rstrip("/") if is_folder else re.split(r"[*?\[]", path)[0].rpartition("/")[0]

    def list_sizes() -> dict[str, int]:
        matches = {root: {"type": "directory"}} if is_folder else filesystem.glob(path, detail=True)
        found: dict[str, Any] = {}
        for match, about in matches.items():
            found |= filesystem.find(match, detail=True) if about["type"] == "directory" else {match: about}
        # The size of a link is not its file's.
        sizes = {name: filesystem.size(name) if own.get("islink") else own["size"] for name, own in found.items()}
        return {name[len(root) :].lstrip("/"): size for name, size in sizes.items()}

    sizes = place.attempt("list", list_sizes)
    if not sizes and not is_folder:
        raise FileNotFoundError(f"No file is at {label}. Check the path.")
    names = _tables_among(list(sizes), label, is_folder)
    if not names:
        raise FileNotFoundError(f"The folder {label} holds no tables. If one of its files is a table, name that file.")
    live = place.attempt("read", lambda: _live_files(filesystem, root, names, label))
    ordered = sorted(live, key=natural_order)
    files = [File(filesystem, f"{root}/{name}", name, sizes[name], _partitions(name), live[name]) for name in ordered]
    _warn_of_copies(files)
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


def _live_files(filesystem: Any, root: str, names: list[str], label: str) -> dict[str, dict[str, bool]]:
    """Each file that counts, with the columns that a log declares and whether each is text.

    A data lake keeps replaced files beside the live ones, and only its log tells them apart.
    """
    tables = defaultdict(list)
    for name in names:
        tables[re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", f"{root}/{name}")].append(name)
    found: dict[str, dict[str, bool]] = {}
    for folder, own in tables.items():
        lake = _lake_at(filesystem, folder) or (folder.endswith("/data") and _lake_at(filesystem, folder[:-5]))
        if not lake:
            found |= {name: {} for name in own}
        elif lake == "Delta Lake" and (log := _delta_log(filesystem, folder)):
            found |= {name: log[1] for name in own if f"{root}/{name}" in log[0]}
        else:
            raise ValueError(
                f"{label} holds a table of {lake}, whose files alone do not tell which rows are current. "
                "Open it with that format's own library or with Polars, and pass the frame."
            )
    if not found:
        raise ValueError(f"The Delta Lake table {label} has no current rows there. Check the path.")
    return found


def _lake_at(filesystem: Any, folder: str) -> str | None:
    for name, lake in (("_delta_log", "Delta Lake"), (".hoodie", "Hudi")):
        if filesystem.isdir(f"{folder}/{name}"):
            return lake
    listed = filesystem.ls(f"{folder}/metadata", detail=False) if filesystem.isdir(f"{folder}/metadata") else []
    return "Iceberg" if any(name.endswith(".metadata.json") for name in listed) else None


def _delta_log(filesystem: Any, folder: str) -> tuple[set[str], dict[str, bool]] | None:
    """The live files and the columns, if the log is whole and does no more than add and remove them."""
    logs = sorted(n for n in filesystem.ls(f"{folder}/_delta_log", detail=False) if re.search(r"/\d{20}\.json$", n))
    if not logs or int(logs[-1][-25:-5]) != len(logs) - 1:
        return None
    live: set[str] = set()
    fields = []
    for log in logs:
        actions = [json.loads(line) for line in filesystem.cat_file(log).splitlines() if line.strip()]
        settings = [action["metaData"].get("configuration") or {} for action in actions if "metaData" in action]
        for schema in filter(None, (action.get("metaData", {}).get("schemaString") for action in actions)):
            fields = json.loads(schema)["fields"]
        added, removed = ([action[kind] for action in actions if kind in action] for kind in ("add", "remove"))
        renames_columns = any(setting.get("delta.columnMapping.mode", "none") != "none" for setting in settings)
        if renames_columns or any(file.get("deletionVector") or ":/" in file["path"] for file in added):
            return None
        live -= {file["path"] for file in removed}
        live |= {file["path"] for file in added}
    is_text = {field["name"]: field["type"] == "string" for field in fields}
    return {f"{folder}/{urllib.parse.unquote(path)}" for path in live}, is_text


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
    return {key: urllib.parse.unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "") for key, value in pairs}
