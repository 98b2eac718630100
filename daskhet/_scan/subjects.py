"""Opens G, and matches its rows with the trait and the covariates."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import zarr

from daskhet._data import store
from daskhet._data.alignment import aligned
from daskhet._data.faults import describe_fault
from daskhet._data.genotypes import VcfZarr
from daskhet._data.inputs import as_source, as_vector
from daskhet._data.location import Location
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.row_labels import are_identifiers, check_pairing, row_labels
from daskhet._data.sources import Source
from daskhet._errors import warn
from daskhet._scan.matching import match_samples
from daskhet._types import Array, Floats, Indices, Span


@dataclass(frozen=True)
class Subjects:
    genotypes: Source
    describe: Callable[[Span], dict[str, Array]]  # the result's leading columns, for some columns of G
    rows: Indices | None  # the rows of G that have a trait, unless that is all of them
    y: Floats
    covariates: pd.DataFrame


def open_subjects(
    G: Any, y: Any, covariates: Any, get: Callable[..., Any], storage_options: Mapping[str, Any] | None
) -> Subjects:
    vcf, source = _open_genotypes(G, storage_options)
    tables = {"y": y} if covariates is None else {"y": y, "covariates": covariates}
    labels = row_labels({"G": G, **tables}, always=any(map(dask.is_dask_collection, tables.values())))
    if vcf and (ids := vcf.sample_ids()) is not None:
        labels = {"G": pd.Index(ids, name="sample_id"), **labels}
    given = [as_vector("y", y, storage_options)]
    if covariates is not None:
        given.append(as_source("covariates", covariates, storage_options))

    matched = None
    if "G" in labels and are_identifiers(labels["G"]):
        required = vcf is not None and isinstance(y, pd.Series | pd.DataFrame)
        matched = match_samples(labels["G"], {name: labels.get(name) for name in tables}, required)
    if matched is None:
        check_pairing(labels, [source, *given])
        source, *given = aligned([source, *given], get)
    else:
        source, *given = (aligned([each], get)[0] for each in (source, *given))
    if not source.width:
        raise ValueError("G has no columns, so there is nothing to scan.")

    n_traits = None if matched is None else given[0].n_rows
    values = np.hstack([_in_memory(each, get, None if matched is None else matched[each.argument]) for each in given])
    rows = np.flatnonzero(~np.isnan(values).any(axis=1))
    if not rows.size:
        raise ValueError("Every row misses y or a covariate. Leave the emptiest covariates out.")
    if rows.size < max(source.n_rows, n_traits or 0):
        unmatched = "" if n_traits is None else f", or are not in both G and the {n_traits:,} rows of traits"
        warn(f"{rows.size:,} samples are used, of {source.n_rows:,} in G. The others miss y or a covariate{unmatched}.")
        values = values[rows]
    table = pd.DataFrame(values[:, 1:], columns=given[1].names if covariates is not None else None)
    for k in range(table.shape[1]):  # the covariates' fit warns of y
        warn_of_minus_nines(f"covariates, {given[1].label(k)},", values[:, k + 1])
    names = source.names if source.is_named else None

    def describe(columns: Span) -> dict[str, Array]:
        return {"name": np.array(names[slice(*columns)], object)} if names else {}

    everyone = rows.size == source.n_rows
    return Subjects(source, vcf.describe if vcf else describe, None if everyone else rows, values[:, 0].copy(), table)


def _open_genotypes(G: Any, storage_options: Mapping[str, Any] | None) -> tuple[VcfZarr | None, Source]:
    if isinstance(G, str | os.PathLike):
        G = store.open_node("G", Location.of(G, storage_options))
    if isinstance(G, zarr.Group):
        vcf = VcfZarr(*store.located(G))
        return vcf, vcf.source
    if hasattr(G, "columns") and hasattr(G, "mask") and any(_becomes_float(dtype) for dtype in G.dtypes):
        # The frame is about to become all floats, in which -1 is a value.
        G = G.replace({name: {-1: np.nan} for name, dtype in G.dtypes.items() if dtype.kind == "i"})
    return None, as_source("G", G, storage_options, as_calls=True)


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
