"""The door: turns whatever the user passed into sources, or says why it cannot."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from daskhet._data.missing_codes import warn_of_rounded_labels
from daskhet._data.packing import Packing, unpacked
from daskhet._data.readers import MISSING_LABEL
from daskhet._data.row_labels import check_pairing, is_data_array, row_labels
from daskhet._data.sources import Source, from_dask, from_memory, from_sparse
from daskhet._errors import NotNumericError
from daskhet._internals import has_sparse_blocks
from daskhet._types import Array, StorageOptions

_ENCODE = "Convert it to numbers, or use daskhet.fit_formula, which encodes categories."


def open_sources(arguments: Mapping[str, Any], storage_options: StorageOptions) -> dict[str, Source]:
    """The arguments of a fit or a prediction that were given, once their labels are seen to agree."""
    given = {name: data for name, data in arguments.items() if data is not None or name in ("X", "y")}
    labels, openers = row_labels(given), {"X": as_matrix, "Z": as_matrix, "groups": as_labels}
    sources = {name: openers.get(name, as_vector)(name, data, storage_options) for name, data in given.items()}
    check_pairing(labels, sources.values())
    return sources


def as_source(argument: str, data: Any, storage_options: StorageOptions = None, as_calls: bool = False) -> Source:
    """A numeric matrix or vector. Missing values are NaN, or with `as_calls`, -1 in integers."""
    if _is_table(data):
        return _from_table(argument, data)
    if _is_stored(data):
        source = unpacked(*_from_zarr(argument, data, storage_options), as_calls)
    elif is_data_array(data):
        columns = data.indexes.get(data.dims[1]) if data.ndim == 2 else None
        source = replace(as_source(argument, data.data), names=None if columns is None else tuple(map(str, columns)))
        # xarray takes these attributes away when it decodes.
        source = unpacked(source, Packing.of(data.attrs, source.dtype, argument), as_calls)
    elif isinstance(data, da.Array):
        _check_dimensions(argument, data.shape)
        if np.isnan(data.shape[1:]).any():
            data = data.copy().compute_chunk_sizes()
        source = from_dask(argument, data)
    else:
        return from_memory(argument, _numeric_values(argument, data))
    _check_type(argument, source.dtype)
    return source


def as_matrix(argument: str, data: Any, storage_options: StorageOptions = None) -> Source:
    if data is None:
        raise ValueError(f"{argument} is None. For a model with no covariates, pass an array of shape (n, 0).")
    if hasattr(data, "tocsr"):
        if data.ndim != 2:
            raise ValueError(f"{argument} is sparse, so it must have two dimensions. Reshape it to one column.")
        _check_type(argument, data.dtype)
        return from_sparse(argument, data)
    source = as_source(argument, data, storage_options)
    if isinstance(data, da.Array) and has_sparse_blocks(data):
        source = replace(source, row_entries=source.width)  # until its first rows are counted
    # scikit-learn's convention makes a one-dimensional X an error; a one-dimensional Z can only be one column.
    if source.is_vector and argument == "X":
        raise ValueError(
            "X must have two dimensions, rows and columns, but has one. "
            "Reshape your data with X[:, None] if it is one column, or with X[None, :] if it is one row."
        )
    return source


def as_vector(argument: str, data: Any, storage_options: StorageOptions = None) -> Source:
    source = as_source(argument, data, storage_options)
    if source.width != 1:
        raise ValueError(f"{source.argument} must have one value for each row, but has {source.width} columns.")
    return source


def as_labels(argument: str, data: Any, storage_options: StorageOptions = None) -> Source:
    """Columns of labels of any type, as 64-bit codes that are equal where the labels are."""
    packing = Packing()
    if _is_stored(data):
        source, packing = _from_zarr(argument, data, storage_options)
        data = source.to_dask()
    elif is_data_array(data):
        data, packing = data.data, Packing.of(data.attrs, data.dtype, argument)
    elif _is_table(data) and dask.is_dask_collection(data):
        frame = data.to_frame() if data.ndim == 1 else data
        return from_dask(argument, _partitions(frame, _label_codes, np.dtype(np.uint64)))
    if isinstance(data, da.Array):
        _check_dimensions(argument, data.shape)
        encode = partial(_label_codes, packing=packing)
        return from_dask(argument, data.map_blocks(encode, meta=np.empty((0,) * data.ndim, np.uint64)))
    if _is_table(data) and hasattr(data, "columns"):  # one type for all columns could merge labels
        frame = data if isinstance(data, pd.DataFrame) else data.to_pandas()
        return from_memory(argument, _label_codes(frame))
    labels = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    _check_dimensions(argument, labels.shape)
    warn_of_rounded_labels(argument, labels)
    codes = pd.factorize(labels.ravel())[0] + 1
    codes[packing.is_missing(labels.ravel())] = MISSING_LABEL
    return from_memory(argument, codes.astype(np.uint64).reshape(labels.shape))


def _label_codes(labels: Any, packing: Packing | None = None) -> Array:
    if isinstance(labels, pd.DataFrame):
        return np.column_stack([_label_codes(column) for _, column in labels.items()])
    values = np.asarray(labels)
    flat = values.ravel()
    if flat.dtype.kind == "f":
        flat = flat.astype(np.float64) + 0.0  # -0.0 is 0.0
    elif flat.dtype.kind in "biu":
        flat = flat.astype(np.int64)
    elif flat.dtype.kind not in "mM":
        flat = flat.astype(object)
    # The offset keeps the label 0, which hashes to 0, apart from a missing label.
    codes = pd.util.hash_array(flat) + np.uint64(0x9E3779B97F4A7C15)
    # Packed labels are not decoded, since floats would merge long identifiers.
    missing = pd.isna(flat) | (packing is not None and packing.is_missing(values.ravel()))
    return np.where(missing, np.uint64(MISSING_LABEL), codes).reshape(values.shape)


def _is_table(data: Any) -> bool:
    return hasattr(data, "iloc") or hasattr(data, "to_dask_array") or type(data).__module__.startswith("polars")


def _is_stored(data: Any) -> bool:
    zarr = sys.modules.get("zarr")
    return isinstance(data, str | os.PathLike) or (zarr is not None and isinstance(data, zarr.Array | zarr.Group))


def _from_zarr(argument: str, data: Any, storage_options: StorageOptions) -> tuple[Source, Packing]:
    from daskhet._data import store  # Zarr is slow to import, and data in memory does not need it

    array, location = store.opened(argument, data, storage_options)
    if not hasattr(array, "shape"):
        inside = ", ".join(sorted(array.array_keys())) or "none"
        raise ValueError(f"{argument}: {location} is a Zarr group. Pass one of its arrays ({inside}).")
    _check_dimensions(argument, array.shape)
    return store.from_store(argument, array, location), store.packing_of(array, location)


def _from_table(argument: str, table: Any) -> Source:
    if type(table).__module__.startswith("polars"):
        table = (table.collect() if hasattr(table, "collect") else table).to_pandas()
    frame = table.to_frame() if table.ndim == 1 else table
    lazy = dask.is_dask_collection(frame)
    types = [_column_type(argument, frame, k, lazy) for k in range(len(frame.columns))]
    dtype = np.result_type(*set(types)) if types else np.dtype(np.float64)
    names = tuple(map(str, frame.columns))
    if not lazy:
        values = _frame_values(frame, dtype)
        return from_memory(argument, values[:, 0] if table.ndim == 1 else values, names)
    array = _partitions(frame, partial(_frame_values, dtype=dtype), dtype)
    return from_dask(argument, array[:, 0] if table.ndim == 1 else array, names)


def _partitions(frame: Any, convert: Callable[[pd.DataFrame], Array], dtype: np.dtype[Any]) -> da.Array:
    width = len(frame.columns)
    # Each argument gets a shuffle of its own, and only this kind puts their rows in the same order every time.
    with dask.config.set({"dataframe.shuffle.method": "tasks"}):
        blocks = frame.map_partitions(convert, meta=np.empty((0, width), dtype))
        return da.Array(blocks.dask, blocks.name, (blocks.chunks[0], (width,)), dtype=dtype)


def _column_type(argument: str, frame: Any, position: int, lazy: bool) -> np.dtype[Any]:
    dtype = frame.dtypes.iloc[position]
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return dtype
    if pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_complex_dtype(dtype):
        return np.dtype(np.float64)  # a nullable type: its missing values become NaN
    where = f"{argument}, column {frame.columns[position]!r},"
    if not lazy and (dtype == np.dtype(object) or isinstance(dtype, pd.StringDtype)):
        _check_objects(frame.iloc[:, [position]].to_numpy(object), lambda _: where)
        return np.dtype(np.float64)
    raise NotNumericError(f"{where} is not numeric: its type is {dtype}. {_ENCODE}")


def _frame_values(frame: pd.DataFrame, dtype: np.dtype[Any]) -> Array:
    if all(isinstance(own, np.dtype) and own.kind in "biuf" for own in frame.dtypes):
        if dtype.kind != "f" and any(own.kind == "f" for own in frame.dtypes):
            raise ValueError(
                "A partition holds floats in a column declared as integer. Use .astype(float) on the frame."
            )
        return frame.to_numpy(dtype)
    return frame.astype("Float64").to_numpy(dtype, na_value=np.nan)


def _numeric_values(argument: str, data: Any) -> Array:
    if data is None:
        raise ValueError(f"daskhet requires {argument} to be passed, but the target {argument} is None.")
    if hasattr(data, "tocsr"):
        raise NotNumericError(f"{argument} is sparse, which only X and Z of a fit may be. Pass {argument}.toarray().")
    if np.ma.is_masked(data):
        data = data.astype(np.float64).filled(np.nan)
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{argument} is not a rectangular array. Give every row the same length.") from error
    _check_dimensions(argument, values.shape)
    if values.dtype.kind in "OUST":
        values = np.array(data, dtype=object)
        rows, is_matrix = values.reshape(len(values), -1), values.ndim > 1
        _check_objects(rows, lambda k: f"{argument}, column {k}," if is_matrix else argument)
        values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
    _check_type(argument, values.dtype)
    return values


def _check_objects(values: Array, where: Callable[[int], str]) -> None:
    text = None
    for (row, column), value in np.ndenumerate(values):
        try:
            if value is not None and value is not pd.NA:
                float(value)
        except (TypeError, ValueError) as error:
            what = "text" if isinstance(value, str | bytes) else f"something that is not a number ({error})"
            raise NotNumericError(f"{where(column)} holds {what}, first in row {row}: {value!r}. {_ENCODE}") from None
        if text is None and isinstance(value, str | bytes):
            text = f"{where(column)} holds numbers as text, first in row {row}: {value!r}. {_ENCODE}"
    if text:  # reported last, since a word is the likelier reason that the column became text
        raise NotNumericError(text)


def _check_type(argument: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise NotNumericError(f"Complex data not supported: {argument} must hold real numbers.")
    if dtype.kind not in "biuf":
        what = "text" if dtype.kind in "UST" else "not numeric"
        raise NotNumericError(f"{argument} is {what}: its type is {dtype}. {_ENCODE}")


def _check_dimensions(argument: str, shape: tuple[Any, ...]) -> None:
    if len(shape) not in (1, 2):
        raise ValueError(f"{argument} has the shape {shape}. Pass an array with one row for each observation.")
