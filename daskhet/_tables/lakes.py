"""A data lake keeps replaced files beside the live ones, and only its log tells them apart."""

import io
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from posixpath import basename, dirname, join
from typing import Any
from urllib.parse import unquote

import pyarrow.parquet as pq

from daskhet._data.location import Location
from daskhet._data.patterns import selects

_TEXT = re.compile(r"\.(csv|tsv|txt)(\.\w+)?$", re.IGNORECASE)
_MARKS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata": "Iceberg"}
_LOG = re.compile(r"/(\d{20})\.(?:json|checkpoint(?:\.\d{10}\.(\d{10}))?\.(parquet))$")
_IN_CHECKPOINTS = ["add.path", "add.partitionValues", "add.deletionVector", "metaData", "protocol", "sidecar"]
# These change nothing in the live files' rows, or are refused where they do.
_FEATURES = r"columnMapping|deletionVectors|timestampNtz|typeWidening|v2Checkpoint|vacuumProtocolCheck|variant[TS]\w+"


class Unreadable(ValueError):
    def __init__(self, label: str, lake: str, reason: str) -> None:
        super().__init__(
            f"{label} holds a table of {lake} {reason}. Open it with that format's own library or with Polars, and "
            "pass the frame."
        )


@dataclass
class DeltaLog:
    live: dict[str, dict[str, str]] = field(default_factory=dict)  # by path, each with its partition's values
    is_text: dict[str, bool] = field(default_factory=dict)  # for each column

    @classmethod
    def read(cls, place: Location, folder: str, label: str) -> "DeltaLog":
        files, latest = dict[str, Any](), dict[str, Any]()
        for actions in _commits(place, folder, label):
            for action in actions:
                if action.get("remove"):
                    files.pop(_path(action["remove"], folder), None)
                latest |= {kind: action[kind] for kind in ("metaData", "protocol", "sidecar") if action.get(kind)}
            files |= {_path(action["add"], folder): action["add"] for action in actions if action.get("add")}
        about, protocol = latest.get("metaData", {}), latest.get("protocol", {})
        unknown = [f for f in protocol.get("readerFeatures") or () if not re.fullmatch(f"({_FEATURES})(-preview)?", f)]
        faults = {
            f"the reader feature {''.join(unknown[:1])!r}": unknown,
            "a newer protocol": protocol.get("minReaderVersion", 1) > 3,
            "a checkpoint in sidecar files": "sidecar" in latest,
            "renamed columns": dict(about.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none",
            "deletion vectors": any(file.get("deletionVector") for file in files.values()),
            "files outside its folder": any(not path.startswith(f"{folder}/") for path in files),
        }
        if fault := next((name for name, is_there in faults.items() if is_there), None):
            raise Unreadable(label, "Delta Lake", f"with {fault}, which daskhet does not read")
        values = {path: dict(file.get("partitionValues") or {}) for path, file in files.items()}
        fields = json.loads(about.get("schemaString") or "{}").get("fields", [])
        live = {path: {key: value or "" for key, value in of_file.items()} for path, of_file in values.items()}
        return cls(live, {column["name"]: column["type"] == "string" for column in fields})


def lakes_holding(
    place: Location, root: str, pattern: str, names: Collection[str], label: str
) -> tuple[dict[str, DeltaLog], dict[str, str]]:
    """Their logs by their folders, and each file's path as they know it: a link may lead into a lake."""

    def is_walked(folder: str) -> bool:
        return len(folder) >= len(root) and bool(selects(pattern).match(folder[len(root) + 1 :] + "/"))

    paths = {name: f"{root}/{name}" for name in names}
    logs, real = _delta_logs(place, paths.values(), root, is_walked, label), cache(os.path.realpath)
    outside = {name: path for name, path in paths.items() if place.is_local and not is_within(path, logs)}
    moved = {name: join(real(dirname(path)), basename(path)) for name, path in outside.items()}
    moved = {name: path for name, path in moved.items() if path != paths[name]}
    logs |= _delta_logs(place, moved.values(), None, lambda _: False, label)
    return logs, paths | {name: path for name, path in moved.items() if is_within(path, logs)}


def is_within(path: str, folders: Iterable[str]) -> bool:
    return any(path.startswith(f"{folder}/") for folder in folders)


def _delta_logs(
    place: Location, paths: Collection[str], root: str | None, is_walked: Callable[[str], bool], label: str
) -> dict[str, DeltaLog]:
    """Other kinds of lake are refused."""
    filesystem, logs, listed = place.filesystem()[0], {}, _folders(paths)
    # Text in a folder of its own below a lake is no part of it.
    of_data = _folders(path for path in paths if not _TEXT.search(path))
    for folder in sorted(of_data | {folder for folder in listed if root and len(folder) >= len(root)}):
        for mark, lake in _MARKS.items():
            if lake == "Iceberg" and f"{folder}/data" not in listed:
                continue
            if (marker := f"{folder}/{mark}") in listed or (not is_walked(folder) and _is_folder(filesystem, marker)):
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


def _path(file: dict[str, Any], folder: str) -> str:
    path = unquote(file["path"])
    return re.sub(r"^\w+:/*", "/" * folder.startswith("/"), path) if re.match(r"(\w+:)?/", path) else f"{folder}/{path}"


def _commits(place: Location, folder: str, label: str) -> Iterator[list[dict[str, Any]]]:
    """The actions of each version since the first, or else since the last whole checkpoint."""
    commits, checkpoints, filesystem = {}, defaultdict(list), place.filesystem()[0]

    def read(path: str) -> bytes:
        return place.attempt("read the log of", lambda: filesystem.cat_file(path))

    paths = place.attempt("list the log of", lambda: filesystem.ls(f"{folder}/_delta_log", detail=False))
    for match in filter(None, map(_LOG.search, paths)):
        if match[3]:
            checkpoints[int(match[1]), int(match[2] or 1)].append(match.string)
        else:
            commits[int(match[1])] = match.string
    whole = {version: parts for (version, count), parts in checkpoints.items() if len(parts) == count}
    last = max([*commits, *whole], default=0)
    start = -1 if len(commits) == last + 1 else max(whole, default=-1)
    if lacking := [version for version in range(start + 1, last + 1) if version not in commits]:
        raise Unreadable(
            label, "Delta Lake", f"whose log lacks version {lacking[-1]}, and a classic checkpoint after it"
        )
    for part in whole.get(start, ()):
        yield pq.ParquetFile(io.BytesIO(read(part))).read(_IN_CHECKPOINTS).to_pylist()
    for version in range(start + 1, last + 1):
        try:
            yield [json.loads(line) for line in read(commits[version]).splitlines() if line.strip()]
        except json.JSONDecodeError:
            raise Unreadable(label, "Delta Lake", f"whose log is damaged at version {version}") from None
