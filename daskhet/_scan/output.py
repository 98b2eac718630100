"""Where a scan's rows go: a list in memory, or a folder of Parquet files from which it can resume."""

import io
import re
import uuid
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from daskhet._data.documents import read_document, understanding, write_document
from daskhet._data.location import Location
from daskhet._errors import StoreError, StoreExistsError
from daskhet._types import Span

SCAN_VERSION = 2
_FORMAT_1 = {"traits": None, "groups": None, "dominance": False, "extract": None}  # what its identity lacks
_MANIFEST = "_daskhet.json"  # Parquet readers pass over names that start with an underscore
_PART = re.compile(r"part-(\d{12})-(\d{12})\.parquet")


class Parts:
    """Frames indexed by column of G, which together cover the first `done` that are scanned."""

    def __init__(self) -> None:
        self._frames: dict[Span, pd.DataFrame] = {}
        self.spans: list[Span] = []

    @property
    def done(self) -> int:
        return self.spans[-1][1] if self.spans else 0

    def append(self, span: Span, frame: pd.DataFrame) -> None:
        self.spans.append(span)
        self.write(span, frame)

    def read(self, span: Span) -> pd.DataFrame:
        return self._frames[span]

    def write(self, span: Span, frame: pd.DataFrame) -> None:
        self._frames[span] = frame

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(self.read, self.spans)

    def result(self) -> Any:
        return pd.concat(list(self))


class ParquetParts(Parts):
    def __init__(self, location: Location, identity: dict[str, Any]) -> None:
        super().__init__()
        self._location = location = location.uncached()
        self._identity, self.is_outdated = identity, False
        names = [name for name in location.files() if not name.endswith(".partial")]
        manifest = location.child(_MANIFEST)
        if not names:
            self.write_manifest()
            return
        if _MANIFEST not in names:
            raise StoreExistsError(f"{location} exists and is not the output of a scan. Choose another path.")
        with understanding(manifest, "scan"):
            document = read_document(manifest, "scan", SCAN_VERSION)
            stored, self.is_outdated = _FORMAT_1 | document["identity"], document["version"] < SCAN_VERSION
            if differing := [name for name, value in identity.items() if stored[name] != value]:
                raise self.refusal(" and ".join(differing))
        spans = sorted((int(found[1]), int(found[2])) for name in names if (found := _PART.fullmatch(name)))
        for span in spans:
            if span[0] != self.done:
                raise StoreError(
                    f"{location} lacks the part that starts at column {self.done}. Delete it and scan again."
                )
            self.spans.append(span)

    def write_manifest(self) -> None:
        write_document(self._location.child(_MANIFEST), "scan", SCAN_VERSION, {"identity": self._identity})

    def refusal(self, what: str) -> StoreError:
        return StoreError(f"{self._location} holds a scan that differs in {what}. Choose another output, or delete it.")

    def read(self, span: Span) -> pd.DataFrame:
        return _read_part(self._file(span))

    def write(self, span: Span, frame: pd.DataFrame) -> None:
        numbered = frame.set_axis(pd.Index(np.asarray(frame.index), name=frame.index.name))
        self._file(span).write_bytes(numbered.to_parquet(index=True))

    def result(self) -> Any:
        import dask.dataframe as dd

        # Dask's read_parquet would expand patterns, trust old listings, and make a column of a folder like trait=bmi.
        files = [self._file(span) for span in self.spans]
        label = f"daskhet-scan-{uuid.uuid4().hex}"  # or a cluster would reuse what it read of these files before
        return dd.from_map(_read_part, files, meta=self.read(self.spans[0]).iloc[:0], label=label)

    def _file(self, span: Span) -> Location:
        return self._location.child(f"part-{span[0]:012}-{span[1]:012}.parquet")


def _read_part(file: Location, columns: list[str] | None = None) -> pd.DataFrame:
    with understanding(file, "scan"):
        return pd.read_parquet(io.BytesIO(file.read_bytes()), columns=columns)
