"""Writes a matrix as a column-chunked Zarr array."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import zarr
from dask.task_spec import TaskRef

from daskhet._data.alignment import aligned
from daskhet._data.drafts import Draft
from daskhet._data.genotypes import Genotypes, as_attributes, open_genotypes
from daskhet._data.inputs import as_source
from daskhet._data.location import Location
from daskhet._data.sources import Source, even_size
from daskhet._data.store import open_node
from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.scheduling import runner_for
from daskhet._types import Span, StorageOptions

# Tuned on the benchmarks `out-of-core` and `very-wide`.
_CHUNK_BYTES = 8 << 20
_PARTITION_BYTES = 32 << 20
_TASK_BYTES = 32 << 20


def to_zarr(
    X: Any,
    path: str | os.PathLike[str],
    chunks: Sequence[int | None] | int | None = None,
    *,
    names: Sequence[str] | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    storage_options: StorageOptions = None,
) -> zarr.Array:
    """Write X, out of core, as the column-chunked Zarr array that daskhet reads fastest.

    Parameters
    ----------
    X : array, frame, series, Zarr array, or the path or URL of one
        A matrix or a vector. Its type is kept: float32 and int8 stay narrow. Genotype files give int8 calls or float32
        dosages, samples by variants, with their identifiers and alleles.
    path : path or URL
        Where to write it.
    chunks : (rows, columns), optional
        The shape of a chunk; -1 is the whole axis and None the default. For a vector, the rows alone.
    names : list of str, optional
        Column names to store. By default, those of X.
    overwrite : bool
        Replace the Zarr array at `path`. The old array stays whole until the new one is complete.
    scheduler
        As in `HetRegressor`. Data in this process's memory is always written from this process.
    storage_options : dict, optional
        Passed to fsspec for each URL.

    Returns
    -------
    zarr.Array
        The array, opened for reading.
    """
    genotypes = open_genotypes("X", X, storage_options)
    source = _named_calls(genotypes) if genotypes else as_source("X", X, storage_options)
    attributes = as_attributes(genotypes) if genotypes else {}
    location = Location.of(path, storage_options).uncached()
    if names is not None and (isinstance(names, str) or len(names) != source.width):
        raise ValueError(f"names must be a list with one name for each of the {source.width} columns of X.")
    if not source.width:
        raise ValueError("X has no columns, so there is nothing to write.")
    with runner_for("threads" if source.on_driver or location.url.startswith("memory://") else scheduler) as runner:
        [source] = aligned([source], runner.get)
        height, width = _chunk_shape(source, chunks)
        ndim = 1 if source.is_vector else 2
        shape, chunk_shape = (source.n_rows, source.width)[:ndim], (height, width)[:ndim]
        labels = [str(name) for name in names] if names is not None else source.names if source.is_named else None
        draft = Draft.begin(location, shape, chunk_shape, source.dtype.newbyteorder("="), labels, overwrite)
        cache = Cache.of_sources(runner, [source], 0)

        def build(graph: Graph) -> TaskRef:
            writes = [
                graph.add("write", draft.write, edges, columns, cache.reader(graph, source, edges, columns, True))
                for edges, columns in _regions(source, height, width)
            ]
            return graph.merged("written", writes)

        try:
            with runner.settling():  # or a task could write its chunk after the draft is cleared away
                cache.run(build)
            draft.complete(attributes)
        except BaseException:
            draft.abandon(attributes)
            raise
    return open_node("path", location)


def _named_calls(genotypes: Genotypes) -> Source:
    source = genotypes.source
    ids = genotypes.describe((0, source.width)).get("variant_id")
    # Not in place, so that each variant is read once and not once for every row of chunks.
    return replace(source, names=source.names or (None if ids is None else tuple(ids)), in_place=False)


def _chunk_shape(source: Source, chunks: Any) -> Span:
    asked: list[Any] = [None, None] if chunks is None else list(chunks) if np.iterable(chunks) else [chunks]
    if source.is_vector and len(asked) == 1:
        asked.append(1)
    if len(asked) != 2 or not all(k is None or (isinstance(k, Integral) and (int(k) > 0 or k == -1)) for k in asked):
        raise ValueError(f"chunks must be (rows, columns), each a positive whole number, -1 or None, not {chunks!r}.")
    n_rows, d, itemsize = source.n_rows, source.width, source.dtype.itemsize
    sizes = zip(asked, (n_rows, d), strict=True)
    height, width = (total if k == -1 else k and min(int(k), total) for k, total in sizes)
    width = width or even_size(d, min(-(-d // 2), int(np.clip(d // 8, 16, 512))))
    tallest = min(_CHUNK_BYTES // (width * itemsize), max(_PARTITION_BYTES // (d * itemsize), 4096))
    if n_rows * d * itemsize > _PARTITION_BYTES:  # enough for threads to share, so give them rows of chunks to share
        tallest = min(tallest, max(-(-n_rows // 8), 4096))
    return height or even_size(n_rows, max(tallest, 1)), width


def _regions(source: Source, height: int, width: int) -> list[tuple[list[int], Span]]:
    """Rectangles of whole chunks: large enough to be worth a task, and no wider than the source's own chunks."""
    chunk_bytes = height * width * source.dtype.itemsize
    across = max(1, min(_TASK_BYTES // chunk_bytes, -(-max(source.chunks[1]) // width)))
    down = max(1, _TASK_BYTES // (chunk_bytes * across))
    if source.reader is not None and not source.in_place:
        down = max(down, max(source.chunks[0]) // height)  # so that a tall compressed chunk is not decoded many times
    row_edges = [*range(0, source.n_rows, height), source.n_rows]
    column_edges = [*range(0, source.width, width * across), source.width]
    bands = (row_edges[k : k + down + 1] for k in range(0, len(row_edges) - 1, down))
    return [(edges, columns) for edges in bands for columns in pairwise(column_edges)]
