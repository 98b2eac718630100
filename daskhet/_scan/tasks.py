"""Runs a scan's tasks on the engine, a chunk of columns each, and lays out their results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from dask.task_spec import TaskRef

from daskhet._data.subjects import Subjects
from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.grid import cut_edges, join_edges
from daskhet._engine.runners import Runner
from daskhet._scan import solving
from daskhet._scan.cohort import Cohort
from daskhet._scan.estimates import STATUSES, Settings
from daskhet._scan.solving import ESTIMATES, HYPOTHESES, Fits
from daskhet._types import Array, Span

CHUNK_BYTES = 16 << 20
_MOST_CHUNK_COLUMNS = 4096
_TALL_BYTES = 1 << 18  # taller columns make chunks no narrower, since each chunk goes through all the weights
_PARTITION_ROWS = 2048
_CHUNKS_PER_THREAD = 16  # in a round, which is what a killed scan loses


class ScanTasks:
    def __init__(
        self, runner: Runner, subjects: Subjects, cohort: Cohort, names: list[str] | None, settings: Settings
    ) -> None:
        self._runner, self._subjects, self.names, self.settings = runner, subjects, names, settings
        self.n_traits = len(cohort.traits)
        source = self._source = subjects.matrix
        self._cache = Cache.of_sources(runner, [source], 0)
        self._placed = [runner.place(cohort)]
        if source.reader is not None and not source.on_driver:  # it may list millions of variants
            self._placed.append(runner.place(source.reader))
            self._source = replace(source, reader=self._placed[1])
        width = int(
            np.clip(CHUNK_BYTES // min(source.n_rows * source.dtype.itemsize, _TALL_BYTES), 1, _MOST_CHUNK_COLUMNS)
        )
        self._columns = join_edges(source.column_edges, width)
        self._rows = join_edges(source.row_edges, _PARTITION_ROWS)
        if source.values is not None or source.lazy is not None:  # a store's chunk is read whole, so it is not cut
            self._columns, self._rows = cut_edges(self._columns, 2 * width), cut_edges(self._rows, 4 * _PARTITION_ROWS)

    def chunks(self, first: int, stop: int) -> list[Span]:
        return list(pairwise([first, *(edge for edge in self._columns if first < edge < stop), stop])) * (first < stop)

    def rounds(self, first: int) -> Iterator[list[Span]]:
        """The chunks from a column on, in groups that each make one graph."""
        spans, size = self.chunks(first, self._source.width), _CHUNKS_PER_THREAD * self._runner.threads
        return (spans[k : k + size] for k in range(0, len(spans), size))

    def fit(self, spans: Sequence[Span], settings: Settings | None = None) -> Fits:
        common = settings or self.settings, self._source.dtype, self._rows

        def build(graph: Graph) -> TaskRef:
            fits = []
            for span in spans:
                reader = self._cache.reader(graph, self._source, self._rows, span, True)
                fits.append(graph.add("scan", solving.fit_chunk, *common, span, self._placed[0], reader))
            return graph.add("scanned", solving.joined, *fits)

        try:
            return self._cache.run(build)
        finally:
            self._cache.release()

    def labels(self, span: Span) -> dict[str, Any]:
        """Of some columns' rows in the result."""
        columns_of, traits_of = np.divmod(np.arange((span[1] - span[0]) * self.n_traits), self.n_traits)
        described = {name: _taken(labels, columns_of) for name, labels in self._subjects.describe(span).items()}
        return ({"trait": _taken(self.names, traits_of)} if self.names else {}) | described

    def as_frame(self, fits: Fits, span: Span) -> pd.DataFrame:
        logs = solving.minus_log10_p(fits.numbers[len(ESTIMATES) :])
        columns = {
            **self.labels(span),
            "n": fits.n,
            **dict(zip(ESTIMATES[:4], fits.numbers, strict=False)),
            **{f"p_{name}": 10.0**-log for name, log in zip(HYPOTHESES, logs, strict=True)},
            **{f"neg_log10_p_{name}": log for name, log in zip(HYPOTHESES, logs, strict=True)},
            "status": _taken(STATUSES, fits.status),
            "refitted": False,
            "frequency": fits.frequency,
            **dict(zip(ESTIMATES[4:] * self.settings.dominance, fits.numbers[4:], strict=False)),
        }
        if self._subjects.positions is None and not self.names:
            return pd.DataFrame(columns, pd.RangeIndex(*span, name="column"))
        positions = np.arange(*span) if self._subjects.positions is None else self._subjects.positions[slice(*span)]
        return pd.DataFrame(columns, pd.Index(np.repeat(positions, self.n_traits), name="column"))

    def release(self) -> None:
        self._cache.release()
        self._runner.release(self._placed)


def _taken(labels: Any, places: Array) -> Any:
    """Text becomes pandas' own type once for each label, and not for each row."""
    return pd.Series(labels).array.take(places)
