"""The work of `daskhet scan`: from a table of traits and a formula to a table of results."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import zarr

from daskhet._data.location import Location
from daskhet._data.store import open_node
from daskhet._formula.inputs import Input, in_memory
from daskhet._formula.learning import CompleteRows, Plan
from daskhet._scan.driver import scan
from daskhet._tables.loading import load_columns
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.spool import Spool
from daskhet._tables.table import Use
from daskhet._tables.writing import check_table_name, check_target, write_table


def write_scan(
    genotypes: str,
    traits: str,
    formula: str,
    output: str,
    overwrite: bool,
    variance: str | None = None,
    identifier: str | None = None,
    **options: Any,
) -> None:
    check_table_name(output)
    if not output.lower().endswith(".parquet"):
        check_target(output, overwrite)
    reading = ReadOptions.take_from(options)
    G = open_node("GENOTYPES", Location.of(genotypes))
    if isinstance(G, zarr.Group) and identifier is None:
        raise ValueError("A VCF Zarr store's samples are matched by name. Give the column of names with --id.")
    if not isinstance(G, zarr.Group) and identifier is not None:
        raise ValueError("A plain array has no sample names. Leave --id out, and order TRAITS as the array's rows.")
    y, covariates, features = _read_traits(traits, formula, variance, identifier, reading)
    if output.lower().endswith(".parquet"):
        scan(G, y, covariates, variance_features=features, output=output, **options)
        return
    frame = scan(G, y, covariates, variance_features=features, **options).reset_index()
    table = pa.Table.from_pandas(frame, preserve_index=False)
    schema = pa.schema([(f.name, pa.string() if pa.types.is_large_string(f.type) else f.type) for f in table.schema])
    write_table(output, schema, table.cast(schema).to_batches(1 << 16))


def _read_traits(
    traits: str, formula: str, variance: str | None, identifier: str | None, reading: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame, list[int]]:
    """The trait, the covariates, and which of them enter the variance. Without identifiers, rows keep their places."""
    with Spool() as spool:
        with open_table(traits, reading) as table:
            key = None if identifier is None else table.names[table.position(identifier)]
            plan = Plan(table, formula, variance, {}, key)  # which keeps the identifiers out of "."
            uses = plan.uses if key is None else [*plan.uses, Use(key, "text")]
            plan.groups = []
            load_columns(table, uses, reading, spool)
        rows = CompleteRows(spool, uses)
        if not rows.n_rows:
            raise ValueError(f"No row of {table.source} has the trait and every covariate. Use fewer covariates.")
        specification = plan.learn(rows, reading)
        mean, spread = specification.mean, specification.variance
        features = spread.positions_in(mean)
        if features is None or not (mean.has_intercept and spread.has_intercept):
            raise ValueError(
                "In a scan both formulas have an intercept, and the variance's terms are among the mean's."
            )
        y, covariates = (
            in_memory(wanted, rows) for wanted in (Input.of_vector("y", plan.vectors["y"]), Input.of_design(mean))
        )
        complete = np.concatenate([batch.complete_rows() for batch in spool.batches(uses)])
        if key is None:
            places, everyone = np.flatnonzero(complete), range(complete.size)
            return y.set_axis(places).reindex(everyone), covariates.set_axis(places).reindex(everyone), features
        samples = pd.Index(spool.to_frame([Use(key, "text")])[key][complete].astype(str), name=key)
        return y.set_axis(samples), covariates.set_axis(samples), features
