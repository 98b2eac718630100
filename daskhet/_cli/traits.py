"""What the commands for genotypes share: traits and covariates, from a table and a formula or from PLINK's files."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from daskhet._data.genotypes import Genotypes, StoredGenotypes, open_genotypes
from daskhet._data.location import Location
from daskhet._data.matching import fewest_levels
from daskhet._data.plink_tables import as_values, read_fields, text_of
from daskhet._errors import StoreNotFoundError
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
        raise ValueError("Samples of genotype files are matched by name. Give the column of names with --id.")


def sample_columns(genotypes: Genotypes | None) -> dict[str, pa.Array]:
    if genotypes is None or (ids := genotypes.sample_ids()) is None:
        return {}
    return {name: pa.array(ids.get_level_values(name).tolist(), pa.string()) for name in fewest_levels(ids).names}


class Traits(NamedTuple):
    y: pd.DataFrame
    covariates: pd.DataFrame | None
    groups: pd.DataFrame | None
    specification: Specification | None
    variance_features: Any

    @classmethod
    def take_from(cls, options: dict[str, Any], genotypes: str, path: str, formula: str | None) -> "Traits":
        """Takes the options that say how to read them out of a command's keywords."""
        reading, identifiers, names = ReadOptions.take_from(options), options.pop("identifiers"), options.pop("names")
        covariates, variance, groups = (options.pop(name, None) for name in ("covariates", "variance", "groups"))
        if formula is None:
            if identifiers or variance or replace(reading, missing=ReadOptions().missing) != ReadOptions():
                raise ValueError("--id, --variance and the options for reading a table go with a FORMULA. Give one.")
            return _from_plink_files(path, covariates, names, groups, reading.missing)
        if covariates or names:
            raise ValueError("FORMULA names the trait and the covariates. Leave it out, or --trait and --covariates.")
        check_genotypes(genotypes, identifiers)
        return _from_table(path, formula, variance, identifiers, groups, reading)


def _from_plink_files(
    path: str, covariates: str | None, names: Sequence[str], groups: str | None, missing: Iterable[str]
) -> Traits:
    location, fields = plink_fields("TRAITS", path, "PHENO")
    listed = fields.reset_index().set_axis(fields.index)
    if absent := [name for name in [*names, *filter(None, [groups])] if name not in listed]:
        raise ValueError(
            f"{location} has no column {absent[0]!r}. Its columns begin {list(listed)[:10]}. A header must start with "
            "FID and IID, or with IID; for any other table, give a FORMULA."
        )
    chosen = listed[list(names)] if names else fields.drop(columns=groups or [], errors="ignore")
    y = as_values("TRAITS", location, chosen, missing)
    table = as_values("covariates", *plink_fields("--covariates", covariates, "COVAR"), missing) if covariates else None
    return Traits(y, table, listed[[groups]].mask(listed[[groups]] == "NA") if groups else None, None, None)


def plink_fields(argument: str, path: str, first: str) -> tuple[Location, pd.DataFrame]:
    if (file := text_of(path, None)) is None:
        raise StoreNotFoundError(f"{argument}: there is no file at {Location.of(path)}. Check the path.")
    return file[0], read_fields(*file, first)


def _from_table(
    traits: str,
    formula: str,
    variance: str | None,
    identifiers: Sequence[str],
    groups: str | None,
    reading: ReadOptions,
) -> Traits:
    """Without identifiers, rows keep their places, and an incomplete one has NaN."""
    with workspace("threads") as space, open_table(traits, reading) as opened:
        keys = [Use(opened.names[opened.position(name)], "text") for name in identifiers]
        families = [Use(opened.names[opened.position(name)], "text") for name in filter(None, [groups])]
        try:
            plan = Plan(opened, formula, variance, {}, taken=[key.name for key in [*keys, *families]])
        except BareBarError:
            raise ValueError("A | has no meaning here. Add covariates with +, and a category as C(g).") from None
        if plan.effects:
            raise ValueError("Covariates cannot have random or smooth terms. Write C(g) or bs(x, df=...) instead.")
        with PartitionedTable(opened, dict.fromkeys([*plan.uses, *keys, *families]), reading, space) as table:
            if not (summary := table.read(plan.summarize)) or not summary.n_complete:
                raise ValueError(f"No row of {opened.source} has the trait and every covariate. Use fewer covariates.")
            specification = plan.learn(table, summary, reading)
            batches = list(table.each(lambda batch: batch))
    mean, spread, response = specification.mean, specification.variance, specification.response
    if spread.positions_in(mean) is None or not (mean.has_intercept and spread.has_intercept):
        raise ValueError("Here both formulas have an intercept, and the variance's terms are among the mean's.")
    node, name = response.expression.node, response.name
    y = _table(batches, keys, [name], lambda rows: node.finite_numbers(rows, name)[:, None])
    labels = _table(batches, keys, [groups], partial(_hashed, families[0])) if groups else None
    return Traits(y, _table(batches, keys, mean.names, mean.matrix), labels, specification, spread.positions_in(mean))


def _hashed(use: Use, batch: Batch) -> Floats:
    return (pd.util.hash_array(np.array(batch.columns[use].to_pylist(), object))[:, None] >> 11).astype(np.float64)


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
