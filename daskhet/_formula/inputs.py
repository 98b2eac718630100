"""From complete rows to the arguments of `HetRegressor.fit`. Large ones go to temporary stores."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from daskhet._data.location import Location
from daskhet._engine.writer import to_zarr
from daskhet._formula.design import Design, rows_at_once
from daskhet._formula.factors import Factor
from daskhet._formula.learning import CompleteRows
from daskhet._model.clusters import combined
from daskhet._progress import progress_bar
from daskhet._tables.labels import visible
from daskhet._tables.table import Batch, Use
from daskhet._types import Array, Floats

IN_MEMORY_BYTES = 2**28


@dataclass(frozen=True)
class Input:
    """One argument of the fit. `values` gives a matrix with a column for each of `names`, from the table's `needs`."""

    names: list[str]
    needs: list[Use]
    values: Callable[[Batch], Array]
    dtype: type = np.float64

    @classmethod
    def of_design(cls, design: Design) -> "Input":
        return cls(design.names, design.uses, design.matrix)

    @classmethod
    def of_vector(cls, argument: str, factor: Factor) -> "Input":
        values = _weights if argument == "sample_weight" else _numbers
        return cls([factor.name], factor.uses, partial(values, factor))

    @classmethod
    def of_groups(cls, ways: list[list[Factor]]) -> "Input":
        def hashes(batch: Batch) -> Array:
            return np.column_stack([reduce(combined, (_hashes(factor, batch) for factor in way)) for way in ways])

        names = [":".join(factor.name for factor in way) for way in ways]
        return cls(names, [use for way in ways for factor in way for use in factor.uses], hashes, np.uint64)


@contextmanager
def built(
    inputs: Mapping[str, Input],
    rows: CompleteRows,
    temp_dir: str | os.PathLike[str] | None,
    storage_options: Mapping[str, Any] | None,
    progress: bool | str,
) -> Iterator[dict[str, Any]]:
    """Give each input as a frame, or as the path of a store that lasts until the block ends."""
    n_bytes = 8 * rows.n_rows * sum(len(wanted.names) for wanted in inputs.values())
    if n_bytes <= IN_MEMORY_BYTES:
        yield {argument: in_memory(wanted, rows) for argument, wanted in inputs.items()}
        return
    parent = Location.of(tempfile.gettempdir() if temp_dir is None else temp_dir, storage_options)
    if parent.is_local and n_bytes > (free := shutil.disk_usage(parent.url).free):
        raise ValueError(
            f"The formulas expand to {n_bytes / 1e9:,.1f} GB, but {parent} has {free / 1e9:,.1f} GB free. "
            "Name a larger disk with temp_dir (--temp-dir), or use fewer terms."
        )
    folder = parent.child(f"daskhet-{uuid.uuid4().hex}")
    try:
        if parent.is_local:
            # The default folder is shared with other users; a named one may have to be read by workers.
            os.mkdir(folder.url, 0o700 if temp_dir is None else 0o777)
        yield {
            argument: _stored(wanted, rows, folder.child(f"{argument}.zarr"), progress, f"Storing {argument}")
            if wanted.names
            else in_memory(wanted, rows)
            for argument, wanted in inputs.items()
        }
    finally:
        folder.remove_folder()


def in_memory(wanted: Input, rows: CompleteRows) -> pd.DataFrame:
    values: Array = np.empty((rows.n_rows, len(wanted.names)), wanted.dtype, order="F")
    start = 0
    for batch in rows.batches(wanted.needs):
        for piece in batch.pieces(rows_at_once(len(wanted.names))):
            values[start : start + len(piece)] = wanted.values(piece)
            start += len(piece)
    return pd.DataFrame(values, columns=wanted.names, copy=False)


def _stored(wanted: Input, rows: CompleteRows, location: Location, progress: bool | str, label: str) -> str:
    width = len(wanted.names)
    step = rows_at_once(width)
    spans = [
        (index, start, min(start + step, height))
        for index, height in enumerate(rows.heights)
        for start in range(0, height, step)
    ]

    def expand(block_id: tuple[int, int]) -> Array:
        index, start, stop = spans[block_id[0]]
        bar.update(stop - start)
        return wanted.values(rows.batch(index, wanted.needs).slice(start, stop))

    chunks = (tuple(stop - start for _, start, stop in spans), (width,))
    meta: Array = np.empty((0, 0), wanted.dtype)
    with progress_bar(progress, label) as bar:
        # Named here, since Dask would otherwise pickle the whole spool to make a name.
        lazy = da.map_blocks(expand, chunks=chunks, meta=meta, name=f"expand-{uuid.uuid4().hex}")
        # Only this process can see the spool.
        to_zarr(lazy, location.url, names=wanted.names, scheduler="threads", storage_options=location.options)
    return location.url


def _numbers(factor: Factor, batch: Batch) -> Floats:
    return factor.expression.node.finite_numbers(batch, factor.name)[:, None]


def _weights(factor: Factor, batch: Batch) -> Floats:
    weights = _numbers(factor, batch)
    if (negative := weights < 0).any():
        place = batch.places.at(int(negative.argmax()))
        raise ValueError(f"The weight {factor.name} is negative on {place}. Weights must be 0 or more.")
    return weights


def _hashes(factor: Factor, batch: Batch) -> Array:
    labels = factor.expression.node.labels(batch)
    distinct = visible(labels.dictionary).to_numpy(zero_copy_only=False)
    return pd.util.hash_array(distinct, categorize=False)[labels.indices.to_numpy()]
