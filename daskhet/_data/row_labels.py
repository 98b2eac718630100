"""Reads the labels of rows, and objects where they speak against pairing rows by position."""

import sys
from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import Any

import dask
import numpy as np
import pandas as pd

from daskhet._data.sources import Source
from daskhet._errors import warn
from daskhet._internals import frame_origin
from daskhet._types import Array

_FEW_PARTITIONS = 16
_SAME_TABLE = 0.95  # row numbers that end this close together seem to count the rows of one table


def is_data_array(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.DataArray)


def row_labels(arguments: Mapping[str, Any], always: bool = False) -> dict[str, pd.Index]:
    """The index of each argument that has one. A Dask frame's is computed `always`, or where that is worth a read."""
    _check_row_dimension({name: data for name, data in arguments.items() if is_data_array(data) and data.ndim})
    found = {}
    for name, data in arguments.items():
        if isinstance(data, pd.DataFrame | pd.Series):
            found[name] = data.index
        elif is_data_array(data) and data.ndim and data.dims[0] in data.indexes:
            found[name] = data.indexes[data.dims[0]]
    lazy = {name: data for name, data in arguments.items() if hasattr(data, "to_dask_array")}
    differ = len({frame_origin(data) for data in lazy.values()}) > 1
    # Beside an index that is in memory already, another of its length is small too.
    if always or found or (differ and all(data.npartitions <= _FEW_PARTITIONS for data in lazy.values())):
        with dask.config.set({"dataframe.shuffle.method": "tasks"}):
            found |= {name: data.index.compute() for name, data in lazy.items()}
        if lazy and all(map(_counts_partitions, found.values())):
            found = {name: pd.RangeIndex(len(index)) for name, index in found.items()}
    return {name: found[name] for name in arguments if name in found}


def are_identifiers(index: pd.Index) -> bool:
    """Whether labels say more than the row numbers that pandas gives, and that filtering and sorting carry along."""
    return index.name is not None or index.inferred_type != "integer"


def as_text(index: pd.Index) -> pd.Index:
    """Labels spelled so that 7, 7.0, "7" and b"7" are equal."""
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_arrays([as_text(index.get_level_values(k)) for k in range(index.nlevels)])
    if index.dtype.kind in "iuM":
        return index.astype(str).astype(object)
    return pd.Index([_spelled(label) for label in index], object, name=index.name, tupleize_cols=False)


def check_pairing(labels: Mapping[str, pd.Index], sources: Iterable[Source]) -> None:
    """Refuse labels that prove rows to be paired wrongly, and warn of those that suggest it."""
    distinct: dict[str, pd.Index] = {}
    for name, index in labels.items():
        if not any(index.equals(seen) for seen in distinct.values()):
            distinct[name] = index
    doubts = [_compare(*first, *second) for first, second in combinations(distinct.items(), 2)]
    for source in sources:
        # An array in memory is usually made from the frame beside it. A store or a scan's G has an order of its own.
        own, is_g = labels.get(source.argument), source.argument == "G"
        for name, index in distinct.items():
            if own is None:
                unchecked = is_g or source.values is None
            else:
                unchecked = is_g and are_identifiers(own) != are_identifiers(index) and not own.equals(index)
            if unchecked:
                doubts.append(_beside_unlabelled(name, index, source))
    if doubt := next(filter(None, doubts), None):
        warn(doubt)


def _compare(a: str, first: pd.Index, b: str, second: pd.Index) -> str | None:
    """Raises on proof of a mismatch, and returns any doubt."""
    if len(first) != len(second) or not (pair := _comparable(first, second)):
        return None
    codes = pair[0].append(pair[1]).factorize(use_na_sentinel=False)[0].reshape(2, -1)
    differing = codes[0] != codes[1]
    if not differing.any():
        return None
    row = int(differing.argmax())
    [own], [other] = (index[row : row + 1].tolist() for index in (first, second))
    example = f"row {row} is {own!r} in {a} and {other!r} in {b}"
    remedy = f"Select the same rows of both, as with {b}.loc[{a}.index], or pass {b}.to_numpy() to pair by position."
    if np.array_equal(np.sort(codes[0]), np.sort(codes[1])):
        raise ValueError(f"{a} and {b} have the same row labels in different orders: {example}. {remedy}")
    fault = f"The index of {a} differs from that of {b}: {example}"
    doubt = f"{fault}. Rows are paired by position all the same. {remedy}"
    identified = are_identifiers(first), are_identifiers(second)
    whole_numbers = first.inferred_type == second.inferred_type == "integer"
    if all(identified) and (first.name == second.name or not whole_numbers):
        if _are_misplaced(codes):
            raise ValueError(f"{fault}, so rows would be paired wrongly. {remedy}")
        alike = _kinds(first) == _kinds(second) or np.isin(codes[0], codes[1]).any()  # not, say, names and dates
        return doubt if alike else None
    if not whole_numbers or (any(identified) and (_is_default(first) or _is_default(second))):
        return None
    return doubt if _number_other_rows(first, second) else None


def _comparable(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index] | None:
    """The levels that both have, in the same order and of the same types."""
    if first.nlevels > 1 or second.nlevels > 1:
        shared = [name for name in first.names if name is not None and name in second.names]
        if len(set(shared)) == min(first.nlevels, second.nlevels):
            first, second = (_levels(index, shared) for index in (first, second))
        elif first.nlevels != second.nlevels:
            first, second = closest_level(first, second), closest_level(second, first)
            if first.nlevels != second.nlevels:
                return None
    periods = [index for index in (first, second) if isinstance(index, pd.PeriodIndex)]
    if len(periods) == 1 and any(isinstance(index, pd.DatetimeIndex) for index in (first, second)):
        period = periods[0]
        first, second = (k if k is period else k.tz_localize(None).to_period(period.freq) for k in (first, second))
    return (first, second) if _kinds(first) == _kinds(second) else (as_text(first), as_text(second))


def closest_level(index: pd.Index, other: pd.Index) -> pd.Index:
    """The last level of `index` that has identifiers of `other`, as IID has beside FID; else all of it."""
    if index.nlevels > 1 and other.nlevels == 1 and are_identifiers(other):
        for level in map(index.get_level_values, reversed(range(index.nlevels))):
            if level.is_unique and as_text(level).isin(as_text(other)).any():
                return level
    return index


def _levels(index: pd.Index, names: list[Any]) -> pd.Index:
    levels = [index.get_level_values(name) for name in names]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def _kinds(index: pd.Index) -> list[str]:
    return [level.inferred_type for level in getattr(index, "levels", [index])]


def _are_misplaced(codes: Array) -> bool:
    """Whether labels that both have lie in different rows. One shift of them all may be a lag, and meant."""
    here, there = np.flatnonzero(np.isin(codes[0], codes[1])), np.flatnonzero(np.isin(codes[1], codes[0]))
    return not np.array_equal(codes[0, here], codes[1, there]) or np.unique(here - there).size > 1


def _number_other_rows(first: pd.Index, second: pd.Index) -> bool:
    """Whether both seem to be row numbers of one table, and not one of them numbered afresh by reset_index."""
    low, high = sorted((index.to_numpy(np.float64, na_value=np.nan) for index in (first, second)), key=np.max)
    if low.max() < _SAME_TABLE * high.max() or first.is_unique != second.is_unique:
        return False
    skipped = (high - low)[np.argsort(low)]  # renumbering only closes gaps
    return bool((np.diff(skipped, prepend=0) < 0).any())


def _beside_unlabelled(name: str, index: pd.Index, source: Source) -> str | None:
    if len(index) != source.n_rows or not len(index):
        return None
    if not are_identifiers(index):
        if index.is_monotonic_increasing or not _number_other_rows(index, pd.RangeIndex(len(index))):
            return None
        finding, remedy = "shows that its rows were sorted or shuffled", f"If not, undo that with {name}.sort_index()"
    elif index.is_monotonic_increasing and (index.dtype.kind == "M" or _is_default(index)):
        return None
    else:
        finding, remedy = "labels its rows", f"If not, order it by their labels with {name}.loc[labels]"
    return (
        f"The index of {name} {finding}, but {source.argument} has no such labels, so rows are paired by position. "
        f"If {name} is in the order of {source.argument}'s rows, pass {name}.to_numpy(). {remedy} first."
    )


def _is_default(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _counts_partitions(index: pd.Index) -> bool:
    """Dask numbers each partition's rows from 0, which says only where a file was cut."""
    if are_identifiers(index) or index.hasnans:
        return False
    numbers = index.to_numpy(np.int64)
    return bool(((numbers == 0) | (np.diff(numbers, prepend=-1) == 1)).all())


def _spelled(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return str(int(label) if isinstance(label, float | np.floating) and label.is_integer() else label)


def _check_row_dimension(arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        for other_name, other in arrays.items():
            rows = other.dims[0]
            if rows in array.dims[1:] and rows != array.dims[0] and other.ndim <= array.ndim:
                raise ValueError(
                    f"The rows of {other_name} lie along {rows!r}, but those of {name} along {array.dims[0]!r}. "
                    f"Put the observations first, as with {name}.transpose({rows!r}, ...)."
                )
