"""A table's columns in memory, as the reader types them."""

from contextlib import contextmanager

import pandas as pd
import pyarrow as pa

from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Use
from daskhet._tables.workspace import workspace


@contextmanager
def partitioned(table, uses, options, **where):
    with workspace(**where) as space, PartitionedTable(table, uses, options, space) as parts:
        yield parts


def read_table(data, columns=None, role="auto", text=(), **options):
    """Numbers and truth values come as floats."""
    options = ReadOptions(**options)
    with open_table(data, options) as table:
        names = table.data_names if columns is None else columns
        uses = [Use(name, "text" if name in text else role) for name in names]
        with partitioned(table, uses, options) as parts:
            parts.read()
            kinds = {"text": pa.string(), "date": pa.timestamp("us")}
            types = {use: kinds.get(parts.schema.kinds.get(use), pa.float64()) for use in uses}
            schema = pa.schema({use.name: kind for use, kind in types.items()})
            cast = parts.each(lambda batch: [batch.columns[use].cast(kind, safe=False) for use, kind in types.items()])
            return pa.Table.from_batches([pa.record_batch(own, schema=schema) for own in cast], schema).to_pandas()


def values(frame):
    return {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}
