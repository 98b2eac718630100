"""A table's columns in memory, as the reader types them."""

import pandas as pd

from daskhet._tables.loading import load_columns
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.table import Use


def read_table(data, columns=None, role="auto", text=(), **options):
    options = ReadOptions(**options)
    with open_table(data, options) as table, Spool() as spool:
        uses = [
            Use(name, "text" if name in text else role) for name in (table.data_names if columns is None else columns)
        ]
        load_columns(table, uses, options, spool)
        return spool.to_frame(uses)


def values(frame):
    return {name: [None if pd.isna(cell) else cell for cell in frame[name]] for name in frame}
