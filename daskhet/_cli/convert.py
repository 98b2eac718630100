"""The work of `daskhet convert`."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa
from dask.task_spec import Task

from daskhet._cli.traits import sample_columns
from daskhet._data.genotypes import Genotypes, is_genotype_file, open_genotypes
from daskhet._data.selection import positions_of
from daskhet._engine.graph import Graph
from daskhet._engine.writer import to_zarr
from daskhet._errors import warn
from daskhet._tables.cells import parse_numbers
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.spilling import Loader, Spill
from daskhet._tables.store import is_store
from daskhet._tables.table import Batch, Role, Use, list_some
from daskhet._tables.workspace import workspace
from daskhet._tables.writing import check_table_name, check_target, write_table
from daskhet._types import Floats

_MOST_TABLE_VARIANTS = 10_000  # they are held in memory


def write_converted(
    data: str,
    output: str,
    overwrite: bool,
    to_store: bool,
    columns: Sequence[str],
    text: Sequence[str],
    chunks: tuple[int, int] | None,
    scheduler: str | None,
    temp_dir: str | None,
    progress: bool | str,
    **options: Any,
) -> None:
    if not to_store:
        check_table_name(output, ".zarr, ")
    check_target(output, overwrite)
    reading = ReadOptions(**options)
    are_genotypes = is_genotype_file(data)
    if are_genotypes and (text or reading.missing or (columns and to_store)):
        raise ValueError(
            "--text and --missing are not for genotypes, nor is --column with a .zarr OUTPUT. Leave them out."
        )
    if to_store and not columns and not reading.missing and (are_genotypes or is_store(data, None)):
        to_zarr(data, output, chunks, overwrite=overwrite, scheduler=scheduler)
        return
    if are_genotypes and (genotypes := open_genotypes("DATA", data)):
        _write_calls(genotypes, columns, output)
        return
    place = workspace(scheduler, 0 if to_store and scheduler else "auto", temp_dir, None, progress)
    with place as space, open_table(data, reading, temp_dir=space.local_folder) as opened:
        as_text = {opened.position(name) for name in text}
        role: Role = "auto" if to_store else "copy"
        wanted = columns or (opened.data_names if to_store else opened.names)
        uses = [Use(name, "text" if opened.position(name) in as_text else role) for name in dict.fromkeys(wanted)]
        with PartitionedTable(opened, uses, reading, space) as table:
            if to_store:
                matrix, names = _lazy_matrix(table), [use.name for use in uses]
                to_zarr(matrix, output, chunks, names=names, overwrite=overwrite, scheduler=scheduler)
            else:
                _write(table, output, opened.data_names)


def _write_calls(genotypes: Genotypes, columns: Sequence[str], output: str) -> None:
    """A row for each sample. Each variant's name ends in its counted allele, as in PLINK's --export A."""
    source, ids = genotypes.source, sample_columns(genotypes)
    labels = pd.DataFrame(genotypes.describe((0, source.width)), range(source.width), ["variant_id", "alt"]).fillna("")
    positions = positions_of("--column", columns or None, replace(source, names=tuple(labels["variant_id"])))
    if len(positions) > _MOST_TABLE_VARIANTS:
        raise ValueError(
            f"{len(positions):,} variants are too many for a table. Convert to .zarr, or choose with --column."
        )
    names = [f"{name}_{allele}" for name, allele in labels.iloc[positions].itertuples(index=False)]
    schema = pa.schema(
        [*((name, pa.string()) for name in ids), *((name, pa.from_numpy_dtype(source.dtype)) for name in names)]
    )
    calls = np.asfortranarray(source.to_dask()[:, positions])
    table = pa.table([*ids.values(), *(pa.array(line, mask=~(line > -1)) for line in calls.T)], schema=schema)
    write_table(output, schema, table.to_batches(1 << 12))


def _write(table: PartitionedTable, output: str, named: Sequence[str]) -> None:
    table.read()
    declared = {use.name: pa.array(levels) for use, levels in table.schema.declared_levels.items() if levels}
    numbered = [name for name, levels in declared.items() if not parse_numbers(levels).null_count]
    if numbered and not output.lower().endswith(".parquet"):
        warn(f"A text file cannot mark {list_some(numbered)} as categories. Write C() round them in formulas.")
    # A column that nothing filled and nobody named comes from a delimiter at the end of each line.
    uses = [use for use in table.uses if use in table.schema.kinds or use.name in named]
    schema = pa.schema({use.name: table.schema.plain_type(use) for use in uses})
    write_table(output, schema, table.each(partial(_record, uses, schema)))


def _record(uses: list[Use], schema: pa.Schema, batch: Batch) -> pa.RecordBatch:
    return pa.record_batch([batch.columns[use] for use in uses], schema=schema)  # which casts them


def _lazy_matrix(table: PartitionedTable) -> da.Array:
    n_missing, n_rows = table.read(_count_incomplete), sum(table.heights)
    if words := [use.name for use in table.uses if table.schema.kinds.get(use) == "text"]:
        raise ValueError(
            f"A Zarr store holds only numbers, and these columns are text: {list_some(words)}. "
            "Choose columns with --column, or convert to .parquet."
        )
    if not n_rows:
        raise ValueError("The table has no rows, so there is nothing to write.")
    if n_missing:
        warn(f"{n_missing:,} of {n_rows:,} rows have missing values, which are written as NaN.")
    graph, name, heights = Graph(), f"convert-{uuid.uuid4().hex}", list[int]()
    for number, own in enumerate(table.batch_heights):
        loader = table.loader(graph, number)
        # A kept or spilled partition gives any of its batches at once, so even a long one needs little memory.
        for start, stop in pairwise(range(len(own) + 1)) if table.is_stored(number) else [(0, len(own))] * bool(own):
            key = (name, len(heights), 0)
            graph.tasks[key] = Task(key, _matrix, loader, start, stop)
            heights.append(sum(own[start:stop]))
    return da.Array(graph.tasks, name, (tuple(heights), (len(table.uses),)), meta=np.empty((0, 0)))


def _count_incomplete(batch: Batch) -> int:
    return int((~batch.complete_rows()).sum())


def _matrix(loader: Loader[Batch], start: int, stop: int) -> Floats:
    batches = loader(start) if isinstance(loader, Spill) else islice(loader(), start, None)
    parts = [
        [column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) for column in batch.columns.values()]
        for batch in islice(batches, stop - start)
    ]
    return np.hstack(parts).T
