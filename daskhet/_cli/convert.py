"""The work of `daskhet convert`."""

import uuid
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import pyarrow as pa

from daskhet._engine.writer import to_zarr
from daskhet._errors import warn
from daskhet._progress import progress_bar
from daskhet._tables.cells import parse_numbers
from daskhet._tables.loading import load_columns
from daskhet._tables.opening import local_folder, open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.store import is_store
from daskhet._tables.table import Role, Use, list_some
from daskhet._tables.writing import check_table_name, check_target, write_table
from daskhet._types import Floats


def write_converted(
    data: str,
    output: str,
    overwrite: bool,
    to_store: bool,
    columns: Sequence[str],
    text: Sequence[str],
    chunks: tuple[int, int] | None,
    temp_dir: str | None,
    progress: bool | str,
    **options: Any,
) -> None:
    if not to_store:
        check_table_name(output, ".zarr, ")
    check_target(output, overwrite)
    reading = ReadOptions(**options)
    if to_store and not columns and not reading.missing and is_store(data, None):
        to_zarr(data, output, chunks, overwrite=overwrite)
        return
    local = local_folder(temp_dir)
    with open_table(data, reading, temp_dir=local) as table, Spool(local) as spool:
        as_text = {table.position(name) for name in text}
        role: Role = "auto" if to_store else "copy"
        wanted = columns or (table.data_names if to_store else table.names)
        uses = [Use(name, "text" if table.position(name) in as_text else role) for name in dict.fromkeys(wanted)]
        with progress_bar(progress, "Reading") as bar:
            load_columns(table, uses, reading, spool, bar.update)
        if to_store:
            names = [use.name for use in uses]
            to_zarr(_lazy_matrix(spool, uses), output, chunks, names=names, overwrite=overwrite, scheduler="threads")
            return
        # A column that nothing filled and nobody named comes from a delimiter at the end of each line.
        types = {use: spool.plain_type(use) for use in uses if use in spool.kinds or use.name in table.data_names}
        numbered = [
            use.name
            for use, levels in spool.declared_levels.items()
            if not parse_numbers(pa.array(levels, pa.string())).null_count and levels
        ]
        if numbered and not output.lower().endswith(".parquet"):
            warn(f"A text file cannot mark {list_some(numbered)} as categories. Write C() round them in formulas.")
        schema = pa.schema({use.name: kind for use, kind in types.items()})
        parts = ([batch.columns[use].cast(kind) for use, kind in types.items()] for batch in spool.batches(types))
        write_table(output, schema, (pa.record_batch(part, schema=schema) for part in parts))


def _lazy_matrix(spool: Spool, uses: list[Use]) -> da.Array:
    if words := [use.name for use in uses if spool.kinds.get(use) == "text"]:
        raise ValueError(
            f"A Zarr store holds only numbers, and these columns are text: {list_some(words)}. "
            "Choose columns with --column, or convert to .parquet."
        )
    if not spool.n_rows:
        raise ValueError("The table has no rows, so there is nothing to write.")
    if n_missing := sum(int((~batch.complete_rows()).sum()) for batch in spool.batches(uses)):
        warn(f"{n_missing:,} of {spool.n_rows:,} rows have missing values, which are written as NaN.")

    def block(block_id: tuple[int, int]) -> Floats:
        columns = spool.batch(block_id[0], uses).columns.values()
        return np.array([c.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False) for c in columns]).T

    chunks = (tuple(len(batch) for batch in spool.batches([])), (len(uses),))
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0)), name=f"convert-{uuid.uuid4().hex}")
