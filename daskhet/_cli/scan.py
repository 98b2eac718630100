"""The work of `daskhet scan`: from a table of traits and a formula to a table of results."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import zarr

from daskhet._data.location import Location
from daskhet._data.store import open_node
from daskhet._formula.learning import Plan
from daskhet._scan.driver import scan
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, Use
from daskhet._tables.workspace import workspace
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
    with workspace("threads") as space, open_table(traits, reading) as opened:
        key = None if identifier is None else Use(opened.names[opened.position(identifier)], "text")
        plan = Plan(opened, formula, variance, {}, taken=[key.name] if key else [])
        if plan.effects:
            raise ValueError("A scan cannot have shrunken or smooth terms. Write C(g) or bs(x, df=...) instead.")
        with PartitionedTable(opened, dict.fromkeys([*plan.uses, key] if key else plan.uses), reading, space) as table:
            if not (summary := table.read(plan.summarize)) or not summary.n_complete:
                raise ValueError(f"No row of {opened.source} has the trait and every covariate. Use fewer covariates.")
            specification = plan.learn(table, summary, reading)
            batches = list(table.each(lambda batch: batch))
    mean, spread, response = specification.mean, specification.variance, specification.response
    features = spread.positions_in(mean)
    if features is None or not (mean.has_intercept and spread.has_intercept):
        raise ValueError("In a scan both formulas have an intercept, and the variance's terms are among the mean's.")
    rows = [own for own in map(Batch.complete, batches) if len(own)]
    complete = np.concatenate([batch.complete_rows() for batch in batches])
    index = (
        pd.Index([id_ for own in rows for id_ in own.columns[key].to_pylist()], name=key.name)
        if key
        else np.flatnonzero(complete)
    )
    trait = np.concatenate([response.expression.node.finite_numbers(own, response.name) for own in rows])
    y = pd.DataFrame({response.name: trait}, index)
    covariates = pd.DataFrame(np.vstack(list(map(mean.matrix, rows))), index, mean.names)
    everyone = range(complete.size)
    return (y, covariates, features) if key else (y.reindex(everyone), covariates.reindex(everyone), features)
