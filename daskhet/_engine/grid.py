"""Cuts the data into partitions of rows and chunks of columns, and groups partitions into tasks.

Partitions and chunks depend on the data alone, and they fix the order of every sum. Only the grouping looks at the
scheduler, and it does not change that order.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import dask
import numpy as np
from dask.utils import parse_bytes

from daskhet._data.sources import Source, even_size, regular
from daskhet._types import Span

# These sizes were tuned on the benchmarks `tall`, `flights`, `other-stores` and `parallel`, on two cores.
_LEAST_TASK_BYTES = 1 << 20
_LEAST_PARTITION_ROWS = 1024
_TASKS_PER_THREAD = 8
_REMOTE_TASK_COST = 3 << 20  # the bytes that a worker gets through while a scheduler handles one task


@dataclass(frozen=True)
class Chunk:
    """Adjacent columns of one source: one of the paper's slave processing elements. Narrow stored chunks are joined."""

    source: Source
    columns: Span
    offset: int = 0  # where the source's columns start among those of X and Z

    @property
    def span(self) -> Span:
        return self.offset + self.columns[0], self.offset + self.columns[1]


@dataclass(frozen=True)
class Grid:
    tasks: Sequence[Sequence[int]]  # for each task, the row edges of its partitions
    chunks: Sequence[Chunk]
    vectors: Mapping[str, Chunk]
    fused: bool
    row_bytes: int
    batch_rows: int
    task_bytes: int  # the most that a task should read at once

    @classmethod
    def plan(cls, matrices: Sequence[Source], vectors: Mapping[str, Source], threads: int, remote: bool) -> "Grid":
        task_bytes = parse_bytes(dask.config.get("daskhet.task-bytes", "256MiB"))
        offsets = [0, *accumulate(source.width for source in matrices)]
        everything = [*matrices, *vectors.values()]
        lead = max(everything, key=_row_bytes)
        row_bytes = sum(map(_row_bytes, everything))
        batch_rows = _batch_rows(lead.n_rows, max(offsets[-1], 1))
        if is_sparse := any(source.row_entries is not None for source in matrices):
            # Each batch fills Gram matrices whose size owes nothing to its rows, so few and long ones are best.
            batch_rows = max(batch_rows, min(-(-lead.n_rows // 8), task_bytes // 4 // row_bytes))

        edges = _partition_edges(lead, batch_rows, row_bytes, task_bytes)
        tallest = int(np.diff(edges).max())
        fused = tallest * row_bytes <= task_bytes or lead.values is not None or len(lead.chunks[1]) == 1 or is_sparse
        mapped = lead.in_place and lead.values is None
        most_bytes = task_bytes if mapped else task_bytes // 4  # decoding and copying need room too
        chunks = [
            Chunk(source, columns, offset)
            for source, offset in zip(matrices, offsets, strict=False)
            if source.width
            for columns in ([(0, source.width)] if fused else _column_groups(source, tallest, most_bytes))
        ]
        # A mapped store's partitions come and go as a task runs, so where tasks are dear one may take many.
        longest = most_bytes * (16 if mapped and remote else 1)
        run = _partitions_per_task(len(edges) - 1, tallest * row_bytes, longest, threads, remote) if fused else 1
        tasks = [edges[k : k + run + 1] for k in range(0, len(edges) - 1, run)]
        columns = {name: Chunk(source, (0, 1)) for name, source in vectors.items()}
        return cls(tasks, chunks, columns, fused, row_bytes, batch_rows, task_bytes)

    def short_partitions(self, edges: Sequence[int]) -> list[Span]:
        """An unfused partition, cut into runs of whole rows that fit a task."""
        return list(pairwise(cut_edges(edges, max(1, self.task_bytes // self.row_bytes))))


def _row_bytes(source: Source) -> int:
    return source.row_bytes(source.width)


def _batch_rows(n_rows: int, width: int) -> int:
    """Enough to dwarf Python's overhead; yet the processor's cache should last from one pass to the next."""
    best = int(np.clip((1 << 22) // width, 16384, 98304))
    least = int(np.clip((1 << 19) // width, 2 * _LEAST_PARTITION_ROWS, 32768))
    # Data of only a few batches is cut finer, into a number of them that threads can share evenly.
    shares = min(power_of_two_below(n_rows // least), 8)
    return min(best, -(-n_rows // shares))


def _partition_edges(lead: Source, batch_rows: int, row_bytes: int, task_bytes: int) -> list[int]:
    fitting = task_bytes // row_bytes
    if lead.values is not None:
        return cut_edges(lead.row_edges, batch_rows)
    if lead.in_place and fitting >= _LEAST_PARTITION_ROWS:
        return cut_edges(join_edges(lead.row_edges, _LEAST_PARTITION_ROWS), min(batch_rows, fitting))
    least = max(_LEAST_PARTITION_ROWS, min(batch_rows, _LEAST_TASK_BYTES // row_bytes))
    return join_edges(lead.row_edges, least)


def cut_edges(edges: Sequence[int], most: int) -> list[int]:
    """Edges added so that no interval is longer than `most`."""
    heights = [b - a for a, b in pairwise(edges)]
    parts = (part for height in heights for part in regular(height, even_size(height, most)))
    return list(accumulate(parts, initial=edges[0]))


def join_edges(edges: Sequence[int], least: int) -> list[int]:
    """The fewest edges dropped so that every interval but the last is at least `least` long."""
    kept = [edges[0]]
    for edge in edges[1:]:
        if edge - kept[-1] >= least or (edge == edges[-1] and edge > kept[-1]):
            kept.append(edge)
    return kept


def _column_groups(source: Source, rows: int, chunk_bytes: int) -> list[Span]:
    least = max(1, chunk_bytes // (rows * source.dtype.itemsize))
    return list(pairwise(join_edges(source.column_edges, least)))


def _partitions_per_task(partitions: int, partition_bytes: int, most_bytes: int, threads: int, remote: bool) -> int:
    per_thread = _TASKS_PER_THREAD
    if remote:
        # With k tasks a thread, the last one idles the others for work / (threads·k), and the one scheduler spends
        # threads·k·cost. This k makes the two equal.
        per_thread = int(np.clip(np.sqrt(partitions * partition_bytes / _REMOTE_TASK_COST) / threads, 1, per_thread))
    balanced = max(partitions // (per_thread * threads), _LEAST_TASK_BYTES // partition_bytes)
    # A power of two, so that each task sums a whole branch of the one binary tree over all partitions.
    return power_of_two_below(min(balanced, most_bytes // partition_bytes))


def power_of_two_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)
