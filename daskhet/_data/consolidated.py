"""The copies of an array's metadata that the groups above it may keep."""

import json
from contextlib import suppress
from typing import Any

from daskhet._data.location import Location
from daskhet._errors import StoreError, warn


def refresh_copies(array: Location, metadata: dict[str, Any]) -> None:
    group = array.parent()
    while group is not None and _refresh(group, array.url.removeprefix(group.url).lstrip("/"), metadata):
        group = group.parent()


def _refresh(group: Location, name: str, metadata: dict[str, Any]) -> bool:
    """Whether this is a group, which another may hold."""
    if (document := _read(group.child("zarr.json"))).get("node_type") == "group":
        copies = (document.get("consolidated_metadata") or {}).get("metadata", {})
        if name in copies:
            copies[name] = metadata
            _write(group.child("zarr.json"), document)
        return True
    if not _read(group.child(".zgroup")):
        return False
    # A group of format 2 cannot hold an array of format 3.
    copies = (document := _read(group.child(".zmetadata"))).get("metadata", {})
    if copies.pop(f"{name}/.zarray", None):
        copies.pop(f"{name}/.zattrs", None)
        _write(group.child(".zmetadata"), document)
    return True


def _read(file: Location) -> dict[str, Any]:
    with suppress(ValueError):  # absent, damaged, or outside what this user may read
        if isinstance(document := json.loads(file.read_bytes()), dict):
            return document
    return {}


def _write(file: Location, document: dict[str, Any]) -> None:
    try:
        file.write_bytes(json.dumps(document, indent=2).encode())
    except StoreError as error:
        warn(f"The array is written, but its group describes the old one: run zarr.consolidate_metadata on it. {error}")
