"""Opens a wide matrix, such as genotypes, and matches its rows with the few vectors that go with it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd

from daskhet._data.alignment import aligned
from daskhet._data.faults import describe_fault
from daskhet._data.genotypes import Genotypes, StoredGenotypes, open_genotypes
from daskhet._data.inputs import as_matrix, as_source, as_vector
from daskhet._data.matching import fewest_levels, match_samples
from daskhet._data.plink_tables import read_values, text_of
from daskhet._data.row_labels import are_identifiers, check_pairing, row_labels
from daskhet._data.sources import Source
from daskhet._data.subsets import chosen, with_columns
from daskhet._errors import warn
from daskhet._types import Array, Floats, Indices, Span, StorageOptions


@dataclass(frozen=True)
class Subjects:
    matrix: Source
    genotypes: Genotypes | None  # the file that it came from
    tables: dict[str, Source]
    values: dict[str, Floats]  # of each table: a row for each of the matrix's, with NaN where it has none
    n_listed: int | None  # the rows of the first table, if they were matched by identifier
    is_kept: Array | None  # the rows of `keep`
    positions: Indices | None  # the columns of `extract`, which are all that `matrix` has
    whole: Source  # with every column

    def describe(self, columns: Span) -> dict[str, Array]:
        """What is known of some of the matrix's columns."""
        if self.positions is None:
            return _labels(self.whole, self.genotypes, columns)
        wanted = self.positions[slice(*columns)]
        labels = _labels(self.whole, self.genotypes, (int(wanted[0]), int(wanted[-1]) + 1))
        return {name: values[wanted - wanted[0]] for name, values in labels.items()}

    def complete_rows(self) -> Indices:
        """The kept rows that have some y, and miss nothing else. Warns of the others."""
        lacks = [(np.all if name == "y" else np.any)(np.isnan(values), axis=1) for name, values in self.values.items()]
        is_kept = np.ones(self.matrix.n_rows, bool) if self.is_kept is None else self.is_kept
        if not (rows := np.flatnonzero(is_kept & ~np.any(lacks, axis=0))).size:
            raise ValueError("Every row misses y or a covariate. Leave the emptiest covariates out.")
        n_rows, group = int(is_kept.sum()), " or a group" * ("groups" in self.values)
        name, n_listed = (self.matrix.argument, self.n_listed) if self.is_kept is None else ("keep", None)
        if rows.size < max(n_rows, n_listed or 0):
            others = f", or are not in both {name} and the {n_listed:,} rows of traits" if n_listed else ""
            warn(
                f"{rows.size:,} samples are used, of {n_rows:,} in {name}. "
                f"The others miss y or a covariate{group}{others}."
            )
        return rows


def open_subjects(
    argument: str,
    data: Any,
    tables: Mapping[str, Any],
    get: Callable[..., Any],
    storage_options: StorageOptions,
    keep: Any = None,
    extract: Any = None,
) -> Subjects:
    """`argument` is "G" or "X". Each of `tables` is a vector, but for "covariates", and for "y" beside G."""
    genotypes = open_genotypes(argument, data, storage_options)
    source = genotypes.source if genotypes else _open_matrix(argument, data, storage_options)
    tables = {name: table for name, table in tables.items() if table is not None or name == "y"}
    for name, table in tables.items():
        if (
            isinstance(table, list | tuple)
            and table
            and isinstance(table[0], str | os.PathLike)
            and os.path.isfile(table[0])
        ):
            raise ValueError(f"{name} is a list of files. Join them into one, or into a frame indexed by sample.")
    files = {name: file for name, table in tables.items() if (file := text_of(table, storage_options))}
    tables |= {name: read_values(name, *file) for name, file in files.items()}
    labels = row_labels({argument: data, **tables}, always=any(map(dask.is_dask_collection, tables.values())))
    ids = labels[argument] if argument in labels and are_identifiers(labels[argument]) else None
    if genotypes and (ids := genotypes.sample_ids()) is not None:
        labels = {argument: fewest_levels(ids, labels.values()), **labels}
    if files and ids is None:
        raise ValueError(
            f"{next(iter(files))} is matched by sample identifier, but {argument} has none. Pass an array."
        )
    openers = {"covariates": as_source, "y": as_source if argument == "G" else as_vector}
    given = [openers.get(name, as_vector)(name, table, storage_options) for name, table in tables.items()]

    matched = None
    if argument in labels and are_identifiers(labels[argument]):
        is_file = bool(files) or (genotypes is not None and not isinstance(genotypes, StoredGenotypes))
        required = is_file and isinstance(next(iter(tables.values()), None), pd.Series | pd.DataFrame)
        matched = match_samples(argument, labels[argument], {name: labels.get(name) for name in tables}, required)
    if matched is None:
        check_pairing(labels, [source, *given])
        source, *given = aligned([source, *given], get)
    else:
        source, *given = (aligned([each], get)[0] for each in (source, *given))
    values = {each.argument: _in_memory(each, get, matched[each.argument] if matched else None) for each in given}
    n_listed = given[0].n_rows if matched else None
    is_kept = None if keep is None else chosen("keep", keep, ids, source.n_rows, storage_options)
    matrix, positions = source, None
    if extract is not None:
        described = _labels(source, genotypes, (0, source.width))
        names = [pd.Index(described[key]) for key in ("variant_id", "name") if key in described]
        positions = np.flatnonzero(chosen("extract", extract, next(iter(names), None), source.width, storage_options))
        matrix = with_columns(source, positions)
    return Subjects(
        matrix, genotypes, dict(zip(tables, given, strict=True)), values, n_listed, is_kept, positions, source
    )


def _labels(source: Source, genotypes: Genotypes | None, columns: Span) -> dict[str, Array]:
    if genotypes:
        return genotypes.describe(columns)
    return {"name": np.array(source.names[slice(*columns)], object)} if source.names and source.is_named else {}


def _open_matrix(argument: str, data: Any, storage_options: StorageOptions) -> Source:
    if argument == "X":
        return as_matrix(argument, data, storage_options)
    if hasattr(data, "columns") and hasattr(data, "mask") and any(_becomes_float(dtype) for dtype in data.dtypes):
        # The frame is about to become all floats, in which -1 is a value.
        data = data.replace({name: {-1: np.nan} for name, dtype in data.dtypes.items() if dtype.kind == "i"})
    return as_source(argument, data, storage_options, as_calls=True)


def _becomes_float(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) or dtype.kind not in "biu"


def _in_memory(source: Source, get: Callable[..., Any], rows: Indices | None) -> Floats:
    """With `rows`, those rows, and NaN for each -1 among them."""
    values = np.asarray(source.to_dask().compute(scheduler=get) if source.values is None else source.values, np.float64)
    if rows is not None:
        values = np.where(rows[:, None] < 0, np.nan, values[rows])
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        name = source.argument if source.is_vector else f"{source.argument}, {source.label(column)},"
        raise ValueError(describe_fault(name, values[row, column], f"row {row if rows is None else rows[row]}"))
    return values
