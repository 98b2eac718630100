"""What PLINK and BGEN files share: a file for each chromosome, in which any variant can be read by itself."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np
import pandas as pd

from daskhet._data.location import Location, natural_order
from daskhet._data.patterns import files_of, split_pattern
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.readers import Blocks, overlapping
from daskhet._data.sources import Source, regular
from daskhet._data.stamps import Stamp
from daskhet._errors import StoreNotFoundError
from daskhet._types import Array, Indices, Span

_CHUNK_BYTES, _MOST_CHUNK_VARIANTS = 16 << 20, 4096
_opened = threading.local()


class VariantFile(Protocol):
    @property
    def location(self) -> Location: ...

    @property
    def dtype(self) -> type:
        """int8 for calls, with -1 as missing; or float32 for dosages, with NaN."""

    def read(self, columns: Indices, edges: Sequence[int]) -> Iterator[Array]:
        """Some columns, which are in order, as lines: an array for the samples between each pair of edges."""


@dataclass(frozen=True)
class Contents:
    file: VariantFile
    people: Array  # the FID and the IID of each
    labels: dict[str, Array]  # of its columns


@dataclass(frozen=True)
class AlleleColumns:
    """A column for each alternate allele. Few variants have a second, so only those are listed."""

    extras: Indices  # the variant of each column that is not its first

    @classmethod
    def of(cls, n_alternates: Array) -> "AlleleColumns":
        return cls(np.repeat(np.arange(n_alternates.size), np.maximum(n_alternates, 1) - 1))

    def first_columns(self, variants: Any) -> Indices:
        return variants + np.searchsorted(self.extras, variants)

    def locate(self, columns: Indices) -> tuple[Indices, Indices]:
        """Their variants, and their alleles, of which 0 is the reference."""
        variants = columns - np.searchsorted(self.extras + np.arange(self.extras.size), columns)
        return variants, 1 + columns - self.first_columns(variants)


def split_alleles(labels: dict[str, Array]) -> tuple[AlleleColumns, dict[str, Array]]:
    """Labels of variants, whose `alt` may be a list with commas, become labels of columns."""
    counts = np.array([alt.count(",") + 1 for alt in labels["alt"]], np.intp)
    alt = np.array(",".join(labels["alt"]).split(",")[: counts.sum()], object)
    split = {name: np.repeat(values, counts) for name, values in labels.items()}
    return AlleleColumns.of(counts), split | {"alt": alt, "counted_allele": alt}


@dataclass(frozen=True, repr=False)
class VariantReader:
    files: Sequence[VariantFile]
    edges: Sequence[int]  # of the files' columns
    stamp: Stamp
    positions: Indices | None = None  # the only ones that it shows

    def __repr__(self) -> str:
        return f"<genotypes of {self.files[0].location}>"

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(file.dtype for file in self.files))

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        return ([(columns[0], lines.T)] for lines in self.lines(np.arange(*columns), edges))

    def lines(self, columns: Indices, edges: Sequence[int]) -> Iterator[Array]:
        """As `VariantFile.read`."""
        self.stamp.check()
        columns, dtype, streams = columns if self.positions is None else self.positions[columns], self.dtype, []
        for k in overlapping(self.edges, (columns[0], columns[-1] + 1)):
            if (wanted := columns[slice(*np.searchsorted(columns, self.edges[k : k + 2]))]).size:
                streams.append(self.files[k].read(wanted - self.edges[k], edges))
        for parts in zip(*streams, strict=True):
            alike = [part if part.dtype == dtype else np.where(part < 0, np.nan, part.astype(dtype)) for part in parts]
            yield alike[0] if len(alike) == 1 else np.concatenate(alike)


class VariantFiles:
    def __init__(self, argument: str, contents: Sequence[Contents]) -> None:
        files, self._people = [each.file for each in contents], contents[0].people
        self._labels, locations = [each.labels for each in contents], [file.location for file in files]
        if len({location.url for location in locations}) < len(files):
            raise ValueError(f"{argument} names a file twice. Name each once.")
        for location, each in zip(locations, contents, strict=True):
            if not np.array_equal(each.people, self._people):
                raise ValueError(
                    f"The samples of {location} are not those of {locations[0]}, in the same order. Write every file "
                    "with the same samples, as with PLINK's --keep and --indiv-sort."
                )
        n_samples, widths = len(self._people), [len(labels["alt"]) for labels in self._labels]
        stamp = Stamp([location.url for location in locations if location.is_local])
        reader = VariantReader(files, [0, *accumulate(widths)], stamp)
        chunk_width = int(np.clip(_CHUNK_BYTES // (n_samples * reader.dtype.itemsize), 1, _MOST_CHUNK_VARIANTS))
        chunks = (n_samples,), tuple(size for width in widths for size in regular(width, chunk_width))
        on_driver = locations[0].url.startswith("memory://")
        in_place = all(location.is_local and not location.url.endswith(".bgen") for location in locations)
        self.source = Source(argument, reader.dtype, chunks, reader=reader, on_driver=on_driver, in_place=in_place)

    def sample_ids(self) -> pd.Index:
        return pd.MultiIndex.from_arrays(self._people.T, names=["FID", "IID"])

    def describe(self, variants: Span) -> dict[str, Array]:
        return {name: values[slice(*variants)] for name, values in self._described.items()}

    @cached_property
    def _described(self) -> dict[str, Array]:
        return {name: np.concatenate([labels[name] for labels in self._labels]) for name in self._labels[0]}


def matching_files(argument: str, location: Location) -> list[Location]:
    """The file itself, or the matches of a glob, with chr2 before chr10."""
    if location.exists():
        return [location]
    filesystem, path = location.filesystem()
    root, pattern = split_pattern(filesystem, path)
    names = location.attempt("list", lambda: files_of(filesystem, root, pattern)) if pattern else {}
    matches = sorted((f"{root}/{name}" for name in names), key=natural_order)
    if not matches:
        raise StoreNotFoundError(f"{argument}: there is no file at {location}. Check the path.")
    urls = matches if location.is_local else map(filesystem.unstrip_protocol, matches)
    return [Location(url, location.options) for url in urls]


def require_local(location: Location) -> None:
    if not location.is_local:
        raise ValueError(f"{location} can be read only from a disk. Copy it to one, or mount its bucket.")


def kept_open(location: Location, open_file: Callable[[], Any]) -> Any:
    """A library's handle, which loads the file's index and serves one thread. Each thread keeps its last."""
    if not os.path.exists(location.url):
        raise unseen_store(location)
    about = os.stat(location.url)
    if getattr(_opened, "key", None) != (key := (location.url, about.st_ino, about.st_size, about.st_mtime_ns)):
        _opened.handle = open_file()
        _opened.key = key
    return _opened.handle


def between(lines: Array, edges: Sequence[int]) -> Iterator[Array]:
    return (lines[:, start:stop] for start, stop in pairwise(edges))
