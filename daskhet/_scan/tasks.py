"""Runs a scan's tasks on the engine, a chunk of columns each, and lays out their results."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from daskhet._data.readers import Held, joined
from daskhet._data.sources import Source
from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.grid import cut_edges, join_edges
from daskhet._engine.runners import Runner
from daskhet._scan import solving
from daskhet._scan.columns import Trait
from daskhet._scan.solving import ESTIMATES, HYPOTHESES, STATUSES, Fits, Settings
from daskhet._types import Array, Floats, Span

CHUNK_BYTES = 16 << 20
_MOST_CHUNK_COLUMNS = 4096
_PARTITION_ROWS = 2048
_CHUNKS_PER_THREAD = 16  # in a round, which is what a killed scan loses


class ScanTasks:
    def __init__(self, runner: Runner, source: Source, trait: Trait, settings: Settings) -> None:
        self._runner, self._source, self._settings = runner, source, settings
        self._cache = Cache.of_sources(runner, [source], 0)
        self._trait = runner.place(trait)
        width = int(np.clip(CHUNK_BYTES // (source.n_rows * source.dtype.itemsize), 1, _MOST_CHUNK_COLUMNS))
        self._columns = join_edges(source.column_edges, width)
        self._rows = join_edges(source.row_edges, _PARTITION_ROWS)
        if source.values is not None or source.lazy is not None:  # a store's chunk is read whole, so it is not cut
            self._columns, self._rows = cut_edges(self._columns, 2 * width), cut_edges(self._rows, 4 * _PARTITION_ROWS)

    def rounds(self, first: int) -> Iterator[list[Span]]:
        """The chunks from a column on, in groups that each make one graph."""
        spans = list(pairwise([first, *(edge for edge in self._columns if edge > first)]))
        size = _CHUNKS_PER_THREAD * self._runner.threads
        return (spans[k : k + size] for k in range(0, len(spans), size))

    def fit(self, spans: Sequence[Span]) -> Fits:
        common = self._settings, self._source.dtype, self._rows

        def build(graph: Graph) -> TaskRef:
            fits = []
            for span in spans:
                reader = self._cache.reader(graph, self._source, self._rows, span, True)
                fits.append(graph.add("scan", solving.fit_chunk, *common, span, self._trait, reader))
            return graph.add("scanned", solving.joined, *fits)

        try:
            return self._cache.run(build)
        finally:
            self._cache.release()

    def column(self, position: int) -> Floats:
        """One column of G, with NaN where it is missing."""
        edges, span = self._rows, (position, position + 1)

        def build(graph: Graph) -> TaskRef:
            reader = self._cache.reader(graph, self._source, edges, span, False)
            return graph.add("column", Held.read, reader, edges, span)

        values = np.concatenate([joined(partition)[:, 0] for partition in self._cache.run(build).partitions])
        return np.where((values == -1) & (values.dtype.kind != "f"), np.nan, values.astype(np.float64))

    def release(self) -> None:
        self._cache.release()
        self._runner.release([self._trait])


def as_frame(fits: Fits, first: int, leading: dict[str, Array]) -> pd.DataFrame:
    logs = solving.minus_log10_p(fits.numbers[len(ESTIMATES) :])
    columns = {
        **leading,
        "n": fits.n,
        **dict(zip(ESTIMATES, fits.numbers, strict=False)),
        **{f"p_{name}": 10.0**-log for name, log in zip(HYPOTHESES, logs, strict=True)},
        **{f"neg_log10_p_{name}": log for name, log in zip(HYPOTHESES, logs, strict=True)},
        "status": np.array(STATUSES, object)[fits.status],
        "refitted": False,
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(first, first + fits.n.size, name="column"))
