"""A job, which is one read of the data, and the functions that run it on workers."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from daskhet._blocks.batch import MOST_KERNEL_LINES, MatrixBatch, block_of
from daskhet._blocks.levels import Window
from daskhet._data.readers import Reader
from daskhet._engine.merging import tree_sum
from daskhet._kernels.blas import single_threaded_blas
from daskhet._types import Floats, Indices, Span
from daskhet._version import __version__

_MOST_PREDICTOR_VALUES = 1 << 22
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)
Found = dict[int, Any]  # a job's sums on their way: of each reduction by its number, and of the rule under -1


class RowRule(Protocol[T_co]):
    """Turns the linear predictors of some rows into whatever the reductions weigh those rows by, and their totals."""

    @property
    def reads_columns(self) -> bool: ...

    def __call__(self, batch: MatrixBatch, predictors: Any) -> tuple[Any, T_co]: ...


@dataclass(frozen=True)
class WithConstants:
    """A rule that also sees some vectors which are one number."""

    rule: Any
    constants: Mapping[str, float]

    @property
    def reads_columns(self) -> bool:
        return self.rule.reads_columns

    def __call__(self, batch: MatrixBatch, predictors: Any) -> Any:
        vectors = {name: np.broadcast_to(value, batch.n_rows) for name, value in self.constants.items()}
        return self.rule(replace(batch, vectors=batch.vectors | vectors), predictors)


class Reduction(Protocol[T_co]):
    """A sum over rows that involves some columns. Its values merge as `merging.add` says."""

    @property
    def positions(self) -> Indices: ...

    def __call__(self, batch: MatrixBatch, rows: Any) -> T_co: ...


@dataclass(frozen=True, repr=False)
class Job(Generic[T]):
    coefficients: Floats | None  # as `MatrixBatch.forward` takes them; None where no predictor is needed
    rule: RowRule[T]
    reductions: Sequence[Reduction[Any]]
    shrink: Callable[[Any], Any] | None = None  # applied to the first reduction's sum before it travels to the driver

    def excerpts(self, window: Window) -> dict[str, Any]:
        return {} if self.coefficients is None else {"coefficients": window.of_columns(self.coefficients)}

    def shrunk(self, found: Found) -> Found:
        return {**found, 0: self.shrink(found[0])} if self.shrink else found


class Sums(Generic[T]):
    """What a job brought back: its rule's totals, and under each reduction its sum."""

    def __init__(self, job: Job[T], found: Found) -> None:
        self.totals: T = found[-1]
        self._found = {id(reduction): (reduction, found[k]) for k, reduction in enumerate(job.reductions)}

    def __getitem__(self, reduction: Reduction[T_co]) -> T_co:
        return self._found[id(reduction)][1]

    def __contains__(self, reduction: Reduction[Any]) -> bool:
        return id(reduction) in self._found


@dataclass(frozen=True)
class Alongside:
    """A whole job as a reduction of another, so that the two share a read."""

    job: Job[Any]
    positions: Indices

    def __call__(self, batch: MatrixBatch, rows: Any) -> Found:
        return sum_batches(self.job, [batch])


class Layout(NamedTuple):
    """How to put a task's readers together: those of the chunks come first, then those of the vectors."""

    edges: Sequence[int]
    chunks: Sequence[tuple[Span, int]]  # the columns of each in its source, and the source's offset
    vectors: Sequence[str]
    batch_rows: int
    verify: bool
    version: str = __version__  # the driver's


@contextmanager
def arithmetic() -> Iterator[None]:
    # A trial step may overflow; the driver sees that in the sums and shortens it.
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield


def check_version(driver: str) -> None:
    if driver != __version__:  # a worker that joined after the preflight
        raise RuntimeError(f"A worker has daskhet {__version__}, not {driver}. Install the same version there.")


def read_partitions(layout: Layout, readers: Sequence[Reader]) -> Iterator[MatrixBatch]:
    check_version(layout.version)
    edges, verify = layout.edges, layout.verify
    streams = zip(readers, layout.chunks, strict=False)
    chunks = [(reader.stream(edges, columns, verify), offset) for reader, (columns, offset) in streams]
    of_vectors = zip(layout.vectors, readers[len(chunks) :], strict=True)
    vectors = {name: reader.stream(edges, (0, 1), verify) for name, reader in of_vectors}
    for start, stop in pairwise(edges):
        blocks = [block_of(offset + first, values) for stream, offset in chunks for first, values in next(stream)]
        lines = {name: next(stream)[0][1][:, 0] for name, stream in vectors.items()}
        yield MatrixBatch(start, stop - start, blocks, lines)


def sum_batches(job: Job[Any], batches: Iterable[MatrixBatch]) -> Found:
    """Predictors, row weights and column reductions, while the rows are at hand."""

    def of_batch(batch: MatrixBatch) -> Found:
        rows, totals = job.rule(batch, None if job.coefficients is None else batch.forward(job.coefficients))
        return {-1: totals, **{k: reduction(batch, rows) for k, reduction in enumerate(job.reductions)}}

    if job.coefficients is not None and (n_lines := len(job.coefficients)) > MOST_KERNEL_LINES:
        batches = (piece for batch in batches for piece in batch.pieces(_MOST_PREDICTOR_VALUES // n_lines))
    return tree_sum(map(of_batch, batches))


def fused(job: Job[Any], layout: Layout, *readers: Reader) -> Found:
    with arithmetic():
        return tree_sum(sum_batches(job, own.pieces(layout.batch_rows)) for own in read_partitions(layout, readers))


def of_held(job: Job[Any], batch: MatrixBatch) -> Found:
    with arithmetic():
        return sum_batches(job, [batch])


# The same in three steps, for a partition whose columns are split among tasks, as in the paper's section 3.


def partial_predictors(coefficients: Floats, first: int, layout: Layout, reader: Reader) -> Floats:
    with arithmetic():
        return next(read_partitions(layout, [reader])).forward(coefficients, first)


def row_weights(rule: RowRule[Any], predictors: Floats | None, layout: Layout, *readers: Reader) -> tuple[Any, Found]:
    with arithmetic():
        rows, totals = rule(next(read_partitions(layout, readers)), predictors)
    return rows, {-1: totals}


def column_reductions(reductions: Mapping[int, Reduction[Any]], weighed: Any, layout: Layout, reader: Reader) -> Found:
    with arithmetic():
        batch = next(read_partitions(layout, [reader]))
        return {k: reduction(batch, weighed[0]) for k, reduction in reductions.items()}
