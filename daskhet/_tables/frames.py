"""Read pandas, Polars, Arrow and Dask frames in batches."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._engine.grid import power_of_two_below
from daskhet._tables.labels import label_of
from daskhet._tables.spilling import Held
from daskhet._tables.table import PARTITION_ROWS, Batch, Origin, Places, Table, Use, rows_per_batch

_SOURCE = "the table"


def from_arrow(column: pa.Array | pa.ChunkedArray, is_category: bool = False) -> pa.Array:
    """A typed column as a batch holds it."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if getattr(column.type, "extension_name", "").startswith("pandas."):  # periods and intervals
        return from_pandas(column.to_pandas(), "")
    if isinstance(column, pa.ExtensionArray) and column.type.extension_name != "arrow.bool8":
        column = column.storage
    if is_category and not pa.types.is_dictionary(column.type):
        levels = column.unique().drop_null().sort()
        column = pa.DictionaryArray.from_arrays(pc.index_in(column, levels), levels)
    if is_category:
        return pa.DictionaryArray.from_arrays(column.indices, column.dictionary, ordered=True, safe=False)
    return column.cast(pa.large_string()) if pa.types.is_string(column.type) else column


def from_pandas(series: pd.Series, name: str) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        labels = pa.array([label_of(level) for level in series.cat.categories], pa.string())
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), labels, ordered=True)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if pd.api.types.is_complex_dtype(series):
        raise ValueError(f"Column {name!r} has the type {series.dtype}. Convert it to real numbers or text.")
    if not isinstance(series.dtype, pd.PeriodDtype | pd.IntervalDtype):
        try:
            return from_arrow(pa.array(series, from_pandas=True))
        except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
            pass  # Mixed objects are text, like a file's cells.
    return from_arrow(pa.array([label_of(value) for value in series], pa.string(), mask=series.isna().to_numpy()))


class TypedTable(Table):
    """A table whose columns come with their types, in runs of rows."""

    first_row = 0

    def __init__(self, source: str, stored_names: Iterable[Any]) -> None:
        self._stored_names = list(stored_names)
        super().__init__(source, self._stored_names)

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        positions = {use: self.position(use.name) for use in uses}
        start = self.first_row
        for columns in self._runs(sorted(set(positions.values())) or [0]):
            rows = range(start, start := start + len(next(iter(columns.values()))))
            batch = Batch({use: columns[at] for use, at in positions.items()}, Places(self.origin, rows))
            yield from batch.pieces(rows_per_batch(len(columns)))

    @abstractmethod
    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]: ...


class HeldTable(Table):
    """Some rows of another table, which have been read already."""

    is_cheap = on_driver = True

    def __init__(self, like: Table, origin: Origin, n_rows: int, loader: Callable[[], Iterable[Batch]]) -> None:
        super().__init__(like.source, [])
        self.delimiter, self.decimal_marks = like.delimiter, like.decimal_marks
        self.origin, self.rows_guess, self._loader = origin, n_rows, loader

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        for batch in self._loader():
            by_name = {use.name: column for use, column in batch.columns.items()}
            yield Batch({use: batch.columns.get(use, by_name[use.name]) for use in uses}, batch.places)


class _InMemory(TypedTable):
    on_driver = True

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        positions = {use: self.position(use.name) for use in uses}
        [columns] = self._runs(sorted(set(positions.values())) or [0])
        n_rows = len(next(iter(columns.values())))
        whole = Batch({use: columns[at] for use, at in positions.items()}, Places(self.origin, range(n_rows)))
        # A few more than its size needs, in a number that threads can share evenly.
        shares = min(power_of_two_below(8 * n_rows // PARTITION_ROWS), 4)
        most = min(rows_per_batch(len(columns)), max(-(-n_rows // shares), 1))
        return [HeldTable(self, self.origin, len(own), Held([own], own.n_bytes)) for own in whole.pieces(most)]


class LazyPartition(Table):
    """A partition of a Dask frame, which is the block `key` of the Dask array `lazy`."""

    def __init__(self, lazy: Any, number: int) -> None:
        super().__init__(f"partition {number} of {_SOURCE}", [])
        self.lazy, self.key = lazy, (lazy.name, number)

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        return unboxed(self.source, self.lazy.blocks[self.key[1]].compute()).batches(uses)


def _boxed(frame: pd.DataFrame) -> np.ndarray:
    return np.fromiter([frame], object)


def unboxed(source: str, box: np.ndarray) -> Table:
    return PandasTable(box[0], source)


class DaskTable(Table):
    def __init__(self, frame: Any) -> None:
        self._frame, index = frame, pd.Index([], name=frame.index.name)
        empty = PandasTable(pd.DataFrame(index=index, columns=frame.columns))
        super().__init__(_SOURCE, empty.names)
        self.index_names = empty.index_names

    def select(self, uses: Iterable[Use]) -> Any:
        """The frame with only the columns that these need."""
        positions = sorted({self.position(use.name) for use in uses} & {*range(len(self._frame.columns))})
        return self._frame[list(self._frame.columns[positions] if positions else self._frame.columns[:1])]

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        # Only this kind of shuffle puts the rows in the same order every time.
        with dask.config.set({"dataframe.shuffle.method": "tasks"}):
            boxes = self.select(uses).map_partitions(_boxed, meta=np.empty(0, object))
            import dask.array as da

            lazy = da.Array(boxes.dask, boxes.name, ((1,) * boxes.numblocks[0],), dtype=object)
        return [LazyPartition(lazy, number) for number in range(lazy.numblocks[0])]

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        return (batch for partition in self.partitions(uses) for batch in partition.batches(uses))


class PandasTable(_InMemory):
    """The named levels of its index are columns too."""

    def __init__(self, frame: Any, source: str = _SOURCE) -> None:
        self._frame = frame
        names = frame.index.names
        taken = {str(name).casefold() for name in frame.columns}
        levels = [name for name in names if name is not None and str(name).casefold() not in taken]
        super().__init__(source, [*frame.columns, *dict.fromkeys(levels)])
        self.index_names = self.names[len(frame.columns) :]

    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]:
        # Whole columns are converted, since a slice of mixed objects could pass for another type.
        yield {at: from_pandas(self._series(at), self.names[at]) for at in positions}

    def _series(self, position: int) -> pd.Series:
        if position < len(self._frame.columns):
            return self._frame.iloc[:, position]
        return pd.Series(self._frame.index.get_level_values(self._stored_names[position]))


class ArrowTable(_InMemory):
    """An Arrow table, or a Polars frame, eager or lazy. Only the wanted columns are converted."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        super().__init__(_SOURCE, frame.column_names if isinstance(frame, pa.Table) else frame.collect_schema().names())

    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]:
        for part in self._parts(positions):
            yield {at: from_arrow(column) for at, column in zip(positions, part.columns, strict=True)}

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        return [self] if hasattr(self._frame, "collect_batches") else super().partitions(uses)  # a lazy one streams

    def _parts(self, positions: list[int]) -> Iterator[pa.Table]:
        if isinstance(self._frame, pa.Table):
            yield self._frame.select(positions)
            return
        import polars

        # By position, because Polars reads a name such as "^a$" as a pattern.
        chosen = self._frame.select(polars.nth(positions))
        # Arrow has no integers of 128 bits, but it has decimals.
        wide = [k for k, kind in enumerate(chosen.collect_schema().dtypes()) if str(kind) in ("Int128", "UInt128")]
        chosen = chosen.with_columns(polars.nth(k).cast(polars.String) for k in wide)
        is_eager, rows = isinstance(chosen, polars.DataFrame), rows_per_batch(len(positions))
        for frame in [chosen] if is_eager else chosen.collect_batches(chunk_size=rows):
            part = frame.to_arrow()
            for k in wide:
                part = part.set_column(k, part.column_names[k], part[k].cast(pa.decimal256(39, 0)))
            yield part


def is_dask_frame(data: object) -> bool:
    return _library(data) in ("dask", "dask_expr") and hasattr(data, "columns")


def frame_table(data: Any) -> Table:
    if isinstance(data, Table):
        return data
    if is_dask_frame(data):
        return DaskTable(data)
    if isinstance(data, pd.DataFrame):
        return PandasTable(data)
    if isinstance(data, pd.Series):
        return frame_table(data.to_dict())
    if isinstance(data, Mapping):
        is_one_row = all(pd.api.types.is_scalar(value) for value in data.values())
        return PandasTable(pd.DataFrame([data] if is_one_row else dict(data)))
    if isinstance(data, pa.Table) or (_library(data) == "polars" and hasattr(data, "collect_schema")):
        return ArrowTable(data)
    raise ValueError(
        "data must be a table with named columns: a pandas, Polars or Dask frame, a dict of columns, or the path of "
        f"a file. It is a {type(data).__name__}; for arrays, use HetRegressor."
    )


def _library(data: object) -> str:
    return type(data).__module__.partition(".")[0]
