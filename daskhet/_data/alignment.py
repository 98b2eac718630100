"""Makes sure that the rows of different arguments correspond."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from daskhet._data.sources import Source
from daskhet._internals import unordered_shuffles
from daskhet._types import Array


def aligned(sources: Sequence[Source], get: Callable[..., Any] | None = None) -> list[Source]:
    """The sources with every chunk's height known, once they are seen to have the same rows."""
    if len(sources) > 1:
        _refuse_unordered_shuffles(sources)
    unknown = [source.lazy for source in sources if source.lazy is not None and source.has_unknown_rows]
    counts = [array.blocks[:, 0].map_blocks(_height, chunks=(1, 1), dtype=int) for array in unknown]
    heights = iter(dask.compute(*counts, scheduler=get) if counts else ())
    sources = [s.with_row_chunks(next(heights).ravel()) if s.has_unknown_rows else s for s in sources]
    first = sources[0]
    for source in sources[1:]:
        if source.n_rows != first.n_rows:
            raise ValueError(
                f"{first.argument} has {first.n_rows} rows but {source.argument} has {source.n_rows}: "
                "their lengths must be equal, with one entry for each observation."
            )
    if first.n_rows == 0:
        raise ValueError(f"{first.argument} has no rows. Check that filtering has left some data.")
    return sources


def with_entries_counted(source: Source, get: Callable[..., Any]) -> Source:
    """A lazy sparse source, with the entries of a row judged by its first chunk of rows."""
    if source.lazy is None or source.row_entries is None:
        return source
    counts = source.lazy.blocks[0].map_blocks(_entries, chunks=(1, 1), meta=np.empty((0, 0), int))
    return replace(source, row_entries=counts.sum().compute(scheduler=get) / max(source.chunks[0][0], 1))


def _entries(block: Any) -> Array:
    return np.array([[getattr(block, "nnz", block.size)]])


def _height(block: Array) -> Array:
    return np.array([[len(block)]])


def _refuse_unordered_shuffles(sources: Sequence[Source]) -> None:
    """A shuffle through disk or between peers orders rows by chance, so rows from two of them do not correspond."""
    found = {s.argument: frozenset() if s.lazy is None else unordered_shuffles(s.lazy) for s in sources}
    if len(set(found.values())) > 1:
        raise ValueError(
            f"{max(found, key=lambda name: len(found[name]))} comes from a shuffled Dask frame, whose rows change "
            "order each time it is computed, so they cannot be matched with the other arguments. Persist the frame "
            'first, or pass its columns as frames, with no shuffle_method but "tasks".'
        )
