"""The samples that `keep` names, and the columns that `extract` does."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from daskhet._data.plink_tables import read_fields, text_of
from daskhet._data.readers import Blocks, Reader, joined
from daskhet._data.row_labels import as_text
from daskhet._data.sources import Source, from_memory, from_sparse
from daskhet._data.variant_files import VariantReader
from daskhet._errors import StoreNotFoundError, warn
from daskhet._types import Array, Indices, Span, StorageOptions


def chosen(option: str, wanted: Any, ids: pd.Index | None, count: int, storage_options: StorageOptions) -> Array:
    """A mask of the `count` samples or variants. `ids` are theirs, if they have any."""
    if file := text_of(wanted, storage_options):
        wanted = read_fields(*file, "").index if option == "keep" else file[1].split()
    elif isinstance(wanted, str | os.PathLike):
        raise StoreNotFoundError(f"{option}: there is no file at {wanted}. Check the path, or pass a list.")
    if isinstance(wanted, pd.Series) and wanted.dtype == bool and ids is not None and wanted.index.name:
        wanted = wanted.index[wanted]
    if isinstance(wanted, pd.DataFrame):
        wanted = pd.MultiIndex.from_frame(wanted.iloc[:, :2])
    listed = wanted if isinstance(wanted, pd.Index) else pd.Index(list(wanted))
    if listed.dtype == bool:
        if len(listed) != count:
            raise ValueError(f"{option} is a mask of {len(listed):,} values, but must have {count:,}.")
        is_chosen, absent = listed.to_numpy(), listed[:0]
    elif listed.dtype.kind in "iu" and (ids is None or option == "extract"):
        if ((listed < -count) | (listed >= count)).any():
            raise ValueError(f"{option} has positions beyond the {count:,} that there are. Leave them out.")
        is_chosen, absent = np.isin(np.arange(count), listed.to_numpy() % count), listed[:0]
    elif ids is None:
        raise ValueError(f"{option} has identifiers, but the genotypes have none. Give positions or a mask.")
    else:
        if listed.nlevels != ids.nlevels or (ids.nlevels == 2 and (ids.get_level_values(0) == "0").all()):
            listed, ids = listed.get_level_values(-1), ids.get_level_values(-1)
        listed, ids = as_text(listed), as_text(ids)
        is_chosen, absent = ids.isin(listed), listed[~listed.isin(ids)]
    if not is_chosen.any():
        examples = (
            "" if ids is None else f" It begins {list(listed[:3])}, and the genotypes' identifiers {list(ids[:3])}."
        )
        raise ValueError(f"{option} leaves nothing.{examples} Check the list.")
    if len(absent):
        warn(f"{len(absent):,} of the {len(listed):,} in {option} are not in the genotypes, such as {absent[0]!r}.")
    return is_chosen


def with_columns(source: Source, positions: Indices) -> Source:
    """Only those, which are in order."""
    names = tuple(np.array(source.names, object)[positions]) if source.names else None
    if source.values is not None:
        values = source.values[:, positions]
        subset = (from_memory if source.row_entries is None else from_sparse)(source.argument, values)
        return replace(subset, names=names)
    if source.lazy is not None:
        lazy = source.lazy[:, positions]
        return replace(source, lazy=lazy, chunks=lazy.chunks, names=names)
    assert source.reader is not None
    edges, reader = np.unique(np.searchsorted(positions, source.column_edges)), source.reader
    reader = (
        replace(reader, positions=positions)
        if isinstance(reader, VariantReader)
        else _Columns(reader, positions, edges)
    )
    return replace(source, reader=reader, chunks=(source.chunks[0], tuple(np.diff(edges).tolist())), names=names)


@dataclass(frozen=True, repr=False)
class _Columns:
    reader: Reader
    positions: Indices
    edges: Indices  # of those that share a chunk

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        spans = list(pairwise(np.unique(np.clip(self.edges, *columns)).tolist()))
        streams = [self._of_chunk(edges, span, verify) for span in spans]
        return (list(partition) for partition in zip(*streams, strict=True))

    def _of_chunk(self, edges: Sequence[int], span: Span, verify: bool) -> Iterator[tuple[int, Array]]:
        wanted = self.positions[slice(*span)]
        partitions = self.reader.stream(edges, (int(wanted[0]), int(wanted[-1]) + 1), verify)
        return ((span[0], joined(partition).T[wanted - wanted[0]].T) for partition in partitions)
