"""What the commands for genotypes share: a trait and its covariates, from a table and a formula."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from daskhet._data.genotypes import Genotypes, StoredGenotypes, open_genotypes
from daskhet._data.matching import fewest_levels
from daskhet._formula.design import Design
from daskhet._formula.learning import Plan
from daskhet._formula.parsing import BareBarError
from daskhet._formula.specification import Specification
from daskhet._tables.opening import open_table
from daskhet._tables.options import ReadOptions
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, Role, Use
from daskhet._tables.workspace import workspace
from daskhet._types import Floats


def check_genotypes(genotypes: str, identifiers: Sequence[str] | None) -> None:
    """`identifiers` is None where no table is to be matched with them."""
    opened = open_genotypes("GENOTYPES", genotypes)
    if opened is None and identifiers:
        raise ValueError("A plain array has no sample names. Leave --id out, and order the table as the array's rows.")
    if not (opened is None or isinstance(opened, StoredGenotypes) or identifiers is None or identifiers):
        raise ValueError("Samples of PLINK files and VCF Zarr are matched by name. Give the column of names with --id.")


def sample_columns(genotypes: Genotypes | None) -> dict[str, pa.Array]:
    if genotypes is None or (ids := genotypes.sample_ids()) is None:
        return {}
    return {name: pa.array(ids.get_level_values(name).tolist(), pa.string()) for name in fewest_levels(ids).names}


def read_traits(
    traits: str, formula: str, variance: str | None, identifiers: Sequence[str], reading: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame, Specification]:
    """The trait and the covariates. Without identifiers, rows keep their places, and an incomplete one has NaN."""
    with workspace("threads") as space, open_table(traits, reading) as opened:
        keys = [Use(opened.names[opened.position(name)], "text") for name in identifiers]
        try:
            plan = Plan(opened, formula, variance, {}, taken=[key.name for key in keys])
        except BareBarError:
            raise ValueError("A | has no meaning here. Add covariates with +, and a category as C(g).") from None
        if plan.effects:
            raise ValueError("Covariates cannot have random or smooth terms. Write C(g) or bs(x, df=...) instead.")
        with PartitionedTable(opened, dict.fromkeys([*plan.uses, *keys]), reading, space) as table:
            if not (summary := table.read(plan.summarize)) or not summary.n_complete:
                raise ValueError(f"No row of {opened.source} has the trait and every covariate. Use fewer covariates.")
            specification = plan.learn(table, summary, reading)
            batches = list(table.each(lambda batch: batch))
    mean, spread, response = specification.mean, specification.variance, specification.response
    if spread.positions_in(mean) is None or not (mean.has_intercept and spread.has_intercept):
        raise ValueError("Here both formulas have an intercept, and the variance's terms are among the mean's.")
    node, name = response.expression.node, response.name
    y = _table(batches, keys, [name], lambda rows: node.finite_numbers(rows, name)[:, None])
    return y, _table(batches, keys, mean.names, mean.matrix), specification


def read_covariates(
    path: str, design: Design, roles: Mapping[Use, Role], identifiers: Sequence[str], reading: ReadOptions
) -> pd.DataFrame:
    """The same for new samples, encoded as they were in a fit."""
    with workspace("threads") as space, open_table(path, reading) as opened:
        keys = [Use(opened.names[opened.position(name)], "text") for name in identifiers]
        uses = {use: Use(use.name, roles.get(use, "number")) for factor in design.factors for use in factor.uses}
        with PartitionedTable(opened, dict.fromkeys([*uses.values(), *keys]), reading, space) as table:
            table.read()
            batches = list(table.each(lambda batch: batch))

    def encode(batch: Batch) -> Floats:
        return design.matrix(Batch({use: batch.columns[read] for use, read in uses.items()}, batch.places))

    return _table(batches, keys, design.names, encode)


def _table(
    batches: Sequence[Batch], keys: Sequence[Use], names: Sequence[str], encode: Callable[[Batch], Floats]
) -> pd.DataFrame:
    rows = [own for own in map(Batch.complete, batches) if len(own)]
    table = pd.DataFrame(np.vstack([np.empty((0, len(names))), *map(encode, rows)]), columns=names)
    if not keys:
        complete = np.concatenate([batch.complete_rows() for batch in batches])
        return table.set_axis(np.flatnonzero(complete)).reindex(range(complete.size))
    ids = [pd.Index([id_ for own in rows for id_ in own.columns[key].to_pylist()], name=key.name) for key in keys]
    return table.set_index(ids)
